"""A model's output at the points of the data, with its derivatives by the parameters sought."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._bounded.box import Box
from .._bounded.problem import with_chosen
from .._bounded.slopes import slopes_program
from .._execute.compiling import without_capacity
from .._plan.blocks import needs_capacity, rounded_up
from .._plan.choosing import COMPILATION
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.kernel import Kernel
from ..kernels._core.parameters import Count, Times

# The rows of one call. The first number holds a likelihood's condensed term, and outweighs the cost
# of calling. The second is for a few rows that each have a chain of their own.
_ROWS, _FEW_ROWS = 256, 32

# Rows with the same chain share its matrices, which pays if a chain has about this many.
_SHARING = 8

# The evaluations in a typical fit, and the nanoseconds that a call costs by itself.
_EVALUATIONS, _CALL = 500, 2e4


def distinct(columns: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row, by the values in some columns."""
    kinds = np.zeros(count, int)
    for x in columns.values():
        if (x != x[:1]).any():
            values, which = np.unique(x, return_inverse=True)
            kinds = np.unique(kinds * values.size + which, return_inverse=True)[1]
    return np.unique(kinds, return_index=True)[1], kinds


class _Call(NamedTuple):
    rows: np.ndarray
    arguments: Arguments  # for those rows, and then any padding


class Prediction:
    """A kernel at each of `count` rows. `known` has each other parameter, for all or for each.

    Rows that differ only in the `varying` parameters have one chain, and share its work. The calls
    have shapes that other data would have too, unless the padding would waste a compilation's time.
    """

    def __init__(
        self,
        kernel: Kernel,
        known: Mapping[str, np.ndarray],
        box: Box,
        count: int,
        varying: Collection[str],
    ) -> None:
        self.kernel, self.box = kernel, box
        columns = {key: np.broadcast_to(x, count) for key, x in known.items()}
        firsts, self._kinds = distinct(columns, count)
        self._count, self._columns = firsts.size, {key: x[firsts] for key, x in columns.items()}
        of_a_chain = [key for key in columns if key not in varying]
        self._shapes = [key for key in columns if kernel.parameters[key].kind == "shape"]
        has_times = any(np.isfinite(x).any() for key, x in columns.items() if key in varying)
        is_shared = len(self._groups(of_a_chain)) <= max(self._count / _SHARING, _SHARING)
        self._scalars = of_a_chain if has_times and is_shared else self._shapes

    def _groups(self, names: Collection[str]) -> list[np.ndarray]:
        """The rows that agree in some parameters."""
        _, kinds = distinct({key: self._columns[key] for key in names}, self._count)
        return np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])

    def _calls_of(self, length: int, scalars: Collection[str], is_rounded: bool) -> list[_Call]:
        """Described by what holds for all rows, so that they share a program."""
        wholes = {key: self.kernel.parameters[key].describe(x) for key, x in self._columns.items()}
        calls = []
        for group in self._groups(scalars):
            for rows in np.split(group, range(length, group.size, length)):
                filled, arguments = np.pad(rows, (0, length - rows.size), "edge"), {}
                for key, whole in wholes.items():
                    x: Any = np.array(self._columns[key][rows[0] if key in scalars else filled])
                    if isinstance(whole, Times):
                        x = Times(x, whole.finite, whole.infinite)
                    elif key in self._shapes:
                        x = Count(x, int(x))
                    elif isinstance(whole, Count):
                        x = Count(x, rounded_up(whole.largest) if is_rounded else whole.largest)
                    arguments[key] = x
                calls.append(_Call(rows, arguments))
        return calls

    @functools.cached_property
    def _exact(self) -> list[_Call]:
        """With little padding, and one value for any column that does not vary."""
        constants = (key for key, x in self._columns.items() if (x == x[0]).all())
        scalars = {*self._scalars, *constants}
        longest = max(map(len, self._groups(scalars)))
        return self._calls_of(min(longest, _ROWS), scalars, is_rounded=False)

    @property
    def plain(self) -> list[Arguments]:
        """The arguments of every row, for checking."""
        return [call.arguments for call in self._exact]

    def _completed(self, call: _Call) -> Arguments:
        chosen = self.box.named(map(np.array, self.box.middle))
        return with_chosen(self.kernel.parameters, call.arguments, chosen)

    def _cost(self, calls: list[_Call]) -> float:
        """Nanoseconds for a whole fit. Each parameter adds a pass for its derivatives."""
        arguments = self._completed(calls[0])
        each = _CALL + self.kernel.cost(arguments) * math.prod(shape_of(arguments))
        return _EVALUATIONS * (1 + len(self.box.names)) * len(calls) * each

    @functools.cached_property
    def _calls(self) -> list[_Call]:
        is_few = self._scalars is self._shapes and self._count <= _ROWS / 2
        is_rounded = self.kernel.takes_blocks and not any(map(self.kernel.is_shaped, self.plain))
        general = self._calls_of(_FEW_ROWS if is_few else _ROWS, self._scalars, is_rounded)
        calls = (
            self._exact if self._cost(general) > self._cost(self._exact) + COMPILATION else general
        )
        if needs_capacity(self.kernel, None, self._completed(calls[0])):
            return calls
        return [_Call(rows, without_capacity(given, self.kernel)) for rows, given in calls]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [row, ...], and the Jacobian [row, ..., parameter]."""
        compiled = slopes_program(self.kernel, self.box.names)
        results = [compiled(x, call.arguments) for call in self._calls]  # which run meanwhile
        trailing = results[0][1].shape[-1:] if self.kernel.states else ()
        values = np.empty((self._count, *trailing))
        slopes = np.empty((*values.shape, x.size))
        for (rows, _), found in zip(self._calls, results, strict=True):
            for whole, part in zip((slopes, values), found, strict=True):
                whole[rows] = np.asarray(part).reshape(-1, *whole.shape[1:])[: rows.size]
        return values[self._kinds], slopes[self._kinds]
