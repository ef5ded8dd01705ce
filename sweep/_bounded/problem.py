"""A bounded problem as a model of the other parameters, so that it runs as any sweep does."""

import abc
import enum
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._input import parse
from ..kernels._core.autodiff import Arguments
from ..kernels._core.identity import Digest
from ..kernels._core.kernel import Kernel, Label, Values, lazy
from ..kernels._core.parameters import Parameter
from ..kernels._core.signatures import rules_of, signature_of
from .box import Box, spread

# Limits that only catch a slip of the keyboard.
_MOST_STARTS, _MOST_STEPS = 1024, 100_000

# The places within the bounds at which a model is tried, if it fails at both ends.
_TRIED = 16


class Status(enum.IntEnum):
    INTERIOR = 0
    ON_BOUND = 1
    NOT_CONVERGED = 2
    NOT_IDENTIFIABLE = 3  # only a fit can tell
    INFEASIBLE = 4  # only under constraints

    @classmethod
    def names(cls, last: "Status") -> tuple[str, ...]:
        return tuple(status.name.lower() for status in cls if status <= last)


class Search(NamedTuple):
    """Where to look, from how many starting points, and for how many steps from each."""

    box: Box
    starts: int
    steps: int

    @classmethod
    def read(cls, box: Box, starts: Any, steps: Any) -> Self:
        starts = parse.whole(starts, "starts", _MOST_STARTS)
        return cls(box, starts, parse.whole(steps, "steps", _MOST_STEPS))


def with_chosen(
    rules: Mapping[str, Parameter], arguments: Arguments, chosen: Mapping[str, Any]
) -> Arguments:
    """The arguments, and with them those of the values that a search is trying which have rules."""
    return arguments | {key: rules[key].sought(x) for key, x in chosen.items() if key in rules}


class Problem(abc.ABC):
    """`declared` has the parameters of the search, and those of the grid that it depends on."""

    # Whether "there is none" is an answer, as it is where nothing is feasible.
    may_be_absent = False

    def __init__(self, declared: Mapping[str, inspect.Parameter], search: Search) -> None:
        self.declared, self.rules = declared, rules_of(declared)
        self.search, self.box = search, search.box

    @abc.abstractmethod
    def solve(self, arguments: Arguments) -> dict[str, Any]:
        """All the outputs, at each point of a tile."""

    @abc.abstractmethod
    def check(self, arguments: Arguments) -> None:
        """Raise ValueError if the problem makes no sense somewhere on a grid."""

    @abc.abstractmethod
    def cost(self, arguments: Arguments) -> float:
        """Rough nanoseconds for a point."""

    @abc.abstractmethod
    def identity(self, grid: Mapping[str, np.ndarray]) -> dict[str, Digest]:
        """What a store must agree on, besides the grid."""

    def check_within_bounds(self, kernel: Kernel, arguments: Arguments) -> None:
        """A kernel's rules must hold somewhere. A search keeps away from where they do not."""
        inside = map(self.box.values, spread(_TRIED, len(self.box.names)))
        errors = []
        for place in (self.box.high, self.box.low, *inside):
            chosen = self.box.named(map(np.array, place))
            try:
                return kernel.check(kernel.own(with_chosen(self.rules, arguments, chosen)))
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    def kernels(self, outputs: Mapping[str, Label]) -> list[Kernel]:
        return [Solution(self, name, label, tuple(outputs)) for name, label in outputs.items()]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Kernel):
    """One of the `outputs` of a problem, which yields them all."""

    problem: Problem
    name: str
    label: Label
    outputs: tuple[str, ...]

    runs_on_host = True
    takes_blocks = False

    @lazy
    def signature(self) -> inspect.Signature:
        declared = self.problem.declared
        return signature_of(
            p for key, p in declared.items() if key not in self.problem.search.box.names
        )

    @lazy
    def provides(self) -> tuple[str, ...]:
        return self.name, *(other for other in self.outputs if other != self.name)

    @lazy
    def may_be_absent(self) -> bool:
        return self.problem.may_be_absent

    def compute(self, arguments: Arguments) -> Values:
        return self.problem.solve(arguments)

    def key(self, arguments: Arguments) -> str | None:
        """The solver is not compiled."""
        return None

    def check(self, arguments: Arguments) -> None:
        self.problem.check(arguments)

    def cost(self, arguments: Arguments) -> float:
        return self.problem.cost(arguments)
