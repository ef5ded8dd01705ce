"""The arithmetic in a user's functions, held at a cost in JAX that does not grow with edges.

A `Symbol` stands for a value that depends on parameters. An expression that has been seen before
gives the same symbol again, and those that differ only in their numbers, as `k * mu` does for each
k, are the rows of one `Operation`. A million edges then replay as a few operations on arrays.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._core import identity

# The arrays of a chain with more moves would not fit in a few gigabytes.
MOST_EDGES = 5_000_000

SCALAR = jax.core.ShapedArray((), np.float64)
_serial = itertools.count()


class Operation:
    """A function, applied in each row to earlier operations' rows or to constants."""

    def __init__(
        self, name: Hashable, function: Any, inputs: Sequence["Operation | None"], aval: Any
    ) -> None:
        self.name, self.function, self.inputs, self.aval = name, function, inputs, aval
        self.serial = next(_serial)
        self.rows: list[tuple[Any, ...]] = []  # for each input a row, or else the constant
        self.symbols: dict[Hashable, Symbol] = {}

    @functools.cached_property
    def fingerprint(self) -> str:
        """Text that is the same for two operations only if their functions are."""
        if isinstance(self.name, str):
            return self.name
        operands = (
            x if source is None else jax.ShapeDtypeStruct(source.aval.shape, source.aval.dtype)
            for source, x in zip(self.inputs, self.rows[0], strict=True)
        )
        with jax.core.eval_context():
            return identity.of_function(self.function, operands)


class Symbol:
    """One row of an operation's results."""

    __slots__ = ()
    recorder: "Recorder"
    operation: Operation
    row: int
    aval: Any
    shape: tuple[int, ...]
    size: int
    dtype: Any

    def __repr__(self) -> str:
        return "<a value that depends on parameters>"


def element(array: Any, *index: Any) -> Any:
    return array[index]


def kind(x: Any) -> Any:
    """What the operands in one column of an operation have in common."""
    if isinstance(x, Symbol):
        return x.operation
    return type(x) if type(x) in (int, float) else (np.shape(x), np.asarray(x).dtype)


def _which(x: Any) -> Hashable:
    if isinstance(x, Symbol):
        return x.row
    return x if type(x) in (int, float) else np.asarray(x).tobytes()


def _stand_ins(operands: Sequence[Any]) -> list[Any]:
    return [
        jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, Symbol) else x for x in operands
    ]


def avals_of(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    with jax.core.eval_context():
        found = jax.eval_shape(lambda *x: function(*x), *_stand_ins(operands))
    avals = jax.tree.map(lambda x: jax.core.ShapedArray(x.shape, x.dtype, x.weak_type), found)
    return jax.tree.map(lambda aval: SCALAR if aval == SCALAR else aval, avals)


class Recorder:
    """Keeps the operations of one reading. A subclass has a way to find them in a function."""

    def __init__(self) -> None:
        super().__init__()
        self._operations: dict[Hashable, Operation] = {}
        self.jax_calls = 0  # which are far slower than arithmetic

    def symbol(self, operation: Operation, row: int) -> Symbol:
        raise NotImplementedError

    def recording(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which functions are called."""
        return np.errstate(all="ignore")

    def bind(self, function: Callable[..., Any], values: Mapping[str, Any]) -> Callable[..., Any]:
        """The function with these values for its parameters, some of which are symbols."""
        return functools.partial(function, **values)

    def parameter(self, name: str) -> Symbol:
        return self.apply(f"parameter {name}", name, (), SCALAR)

    def apply(
        self, name: Hashable, function: Any, operands: Sequence[Any], aval: Any = None
    ) -> Any:
        key = name, *map(kind, operands)
        operation = self._operations.get(key)
        if operation is None:
            inputs = [x.operation if isinstance(x, Symbol) else None for x in operands]
            operation = Operation(name, function, inputs, aval or avals_of(function, operands))
            self._operations[key] = operation
        row = tuple(map(_which, operands))
        symbol = operation.symbols.get(row)
        if symbol is None:
            symbol = operation.symbols[row] = self.symbol(operation, len(operation.rows))
            operation.rows.append(tuple(x.row if isinstance(x, Symbol) else x for x in operands))
        return symbol
