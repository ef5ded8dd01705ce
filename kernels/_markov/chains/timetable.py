"""The rates of a block of chains over time: where a time falls, and what happens between two.

`Timetable` is for rates that change in stages, and `Unchanging` answers alike for any others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.autodiff import Arguments
from ..._special import orders
from ..._special.elementary import TINY, choose, not_negative, periods, remainder, safe
from .batching import Chains, map_blocks
from .generator import widen
from .graph import SparseProcess, hidden
from .stages import Stages

T = TypeVar("T")

# What a time within a stage does, from the stage and the time. Its arrays end in the chains.
Piece = Callable[[Any, Array], T]

# A time this close below an edge, relative to itself, is on it: 0.3 is 0.1 + 0.2. But no time is
# moved by more than the second share of a period.
_ON_EDGE, _MOST_MOVED = 1e-15, 1e-9


class Moment(NamedTuple):
    """Where times fall. Arrays are [time, chain], or [time, 1] if the chains agree."""

    period: Array  # how many whole ones have passed
    stage: Array
    into: Array  # the time since that stage began


class Timetable:
    """The stages of a block of chains, whose arguments are each [chain]."""

    def __init__(self, stages: Stages, block: Arguments, width: int) -> None:
        self.stages, self.block, self.width = stages, block, width
        named = stages.durations.named(block, width)
        self.edges = hidden(stages.edges[:, None]) + jnp.pad(named.cumsum(0), ((1, 0), (0, 0)))
        self.period = self.edges[-1]
        # The slope by a duration of 0 is that from above. A longer stage moves the later edges
        # beyond a time that was on them, so for that slope the time is in the stage before.
        self.leans_back: Any = False
        if stages.durations.names:
            durations = jnp.stack([block[name] for name in stages.durations.names])
            self.leans_back = orders.is_differentiated(durations) & (durations == 0).any(0)
        self.is_valid = (named >= 0).all(0) & ((self.period > 0) | (not stages.repeat))

    def duration(self, stage: Any) -> Array:
        return jnp.where(
            self.is_valid, self.stages.durations.at(stage, self.block, self.width), 0.0
        )

    def arguments(self, stage: Any) -> Arguments:
        """The model's own, at a stage. Those that this chain lacks are left out."""
        return self.block | {
            key: column.at(stage, self.block, self.width)
            for key, column in self.stages.settings.items()
            if set(column.names) <= self.block.keys()
        }

    def locate(self, t: Array) -> Moment:
        """For finite times [time, chain or 1]."""
        t = jnp.where(self.is_valid, t, 0.0)
        whole, slack = jnp.zeros_like(t), _ON_EDGE * lax.stop_gradient(t)
        if self.stages.repeat:
            period = safe(self.is_valid, self.period)
            slack = jnp.minimum(slack, _MOST_MOVED * period)
            whole, t = periods(t, period)[0], remainder(t, period)
            back = (t <= slack) & (whole > 0)
            carry = jnp.where(self.leans_back, -1.0 * back, t + slack >= period)
            whole, t = whole + carry, t - carry * period
        slack = jnp.where(self.leans_back, -slack - TINY, slack)
        starts = widen(self.edges[:-1], t.shape[1])
        each_chain = jax.vmap(lambda x, y: jnp.searchsorted(x, y, "right"), 1, 1)
        passed = each_chain(lax.stop_gradient(starts), lax.stop_gradient(t + slack))
        stage = jnp.maximum(passed - 1, 0)
        return Moment(whole, stage, not_negative(t - jnp.take_along_axis(starts, stage, 0)))

    def stage_at(self, t: Array) -> Array:
        return self.locate(t[None]).stage[0]

    def between(self, since: Array, until: Array, piece: Piece[T], join: Callable[[T, T], T]) -> T:
        return _between(self, since, until, piece, join)


class Unchanging:
    """One stage, which goes on for ever."""

    is_valid = True

    def __init__(self, block: Arguments, width: int) -> None:
        self.block, self.width = block, width

    def arguments(self, stage: Any) -> Arguments:
        return self.block

    def stage_at(self, t: Array) -> int:
        return 0

    def between(self, since: Array, until: Array, piece: Piece[T], join: Callable[[T, T], T]) -> T:
        return piece(0, until - since)


def process_at(chains: Chains, table: Timetable | Unchanging, stage: Any) -> SparseProcess:
    return chains.sparse(table.arguments(stage)).broadcast(table.width)


class _Block(NamedTuple):
    """A block's arguments as they are, in the form that `map_blocks` builds."""

    arguments: Arguments
    width: int = 1

    def broadcast(self, chains: int) -> "_Block":
        return self._replace(width=chains)


def map_timetables(
    chains: Chains,
    solve: Callable[..., T],
    shape: tuple[int, ...],
    *extra: Any,
    most: int = 0,
    entries: float = 0,
) -> T:
    """As `map_blocks`, for solve(timetable, *extra), which gives arrays that end in the chains."""

    def block(built: _Block, *extra: Array) -> T:
        table = Unchanging(*built) if chains.stages is None else Timetable(chains.stages, *built)
        validity = jnp.where(table.is_valid, 1.0, jnp.nan)
        return jax.tree.map(lambda y: jnp.moveaxis(y * validity, -1, 0), solve(table, *extra))

    entries = (entries or chains.size**2) + len(chains.stages or ())
    return map_blocks(
        chains._replace(build=_Block), block, shape, *extra, most=most, entries=entries
    )


def _between(
    table: "Timetable",
    since: Array,
    until: Array,
    piece: Piece[T],
    join: Callable[[T, T], T],
) -> T:
    """The interval is the rest of its first period, some whole ones, and the start of its last."""
    first, last = (jax.tree.map(lambda x: x[0], table.locate(t[None])) for t in (since, until))
    zero, count = jnp.zeros(table.width), len(table.stages)
    nothing = piece(0, zero)

    def within_period(ends: Any) -> T:
        (first_stage, first_into), (last_stage, last_into) = ends

        def take_in(stage: Array, so_far: T) -> T:
            start = jnp.where(stage == first_stage, first_into, 0.0)
            end = jnp.where(stage == last_stage, last_into, table.duration(stage))
            is_inside = (first_stage <= stage) & (stage <= last_stage)
            return join(so_far, piece(stage, jnp.where(is_inside, end - start, 0.0)))

        stop = jnp.minimum(last_stage.max() + 1, count)
        return lax.fori_loop(first_stage.min(), stop, take_in, nothing)

    if not table.stages.repeat:
        return within_period((first[1:], last[1:]))
    beginning, ending = ((jnp.full_like(first.stage, stage), zero) for stage in (0, count))
    is_one_period = first.period == last.period
    parts = [
        (first[1:], choose(is_one_period, last[1:], ending)),
        (beginning, ending),
        (beginning, choose(is_one_period, beginning, last[1:])),
    ]
    # One loop for the three, so that it is compiled once.
    found = lax.map(within_period, jax.tree.map(lambda *x: jnp.stack(x), *parts))
    head, cycle, tail = (jax.tree.map(lambda x, i=i: x[i], found) for i in range(3))

    def climb(state: tuple[T, Array, T]) -> tuple[T, Array, T]:
        so_far, counts, rung = state
        higher = jnp.floor(counts / 2)
        return choose(counts > 2 * higher, join(so_far, rung), so_far), higher, join(rung, rung)

    wholes = jnp.maximum(last.period - first.period - 1, 0)
    return join(lax.while_loop(lambda x: x[1].max() > 0, climb, (head, wholes, cycle))[0], tail)
