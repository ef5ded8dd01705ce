"""What the states in a table mean for a chain: one of its states, or a group of them."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np

from ..._bounded.box import Box
from ..._bounded.problem import with_chosen
from ..._input import cells, parse
from ...kernels._core import states
from ...kernels._core.autodiff import Arguments
from ...kernels._core.kernel import Kernel
from ...kernels._core.offers import FIRST_GROUP, Recording
from ..curve import distinct
from ..problem import in_words
from .records import Records


class StateSets:
    """For a chain of one size. A set of states goes by a number, as `offers.py` describes."""

    def __init__(self, kernel: Kernel, given: Arguments, records: Records) -> None:
        assert kernel.looks and kernel.states and records.seen is not None
        self._records, self.layout = records, kernel.looks.layout(given)
        self._size = {key: x.value for key, x in given.items() if kernel.parameters[key].sizes}
        listed = states.coordinates(kernel.states(given))["state"]
        self._named = {key: tuple(x) for key, x in self.layout.groups.items()}
        self._named |= {cells.label(name): (place,) for place, name in enumerate(listed)}
        self._named |= {name: self._group(name, x) for name, x in records.groups.items()}

        labels, self._which = np.unique(records.seen.astype(str), return_inverse=True)
        meant = [self._named.get(parse.match(str(x), self._named) or "", ()) for x in labels]
        groups = sorted({places for places in meant if len(places) > 1})
        self.recording = Recording(tuple(groups), records.every_move)
        numbers = {places: FIRST_GROUP - i for i, places in enumerate(groups)}
        self.numbers = {
            str(label): numbers.get(places, places[0])
            for label, places in zip(labels, meant, strict=True)
            if places
        }
        self._labels = labels

    def _refusal(self, got: str) -> str:
        return f"{parse.brief(list(self._named))}{in_words(self._size)}, got {got!r}"

    def _group(self, name: str, members: list[str]) -> tuple[int, ...]:
        found: set[int] = set()
        for member in members:
            meant = parse.match(member, self._named)
            if meant is None:
                raise ValueError(f"groups.{name} must list states, of {self._refusal(member)}")
            found |= set(self._named[meant])
        taken = parse.match(name, self._named.keys() - self.layout.groups.keys())
        if taken and set(self._named[taken]) != found:
            raise ValueError(f"a group must not be named like another state, got {name!r}")
        return tuple(sorted(found))

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        """The set that each of some rows names."""
        which = self._which[rows]
        is_lacking = ~np.isin(self._labels, list(self.numbers))[which]
        if is_lacking.any():
            row = rows[is_lacking].min()
            got = self._refusal(str(self._labels[self._which[row]]))
            hint = "" if self._records.groups else "; groups gives other names to states"
            raise ValueError(f"{self._records.places.place(row)}: state must be one of {got}{hint}")
        return np.array([self.numbers.get(label, 0) for label in self._labels])[which]

    def places(self, number: int) -> tuple[int, ...]:
        """Those of a set among the listed states."""
        return (number,) if number >= 0 else self.recording.groups[FIRST_GROUP - number]

    @functools.cached_property
    def _is_plain(self) -> bool:
        return np.array_equal(self.layout.shown_as, range(self.layout.shown_as.size))

    def possible(self, number: int, has_just_entered: bool) -> np.ndarray:
        """The chain's states in a set, or those of them that it can enter from outside."""
        if self._is_plain and number >= 0:
            return np.array([number])
        shown_as, sources, targets, _ = self.layout
        is_inside = np.isin(shown_as, self.places(number))
        entrances = np.unique(targets[is_inside[targets] & ~is_inside[sources]])
        return entrances if has_just_entered and entrances.size else np.flatnonzero(is_inside)

    def own_name(self, number: int) -> str | None:
        """The model's name for a set, if it has one."""
        groups = self.layout.groups.items()
        return next((name for name, x in groups if tuple(x) == self.places(number)), None)


def by_size(
    kernel: Kernel, known: Mapping[str, np.ndarray], records: Records, box: Box
) -> Iterator[tuple[np.ndarray, StateSets]]:
    """For each size of chain: where the known parameters give it, and its sets."""
    rules = kernel.parameters
    sizes = {key: x for key, x in known.items() if rules[key].sizes}
    firsts, kinds = distinct(sizes, known["t"].size)
    middle = box.named(map(np.array, box.middle))
    for kind, first in enumerate(firsts):
        given = {key: rules[key].describe(np.array(x[first])) for key, x in known.items()}
        sets = StateSets(kernel, with_chosen(rules, given, middle), records)
        yield np.flatnonzero(kinds == kind), sets
