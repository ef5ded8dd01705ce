"""Reading a chain from a matrix of rates or a generator, in any of the usual forms."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # which loads scipy.sparse only if it is used

from .._markov.chains.family import check_size
from .._markov.chains.graph import Graph
from .network import Network, by_label_or_row, read_start, state_number
from .parts import MOST_EDGES, Call, Part, as_frame, listed
from .recording.operations import Symbol
from .table import Entries, Table

# Values at which a function is tried, to see which entries it can fill, or whether it is linear.
_PROBES = np.array([0.37, 2.9, 1.3e-3, 710.0, 0.81, 4.1e-7, 6.3e6, -1.7])


class _Matrix(NamedTuple):
    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: Any  # a list or a vector, of numbers or symbols
    blanks: Table | None = None
    labels: list[Hashable] | None = None  # of a DataFrame's rows
    # For a function that was taken to be linear: whether it is so at a point.
    is_linear_at: Callable[[Mapping[str, float]], bool] | None = None


def _order(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"q must be a square matrix, got shape {tuple(shape)}")
    check_size(shape[0], {})
    return shape[0]


def _check_moves(entries: int, size: int) -> None:
    """Refuse too many entries before they are copied. The diagonal holds no moves."""
    if entries - size > MOST_EDGES:
        raise ValueError(
            f"a chain must have at most {MOST_EDGES:,} moves, got a matrix q with {entries:,} "
            "entries that are not 0"
        )


def _probes(names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each in turn for all parameters, and then mixed."""
    random = np.random.RandomState(0)
    return {name: np.append(_PROBES, random.permutation(_PROBES)) for name in names}


