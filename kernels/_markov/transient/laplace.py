"""Expected rewards from their Laplace transform, which a banded chain yields in O(N) steps.

The sorted times are cut into windows, and each window has nodes s[j] of its own. Within it,

    f(t)    = Σ u[j](t) Re(s[j] F(s[j])) + v[j](t) Im(s[j] F(s[j])),                           (1)
    |error| ≤ Σ e[i] |z[i] F(z[i])|,                                                           (2)

for points z[i] on the edge of the sector that holds the poles. Other weights give t f'(t) in the
same way. `inversion/contour.py` finds u, v and e, which do not depend on the chain.

This wins where matrices cost N³ a chain: a point is one dot product of fixed length, whatever N and
however the times are spaced. But its error is relative to the curve's largest values, and poles may
lie outside the sector. So the result is NaN wherever (2) is too large, or a pole might be outside.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._special.elementary import Pair, safe
from ..chains.batching import interleave, map_blocks
from ..chains.generator import Process, add
from ..route import Route
from .inversion import samples, windows
from .inversion.samples import TOLERANCE, Samples
from .inversion.windows import Rule, Windows
from .problem import Transient

# Each window adds to the compile time.
_MOST_WINDOWS = 32

# An error that is too small to matter, since the promise ends at values of 1e-100.
_NEGLIGIBLE = 1e-112

# Nanoseconds for each node in a point's dot product, and for each state of a steep reward's chain,
# whose early times take another route.
_NODE_PRODUCT, _EARLY_TIMES = 1 / 4, 450


def _applies(problem: Transient) -> bool:
    if problem.wanted is None or not (problem.transform and problem.reward):
        return False
    t = problem.t.value.ravel()
    is_sorted = not (t[1:] < t[:-1]).any()
    if not problem.shares_times or not is_sorted or len(problem.derivatives) > 1:
        return False
    count = len(windows.cuts(t)) - 1
    return 0 < count <= _MOST_WINDOWS and samples.in_range(t, *problem.chains.arguments.values())


def _cost(problem: Transient) -> float:
    assert problem.transform is not None
    t, nodes = problem.t.value.ravel(), samples.choose_contour(problem, False).count
    # The points along the edge are about as many as the nodes of two more windows.
    each_chain = (len(windows.cuts(t)) + 1) * nodes * samples.node_cost(problem)
    if problem.reward in problem.transform.steep:
        each_chain += _EARLY_TIMES * problem.chains.size
    return _NODE_PRODUCT * nodes + each_chain / t.size


def _prepare(problem: Transient) -> Windows | None:
    assert problem.transform is not None
    with_slopes = "t" in problem.derivatives
    from_zero = problem.transform.from_zero(**problem.chains.arguments)
    contour = samples.choose_contour(problem, fine=with_slopes or not from_zero)
    times = problem.t.value.tobytes()
    return windows.cut(contour, with_slopes, times, problem.chains.size, from_zero)


class _Terms(NamedTuple):
    """(1) and (2) for the times that one matrix serves: those of one window, or of all."""

    parts: Array  # [chain, part]: the real and then the imaginary parts of s F(s)
    factors: list[Array]  # matrices whose product is [part, time]: u and then v
    bound: Array  # [chain, time], or [chain, 1] for one window

    @property
    def sum(self) -> Array:
        return functools.reduce(jnp.dot, self.factors, self.parts)


def _sample(problem: Transient, cut: Windows) -> Samples:
    assert problem.transform is not None
    s, chain = cut.nodes, samples.with_node_axis(problem)
    rational = problem.transform.rational(problem.reward, s, cut.from_zero, **chain)
    if problem.integrated:  # the integral of f has the transform F(s) / s
        rational = rational._replace(numerator=tuple(x / s for x in rational.numerator))
    edge_points, window_count = cut.values.errors.shape
    return Samples(rational, problem.chain_shape, window_count, edge_points)


def _terms(cut: Windows, rule: Rule, transform: Samples) -> list[_Terms]:
    bounds = transform.sizes @ rule.errors  # (2), as [chain, window]
    if cut.window_of_time is not None:
        return [_Terms(transform.parts(), rule.factors[0], bounds[:, cut.window_of_time])]
    own = [slice(window, window + 1) for window in range(len(rule.factors))]
    return [
        _Terms(transform.parts(window), factors, bounds[:, window])
        for window, factors in zip(own, rule.factors, strict=True)
    ]


def _at_all_times(cut: Windows, pieces: list[Array]) -> Array:
    """[chain, time], with zeros at any times that no matrix serves."""
    before, after = (jnp.zeros((len(pieces[0]), count)) for count in cut.margins)
    return jnp.concatenate([before, *pieces, after], 1)


def _checked_values(terms: _Terms, log_parameters: Array, is_steep: bool) -> Array:
    """f, or NaN. The first factor gives f at Chebyshev points, and any second one interpolates.

    Checking those few points is quicker, but then a window fails as a whole. So a steep reward,
    which often fails at a window's first times alone, is checked at every time.
    """
    checked_after = len(terms.factors) if is_steep else 1
    f = functools.reduce(jnp.dot, terms.factors[:checked_after], terms.parts)
    f = _within_tolerance(f, terms.bound, log_parameters)
    return functools.reduce(jnp.dot, terms.factors[checked_after:], f)


def _checked_slopes(cut: Windows, terms: _Terms, values: Array) -> Array:
    """t f', or NaN. Its allowance needs only the size of f, which spares f if it is unwanted."""
    size = values
    if cut.window_of_time is None:
        size = (terms.parts @ cut.few_values).min(1, keepdims=True)
    return _slope_within_tolerance(terms.sum, terms.bound, size)


