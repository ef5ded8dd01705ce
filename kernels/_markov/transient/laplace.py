"""Expected rewards from their Laplace transform, which a banded chain yields in O(N) steps.

The times are cut into windows, and each window has nodes s[j] of its own. Within it,

    f(t)    = Σ u[j](t) Re(s[j] F(s[j])) + v[j](t) Im(s[j] F(s[j])),                           (1)
    |error| ≤ Σ e[i] |z[i] F(z[i])|,                                                           (2)

for points z[i] on the edge of the sector that holds the poles. Other weights give t f'(t) in the
same way. `inversion/contour.py` finds u, v and e, which do not depend on the chain.

This wins where matrices cost N³ a chain: a point is one dot product of fixed length, whatever N and
however the times are spaced. But its error is relative to the curve's largest values, and poles may
lie outside the sector. So the result is NaN wherever (2) is too large, or a pole might be outside.

The loops over windows, times and states all have traced lengths, so one program serves any of them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.hardware import accelerator_memory
from ..._core.parameters import value_of
from ..._special.elementary import Pair, horner, safe
from ..chains.batching import interleave
from ..chains.generator import add
from ..chains.transform import Rational
from ..route import Route
from .inversion import samples, windows
from .inversion.contour import SPAN, TIP, Contour
from .inversion.samples import TOLERANCE, Samples
from .inversion.windows import Windows
from .problem import Transient

# An error that is too small to matter, since the promise ends at values of 1e-100.
_NEGLIGIBLE = 1e-112

# The times in one matrix product. Fewer make it slow, and more are wasted at a window's end.
_SEGMENT = 32

# Nanoseconds for each node in a point's dot product, for writing the point, and for a window's
# loops however few chains they hold.
_NODE_PRODUCT, _POINT, _LOOPS = 1 / 8, 1, 100_000

# The values of s t at which a saddle point is sought. Missing one by half a step costs less than a
# factor of 10 in the error, and exp(s t) stays far from overflow.
_SADDLES = np.geomspace(TIP, 200, 20)

# One time of each chain's own, which ends its window.
_UNIT_TIME = np.ones(1).tobytes()


def _applies(problem: Transient) -> bool:
    if problem.wanted is None or not (problem.transform and problem.reward):
        return False
    in_range = samples.in_range(problem.t, *problem.chains.arguments.values())
    return in_range and len(problem.derivatives) <= 1


def _times(problem: Transient) -> bytes:
    return problem.t.value.tobytes() if problem.times_per_chain > 1 else _UNIT_TIME


def cost(problem: Transient, contour: Contour | None = None) -> float:
    contour = contour or samples.choose_contour(problem, False)
    spans = windows.spans_of(_times(problem))
    own_times = () if problem.times_per_chain > 1 else problem.time_shape
    nodes = contour.count + contour.edge_radii(0).size
    transforms = spans.ends.size * nodes * samples.node_cost(problem, own_times)
    transforms += spans.ends.size * _LOOPS * problem.times_per_chain / math.prod(problem.shape)
    width = min(_SEGMENT, problem.times_per_chain)
    products = width * np.ceil((spans.stops - spans.firsts) / width).sum() * contour.count
    return _POINT + (transforms + _NODE_PRODUCT * products) / problem.times_per_chain


def prepare(problem: Transient, span: float = SPAN, contour: Contour | None = None) -> Windows:
    assert problem.transform is not None
    with_slopes = "t" in problem.derivatives
    from_zero = problem.transform.from_zero(**problem.chains.arguments)
    contour = contour or samples.choose_contour(problem, fine=with_slopes or not from_zero)
    room = 1 if accelerator_memory() else problem.times_per_chain
    return windows.cut(
        contour, with_slopes, _times(problem), samples.states(problem), from_zero, room, span
    )


class _Found(NamedTuple):
    """Arrays [chain, time]. Those that are not wanted are None."""

    f: Array
    t_slope: Any = None  # t f'
    error: Any = None  # the bound on that of f


def _rational(problem: Transient, s: Array, from_zero: bool) -> Rational:
    assert problem.transform is not None
    chain = samples.with_node_axis(problem)
    rational = problem.transform.rational(problem.reward, s, from_zero, **chain)
    # The integral of f has the transform F(s) / s.
    return rational.times(1 / s) if problem.integrated else rational


def _sample(problem: Transient, ends: Array, shape: tuple[int, ...]) -> Samples:
    """The transform in the windows with these ends, which broadcast with the chains to a shape."""
    cut = problem.prepared
    rational = _rational(problem, cut.nodes * (1 / ends[..., None]), cut.from_zero)
    return samples.sample(rational, shape, cut.errors.shape[1])


def _in_a_column(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(x, shape).reshape(-1, 1)


def _log_parameters(problem: Transient) -> Array:
    return add(jnp.log(safe(x > 0, x)) for x in map(value_of, problem.chains.arguments.values()))


def _checked(problem: Transient, shape: tuple[int, ...], sums: list[Array], bounds: Any) -> _Found:
    """From (1) and (2) for each order: the values, with NaN wherever they may be too far off."""
    if problem.with_error:
        return _Found(sums[0], error=jnp.broadcast_to(bounds[0], sums[0].shape))
    f = _within_tolerance(sums[0], bounds[0], _in_a_column(_log_parameters(problem), shape))
    if len(sums) == 1:
        return _Found(f)
    return _Found(f, t_slope=_slope_within_tolerance(sums[1], bounds[1], f))


def _window_by_window(problem: Transient, t: Array, at_zero: _Found) -> _Found:
    """Each window's transform stays in a CPU's cache, while its times take a segment at a time."""
    cut, shape, width = problem.prepared, problem.chain_shape, min(_SEGMENT, t.size)

    def take_window(number: Array, found: _Found) -> _Found:
        first, stop, end = (jnp.asarray(x)[number] for x in cut.spans)
        parts, sizes = _sample(problem, end, shape)
        bounds = [sizes @ errors[:, None] for errors in cut.errors]

        def take_segment(count: Array, found: _Found) -> _Found:
            start = jnp.minimum(first + count * width, t.size - width)
            places = start + jnp.arange(width)
            is_own = (first <= places) & (places < stop) & (t[places] > 0)

            def segment(x: Array) -> Array:
                return lax.dynamic_slice_in_dim(x, start, width, axis=1)

            def fill(whole: Array, new: Array) -> Array:
                merged = jnp.where(is_own, new, segment(whole))
                return lax.dynamic_update_slice_in_dim(whole, merged, start, axis=1)

            sums = [parts @ segment(weights) for weights in cut.weights]
            return jax.tree.map(fill, found, _checked(problem, shape, sums, bounds))

        return lax.fori_loop(0, -((first - stop) // width), take_segment, found)

    nothing = jax.tree.map(lambda x: jnp.broadcast_to(x, (math.prod(shape), t.size)), at_zero)
    return lax.fori_loop(0, jnp.count_nonzero(cut.spans.stops), take_window, nothing)


def _all_windows_at_once(problem: Transient, t: Array, at_zero: _Found) -> _Found:
    """For an accelerator, on which wasted products cost less than the launches of a loop."""
    cut, shape, places = problem.prepared, problem.chain_shape, np.arange(t.size)
    firsts, stops, ends = cut.spans
    parts, sizes = (
        x.reshape(ends.size, math.prod(shape), -1)
        for x in _sample(problem, ends.reshape(-1, *(1,) * len(shape)), (ends.size, *shape))
    )
    is_own = (firsts[:, None] <= places) & (places < stops[:, None])  # [window, time]
    sums = [jnp.einsum("wcp,wpt->ct", parts, is_own[:, None] * x) for x in cut.weights]
    bounds = [(sizes @ errors).T[:, is_own.argmax(0)] for errors in cut.errors]
    found = _checked(problem, shape, sums, bounds)
    return jax.tree.map(lambda y, first: jnp.where(t > 0, y, first), found, at_zero)


def _point_by_point(problem: Transient, t: Array, at_zero: _Found) -> _Found:
    """Each point is a chain with a window of its own, so the host need not have seen the times."""
    cut, shape = problem.prepared, problem.shape
    parts, sizes = _sample(problem, safe(t > 0, t), shape)
    sums = [parts @ weights for weights in cut.weights]
    found = _checked(problem, shape, sums, [sizes @ errors[:, None] for errors in cut.errors])
    is_later = _in_a_column(t > 0, shape)
    return jax.tree.map(lambda y, first: jnp.where(is_later, y, first), found, at_zero)


def at_start(problem: Transient) -> Pair:
    """No window has t = 0, where the start gives the value and the slope."""
    assert problem.transform is not None
    chain = {key: value_of(x) for key, x in problem.chains.arguments.items()}
    f_0, slope_0 = problem.transform.at_start(problem.reward, **chain)
    return (jnp.zeros_like(f_0), f_0) if problem.integrated else (f_0, slope_0)


def _shift(problem: Transient, t: Array) -> Array:
    """The γ t that takes the sector's tip to any saddle point of exp(s t) s F(s) beyond it.

    For f = t^n the saddle is at s = n / t.
    """
    s = (_SADDLES + 0j) / t[..., None]
    numerator, c, x, _ = lax.stop_gradient(_rational(problem, s, from_zero=False))
    size = abs(horner(numerator, x) / (c + x) ** (len(numerator) - 1))
    return jnp.asarray(_SADDLES - TIP)[jnp.argmin(_SADDLES + jnp.log(size), -1, keepdims=True)]


def own_window(problem: Transient, contour: Contour) -> Windows:
    """The one that ends at a point's own time, scaled to 1."""
    return windows.cut(contour, False, _UNIT_TIME, samples.states(problem), False, 1)


