"""Calling a chain's functions, once for each value of its whole numbers, and keeping the result."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.identity import fingerprint
from .._core.precision import standard_settings
from . import exploring, measures
from .definition import Definition, Measure
from .network import Network
from .parts import MOST_EDGES, REQUIRED, Call, NeedsNumbers, Part
from .recording import new_recorder
from .table import Table

Grid = Mapping[str, np.ndarray]
Whole = Mapping[str, int]

LARGEST_WHOLE = 10**6

# The states explored to learn which parameters are whole, before their values are known.
_PREVIEW = 2000

# What is kept, in edges: four of the largest chains.
_MOST_KEPT = 4 * MOST_EDGES


def grid_values(definition: Definition, grid: Grid) -> dict[str, np.ndarray]:
    return {
        name: np.ravel(grid.get(name, 2 if default is REQUIRED else default))
        for name, default in definition.defaults.items()
    }


class Key(NamedTuple):
    """A measure, or None for the network, with the whole numbers that it depends on."""

    measure: Measure | None
    whole: tuple[tuple[str, int], ...]


class Reader:
    """`fingerprints` has all that it has ever read, even once that is no longer kept."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self._lock = definition, threading.RLock()
        self.fingerprints: dict[Key, str] = {}
        self._kept: dict[Hashable, Any] = {}
        self._whole: dict[str, str] = {}
        self.plain = self._sample({})

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """A refusal is kept too, since it may have taken seconds."""
        with self._lock:
            if key in self._kept:
                found = self._kept.pop(key)
            else:
                try:
                    found = compute()
                except ValueError as error:
                    found = error.with_traceback(None)
                while sum(map(_weight, self._kept.values())) > _MOST_KEPT:
                    del self._kept[next(iter(self._kept))]
            self._kept[key] = found  # now the last to be forgotten
            if isinstance(found, ValueError):
                raise ValueError(*found.args) from found.__cause__
            return found

    def _call(self, read: Callable[..., Any], parts: list[Part], whole: Whole) -> Any:
        recorder = new_recorder()
        names = [name for part in parts for name in part.parameters]
        values = {
            name: whole[name] if name in whole else recorder.parameter(name) for name in names
        }
        with standard_settings(), recorder.recording():
            return read(*(Call(part, values, {**self.plain, **whole}, recorder) for part in parts))

    def _measure_on(self, network: Network, measure: Measure, whole: Whole) -> Table:
        read = functools.partial(measures.read, measure[0], network=network)
        return self._call(read, [self.definition.measures[measure]], whole)

    def _read(self, key: Key) -> Any:
        definition, whole = self.definition, dict(key.whole)

        def compute() -> Network | Table:
            try:
                if key.measure:
                    found: Any = self._measure_on(self.network(whole), key.measure, whole)
                else:
                    found = self._call(definition.read, [definition.moves, definition.start], whole)
            except ValueError as error:
                self.fingerprints[key] = str(error)
                raise
            with standard_settings():
                self.fingerprints[key] = fingerprint(found.contents())
            return found

        return self.once(key, compute)

    def key(self, measure: Measure | None, whole: Whole) -> Key:
        names = self.definition.names(measure)
        return Key(measure, tuple((name, whole[name]) for name in names if name in whole))

    def network(self, whole: Whole) -> Network:
        return self._read(self.key(None, whole))

    def measure(self, measure: Measure, whole: Whole) -> Table:
        return self._read(self.key(measure, whole))

    def fingerprint(self, key: Key) -> str | None:
        """Digest what the functions give, or their error. None if they need other whole numbers."""
        if key not in self.fingerprints:
            with contextlib.suppress(ValueError, NeedsNumbers):
                self._read(key)
        return self.fingerprints.get(key)

    def learn_from(self, other: "Reader") -> None:
        """Take whatever the other has read and this one has not."""
        with self._lock, other._lock:
            self.plain = other.plain
            for key in (other.fingerprints.keys() & other._kept.keys()) - self.fingerprints.keys():
                self._kept[key], self.fingerprints[key] = other._kept[key], other.fingerprints[key]

    def _sample(self, grid: Grid) -> dict[str, int]:
        """Values that serve whether or not a parameter turns out to be whole."""
        return {
            name: int(np.clip(np.nan_to_num(np.ceil(x.max())), 1, LARGEST_WHOLE))
            for name, x in grid_values(self.definition, grid).items()
        }

    def _try(self, whole: Whole, preview: bool) -> None:
        definition = self.definition
        read: Callable[[Measure, Whole], Table] = self.measure
        if preview and not definition.numbered:
            explore = functools.partial(exploring.explore, most=_PREVIEW)
            network = self._call(explore, [definition.moves, definition.start], whole)
            read = functools.partial(self._measure_on, network)
        else:
            self.network(whole)
        for measure in definition.measures:
            with contextlib.suppress(ValueError):
                read(measure, whole)

    def find_whole(self, grid: Grid) -> dict[str, str]:
        """The parameters that work as plain numbers but not as symbols, and where that shows."""
        with self._lock:
            sample = self.plain = self._sample(grid)
            while sample:
                whole = {name: sample[name] for name in sorted(self._whole)}
                trial = functools.partial(self._try, whole, preview=not grid)
                try:
                    self.once(("tried", bool(grid), *whole.items()), trial)
                    break
                except NeedsNumbers as needed:
                    self._whole |= dict.fromkeys(needed.names, needed.place)
                except ValueError:  # the checks will say what is wrong
                    break
            return dict(self._whole)


def _weight(kept: Any) -> int:
    """Its memory, in edges. A state's label takes about ten, and anything counts as something."""
    return 10_000 + (len(kept.rates) + 10 * kept.graph.size if isinstance(kept, Network) else 0)
