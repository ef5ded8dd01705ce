"""Expected rewards from their Laplace transform, which a banded chain yields in O(N) steps.

This wins where matrices cost N³ a chain: a point is one dot product of fixed length, whatever N and
however the times are spaced. But its error is relative to the curve's largest values, and poles may
lie outside the contour. So it bounds its own error, and gives NaN where that is too large.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import shape_of
from ..._core.parameters import value_of
from ..._special.elementary import Pair, horner
from ..batching import interleave, share_an_axis
from ..generator import add
from ..transform import Rational
from . import contour
from .route import Route, Transient

# A tenth of the promised error, since the bound is an integral over samples, and no proof.
_TOLERANCE = 1e-11

# Each window adds to the compile time.
_MOST_WINDOWS = 32

# Squared products of rates and times must neither overflow nor underflow.
_RANGE = 1e30


def _contour(problem: Transient) -> contour.Contour:
    # The longer a cycle of states, the nearer its poles come to the imaginary axis.
    return contour.NARROW if problem.chains.size <= 12 else contour.WIDE


def _applies(problem: Transient) -> bool:
    transform, chain, t = problem.transform, problem.chains.arguments, problem.t.value.ravel()
    if not (transform and problem.reward in transform.rewards and transform.holds(**chain)):
        return False
    if len(problem.derivatives) > 1 or "t" in problem.derivatives or share_an_axis(*problem.shapes):
        return False
    if (t[1:] < t[:-1]).any() or not 0 < len(contour.cuts(t)) - 1 <= _MOST_WINDOWS:
        return False
    numbers = (np.asarray(value_of(x)) for x in (t, *chain.values()))
    return all(np.isin(x[(x < 1 / _RANGE) | (x > _RANGE)], (0, np.inf)).all() for x in numbers)


def _cost(problem: Transient) -> float:
    assert problem.transform is not None
    t, count = problem.t.value.ravel(), _contour(problem).count
    chains = math.prod(problem.shapes[0])
    loops = math.prod(shape_of({k: problem.chains.arguments[k] for k in problem.transform.shared}))
    each_node = 4 * chains + 10 * problem.chains.size * loops
    return count / 4 + (len(contour.cuts(t)) + 1) * count * each_node / (chains * t.size)


def _prepare(problem: Transient) -> contour.Windows | None:
    return contour.windows(_contour(problem), problem.t.value.ravel(), problem.chains.size)


def _solve(problem: Transient, windows: contour.Windows) -> Array:
    assert problem.transform is not None
    s, chain = windows.nodes, problem.chains.arguments
    wider = {key: jnp.expand_dims(value_of(x), -1) for key, x in chain.items()}
    found = problem.transform.rational(problem.reward, s, **wider)
    if problem.integrated:
        found = found._replace(a=found.a / s, b=found.b / s)
    logs = add(jnp.log(x + _RANGE**-2) for x in wider.values())
    return interleave(_invert(found, windows, problem.shapes[0], logs), *problem.shapes)


ROUTE = Route(_applies, _cost, _solve, _prepare)


def _invert(
    rational: Rational, windows: contour.Windows, shape: tuple[int, ...], logs: Array
) -> Array:
    """f as [chain, time]. The algebra is in real numbers, since XLA does not vectorise complex."""
    a, b, c, x, clear = rational
    edge, count = windows.errors.shape

    def rows(y: Array) -> Array:
        return jnp.broadcast_to(y, (*shape, y.shape[-1])).reshape(-1, y.shape[-1])

    def ratio(terms: Array) -> Array:
        return horner(terms[:3], x) / ((terms[3] + x) ** 2 + terms[4])

    # Over the real denominator |c + x|², the real and the imaginary part are quadratics in x.
    above = jnp.stack(jnp.broadcast_arrays(a * c.conj(), a + b * c.conj(), b))
    below = jnp.stack([c.real, c.imag**2])
    parts = [jnp.concatenate([part, below]) for part in (above.real, above.imag)]

    sizes = _modulus(*(ratio(part[..., -edge:]) for part in parts))
    bounds = rows(jnp.where(clear[..., -edge:], sizes, jnp.nan)) @ windows.errors

    # Side by side, both parts come from one loop and go into one product.
    both = jnp.concatenate([y[..., :-edge].reshape(*y.shape[:-1], count, -1) for y in parts], -1)
    pieces = []
    for i, (weights, *onwards) in enumerate(windows.factors):
        values = rows(ratio(both[..., i, :])) @ weights
        values = _within_tolerance(values, bounds[:, i, None], rows(logs))
        pieces.append(values @ onwards[0] if onwards else values)
    before, after = (jnp.zeros((len(bounds), count)) for count in windows.margins)
    return jnp.concatenate([before, *pieces, after], 1)


# The two rules below carry the bound on a derivative's error as the derivative of the bound. They
# are not linear, which a sweep's single forward pass allows.


@jax.custom_jvp
def _modulus(re: Array, im: Array) -> Array:
    return jnp.sqrt(re**2 + im**2)


@_modulus.defjvp
def _modulus_jvp(primals: Pair, tangents: Pair) -> Pair:
    return _modulus(*primals), _modulus(*tangents)


@jax.custom_jvp
def _within_tolerance(y: Array, bound: Array, logs: Array) -> Array:
    """y, or NaN. `logs` is the sum of the parameters' logarithms, so its slope by x is 1 / x."""
    return jnp.where(bound <= _TOLERANCE * y, y, jnp.nan)


@_within_tolerance.defjvp
def _within_tolerance_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    y, (slope, bound, inverse) = _within_tolerance(*primals), tangents
    allowed = _TOLERANCE * (y * inverse + 100 * abs(slope))
    return y, jnp.where(bound <= allowed, slope, jnp.nan)