def at_own_times(problem: Transient, cut: Windows) -> Array:
    """f at each point, from nodes that scale with its time. So it has any derivative by t.

    A steeply rising f is far below its later values, to which the error is relative. So this
    inverts F(s + γ), the transform of exp(-γ t) f(t), for a γ with which that peaks at t.
    """
    t = safe(problem.t.or_zero > 0, problem.t.or_zero)
    shift = _shift(problem, t)
    shifted = cut.nodes + shift
    rational = _rational(problem, shifted * (1 / t[..., None]), from_zero=False)
    rational = rational.times(jnp.exp(shift) * cut.nodes / shifted)
    parts, sizes = samples.sample(rational, problem.shape, cut.errors.shape[1])
    logarithms = _in_a_column(_log_parameters(problem) + jnp.log(t), problem.shape)
    f = _within_tolerance(parts @ cut.weights[0], sizes @ cut.errors.T, logarithms)
    return f.reshape(problem.shape)


def _solve(problem: Transient) -> Array:
    cut = problem.prepared
    shape = problem.chain_shape if problem.times_per_chain > 1 else problem.shape
    t_fixed = lax.stop_gradient(problem.t.or_zero)

    f_0, slope_0 = at_start(problem)
    zero = jnp.zeros((math.prod(shape), 1))
    at_zero = _Found(
        _in_a_column(f_0, shape),
        t_slope=zero if len(cut.weights) > 1 else None,
        error=zero if problem.with_error else None,
    )

    if problem.times_per_chain > 1:
        invert = _all_windows_at_once if accelerator_memory() else _window_by_window
        found = invert(problem, t_fixed.ravel(), at_zero)
        found = jax.tree.map(lambda y: interleave(y, shape, problem.time_shape)[..., 0], found)
    else:
        found = _point_by_point(problem, t_fixed, at_zero)
        found = jax.tree.map(lambda y: y.reshape(shape), found)
    f = found.f
    if problem.with_error:
        return jnp.stack([f, found.error], -1)
    # The weights are constants, so f has no derivative by t. Adding (t - t) f' gives it one.
    if found.t_slope is not None:
        is_later = t_fixed > 0
        slope = jnp.where(is_later, found.t_slope / safe(is_later, t_fixed), slope_0)
        f += (problem.t.or_zero - t_fixed) * slope
    return f[..., None]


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
    slope = _slope_within_tolerance(slope, bound_of_slope, f * per_parameter)
    return jnp.where(jnp.isnan(slope), jnp.nan, f), slope  # a fallback looks only at the value


ROUTE = Route(
    "laplace", _applies, cost, _solve, may_give_up=True, prepare=prepare, needs_states=False
)
