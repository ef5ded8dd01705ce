"""The moments of a total by `central_moments`, for all the points of a grid that need them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments, shape_of
from ..._special.elementary import if_needed, safe
from ..chains.timetable import Timetable, Unchanging, map_timetables
from . import central_moments
from .central_moments import Counted, Moments, Span
from .dynamics import Dynamics

Table = Timetable | Unchanging


class Squaring(NamedTuple):
    dynamics: Dynamics
    measure: str
    given: Arguments

    def _at_stage(self, table: Table, stage: Any) -> Counted:
        chain = self.dynamics.family.description(table.arguments(stage))
        return Counted.of(chain, self.measure).broadcast(table.width)

    def _until(self, table: Table, t: Array) -> Span:
        def piece(stage: Any, duration: Array) -> Span:
            return central_moments.span_of(self._at_stage(table, stage), duration)

        return table.between(0 * t, t, piece, central_moments.joined)

    def _for_ever(self, table: Table) -> tuple[Span | None, Span, Array]:
        """What comes first, what then repeats for ever, and how long that is."""
        first, last_stage = None, 0
        if isinstance(table, Timetable):
            period = jnp.broadcast_to(table.period, table.width)
            first, last_stage = self._until(table, period), len(table.stages) - 1
            if table.stages.repeat:
                return None, first, period
        last = self._at_stage(table, last_stage)
        length = central_moments.between_jumps(last)
        return first, central_moments.span_of(last, length), length

    def _where(self, needed: Array, t: Array, solve: Callable[[Table, Array], Moments]) -> Moments:
        def block(table: Table, t: Array, needed: Array) -> Moments:
            nothing = Moments(0 * t, 0 * t)
            return if_needed(needed.any(), lambda: solve(table, safe(needed, t, 0.0)), nothing)

        def all_blocks() -> Moments:
            chains = self.dynamics.chains(None, self.given)
            found = map_timetables(chains, block, needed.shape, t, needed)
            return Moments(*(x.reshape(needed.shape) for x in found))

        zero = jnp.zeros(needed.shape)
        return if_needed(needed.any(), all_blocks, Moments(zero, zero))

    def in_time(self, needed: Array) -> Moments:
        def solve(table: Table, t: Array) -> Moments:
            return central_moments.over_span(self._at_stage(table, 0), self._until(table, t))

        return self._where(needed, self.given["t"].or_zero, solve)

    def in_the_long_run(self, needed: Array) -> Moments:
        def solve(table: Table, _: Array) -> Moments:
            first, repeated, _ = self._for_ever(table)
            return central_moments.in_the_long_run(self._at_stage(table, 0), first, repeated)

        return self._where(needed, jnp.zeros(()), solve)

    def variance_growth(self) -> Array:
        """The limit of the variance's slope in time."""

        def block(table: Table) -> Array:
            return central_moments.variance_growth(self._at_stage(table, 0), *self._for_ever(table))

        chains = self.dynamics.chains(None, self.given)
        shape = shape_of(chains.arguments)
        return map_timetables(chains, block, shape).reshape(shape)
