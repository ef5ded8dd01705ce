"""Elementary functions whose values and derivatives hold where the plain forms give NaN."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Real: TypeAlias = Array | float
Pair: TypeAlias = tuple[Array, Array]
T = TypeVar("T")

TINY = float(jnp.finfo(jnp.float64).tiny)


def safe(keep: Any, x: Real, otherwise: float = 1.0) -> Array:
    """x where it is kept, else a harmless value, so that a discarded branch makes no NaN."""
    return jnp.where(keep, x, otherwise)


def not_negative(x: Array) -> Array:
    """x, raised to 0 where rounding has taken it below. Its derivatives stay as they are.

    `jnp.maximum` would halve them where x is 0, and lose them where it is below.
    """
    return x - lax.stop_gradient(jnp.minimum(x, 0))


def choose(condition: Array, a: T, b: T) -> T:
    """`jnp.where` for records of arrays."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`, except that under `vmap` too it does no work unless some member needs it."""
    loop = lax.while_loop(
        lambda x: x[0], lambda _: (jnp.array(False), compute()), (needed, otherwise)
    )
    return loop[1]


def horner(coefficients: Sequence[Real] | Array, x: Real) -> Array:
    """The polynomial with these coefficients, lowest order first."""
    total = jnp.asarray(coefficients[-1])
    for i in reversed(range(len(coefficients) - 1)):
        total = total * x + coefficients[i]
    return total


@jax.custom_jvp
def proportion(a: Real, b: Real) -> Array:
    """a / (a + b) for non-negative a and b, and 0 where both are 0."""
    return a / safe(a + b > 0, a + b)


@proportion.defjvp
def _proportion_jvp(primals: Pair, tangents: Pair) -> Pair:
    # The quotient rule would square a + b, which underflows, and cancel where b is far below a.
    (a, b), (da, db) = primals, tangents
    mine = proportion(a, b)
    return mine, (da * proportion(b, a) - db * mine) / safe(a + b > 0, a + b)


@jax.custom_jvp
def reciprocal(x: Real) -> Array:
    """1 / x, with a derivative that overflows only when its true value does."""
    return jnp.divide(1, x)


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    y = reciprocal(*primals)
    return y, -(tangents[0] * y) * y


def complex_reciprocal(z: Array) -> Array:
    """A complex division is slow to compile."""
    norm = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * norm, -z.imag * norm)


@jax.custom_jvp
def unbounded(growth: Real) -> Array:
    """The limit of growth × T for large T: ±inf or 0, and so are its derivatives.

    The rule is not linear, so this works only inside a kernel, which never reverses it.
    """
    return jnp.where(growth == 0, 0.0, jnp.sign(growth) * jnp.inf)


@unbounded.defjvp
def _unbounded_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return unbounded(*primals), unbounded(*tangents)


def mean_wait(rate: Array, trend: Real) -> Array:
    """1 / rate. Where that is infinite, derivatives take the sign of the positive trend's."""
    return jnp.where(rate > 0, reciprocal(safe(rate > 0, rate)), unbounded(trend))


def decay_moment(order: int, y: Real) -> Array:
    """The integral of u^order exp(-y u) over 0 < u < 1, for order 0 or 1 and y ≥ 0."""
    # Above 1/4 the closed form loses under two digits, and below it 13 terms give all 16.
    small = y < 0.25
    terms = [(-1) ** k / (math.factorial(k) * (k + order + 1)) for k in range(13)]
    z = safe(~small, y)
    mean = (1 - jnp.exp(-z)) / z  # XLA vectorises exp, but not expm1
    closed = (mean - jnp.exp(-z)) / z if order else mean
    return jnp.where(small, horner(terms, safe(small, y, 0.0)), closed)


def periods(t: Real, period: Real) -> Pair:
    """t / period as a whole number and a fraction. The fraction is exact to its own last digit."""
    rest = remainder(t, period)
    return lax.stop_gradient(jnp.round((t - rest) / period)), rest / period


@jax.custom_jvp
def remainder(t: Real, period: Real) -> Array:
    return jnp.fmod(t, period)


@remainder.defjvp
def _remainder_jvp(primals: Pair, tangents: Pair) -> Pair:
    # The library's rule takes the floor of a rounded quotient, which can be one too many.
    return remainder(*primals), tangents[0] - periods(*primals)[0] * tangents[1]


def lambert_w(x: Array) -> Array:
    """The w with w exp(w) = x, for x ≥ 0 (Corless et al. 1996).

    The guess is within 2%, from which six of Newton's steps reach the last digit.
    """
    guess = jnp.log1p(x)
    guess *= 1 - jnp.log1p(guess) / (2 + guess)
    return lax.fori_loop(0, 6, lambda _, w: (w**2 + x * jnp.exp(-w)) / (1 + w), guess)


def power_of_two(exponent: Array) -> Array:
    """2 ** exponent exactly, which exp2 does not promise. It writes the float's exponent field."""
    return lax.bitcast_convert_type((exponent.astype(jnp.int64) + 1023) << 52, jnp.float64)
