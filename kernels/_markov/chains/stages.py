"""The table of stages in which the rates of a chain change."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kinks import Kinks
from .graph import constant, hidden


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

    def on_host(self, stage: int, given: Arguments) -> Arguments:
        """The arguments at one stage, in the shapes that they were given."""
        known = (key for key, column in self.settings.items() if set(column.names) <= given.keys())
        return given | {key: self.settings[key].on_host(stage, given) for key in known}

    def check_durations(self, given: Arguments) -> None:
        _, which, names = self.durations
        for number, name in enumerate(names):
            if np.any(given[name] < 0):
                raise ValueError(
                    f"stage {np.argmax(which == number) + 1}: duration must be at least 0, got "
                    f"{name}={np.nanmin(given[name]):g}"
                )
        period = self.edges[-1] + sum(given[name] for name in names)
        if self.repeat and np.any(period == 0):
            raise ValueError(
                f"the durations of stages 1 to {len(self)} must add up to a period above 0, "
                f"got {', '.join(f'{name}=0' for name in names)}"
            )
