"""Rows and columns as they were given, before any has a meaning."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import axes, parse
from .headings import Heading


class Table(NamedTuple):
    headings: list[Heading]
    columns: list[Any]  # of text if from a file
    origin: str = "points"
    lines: Sequence[int] = ()  # of each row, if from a file
    top: int = 0  # the header's line
    decimal: str = "."  # the mark to assume where no cell shows it
    skipped: Sequence[int] = ()  # lines that hold numbers, and are no points
    rows: Sequence[int] = ()  # the place of each row among those given, if some were left out

    @property
    def header_place(self) -> str:
        return f"{self.origin}, line {self.top}" if self.top else self.origin

    def place(self, row: int) -> str:
        if self.lines:
            return f"{self.origin}, line {self.lines[row]}"
        return f"{self.origin}, row {self.rows[row] if self.rows else row}"


def from_python(given: Any, known: Collection[str], in_grid: Collection[str], origin: str) -> Table:
    """Read a DataFrame, a Dataset, a record array, a mapping of columns, or a list of rows."""
    pairs: list[tuple[Any, Any]]
    if isinstance(given, Sequence) and given and all(isinstance(row, Mapping) for row in given):
        rows = [_spelled(row, known) for row in given]
        keys = dict.fromkeys(key for row in rows for key in row)
        pairs = [(key, [row.get(key) for row in rows]) for key in keys]
    elif getattr(getattr(given, "dtype", None), "names", None):
        pairs = [(field, given[field]) for field in given.dtype.names]
    elif isinstance(given, Mapping):
        pairs = [*_labels(given, in_grid), *_aligned(given, origin)]
    elif hasattr(given, "columns"):
        if len(set(given.columns)) < len(given.columns):
            raise ValueError(f"{origin} must name each column once, got {list(given.columns)}")
        pairs = [*_labels(given, in_grid), *((name, given[name]) for name in given.columns)]
    else:
        raise ValueError(
            f"{origin} must be a CSV file's path, a table, a mapping of columns or a list of "
            f"rows, got {parse.brief(given)}"
        )
    columns = [_column(values, str(name), known, origin) for name, values in pairs]
    sizes = {name: x.size for (name, _), x in zip(pairs, columns, strict=True) if x.ndim}
    if len(set(sizes.values())) > 1 or not columns:
        raise ValueError(f"{origin} must have columns of one length, got {sizes}")
    # A single value stands for a column of it.
    columns = [np.broadcast_to(column, max(sizes.values(), default=1)) for column in columns]
    return Table([Heading.read(str(name)) for name, _ in pairs], columns, origin)


def index_of(column: Any) -> Any:
    """The labels of a Series or of a DataArray of one dimension, or else None."""
    if hasattr(column, "indexes") and column.ndim == 1:
        return column.indexes.get(column.dims[0])
    return column.index if hasattr(column, "iloc") and column.ndim == 1 else None


def in_order_of(index: Any, column: Any, name: str) -> Any:
    """A column that has labels of its own is put in the order of an index, as pandas would."""
    own = index_of(column)
    if own is None or index is None or own.equals(index):
        return column
    if len(own) == len(index) and not index.isin(own).any():
        warnings.warn(
            f"{name} shares no label with the other columns, and is paired with them in order; "
            "pass .to_numpy() to say so",
            stacklevel=2,
        )
        return column
    if not (own.is_unique and index.is_unique and index.isin(own).all()):
        raise ValueError(
            f"{name} must have each of the other columns' labels once, to be paired with them, got "
            f"{parse.brief(own.tolist())} for {parse.brief(index.tolist())}; pass .to_numpy() to "
            "pair them in order"
        )
    return np.asarray(column)[own.get_indexer(index)]


def first_index(columns: Mapping[Any, Any]) -> Any:
    """The labels of the longest column that has any, and of the first among equals."""
    indexes = (index_of(column) for column in columns.values())
    return max((index for index in indexes if index is not None), key=len, default=None)


def _aligned(columns: Mapping[Any, Any], origin: str) -> list[tuple[Any, Any]]:
    if hasattr(columns, "coords"):  # a Dataset has aligned its variables
        return list(columns.items())
    index = first_index(columns)
    return [(name, in_order_of(index, x, f"{origin}.{name}")) for name, x in columns.items()]


def _spelled(row: Mapping[Any, Any], known: Collection[str]) -> dict[Any, Any]:
    """Rows may each spell a parameter their own way."""
    spelled = {parse.match(key, known) or key: value for key, value in row.items()}
    return spelled if len(spelled) == len(row) else dict(row)


def _labels(table: Any, in_grid: Collection[str]) -> list[tuple[Any, Any]]:
    """A Dataset's coordinates, or a DataFrame's index unless that only numbers the rows."""
    found = []
    if hasattr(table, "coords"):
        found = [(name, x) for name, x in table.coords.items() if x.ndim == 1]
    elif hasattr(getattr(table, "index", None), "get_level_values"):
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        found = [(x.name or "index", x) for x in levels if x.name or x.dtype.kind not in "iu"]
        found = [(name, x) for name, x in found if name not in table.columns]
    return [(name, x) for name, x in found if not parse.match(name, in_grid)]


def _column(values: Any, name: str, known: Collection[str], origin: str) -> np.ndarray:
    if (isinstance(values, str) and parse.match(name, known)) or np.ma.is_masked(values):
        values = axes.parse(values, f"{origin}.{name}")
    column = np.asarray(values, None if hasattr(values, "dtype") else object)
    if column.ndim > 1 or not column.size:
        raise ValueError(f"{origin}.{name} must be a flat list of values, got shape {column.shape}")
    return column


# What a spreadsheet user writes beside the last rows, and what those rows then hold.
_SUMMARIES: dict[str, Callable[[np.ndarray], Sequence[float]]] = {
    r"(grand |sub)?totals?|totale|sums?|summe|somme|suma|gesamt|σ|∑": lambda x: [x.sum()],
    r"means?|averages?|avg|mittel(wert)?|moyenne": lambda x: [x.mean()],
    r"median": lambda x: [float(np.median(x))],
    r"min(imum)?": lambda x: [x.min()],
    r"max(imum)?": lambda x: [x.max()],
    r"count": lambda x: [x.size],
    r"sd|st\.? ?d(ev)?|standard deviation": lambda x: [x.std(), x.std(ddof=x.size > 1)],
}


def summary(label: Any) -> Callable[[np.ndarray], Sequence[float]] | None:
    """The statistic that a label such as `Total` announces."""
    text = parse.tidy(label).lower().rstrip(":.= ") if isinstance(label, str) else ""
    return next((f for pattern, f in _SUMMARIES.items() if re.fullmatch(pattern, text)), None)
