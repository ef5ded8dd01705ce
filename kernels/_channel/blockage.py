"""The first blockage of a channel: when it comes, and how many particles have left by then.

It does not depend on what a full channel does next, so the models share these kernels.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.closed_form import ClosedForm, kernel
from .._core.kernel import Kernel, Label, groups
from .._core.offers import Events
from .._core.parameters import Count, Real
from .._core.signatures import with_parameter, without
from .._markov.chains.description import Description
from .._markov.outputs.means import Mean
from .._markov.outputs.passage import MeanPassage, PassageChance
from .._special.elementary import Pair, mean_wait, proportion, safe
from . import filling, single
from .quantities import Capacity, ExitRate, Intensity, Particles, Start, TransitStages
from .transform import UNTIL_BLOCKED

# Sizes of a burst that are kept at a time.
_RUN = 256


def _trend(lam: Real, mu: Real, N: Count) -> Real:
    return (1 + mu * (N.value > 1)) / (1 + lam)


@kernel("mean time from empty to blocked", 1, rough_cost=filling.cost, rules=filling.check)
def time_to_block(lam: Intensity, N: Capacity, mu: ExitRate = 1.0, **stages: Count) -> Array:
    r"""$E[T] = \sum_{k<N} m_k$ with $m_k = (1 + k\mu m_{k-1})/\lambda$; inf if it overflows."""
    return mean_wait(filling.rate({"lam": lam, "mu": mu, "N": N} | stages), _trend(lam, mu, N))


@kernel(
    "variance of the time from empty to blocked",
    2,
    rough_cost=filling.cost,
    rules=filling.check_wait,
)
def time_to_block_variance(
    lam: Intensity, N: Capacity, mu: ExitRate = 1.0, **stages: Count
) -> Array:
    r"""$\sum_{k<N} v_k$ with $v_k = m_k^2 + (v_{k-1} + m_{k-1}^2)\,k\mu/\lambda$."""
    wait = filling.wait({"lam": lam, "mu": mu, "N": N} | stages)
    return mean_wait(wait.rate**2 / wait.variation, _trend(lam, mu, N))


@kernel("mean number of exits before the blockage", rough_cost=filling.cost, rules=filling.check)
def burst_mean(lam: Intensity, N: Capacity, mu: ExitRate = 1.0, **stages: Count) -> Array:
    r"""$\lambda E[T] - N$, computed as $E[T]$ times the mean rate of exits meanwhile."""
    rate, exits = filling.rate_and_exits({"lam": lam, "mu": mu, "N": N} | stages)
    return jnp.where(N.value > 1, mean_wait(rate / safe(exits > 0, exits), _trend(lam, mu, N)), 0.0)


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


def _check_burst(given: Arguments) -> None:
    if single.stages_of(given) > 1:
        raise ValueError(
            f"transit_shape must be 1 for burst_pmf, got {single.stages_of(given)}; use "
            "method=simulate"
        )


_BURSTS: dict[str, Any] = {
    "rough_cost": _burst_cost,
    "rules": _check_burst,
    "sharing": groups(["particles"]),
    "has_states_within": True,
}


@kernel("probability of more than n exits before the blockage", **_BURSTS)
def burst_beyond(
    lam: Intensity, N: Capacity, particles: Particles, mu: ExitRate = 1.0, **_: Count
) -> Array:
    return _burst(lam, N, particles, mu, beyond=True)


@kernel("probability of n exits before the blockage", **_BURSTS)
def burst_pmf(
    lam: Intensity, N: Capacity, particles: Particles, mu: ExitRate = 1.0, **_: Count
) -> Array:
    r"""The chance that the walk of entries and exits first reaches $N$ at its step $N + 2n$."""
    return _burst(lam, N, particles, mu, beyond=False)


def _unflushed(
    lam: Intensity, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0, **stages: Count
) -> Description:
    return single.describe(lam=lam, mu=mu, N=N, initial=initial, mu_star=np.zeros(1), **stages)


def _no_flow(lam: Real, **_: Any) -> Array:
    return jnp.zeros_like(lam)


def _never_blocked(lam: Real, N: Count, initial: Array, **_: Any) -> Array:
    return ((lam == 0) & (initial < N.value)) * 1.0


_DENSITY = Label(
    "density of the time to block",
    -1,
    r"$\lambda\,p_{N-1}(t)$, for the channels that have not blocked before.",
)
_SURVIVAL = Label(
    "probability of no blockage so far",
    0,
    r"$S(t) = P(T > t)$, where $T$ is the first time that the channel holds $N$.",
)


class FirstBlockage(NamedTuple):
    time_to_block: Kernel
    time_to_block_variance: Kernel
    survival: Kernel
    burst_mean: Kernel
    burst_pmf: Kernel
    time_to_block_pdf: Kernel

    @property
    def simulated(self) -> tuple[Kernel, ...]:
        return self[:-1]


def _kernels(completed: Callable[[inspect.Signature], inspect.Signature]) -> FirstBlockage:
    def own(form: ClosedForm, **fields: Any) -> Kernel:
        return replace(form, signature=completed(form.signature), **fields)

    declared = completed(without(inspect.signature(_unflushed), ["stages"]))
    chain = single.dynamics(declared, describe=_unflushed)
    by_chain = MeanPassage(chain, "survival", time_to_block.name, time_to_block.label)
    return FirstBlockage(
        own(time_to_block, by_chain=by_chain),
        own(time_to_block_variance),
        PassageChance.of(
            replace(chain, transform=UNTIL_BLOCKED),
            "survival",
            _SURVIVAL,
            steady=_never_blocked,
            density="blocking",
            waiting="survival",
        ),
        own(burst_mean),
        own(burst_pmf, events=Events("particles", None, own(burst_beyond))),
        Mean(replace(chain, transform=None), "blocking", "time_to_block_pdf", _DENSITY, _no_flow),
    )


ONE_STAGE = _kernels(lambda signature: signature)
ANY_STAGES = _kernels(
    lambda signature: with_parameter(signature, "transit_shape", TransitStages, 1)
)
