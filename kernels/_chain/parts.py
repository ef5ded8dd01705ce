"""The things that a user gives to define a chain, each a constant or a function of parameters."""

import inspect
import itertools
import numbers
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._core.signatures import REQUIRED as REQUIRED
from .recording.operations import MOST_EDGES as MOST_EDGES
from .recording.operations import Recorder, Symbol


class NeedsNumbers(Exception):
    """Python needs these parameters as plain numbers, at this place in the user's code."""

    def __init__(self, names: list[str], place: str) -> None:
        self.names, self.place = names, place


def listed(items: Iterable[Any], title: str) -> list[Any]:
    """The items as a list, unless they are more than any chain has, as if they never end."""
    found = list(itertools.islice(items, MOST_EDGES + 1))
    if len(found) > MOST_EDGES:
        raise ValueError(
            f"{title} must list at most {MOST_EDGES:,} moves or values, got more; does it ever end?"
        )
    return found


def as_frame(values: Any) -> Any:
    """A DataArray of two dimensions as a DataFrame, and anything else as it is."""
    return values.to_pandas() if hasattr(values, "dims") and values.ndim == 2 else values


def by_label(values: Any) -> dict[Any, Any] | None:
    """A Series or a DataArray as a dict, unless its labels only number it in order."""
    if getattr(values, "ndim", None) != 1 or not hasattr(values, "to_numpy"):
        return None
    series = values.to_series() if hasattr(values, "dims") else values
    if not hasattr(series, "index") or series.index.tolist() == list(range(len(series))):
        return None
    if not series.index.is_unique:
        raise ValueError(f"labels must each occur once, got {series.index.tolist()!r:.80}")
    return series.to_dict()


def arguments_of(given: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(given).parameters.values()) if callable(given) else []
    except ValueError:  # built in, as `max` is
        return [inspect.Parameter("state", inspect.Parameter.POSITIONAL_ONLY)]


def _is_number(default: Any) -> bool:
    return isinstance(default, numbers.Real) or getattr(default, "shape", None) == ()


class Part:
    """A function takes `states` arguments before its parameters."""

    def __init__(self, title: str, given: Any, states: int = 0) -> None:
        # An iterator gives its items once, and they may be needed many times.
        self.given = listed(given, title) if isinstance(given, Iterator) else given
        self.title = title
        self.states = states if callable(given) else 0
        arguments = arguments_of(given)
        if sum(p.kind != p.KEYWORD_ONLY for p in arguments) < self.states:
            takes = "the state" if states == 1 else "the states before and after a move"
            raise ValueError(f"{title} must take {takes} first, got {inspect.signature(given)}")
        # A default that is no number is the function's own affair, as is all of a built-in one.
        after_states = [] if inspect.isbuiltin(given) else arguments[self.states :]
        self.parameters = {
            p.name: p
            for p in after_states
            if p.default is REQUIRED or _is_number(p.default) or isinstance(p.default, np.ndarray)
        }

    def place(self, error: Exception) -> str:
        """The line of the part's file at which it raised, or else the line that defines it."""
        function = inspect.unwrap(self.given) if callable(self.given) else None
        code = getattr(function, "__code__", None)
        if code is None:
            return ""
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
        return f"{Path(code.co_filename).name}, line {lines[-1] if lines else code.co_firstlineno}"

    def bound(self, values: Mapping[str, Any]) -> Callable[..., Any]:
        if not callable(self.given):
            return lambda: self.given
        own = {key: values[key] for key in self.parameters}
        symbol = next((x for x in own.values() if isinstance(x, Symbol)), None)
        return (
            partial(self.given, **own) if symbol is None else symbol.recorder.bind(self.given, own)
        )


class Call:
    """A part with symbols for its real parameters, and `plain` numbers to try if those fail."""

    def __init__(
        self, part: Part, values: Mapping[str, Any], plain: Mapping[str, Any], recorder: Recorder
    ) -> None:
        self.part, self.values, self.plain, self.recorder = part, values, plain, recorder

    def with_plain_numbers(self) -> "Call":
        return Call(self.part, self.plain, self.plain, self.recorder)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return self.part.bound(self.values)

    def __call__(self, read: Callable[[Any], Any], *states: Any) -> Any:
        """What `read` makes of the part's result."""
        try:
            return read(self._function(*states))
        except Exception as error:
            raise self._cause(error, read, states) from error

    def _cause(self, error: Exception, read: Callable[[Any], Any], states: Any) -> Exception:
        def failure(symbols: Mapping[str, Symbol]) -> Exception | None:
            try:
                read(self.part.bound({**self.plain, **symbols})(*states))
            except Exception as error:
                return error
            return None

        real = {key: self.values[key] for key in self.part.parameters}
        real = {key: x for key, x in real.items() if isinstance(x, Symbol)}
        regardless = failure({}) if real else error
        place = self.part.place(regardless or error)
        prefix = f"{place}: " if place else ""
        if regardless is None:
            names = [key for key, x in real.items() if failure({key: x})]
            if names:
                return NeedsNumbers(names, place)
            return ValueError(
                f"{prefix}{self.part.title} must compute with {', '.join(real)} by arithmetic or "
                f"jax.numpy, got {type(error).__name__}: {str(error).splitlines()[0]}"
            )
        at = " at " + " -> ".join(f"{state!r:.80}" for state in states) if states else ""
        if type(regardless) is ValueError:
            return ValueError(f"{prefix}{regardless}" + (f" ({self.part.title}{at})" if at else ""))
        kind = type(regardless).__name__
        return ValueError(f"{prefix}{self.part.title} raised {kind}{at}: {regardless}")
