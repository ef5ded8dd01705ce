r"""The first blockage of a channel: when it comes, and how many particles have left by then.

It does not depend on what a full channel does next, so `circular` and `erlang` share these kernels.
The climb from k to k + 1 takes a mean time m[k] = (1 + k μ m[k-1]) / λ. That overflows, so the
loops carry 1/m[k] and ratios of times, which at worst underflow harmlessly.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import loops
from .._core.autodiff import Arguments, shape_of
from .._core.closed_form import kernel
from .._core.kernel import Label, groups
from .._core.offers import Events
from .._core.parameters import Count, Real
from .._markov.chains.description import Description
from .._markov.outputs.means import Mean
from .._markov.outputs.passage import MeanPassage, PassageChance
from .._special.elementary import Pair, choose, mean_wait, proportion, safe
from . import single
from .quantities import Capacity, ExitRate, Intensity, Particles, Start
from .transform import UNTIL_BLOCKED

# Sizes of a burst that are kept at a time.
_RUN = 256


def filling(lam: Real, mu: Real, N: Count) -> Pair:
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

    def fano(self, lam: Real, reopening: Real) -> Array:
        """The long-run Fano factor of the exits, if open spells are such and full ones exponential.

        docs/methods.md derives it.
        """
        full, is_open = proportion(self.rate, reopening), proportion(reopening, self.rate)
        lost = lam * full / safe(self.rate + reopening > 0, self.rate + reopening)
        found = 1 + lost * (1 + self.variation) - 2 * full * self.elasticity
        return jnp.where((full + is_open > 0) | (lam == 0), found, jnp.inf)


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


def _trend(lam: Real, mu: Real, N: Count) -> Real:
    return (1 + mu * (N.value > 1)) / (1 + lam)


@kernel("mean time from empty to blocked", 1, rough_cost=single.recurrence_cost)
def time_to_block(lam: Intensity, N: Capacity, mu: ExitRate = 1.0) -> Array:
    r"""$E[T] = \sum_{k<N} m_k$ with $m_k = (1 + k\mu m_{k-1})/\lambda$; inf if it overflows."""
    return mean_wait(filling(lam, mu, N)[0], _trend(lam, mu, N))


@kernel("variance of the time from empty to blocked", 2, rough_cost=single.recurrence_cost)
def time_to_block_variance(lam: Intensity, N: Capacity, mu: ExitRate = 1.0) -> Array:
    r"""$\sum_{k<N} v_k$ with $v_k = m_k^2 + (v_{k-1} + m_{k-1}^2)\,k\mu/\lambda$."""
    wait = waits(lam, mu, N)[1]
    return mean_wait(wait.rate**2 / wait.variation, _trend(lam, mu, N))


@kernel("mean number of exits before the blockage", rough_cost=single.recurrence_cost)
def burst_mean(lam: Intensity, N: Capacity, mu: ExitRate = 1.0) -> Array:
    r"""$\lambda E[T] - N$, computed as $\mu E[T]$ times the mean number inside meanwhile."""
    rate, inside = filling(lam, mu, N)
    return jnp.where(
        N.value > 1, mean_wait(rate / safe(inside > 0, mu * inside), _trend(lam, mu, N)), 0.0
    )


def _burst_cost(given: Arguments) -> float:
    chains, size = shape_of({key: given[key] for key in ("lam", "mu", "N")}), single.size(given)
    steps = size + 2.0 * np.max(given["particles"])
    shared = steps * (40 + math.prod(chains) * size) + 4 * _RUN * math.prod(chains)
    return 3 + steps / _RUN + shared / math.prod(shape_of(given))


def _burst(lam: Real, N: Count, particles: Array, mu: Real, beyond: bool) -> Array:
    """The chance that the walk blocks at its step N + 2n, or else that it goes `beyond` that."""
    shape = jnp.broadcast_shapes(jnp.shape(lam), jnp.shape(mu), jnp.shape(N.value))
    lam, mu, top = (jnp.broadcast_to(x, shape).ravel() for x in (lam, mu, N.value - 1))
    k = np.arange(N.largest)[:, None]
    entry, down = jnp.where(k > 0, proportion(lam, k * mu), 1.0), proportion(k * mu, lam)
    up, blocks = jnp.where(k < top, entry, 0.0), jnp.where(k == top, entry, 0.0)

    def step(p: Array) -> Array:
        return jnp.pad((up * p)[:-1], ((1, 0), (0, 0))) + jnp.pad((down * p)[1:], ((0, 1), (0, 0)))

    def two_steps(i: Array, state: Pair) -> Pair:
        p, table = lax.fori_loop(0, 2, lambda _, p: step(p), state[0]), state[1]
        return p, table.at[i].set(((up + down if beyond else blocks) * state[0]).sum(0))

    def run(count: Array, state: Pair) -> Pair:
        left, empty = jnp.max(particles) + 1 - count * _RUN, jnp.zeros((_RUN, lam.size))
        p, table = lax.fori_loop(0, jnp.minimum(left, _RUN), two_steps, (state[0], empty))
        found = table[particles % _RUN, np.arange(lam.size).reshape(shape)]
        return p, jnp.where(particles // _RUN == count, found, state[1])

    p = lax.fori_loop(0, top.max(), lambda i, p: jnp.where(i < top, step(p), p), (k == 0) + 0 * lam)
    nothing = jnp.zeros(jnp.broadcast_shapes(shape, jnp.shape(particles)))
    return lax.fori_loop(0, jnp.max(particles) // _RUN + 1, run, (p, nothing))[1]


_BURSTS: dict[str, Any] = {
    "rough_cost": _burst_cost,
    "sharing": groups(["particles"]),
    "has_states_within": True,
}


@kernel("probability of more than n exits before the blockage", **_BURSTS)
def burst_beyond(lam: Intensity, N: Capacity, particles: Particles, mu: ExitRate = 1.0) -> Array:
    return _burst(lam, N, particles, mu, beyond=True)


@kernel(
    "probability of n exits before the blockage",
    events=Events("particles", None, burst_beyond),
    **_BURSTS,
)
def burst_pmf(lam: Intensity, N: Capacity, particles: Particles, mu: ExitRate = 1.0) -> Array:
    r"""The chance that the walk of entries and exits first reaches $N$ at its step $N + 2n$."""
    return _burst(lam, N, particles, mu, beyond=False)


def _unflushed(lam: Intensity, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0) -> Description:
    chain = single.describe(lam, mu, N, initial, flush=0.0)
    has_room_for_one = np.arange(chain.graph.size)[:, None] == N.value - 1
    return chain._replace(rewards={**chain.rewards, "time_to_block_pdf": lam * has_room_for_one})


def _no_flow(lam: Real, **_: Any) -> Array:
    return jnp.zeros_like(lam)


def _never_blocked(lam: Real, N: Count, mu: Real, initial: Array) -> Array:
    return ((lam == 0) & (initial < N.value)) * 1.0


_UNFLUSHED = single.dynamics(_unflushed)

time_to_block_pdf = Mean.of(
    replace(_UNFLUSHED, transform=None),
    "time_to_block_pdf",
    Label(
        "density of the time to block",
        -1,
        r"$\lambda\,p_{N-1}(t)$, for the channels that have not blocked before.",
    ),
    steady=_no_flow,
)

survival = PassageChance.of(
    replace(_UNFLUSHED, transform=UNTIL_BLOCKED),
    "survival",
    Label(
        "probability of no blockage so far",
        0,
        r"$S(t) = P(T > t)$, where $T$ is the first time that the channel holds $N$.",
    ),
    steady=_never_blocked,
    density="time_to_block_pdf",
    waiting="survival",
)

_BY_CHAIN = MeanPassage(_UNFLUSHED, "survival", time_to_block.name, time_to_block.label)
time_to_block = replace(time_to_block, by_chain=_BY_CHAIN)

KERNELS = [time_to_block, time_to_block_variance, survival, burst_mean, burst_pmf]
