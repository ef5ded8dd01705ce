"""The logarithm of a passage time's density or tail, at times when those underflow.

The chances of still waiting are squared as in `transient/exponential.py`, but with a power of 2
taken out of them. The chance that the wait has ended is kept too, so that rows still sum to 1.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Values
from ..._special.elementary import TINY, power_of_two
from ..chains.generator import Process, product
from ..chains.timetable import Timetable, Unchanging, map_timetables, process_at
from ..transient.exponential import exponential
from . import limits, long_run
from .dynamics import ChainOutput


class Waiting(NamedTuple):
    """What a span of time does, from each state."""

    chance: Array  # [state, state, chain]: of still waiting in that state, over 2 ** exponent
    exponent: Array  # [chain]
    ended: Array  # [state, chain]


def _scale(exponent: Array) -> Array:
    return jnp.where(exponent > -1022, power_of_two(exponent), 0.0)


def _joined(first: Waiting, second: Waiting) -> Waiting:
    chance, exponent = product(first.chance, second.chance), first.exponent + second.exponent
    ended = first.ended + _scale(first.exponent) * (first.chance * second.ended).sum(1)
    mass = _scale(exponent) * chance.sum(1) + ended
    shift = jnp.round(jnp.log2(lax.stop_gradient(chance).max((0, 1)) + TINY))
    return Waiting(chance / mass[:, None] * power_of_two(-shift), exponent + shift, ended / mass)


def _waiting_for(process: Process, t: Array) -> Waiting:
    """The process's reward is 1 in the states where the wait goes on."""
    generator, is_waiting = process.generator, process.rewards[:, 0]
    jumps = lax.stop_gradient(generator.exits.max(0) * t).max()
    squarings = jnp.ceil(jnp.log2(jumps + 1))
    p = exponential(generator, t * power_of_two(-squarings))
    first = Waiting(p * is_waiting, jnp.zeros(p.shape[-1]), (p * (1 - is_waiting)).sum(1))
    return lax.fori_loop(0, squarings.astype(int), lambda _, span: _joined(span, span), first)


@dataclass(frozen=True, eq=False, repr=False)
class Logarithm(ChainOutput):
    """That of the mean of its measure. `waiting` is the reward that is 1 while the wait goes on."""

    waiting: str

    def compute(self, arguments: Arguments) -> Values:
        own, waiting = (self.dynamics.chains(x, arguments) for x in (self.measure, self.waiting))

        def block(table: Timetable | Unchanging, t: Array) -> Array:
            def piece(stage: Any, duration: Array) -> Waiting:
                return _waiting_for(process_at(waiting, table, stage).dense(), duration)

            span = table.between(0 * t, t, piece, _joined)
            start = process_at(own, table, 0).dense().start
            reward = process_at(own, table, table.stage_at(t)).dense().rewards[:, 0]
            scaled = (product(start[None], span.chance)[0] * reward).sum(0)
            return jnp.log(scaled) + math.log(2) * span.exponent

        t, shape = arguments["t"], shape_of(arguments)
        found = map_timetables(own, block, shape, t.or_zero).reshape(shape)
        if t.infinite:
            limit = long_run.mean(self.dynamics.long_run(self.measure, arguments))[..., 0]
            found = jnp.where(t.value == jnp.inf, jnp.log(limit), found)
        return {self.name: found}

    def check(self, arguments: Arguments) -> None:
        limits.check_dense(self.dynamics.chains(None, arguments).size, arguments)