def _values_with_errors(cut: Windows, all_terms: list[_Terms], t: Array) -> Array:
    """[chain, time, 2]: f and its bound, unchecked. Only chains that start from zero are asked."""
    values = [terms.sum for terms in all_terms]
    bounds = [jnp.broadcast_to(x.bound, f.shape) for x, f in zip(all_terms, values, strict=True)]
    return jnp.stack([jnp.where(t > 0, _at_all_times(cut, y), 0.0) for y in (values, bounds)], -1)


def _solve(problem: Transient) -> Array:
    assert problem.transform is not None
    cut: Windows = problem.prepared
    shape, t = problem.chain_shape, problem.t.or_zero.ravel()
    transform = _sample(problem, cut)
    all_terms = _terms(cut, cut.values, transform)
    if problem.with_error:
        return interleave(_values_with_errors(cut, all_terms, t), shape, problem.time_shape)

    parameters = samples.with_node_axis(problem).values()
    log_parameters = transform.rows(add(jnp.log(safe(x > 0, x)) for x in parameters))
    is_steep = problem.reward in problem.transform.steep
    pieces = [_checked_values(terms, log_parameters, is_steep) for terms in all_terms]
    f = _at_all_times(cut, pieces)

    # No window has t = 0, where the start gives the value and the slope.
    t_fixed = lax.stop_gradient(t)
    is_later = t_fixed > 0
    if cut.slopes is not None or not cut.from_zero:
        f_0, slope_0 = map_blocks(problem.dense_chains, _at_start, shape, most=math.prod(shape))
        f = jnp.where(is_later, f, f_0)
    elif cut.window_of_time is not None:
        f = jnp.where(is_later, f, 0.0)

    # The weights are constants, so f has no derivative by t. Adding (t - t) f' gives it one.
    if cut.slopes is not None:
        both = zip(_terms(cut, cut.slopes, transform), pieces, strict=True)
        t_slope = _at_all_times(
            cut, [_checked_slopes(cut, terms, values) for terms, values in both]
        )
        f += (t - t_fixed) * jnp.where(is_later, t_slope / safe(is_later, t_fixed), slope_0)
    return interleave(f, shape, problem.time_shape)


def _at_start(process: Process) -> Pair:
    """f(0) and f'(0), as [chain, 1]."""
    generator, start, rewards = process

    def mean_of(reward: Array) -> Array:
        return (start[:, None] * reward).sum(0).T

    return mean_of(rewards), mean_of(generator.times(rewards))


def _slope_within_tolerance(slope: Array, bound: Array, allowance: Array) -> Array:
    """A derivative is promised to 1e-8 of itself, plus 1e-10 of an allowance."""
    allowed = TOLERANCE * (allowance + 100 * abs(slope)) + _NEGLIGIBLE
    return jnp.where(bound <= allowed, slope, jnp.nan)


@jax.custom_jvp
def _within_tolerance(f: Array, bound: Array, log_parameters: Array) -> Array:
    """f, or NaN. A derivative by a parameter x is checked too, with the allowance f / x.

    `log_parameters` is the sum of the parameters' logarithms, so its derivative is that 1 / x. A
    parameter that is 0 is left out of the sum: a slope by it must be right relative to itself.
    """
    return jnp.where(bound <= TOLERANCE * f + _NEGLIGIBLE, jnp.maximum(f, 0), jnp.nan)


@_within_tolerance.defjvp
def _within_tolerance_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    f = _within_tolerance(*primals)
    slope, bound_of_slope, per_parameter = tangents
    return f, _slope_within_tolerance(slope, bound_of_slope, f * per_parameter)


ROUTE = Route("laplace", _applies, _cost, _solve, may_give_up=True, prepare=_prepare)
