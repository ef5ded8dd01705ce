"""Coupled circular channels: the intensity `lam` is shared evenly among those that are open.

A state counts the channels at each occupancy 0..N, which leaves C(channels + N, N) states. Every
channel starts with `initial` particles.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import circular
from ._channel import single
from ._channel.quantities import ExitRate, FlushRate, Intensity, Start
from ._core.autodiff import Arguments
from ._core.kernel import Kernel, Traits
from ._core.parameters import Count, Parameter
from ._markov.dynamics import Description, Dynamics
from ._markov.generator import Generator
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


def _like(
    base: Kernel, formula: Callable[[Arguments], Array], long_name: str, power: int
) -> Kernel:
    """A kernel with the parameters of `throughput`, and the checks and cost of `base`."""
    name, signature = formula.__name__.lstrip("_"), throughput.__signature__
    traits = Traits(long_name, power, check=base.traits.check, cost=base.traits.cost)
    return Kernel(name, signature, lambda x: {name: formula(x)}, traits, doc=formula.__doc__)


def _throughput_uncoupled(given: Arguments) -> Array:
    """Each channel gets λ / channels, whether or not the others are open."""
    channels = given["channels"].value
    return channels * circular.throughput.value(given | {"lam": given["lam"] / channels})


def _coupling_gain(given: Arguments) -> Array:
    """throughput / throughput_uncoupled - 1, and 0 where nothing flows."""
    coupled, alone = throughput.value(given), throughput_uncoupled.value(given)
    return (coupled - alone) / jnp.where(alone > 0, alone, jnp.inf)


throughput_uncoupled = _like(
    circular.throughput, _throughput_uncoupled, "total throughput of independent channels", -1
)
coupling_gain = _like(throughput, _coupling_gain, "relative gain in throughput from coupling", 0)

_REWARDS = [throughput, p_blocked, open_channels, cumulative_throughput]
MODEL = Model(
    "bundle",
    "several circular channels that share one stream",
    [*_REWARDS, throughput_uncoupled, coupling_gain],
)
__getattr__ = MODEL.attribute
