"""The logarithm of a passage time's density or tail, at times when those underflow.

The chances of still waiting are squared as in `transient/exponential.py`, but with a power of 2
taken out of them. The chance that the wait has ended is kept too, so that rows still sum to 1.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Events, Kernel, Traits
from ..._special.elementary import TINY, power_of_two
from ..chains.batching import map_blocks
from ..chains.generator import Process, product
from ..transient.exponential import exponential
from . import limits


class Waiting(NamedTuple):
    """What a span of time does, from each state."""

    chance: Array  # [state, state, chain]: of still waiting in that state, over 2 ** exponent
    exponent: Array  # [chain]
    ended: Array  # [state, chain]


def _scale(exponent: Array) -> Array:
    return jnp.where(exponent > -1022, power_of_two(exponent), 0.0)


def joined(first: Waiting, second: Waiting) -> Waiting:
    chance, exponent = product(first.chance, second.chance), first.exponent + second.exponent
    ended = first.ended + _scale(first.exponent) * (first.chance * second.ended).sum(1)
    mass = _scale(exponent) * chance.sum(1) + ended
    shift = jnp.round(jnp.log2(lax.stop_gradient(chance).max((0, 1)) + TINY))
    return Waiting(chance / mass[:, None] * power_of_two(-shift), exponent + shift, ended / mass)


def waiting_for(process: Process, t: Array) -> Waiting:
    """The process's reward is 1 in the states where the wait goes on."""
    generator, is_waiting = process.generator, process.rewards[:, 0]
    jumps = lax.stop_gradient(generator.exits.max(0) * t).max()
    squarings = jnp.ceil(jnp.log2(jumps + 1))
    p = exponential(generator, t * power_of_two(-squarings))
    first = Waiting(p * is_waiting, jnp.zeros(p.shape[-1]), (p * (1 - is_waiting)).sum(1))
    return lax.fori_loop(0, squarings.astype(int), lambda _, span: joined(span, span), first)


def log_mean(start: Array, span: Waiting, reward: Array) -> Array:
    scaled = (product(start[None], span.chance)[0] * reward).sum(0)
    return jnp.log(scaled) + math.log(2) * span.exponent


def _logarithm(mean: Kernel, tail: Kernel) -> Kernel:
    name = f"log_{mean.name}"

    def compute(given: Arguments) -> dict[str, Array]:
        own, waiting = (x.traits.recipe.chains(given) for x in (mean, tail))

        def build(block: Arguments) -> Process:
            process = waiting.build(block)
            rewards = jnp.broadcast_arrays(process.rewards, own.build(block).rewards)
            return process._replace(rewards=jnp.concatenate(rewards, 1))

        def solve(process: Process, t: Array) -> Array:
            return log_mean(process.start, waiting_for(process, t), process.rewards[:, 1])

        t, shape = given["t"], shape_of(given)
        found = map_blocks(waiting._replace(build=build), solve, shape, t.or_zero).reshape(shape)
        if t.infinite:
            found = jnp.where(t.value == jnp.inf, jnp.log(mean.value(given)), found)
        return {name: found}

    def check(given: Arguments) -> None:
        limits.check_dense(mean.traits.recipe.chains(given).size, given)

    return Kernel(name, mean.__signature__, compute, Traits(name, check=check))


def with_logarithms(events: Events, output: Kernel) -> Events:
    """`output` is the kernel that has these events."""
    density, tail = events.exactly or output, events.beyond or output
    return events._replace(logarithms=(_logarithm(density, tail), _logarithm(tail, tail)))