def _from_symbols(q: Symbol, names: Sequence[str]) -> _Matrix:
    size, table = _order(q.shape), Table(q, "q")
    with jax.core.eval_context():
        filled = (table.on_host(_probes(names)) != 0).any(1)[table.index] | (size <= 16)
    _check_moves(int(filled.sum()), size)
    places, blanks = np.flatnonzero(filled), Table(Entries(q, np.flatnonzero(~filled)), "q")
    return _Matrix(size, places // size, places % size, Entries(q, places), blanks)


def _is_entry(x: Any) -> bool:
    if type(x) in (int, float):
        return x != 0
    return isinstance(x, Symbol) or bool(np.any(x != 0))


def _from_entries(size: int, entries: Mapping[Any, Any]) -> _Matrix:
    kept = {key: x for key, x in entries.items() if _is_entry(x)}
    _check_moves(len(kept), size)
    rows, columns = np.array(list(kept), int).reshape(-1, 2).T
    return _Matrix(size, rows, columns, list(kept.values()))


def _from_frame(q: Any, names: Sequence[str]) -> _Matrix:
    """A DataFrame's rows and columns are paired by label, and an empty cell is no move.

    A column's label may be the text of a row's, as it is in a file's header.
    """
    rows, columns = q.index.tolist(), q.columns.tolist()
    as_text = {str(label): label for label in rows}
    columns = [label if label in rows else as_text.get(str(label), label) for label in columns]
    is_numbered = any(labels == list(range(len(labels))) for labels in (rows, columns))
    is_in_order = set(rows).isdisjoint(columns) and len(rows) == len(columns) > 1
    if is_in_order and not is_numbered:
        warnings.warn(
            f"the rows {rows!r:.60} and columns {columns!r:.60} of q share no label, and are "
            "paired in order; pass q.to_numpy() to say so, or reindex both to all the states",
            stacklevel=2,
        )
    if q.index.is_unique and q.columns.is_unique and not is_in_order:
        rows += [label for label in columns if label not in rows]
        rows = sorted(rows) if set(rows) == set(range(len(rows))) != set(q.index) else rows
        q = q.set_axis(columns, axis="columns").reindex(index=rows, columns=rows)
    size = _order(q.shape)
    is_labelled = len(set(rows)) == size and rows != list(range(size))
    if all(dtype.kind in "biuf" for dtype in q.dtypes):
        values = q.to_numpy(float, na_value=0.0)
    else:
        values = np.where(q.isna(), 0, q.to_numpy(object)).tolist()
    return _read(values, names)._replace(labels=rows if is_labelled else None)


def _read(q: Any, names: Sequence[str]) -> _Matrix:
    if isinstance(q, _Matrix):
        return q
    if isinstance(q, Symbol):
        return _from_symbols(q, names)
    q = as_frame(q)
    if hasattr(q, "columns") and hasattr(q, "index"):
        return _from_frame(q, names)
    if isinstance(q, Mapping):
        odd = [key for key in q if not (isinstance(key, tuple) and len(key) == 2)]
        if odd:
            raise ValueError(f"a key of q must be (source, target), got {odd[0]!r:.80}")
        ends = [state_number(end, f"the entry {key}") for key in q for end in key]
        return _from_entries(max(ends, default=0) + 1, q)
    if hasattr(q, "to_bcoo") or hasattr(q, "n_batch"):  # JAX's sparse matrices
        q = q.to_bcoo() if hasattr(q, "to_bcoo") else q
        (inside,) = np.nonzero((np.asarray(q.indices) < _order(q.shape)).all(1))
        data = Entries(q.data, inside) if isinstance(q.data, Symbol) else np.asarray(q.data)[inside]
        _check_moves(inside.size, q.shape[0])
        rows, columns = np.asarray(q.indices, int)[inside].T
        return _Matrix(q.shape[0], rows, columns, data)
    if isinstance(q, list | tuple) and all(hasattr(row, "__len__") for row in q):
        for row in q:
            _order((len(q), len(row)))
        _check_moves(sum(_is_entry(x) for row in q for x in row), len(q))
        entries = {(i, j): x for i, row in enumerate(q) for j, x in enumerate(row) if _is_entry(x)}
        return _from_entries(_order((len(q), len(q))), entries)
    size = _order(np.shape(q))
    q = q if scipy.sparse.issparse(q) else np.asarray(q)
    if q.dtype.kind not in "biuf":
        raise ValueError(f"q must hold real numbers, got {q.dtype}")
    _check_moves(int(q.count_nonzero() if scipy.sparse.issparse(q) else np.count_nonzero(q)), size)
    q = scipy.sparse.csr_array(q.astype(float))
    q.sum_duplicates()
    q.eliminate_zeros()
    rows, columns = np.array(q.tocoo().coords, int)
    return _Matrix(size, rows, columns, q.data)


def _linear(function: Callable[..., Any], symbols: Mapping[str, Symbol]) -> _Matrix:
    """A function in NumPy or SciPy cannot take symbols, but can be read if it is linear in them."""

    def read(point: Mapping[str, float]) -> _Matrix:
        return _read(function(**{name: float(point.get(name, 0)) for name in symbols}), ())

    def at(point: Mapping[str, float]) -> Any:
        found = read(point)
        values = np.asarray(found.values, float)
        return scipy.sparse.csr_array((values, (found.rows, found.columns)), (found.size,) * 2)

    probes = [
        dict(zip(symbols, x, strict=True)) for x in np.array([*_probes(list(symbols)).values()]).T
    ]
    base, large = at({}), 2.0**40
    if any(at(point).shape != base.shape for point in probes[:2]):
        raise ValueError("a parameter sets the size")
    slopes = {name: (at({name: large}) - base) / large for name in symbols}

    def is_linear_at(point: Mapping[str, float]) -> bool:
        terms = [base, *(point[name] * slope for name, slope in slopes.items())]
        return not (abs(at(point) - sum(terms)) - 1e-13 * sum(map(abs, terms))).max() > 0

    if not all(map(is_linear_at, probes)):
        raise ValueError("it is not linear")
    entries: dict[tuple[int, int], Any] = dict(base.todok())
    for name, slope in slopes.items():
        for key, factor in slope.todok().items():
            term = factor.item() * symbols[name]
            entries[key] = entries[key] + term if key in entries else term
    matrix = _from_entries(base.shape[0], dict(sorted(entries.items())))
    return matrix._replace(labels=read(probes[0]).labels, is_linear_at=is_linear_at)


class MatrixPart(Part):
    def bound(self, values: Mapping[str, Any]) -> Callable[..., Any]:
        function = super().bound(values)
        symbols = {key: values[key] for key in self.parameters if isinstance(values[key], Symbol)}

        def matrix() -> _Matrix:
            try:
                return _read(function(), list(symbols))
            except Exception:
                with contextlib.suppress(Exception):
                    return _linear(function, symbols)
                raise

        return matrix


def _some(values: Any, chosen: np.ndarray) -> Table:
    if isinstance(values, Entries):
        return Table(values._replace(places=values.places[chosen]), "q")
    picked = values[chosen] if isinstance(values, np.ndarray) else [values[i] for i in chosen]
    return Table(picked, "an entry of q")


def _implied(labels: list[Hashable] | None) -> list[Hashable] | None:
    """A DataFrame's labels, unless one of them could be taken for the number of another row."""
    if labels and not set(labels).isdisjoint(range(len(labels))):
        warnings.warn(
            f"the states of q are numbered from 0, since its labels {labels!r:.60} could be taken "
            "for such numbers; pass states=q.index to use them",
            stacklevel=2,
        )
        return None
    return labels


def _network(labels: Sequence[Hashable] | None, q: Call, initial: Call) -> Network:
    size, rows, columns, values, blanks, row_labels, is_linear_at = q(lambda matrix: matrix)
    if labels is not None and not len(labels) == len(set(labels)) == size:
        raise ValueError(
            f"states must name each of the {size} rows of q once, got {len(set(labels))} names "
            f"in a list of {len(labels)}"
        )
    if labels and row_labels and set(labels) == set(row_labels):  # they only choose an order
        place = {label: i for i, label in enumerate(labels)}
        order = np.array([place[label] for label in row_labels])
        rows, columns = order[rows], order[columns]
    implied = _implied(row_labels) if labels is None else None
    states = labels or implied or range(size)
    moves, stays = np.flatnonzero(rows != columns), np.flatnonzero(rows == columns)
    graph, diagonal = Graph(size, rows[moves], columns[moves]), (rows[stays], _some(values, stays))
    start_among = functools.partial(read_start, initial)
    start = by_label_or_row(start_among, states) if implied else start_among(states)
    rates = _some(values, moves)
    return Network(graph, states, rates, start, diagonal, blanks, bool(implied), is_linear_at)


def reader(labels: Sequence[Hashable] | None) -> Callable[[Call, Call], Network]:
    return functools.partial(_network, None if labels is None else listed(labels, "states"))
