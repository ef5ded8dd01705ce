"""A table of stages, and where in it a time falls."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments
from .._core.kinks import Kinks
from .._markov.chains.generator import widen
from .._markov.chains.graph import constant, hidden
from .._special import orders
from .._special.elementary import TINY, not_negative, periods, remainder, safe

# A time this close below an edge, relative to itself, is on it: 0.3 is 0.1 + 0.2. But no time is
# moved by more than the second share of a period.
_ON_EDGE, _MOST_MOVED = 1e-15, 1e-9


def running_sums(durations: np.ndarray, bits: int | None = None) -> np.ndarray:
    """0, and the sum up to each duration, rounded only once so that edges do not drift.

    With `bits`, each sum is first rounded to so many, as it is by a processor that has them.
    """
    ratios = [duration.as_integer_ratio() for duration in durations.tolist()]
    unit = max(below for _, below in ratios)  # all are powers of 2
    total, sums = 0, [0.0]
    for above, below in ratios:
        total += above * (unit // below)
        if bits and total.bit_length() > bits:
            last_bit = 1 << (total.bit_length() - bits)
            total = round(Fraction(total, last_bit)) * last_bit
        sums.append(total / unit)
    return np.array(sums)


class Column(NamedTuple):
    """A stage's entry is `names[which]`, or its number where `which` is -1."""

    numbers: np.ndarray
    which: np.ndarray
    names: tuple[str, ...]

    def entry(self, stage: int) -> Any:
        return (
            self.names[self.which[stage]] if self.which[stage] >= 0 else self.numbers[stage].item()
        )

    def on_host(self, stage: int, given: Arguments) -> Any:
        entry = self.entry(stage)
        return given[entry] if isinstance(entry, str) else np.array(entry)

    def _choices(self, block: Arguments, width: int) -> Array:
        return jnp.stack([*(block[name] for name in self.names), jnp.zeros(width)])

    def at(self, stage: Array, block: Arguments, width: int) -> Array:
        """The entry [chain] at one stage, or at a stage for each chain."""
        numbers, which = (jnp.asarray(hidden(x))[stage] for x in (self.numbers, self.which))
        return numbers + self._choices(block, width)[which, jnp.arange(width)]

    def named(self, block: Arguments, width: int) -> Array:
        """[stage, chain]: the entries that are names, and 0 for the others.

        Without names there is one column for all chains, which then share the work on their times.
        """
        return self._choices(block, width if self.names else 1)[constant(self.which)]


@dataclass(frozen=True, eq=False)
class Stages:
    """Without `repeat`, the last stage has a duration of 0, and goes on for ever."""

    durations: Column
    edges: np.ndarray  # the sum of the durations that are numbers: before each stage, and in all
    settings: Mapping[str, Column]  # by parameter; a stage that leaves it alone has its own name
    repeat: bool
    has_summed_edges: bool = True  # False if they were given, as starting times

    def __len__(self) -> int:
        return self.durations.numbers.size

    @cached_property
    def digest(self) -> str:
        return self.digest_with(self.edges)

    def digest_with(self, edges: np.ndarray) -> str:
        found = hashlib.sha256(edges.astype("<f8").tobytes() + bytes([self.repeat]))
        for key, column in [("", self.durations), *sorted(self.settings.items())]:
            found.update(repr((key, column.names)).encode())
            found.update(np.append(column.numbers, column.which).astype("<f8").tobytes())
        return found.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stages) and other.digest == self.digest

    @cached_property
    def kinks(self) -> Kinks:
        _, which, names = self.durations
        uses = {name: np.append(0.0, np.cumsum(which == i)) for i, name in enumerate(names)}
        return Kinks(self.edges, uses, self.repeat)

    def needs(self, parameters: Collection[str]) -> list[str]:
        """The parameters from which these get their values, and the durations theirs."""
        each = (self.settings[key].names if key in self.settings else [key] for key in parameters)
        return list(
            dict.fromkeys(name for names in (*each, self.durations.names) for name in names)
        )

    def telling(self, most: int) -> list[int]:
        """The stages worth checking: the extremes, each use of a name, and an even sample."""
        found = set(np.linspace(0, len(self) - 1, min(most, len(self))).astype(int).tolist())
        for numbers, which, _ in self.settings.values():
            found |= {int(numbers.argmin()), int(numbers.argmax())}
            found |= set(np.unique(which, return_index=True)[1].tolist())
        return sorted(found)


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
