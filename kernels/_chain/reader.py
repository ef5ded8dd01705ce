"""Calling a chain's functions, once for each value of its whole numbers, and keeping the result."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from .._core.kernel import standard_settings
from . import exploring, measures
from .definition import Definition, Measure
from .network import MOST_EDGES, Network
from .parts import REQUIRED, Call, NeedsNumbers, Part
from .recording import Recorder
from .snapshot import snapshot
from .table import Table

Grid = Mapping[str, np.ndarray]
Whole = Mapping[str, int]

UNTRACEABLE = (
    "the chain uses it where Python needs a plain number, as in range(), if, min() or math.exp(); "
    "write rates with jax.numpy, and without a test for 0"
)
LARGEST_WHOLE = 10**6

# The states explored to learn which parameters are whole, before their values are known.
_GLANCE = 2000


def grid_values(definition: Definition, grid: Grid) -> dict[str, np.ndarray]:
    return {
        name: np.ravel(grid.get(name, 2 if default is REQUIRED else default))
        for name, default in definition.defaults.items()
    }


class Reader:
    """Holds good while the variables that the functions use stay as they are."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self._lock = definition, threading.RLock()
        self._kept: dict[Hashable, Any] = {}
        self._whole: set[str] = set()
        self._plain = self._sample({})
        self._lengths: list[list[int]] = []  # of each part, on the first call and on the second
        self._tallies: set[Hashable] = set()  # counters and logs that the functions keep
        self._seen = self._snapshot()

    def _snapshot(self) -> dict[Hashable, Any]:
        found = snapshot(part.given for part in self.definition.parts)
        return {key: value for key, value in found.items() if key not in self._tallies}

    def is_current(self) -> bool:
        with self._lock:
            return self._snapshot() == self._seen

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """A refusal is kept too, since it may have taken seconds."""
        with self._lock:
            if key not in self._kept:
                try:
                    found = compute()
                except ValueError as error:
                    found = error.with_traceback(None)
                while sum(map(_weight, self._kept.values())) > 4 * MOST_EDGES:
                    del self._kept[next(iter(self._kept))]
                self._kept[key] = found
            found = self._kept[key] = self._kept.pop(key)  # now the last to be forgotten
            if isinstance(found, ValueError):
                raise ValueError(*found.args) from found.__cause__
            return found

    def _read(self, read: Callable[..., Any], parts: list[Part], whole: Whole) -> Any:
        recorder = Recorder()
        names = [name for part in parts for name in part.parameters]
        values = {
            name: whole[name] if name in whole else recorder.parameter(name) for name in names
        }
        with self._watching(), standard_settings(), recorder.recording():
            return read(*(Call(part, values, {**self._plain, **whole}) for part in parts))

    @contextlib.contextmanager
    def _watching(self) -> Any:
        """What the functions themselves do to their variables is no change."""
        before = self._snapshot()
        try:
            yield
        finally:
            if before == self._seen:
                after = self._snapshot()
                changed = (key for key, x in after.items() if x != before.get(key, x))
                self._tallies |= {key for key in changed if after[key][0] in (int, list)}
                self._seen = {key: x for key, x in after.items() if key not in self._tallies}

    def _key(self, measure: Measure | None, whole: Whole) -> Hashable:
        return measure, *(whole.get(name) for name in self.definition.names(measure))

    def network(self, whole: Whole) -> Network:
        definition = self.definition
        parts = [definition.moves, definition.start]
        return self.once(self._key(None, whole), lambda: self._read(definition.read, parts, whole))

    def _measure(self, measure: Measure, whole: Whole, network: Network) -> Table:
        read = functools.partial(measures.READERS[measure[0]], network=network)
        return self._read(read, [self.definition.measures[measure]], whole)

    def measure(self, measure: Measure, whole: Whole) -> Table:
        key = self._key(measure, whole)
        return self.once(key, lambda: self._measure(measure, whole, self.network(whole)))

    def _sample(self, grid: Grid) -> dict[str, int]:
        """Values that serve whether or not a parameter turns out to be whole."""
        return {
            name: int(np.clip(np.nan_to_num(np.ceil(x.max())), 1, LARGEST_WHOLE))
            for name, x in grid_values(self.definition, grid).items()
        }

    def _check_repeatable(self) -> None:
        """Refuse a function that draws on an iterator, which its first call uses up."""
        parts = [p for p in self.definition.parts if callable(p.given) and not p.states]
        if len(self._lengths) < 2:
            with contextlib.suppress(Exception), self._watching(), standard_settings():
                for _ in range(2):
                    found = (Part("", Part.bound(part, self._plain)()).given for part in parts)
                    self._lengths.append([operator.length_hint(x) for x in found])
            self._lengths += [[0] * len(parts)] * 2 * (not self._lengths)
        for part, *lengths in zip(parts, *self._lengths, strict=True):
            if len(set(lengths)) > 1:
                raise ValueError(
                    f"{part.title} must give the same on every call, got {lengths[0]} items and "
                    f"then {lengths[1]}; put any zip(), map() or generator that it uses in list()"
                )

    def _try(self, whole: Whole, glance: bool) -> None:
        definition = self.definition
        read: Callable[[Measure, Whole], Table] = self.measure
        if glance and not definition.numbered:
            explore = functools.partial(exploring.explore, most=_GLANCE)
            network = self._read(explore, [definition.moves, definition.start], whole)
            read = functools.partial(self._measure, network=network)
        else:
            self.network(whole)
        for measure in definition.measures:
            with contextlib.suppress(ValueError):
                read(measure, whole)

    def find_whole(self, grid: Grid) -> frozenset[str]:
        """The parameters that work as plain numbers but not as symbols."""
        with self._lock:
            sample = self._plain = self._sample(grid)
            self._check_repeatable()
            while sample:
                whole = {name: sample[name] for name in sorted(self._whole)}
                trial = functools.partial(self._try, whole, glance=not grid)
                try:
                    self.once(("tried", bool(grid), *whole.items()), trial)
                    break
                except NeedsNumbers as needed:
                    self._whole.update(needed.args)
                except ValueError:  # the checks will say what is wrong
                    break
            return frozenset(self._whole)


def _weight(kept: Any) -> int:
    """Its memory, in edges."""
    return 10_000 + (len(kept.rates) + 10 * kept.graph.size if isinstance(kept, Network) else 0)
