"""Coupled circular channels: the intensity `lam` is shared evenly among those that are open.

A state counts the channels at each occupancy 0..N, which leaves C(channels + N, N) states. Every
channel starts with `initial` particles.
"""

import functools
import itertools
import math
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import circular
from ._channel import single
from ._core.autodiff import Arguments
from ._core.kernel import kernel
from ._core.parameters import FOREVER, Count, ExitRate, FlushRate, Intensity, Parameter, Start, Time
from ._markov import Description, Dynamics, Generator
from ._model import Model

Capacity = Annotated[Count, Parameter("capacity N", kind="shape", minimum=1, maximum=1000)]
Channels = Annotated[Count, Parameter("number of channels", kind="shape", minimum=1, maximum=1000)]


def _size(given: Arguments) -> int:
    return math.comb(given["channels"].largest + given["N"].largest, given["N"].largest)


@functools.cache
def _lattice(N: int, channels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels by occupancy in each state, and the moves out of it.

    Returns counts [state, occupancy], targets [move, state], and for each move its rate as
    multiples of λ, μ and μ*, [3, move, state].
    """
    states = list(itertools.combinations_with_replacement(range(N + 1), channels))
    index = {state: i for i, state in enumerate(states)}
    counts = np.array([np.bincount(state, minlength=N + 1) for state in states])
    width = 2 * min(N, channels)
    targets = np.tile(np.arange(len(states)), (width, 1))
    factors = np.zeros((3, width, len(states)))
    for i, state in enumerate(states):
        slots = itertools.count()
        for k in set(state):
            opened = channels - counts[i, N]
            moves = [(0, 2, 1.0)] if k == N else [(k + 1, 0, 1 / opened), (k - 1, 1, k)]
            for after, rate, factor in moves:
                if factor:
                    at, slot = state.index(k), next(slots)
                    targets[slot, i] = index[tuple(sorted((*state[:at], after, *state[at + 1 :])))]
                    factors[rate, slot, i] = factor * counts[i, k]
    return counts, targets, factors


def _describe(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    channels: Channels,
    mu: ExitRate = 1.0,
    initial: Start = 0,
) -> Description:
    counts, targets, factors = _lattice(N.largest, channels.largest)
    entering, leaving, flushing = factors[..., None]
    opened = channels.largest - counts[:, -1:] * 1.0
    rewards = {
        "throughput": leaving.sum(0) * mu + flushing.sum(0) * N.largest * mu_star,
        "p_blocked": jnp.asarray(opened == 0, float),
        "open_channels": jnp.asarray(opened),
    }
    start = jnp.asarray(counts == channels.largest, float)[:, initial]
    start = jnp.where(initial <= N.largest, start, jnp.nan)
    rates = entering * lam + leaving * mu + flushing * mu_star
    return Description(Generator(targets, rates), start, rewards)


_CHAIN = Dynamics(_describe, _size, single.check_start)

throughput = _CHAIN.expected("throughput", "total throughput j", -1)
p_blocked = _CHAIN.expected("p_blocked", "probability that every channel is blocked")
open_channels = _CHAIN.expected("open_channels", "mean number of open channels")
cumulative_throughput = _CHAIN.cumulative(throughput)

_ALONE = circular.throughput.traits


@kernel("total throughput of independent channels", -1, check=_ALONE.check, cost=_ALONE.cost)
def throughput_uncoupled(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    channels: Channels,
    t: Time = FOREVER,
    mu: ExitRate = 1.0,
    initial: Start = 0,
) -> Array:
    """Each channel gets λ / channels, whether or not the others are open."""
    given = {"mu_star": mu_star, "N": N, "t": t, "mu": mu, "initial": initial}
    return channels.value * circular.throughput.value(given | {"lam": lam / channels.value})


@kernel(
    "relative gain in throughput from coupling",
    check=throughput.traits.check,
    cost=throughput.traits.cost,
)
def coupling_gain(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    channels: Channels,
    t: Time = FOREVER,
    mu: ExitRate = 1.0,
    initial: Start = 0,
) -> Array:
    """throughput / throughput_uncoupled - 1, and 0 where nothing flows."""
    given: Arguments = {"lam": lam, "mu_star": mu_star, "N": N, "channels": channels}
    given |= {"t": t, "mu": mu, "initial": initial}
    coupled, alone = throughput.value(given), throughput_uncoupled.value(given)
    return (coupled - alone) / jnp.where(alone > 0, alone, jnp.inf)


MODEL = Model(
    "bundle",
    "several circular channels that share one stream",
    [
        throughput,
        p_blocked,
        open_channels,
        cumulative_throughput,
        throughput_uncoupled,
        coupling_gain,
    ],
)
__getattr__ = MODEL.attribute
