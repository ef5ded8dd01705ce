"""The things that a user gives to define a chain, each a constant or a function of parameters."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from .recording import Symbol

REQUIRED = inspect.Parameter.empty


class NeedsNumbers(Exception):
    """Its arguments are the parameters that Python needs as plain numbers."""


def _kept(given: Any) -> Any:
    """An iterator gives its items once, and they may be needed many times."""
    return list(given) if isinstance(given, Iterator) else given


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
        self.title, self.given, self.states = title, _kept(given), states * callable(given)
        arguments = arguments_of(given)
        if sum(p.kind != p.KEYWORD_ONLY for p in arguments) < self.states:
            takes = "the state" if states == 1 else "the states before and after a move"
            raise ValueError(f"{title} must take {takes} first, got {inspect.signature(given)}")
        # A default that is no number is the function's own affair, as is all of a built-in one.
        self.parameters = {
            p.name: p
            for p in arguments[self.states :] * (not inspect.isbuiltin(given))
            if p.default is REQUIRED or _is_number(p.default) or isinstance(p.default, np.ndarray)
        }

    def bound(self, values: Mapping[str, Any]) -> Callable[..., Any]:
        if not callable(self.given):
            return lambda: self.given
        return partial(self.given, **{key: values[key] for key in self.parameters})


class Call:
    """A part with symbols for its real parameters, and `plain` numbers to try if those fail."""

    def __init__(self, part: Part, values: Mapping[str, Any], plain: Mapping[str, Any]) -> None:
        self.part, self.values, self.plain = part, values, plain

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

        real = {k: x for k in self.part.parameters if type(x := self.values[k]) is Symbol}
        if real and not (regardless := failure({})):
            if names := [key for key, x in real.items() if failure({key: x})]:
                return NeedsNumbers(*names)
            return ValueError(
                f"{self.part.title} must compute with {', '.join(real)} by arithmetic or "
                f"jax.numpy, got {type(error).__name__}: {str(error).splitlines()[0]}"
            )
        error = (real and regardless) or error
        at = f" at {' -> '.join(f'{state!r:.80}' for state in states)}" * bool(states)
        if type(error) is ValueError:
            return ValueError(f"{error}{at and f' ({self.part.title}{at})'}")
        return ValueError(f"{self.part.title} raised {type(error).__name__}{at}: {error}")
