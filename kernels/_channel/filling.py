r"""How long a channel takes to fill, and how many particles it holds meanwhile.

The climb from k to k + 1 takes a mean time m[k] = (1 + k μ m[k-1]) / λ. That overflows, so the
loops carry 1/m[k] and ratios of times, which at worst underflow harmlessly. Transits of several
stages have no such recurrence, and go to `transit.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import loops
from .._core.autodiff import Arguments
from .._core.parameters import Count, Real
from .._special.elementary import Pair, choose, proportion, safe
from . import single, transit


def _climb(lam: Real, mu: Real, N: Count) -> Pair:
    """One over the mean time from empty to blocked, and the mean number inside meanwhile."""

    def climb(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rate, spent, inside, mean = state  # 1/m, the sum of m over m, and two mean occupancies
        scale = 1 / (rate + k * mu)
        earlier = spent * lam * scale
        inside = (k * rate + k * mu * inside) * scale
        new = lam * rate * scale, 1 + earlier, inside, (inside + earlier * mean) / (1 + earlier)
        return choose(k < N.value, new, state)

    zero = jnp.zeros(jnp.broadcast_shapes(jnp.shape(lam), jnp.shape(mu), jnp.shape(N.value)))
    start: tuple[Array, ...] = zero + lam, zero + 1, zero, zero
    rate, spent, _, mean = loops.count(1, jnp.max(N.value), climb, start)
    return rate / spent, mean


class Wait(NamedTuple):
    """A random time until the channel is full."""

    rate: Array  # one over its mean
    variation: Array  # its variance over its squared mean
    elasticity: Array  # minus the derivative of the logarithm of its mean by that of λ

    def fano(self, lam: Real, reopening: Real, variation: Real = 1.0) -> Array:
        """The long-run Fano factor of the exits, if open spells are such.

        Full ones have the mean 1 / `reopening`, and this `variation`. docs/methods.md derives it.
        """
        full, is_open = proportion(self.rate, reopening), proportion(reopening, self.rate)
        lost = lam * full / safe(self.rate + reopening > 0, self.rate + reopening)
        is_finite = variation < jnp.inf
        found = (
            1 + lost * (safe(is_finite, variation) + self.variation) - 2 * full * self.elasticity
        )
        return jnp.where(((full + is_open > 0) & is_finite) | (lam == 0), found, jnp.inf)


def waits(lam: Real, mu: Real, N: Count) -> tuple[Wait, Wait]:
    """The waits until the channel is full: from N - 1 inside, and from empty."""

    def climb(k: Array, state: Any) -> Any:
        last, (spent, variance, change) = state  # the sums are in units of the last mean
        scale = 1 / (last.rate + k * mu)
        ratio, back = lam * scale, k * mu * scale
        step = Wait(
            last.rate * ratio, 1 + back * ratio * (1 + last.variation), 1 + back * last.elasticity
        )
        sums = (
            1 + ratio * spent,
            step.variation + ratio**2 * variance,
            step.elasticity + ratio * change,
        )
        return choose(k < N.value, (step, sums), state)

    one = jnp.ones(jnp.broadcast_shapes(jnp.shape(lam), jnp.shape(mu), jnp.shape(N.value)))
    first = Wait(one * lam, one, one), (one, one, one)
    last, (spent, variance, change) = loops.count(1, jnp.max(N.value), climb, first)
    return last, Wait(last.rate / spent, variance / spent**2, change / spent)


def _plain(given: Arguments) -> tuple[Real, Real, Count]:
    return given["lam"], given["mu"], given["N"]


def rate(given: Arguments) -> Array:
    """One over the mean time from empty to blocked."""
    return _climb(*_plain(given))[0] if single.stages_of(given) == 1 else transit.spell(given).rate


def occupancy(given: Arguments) -> Array:
    """The mean number inside meanwhile."""
    if single.stages_of(given) == 1:
        return _climb(*_plain(given))[1]
    p = transit.spell(given).distribution
    return p @ jnp.arange(1.0 * p.shape[-1])


def rate_and_exits(given: Arguments) -> Pair:
    """`rate`, and the mean rate of exits meanwhile."""
    if single.stages_of(given) == 1:
        blocking, inside = _climb(*_plain(given))
        return blocking, given["mu"] * inside
    found = transit.spell(given)
    return found.rate, found.exits


def distribution(given: Arguments) -> Array:
    """That of the number inside meanwhile, along a last axis."""
    if single.stages_of(given) > 1:
        return transit.spell(given).distribution
    lam, mu, N = _plain(given)

    def descend(rate: Array, k: Array) -> Pair:
        """From one over the time spent in state k per cycle, that of k - 1, and their ratio."""
        ratio = lam / (rate + k * mu)
        return jnp.where(k < N.value, rate * ratio, rate), jnp.where(k < N.value, ratio, 0.0)

    top = lam + jnp.zeros_like(mu * N.value)
    _, ratios = lax.scan(descend, top, jnp.arange(1, N.largest + 1), reverse=True)
    return single.from_ratios(ratios)


def wait(given: Arguments) -> Wait:
    """From empty."""
    if single.stages_of(given) == 1:
        return waits(*_plain(given))[1]
    blocking, elasticity = transit.rate_and_elasticity(given)
    return Wait(blocking, transit.variation(given, blocking), elasticity)


def cost(given: Arguments) -> float:
    return single.recurrence_cost(given) if single.stages_of(given) == 1 else transit.cost(given)


def check(given: Arguments) -> None:
    if single.stages_of(given) > 1:
        transit.check(given)


def check_wait(given: Arguments) -> None:
    if single.stages_of(given) > 1:
        transit.check_variation(given)
