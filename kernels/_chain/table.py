"""A long list of numbers that may depend on parameters, held as the distinct ones and an index."""

import functools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import shape_of
from .._core.identity import fingerprint
from .._core.program import Program
from .._markov.chains.graph import take
from .recording.operations import Operation, Symbol


class Entries(NamedTuple):
    """Some entries of an array of symbols, by flat index."""

    array: Symbol
    places: np.ndarray


def _number(value: Any, what: str) -> float:
    if isinstance(value, numbers.Real) or (
        np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
    ):
        return float(value)
    shown = f"shape {np.shape(value)}" if np.ndim(value) else f"{value!r:.80}"
    raise ValueError(f"{what} must be one real number, got {shown}")


def _ancestors(operations: Sequence[Operation]) -> list[Operation]:
    """These and all that they need, in the order of recording."""
    found, waiting = set(), list(operations)
    while waiting:
        operation = waiting.pop()
        if operation not in found:
            found.add(operation)
            waiting += filter(None, operation.inputs)
    return sorted(found, key=lambda operation: operation.serial)


def _all_rows(operation: Operation, known: dict[Operation, Any]) -> Array:
    operands, axes = [], []
    for source, column in zip(operation.inputs, zip(*operation.rows, strict=True), strict=True):
        given = np.array(column)
        shared = (given == given[0]).all()
        if source is None:
            operands.append(column[0] if shared else given)
        else:
            operands.append(known[source][column[0]] if shared else take(known[source], given))
        axes.append(None if shared else 0)
    return jax.vmap(operation.function, axes, axis_size=len(operation.rows))(*operands)


def _row_by_row(operation: Operation, known: dict[Operation, Any]) -> list[Array]:
    def operands(row: tuple[Any, ...]) -> list[Any]:
        pairs = zip(operation.inputs, row, strict=True)
        return [x if source is None else known[source][x] for source, x in pairs]

    return [operation.function(*operands(row)) for row in operation.rows]


class Table:
    """Entry i is row index[i] of `distinct`: the constants, and then each operation's results."""

    def __init__(self, values: Any, what: str) -> None:
        """Take a sequence of numbers and symbols, a vector of either, or `Entries`."""
        values = Entries(values, np.arange(values.size)) if isinstance(values, Symbol) else values
        chosen: dict[Operation, tuple[Any, Any]] = {}  # which entries, and from which flat places
        if isinstance(values, Entries):
            array, places = values
            plain = np.zeros(places.size)
            chosen[array.operation] = np.arange(places.size), array.row * array.size + places
        elif isinstance(values, np.ndarray | Array) and values.dtype.kind in "biuf":
            plain = np.asarray(values, float)
        else:
            plain = np.zeros(len(values))
            for i, x in enumerate(values):
                if isinstance(x, Symbol) and not x.aval.shape:
                    entries, rows = chosen.setdefault(x.operation, ([], []))
                    entries.append(i)
                    rows.append(x.row)
                else:
                    plain[i] = x if type(x) in (int, float, bool) else _number(x, what)
        self.constants, self.index = np.unique(plain, return_inverse=True)
        self.rows, self._places = self.constants.size, {}
        for operation, (entries, places) in chosen.items():
            self._places[operation], index = np.unique(places, return_inverse=True)
            self.index[entries] = self.rows + index
            self.rows += self._places[operation].size

    def __len__(self) -> int:
        return self.index.size

    @property
    def is_constant(self) -> bool:
        return not self._places

    @property
    def is_uniform(self) -> bool:
        return self.is_constant and self.constants.size <= 1

    def contents(self) -> Iterator[Any]:
        """Texts and arrays that fix all its numbers and their derivatives."""
        yield from (self.constants, self.index)
        numbered = {x: i for i, x in enumerate(_ancestors(list(self._places)))}
        for operation in numbered:
            yield operation.fingerprint
            yield [-1 if source is None else numbered[source] for source in operation.inputs]
            yield from map(np.array, zip(*operation.rows, strict=True))
        for operation, places in self._places.items():
            yield from (numbered[operation], places)

    def _replay(self, point: Mapping[str, Array], evaluate: Any) -> list[Any]:
        known: dict[Operation, Any] = {}
        for operation in _ancestors(list(self._places)):
            if operation.inputs:
                known[operation] = evaluate(operation, known)
            else:
                known[operation] = point[operation.function][None]
        return [known[operation] for operation in self._places]

    def distinct(self, given: Mapping[str, Any]) -> Any:
        """The distinct values [row, chain], for real parameters that each list the chains."""

        def one(point: Mapping[str, Array]) -> Array:
            results = zip(self._replay(point, _all_rows), self._places.values(), strict=True)
            picked = (take(x.ravel().astype(float), places) for x, places in results)
            return jnp.concatenate([self.constants, *picked])

        return jax.vmap(one, out_axes=-1)(given) if self._places else self.constants[:, None]

    def values(self, given: Mapping[str, Any]) -> Any:
        """The values [entry, chain], as a NumPy array with one column if no parameter matters."""
        distinct = self.distinct(given)
        return take(distinct, self.index) if self._places else distinct[self.index]

    @functools.cached_property
    def _compiled(self) -> Program:
        return Program(
            self.distinct, lambda _: f"the distinct values {fingerprint(self.contents())}"
        )

    def on_host(self, given: Mapping[str, np.ndarray]) -> np.ndarray:
        """`distinct`, with the chains padded to a length that is likely to be compiled already."""
        count = math.prod(shape_of(dict(given)))
        if not self._places:
            return np.broadcast_to(self.constants[:, None], (self.rows, count))
        length = max(1 << (count - 1).bit_length(), min(256, 2**20 // self.rows))
        padded = {key: np.pad(x, (0, length - count), "edge") for key, x in given.items()}
        return np.asarray(self._compiled(padded))[:, :count]

    def as_written(self, given: Mapping[str, np.ndarray]) -> np.ndarray:
        """The same, one operation at a time, so that no compiler changes the last bit."""
        if not self._places:
            return self.on_host(given)
        results = jax.vmap(lambda point: self._replay(point, _row_by_row), out_axes=-1)(given)
        count = math.prod(shape_of(dict(given)))
        pairs = zip(results, self._places.values(), strict=True)
        picked = (np.array(x, float).reshape(-1, count)[places] for x, places in pairs)
        return np.concatenate([np.repeat(self.constants[:, None], count, 1), *picked])
