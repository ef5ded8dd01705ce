"""A chain as its functions give it now, with the compiled code of an earlier run if they agree.

Nothing short of calling a function shows whether it has changed, so each run calls them all again.
"""

import contextlib
import operator
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .._core.precision import standard_settings
from .._model import Model
from . import outputs
from .definition import Definition
from .parts import Part
from .reader import Grid, Key, Reader, grid_values


class _Built(NamedTuple):
    """A model, to which compiled code is tied, and the reader from which its kernels read."""

    model: Model
    reader: Reader


class History:
    """What a chain remembers from one run to the next."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.built: dict[frozenset[tuple[str, str]], _Built] = {}  # by the whole parameters
        self._used_up: dict[Part, tuple[int, int]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.definition,)

    def check_repeatable(self, values: Mapping[str, int]) -> None:
        """Refuse a function that draws on an iterator, which its first call uses up."""
        for part in self.definition.parts:
            if not callable(part.given) or part.states:
                continue
            lengths = None
            # Any error of the function's own is reported when it is read.
            with contextlib.suppress(Exception), standard_settings():
                lengths = _length(part, values), _length(part, values)
            if lengths and lengths[0] != lengths[1]:
                self._used_up[part] = lengths
            before, after = self._used_up.get(part, (None, None))
            if lengths and lengths[1] == after:
                raise ValueError(
                    f"{part.title} must give the same on every call, got {before} items and "
                    f"then {after}; put any zip(), map() or generator that it uses in list()"
                )


def _length(part: Part, values: Mapping[str, int]) -> int:
    return operator.length_hint(Part("", Part.bound(part, values)()).given)


class Reading:
    """The chain for one run, which calls each function once for each value of the whole numbers."""

    def __init__(self, history: History) -> None:
        self._history, self._reader = history, Reader(history.definition)
        self._is_repeatable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Reading, (self._history,)

    def _for_one_run(self) -> "Reading":
        return self

    def _model(self, grid: Grid, wanted: Collection[str] = ()) -> Model:
        """The same model as before, unless it would compute the wanted outputs differently."""
        if not self._is_repeatable:
            self._history.check_repeatable(self._reader.plain)
            self._is_repeatable = True
        whole = self._reader.find_whole(grid)
        built = self._history.built.get(frozenset(whole.items()))
        if built is None or not self._agrees(built, grid, wanted):
            built = _Built(outputs.model(self._reader, whole), self._reader)
            self._history.built[frozenset(whole.items())] = built
        built.reader.learn_from(self._reader)
        return built.model

    def _agrees(self, built: _Built, grid: Grid, wanted: Collection[str]) -> bool:
        """Compare at the whole numbers of the grid, or at all if an output searches among them."""
        values = grid_values(self._history.definition, grid)
        searches = False
        for name in wanted:
            with contextlib.suppress(ValueError):  # the request will say that there is none
                searches |= built.model.kernel(name).runs_on_host

        def is_needed(key: Key) -> bool:
            return searches or all(n in values[name] for name, n in key.whole)

        known = list(built.reader.fingerprints.items())
        return all(self._reader.fingerprint(key) == was for key, was in known if is_needed(key))
