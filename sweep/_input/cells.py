"""A table's cells as people fill them in, read as numbers, flags or labels."""

import re
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

import numpy as np

from . import numerals, parse
from .table import Table

T = TypeVar("T")

_EMPTY = re.compile(r"|[-–—]|nan|#?n/?a|<na>|null|none", re.IGNORECASE)

# With the words of German, French, Spanish and Italian spreadsheets.
_TRUE = "true t yes y on 1 1.0 1,0 x wahr ja vrai oui verdadero sí si vero"
_FALSE = "false f no n off 0 0.0 0,0 falsch nein faux non falso"
_FLAGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)


def is_empty(cell: Any) -> bool:
    return bool(_EMPTY.fullmatch(parse.tidy(str(cell))))


def decimal_marks(table: Table, used: Collection[int]) -> set[str]:
    """The columns that are used decide, and failing them the others, and then the delimiter."""
    if not table.lines:
        return {"."}
    for columns in ([table.columns[i] for i in used], table.columns):
        marks = numerals.decimal_marks(cell for column in columns for cell in column)
        if marks:
            return marks
    has_commas = any("," in cell for i in used for cell in table.columns[i])
    return {table.decimal if has_commas else "."}


def each(column: Any, read: Callable[[Any], T], place: Callable[[int], str]) -> list[T]:
    """Read each distinct cell once. An error gets the place of the first row that has it."""
    known: dict[Any, T] = {}
    found = []
    for row, cell in enumerate(column):
        key = type(cell), cell if isinstance(cell, Hashable) else repr(cell)
        if key not in known:
            try:
                known[key] = read(cell)
            except ValueError as error:
                raise ValueError(f"{place(row)}: {error}") from None
        found.append(known[key])
    return found


def number(cell: Any, key: str, marks: set[str]) -> float:
    """`marks` are the decimal marks that the cell's table has shown."""
    parse.refuse_times(cell, key)
    if isinstance(cell, str):
        return numerals.read_numeral(cell, marks, key)
    return parse.number(cell, key)


def _name(table: Table, column: int, key: str) -> str:
    heading = table.headings[column].text
    return key if heading == key else f"{key} ({heading})"


def _refusal(name: str, rule: str, cell: Any) -> ValueError:
    plain = cell.item() if isinstance(cell, np.generic) else cell
    got = "an empty cell" if is_empty(cell) else parse.brief(plain)
    return ValueError(f"{name} must be {rule}, got {got}")


def numbers(
    table: Table,
    column: int,
    key: str,
    marks: set[str],
    rule: str = "a finite number",
    holds: Callable[[float], bool] = lambda _: True,
    empty: float | None = None,
) -> np.ndarray:
    """Finite numbers for which a rule holds. `empty` is what an empty cell means, if it may be."""
    name = _name(table, column, key)

    def read(cell: Any) -> float:
        if is_empty(cell) and empty is not None:
            return empty
        x = np.nan if is_empty(cell) else number(cell, name, marks)
        if np.isnan(x):
            raise _refusal(name, rule, cell)
        if (np.isinf(x) and x != empty) or not holds(x):
            raise ValueError(f"{name} must be {rule}, got {x:g}")
        return x

    parse.refuse_times(table.columns[column], key)
    return np.array(each(table.columns[column], read, table.place))


def flags(table: Table, column: int, key: str) -> np.ndarray:
    def read(cell: Any) -> bool:
        word = parse.tidy(str(cell)).casefold()
        if word not in _FLAGS:
            raise _refusal(_name(table, column, key), "true or false, yes or no, or 1 or 0", cell)
        return _FLAGS[word]

    return np.array(each(table.columns[column], read, table.place))


def label(cell: Any) -> str:
    """One spelling for a state or a subject, in which 2, 2.0 and "2" are alike."""
    text = parse.tidy(str(cell.item() if isinstance(cell, np.generic) else cell))
    whole, _, decimals = text.replace(",", ".").partition(".")
    if whole.lstrip("-").isdigit() and decimals in ("0", "00"):
        return whole
    return ", ".join(map(str.strip, text.split(","))).rstrip() if text[:1] == "(" else text


def labels(table: Table, column: int, key: str) -> np.ndarray:
    def read(cell: Any) -> str:
        # A state may well be called "none" or "null".
        if cell is None or str(cell).strip() in ("", "nan", "NA", "<NA>", "#N/A"):
            raise _refusal(_name(table, column, key), "given", cell)
        return label(cell)

    return np.array(each(table.columns[column], read, table.place), object)
