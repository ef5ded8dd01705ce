"""A list of points: parameters that vary together, from a CSV file or a table in memory."""

import csv
import io
import itertools
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import axes
from .text import read_text
from .words import brief, choice, keyed, match, number, tidy

MOST_BYTES = 64 * 2**20

_DELIMITERS = ";\t,| "
_HEADER_WITHIN = 200  # rows
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a thousand, or a decimal?
_NUMERIC = re.compile(r"[-+.,0-9e]*[0-9][.,]?|\W?inf\w*|∞", re.IGNORECASE)

Row = tuple[int, list[str]]


class Points(NamedTuple):
    columns: dict[str, np.ndarray]
    origin: str = "points"
    lines: Sequence[int] = ()

    def place(self, row: int) -> str:
        return f"{self.origin}, line {self.lines[row]}" if self.lines else f"points, row {row}"


def read_points(given: Any, known: Collection[str]) -> Points:
    if isinstance(given, str | os.PathLike):
        return _read_csv(Path(given).expanduser(), known)
    if isinstance(given, Sequence) and given and all(isinstance(row, Mapping) for row in given):
        rows = [keyed(row, known, "column of points", "each of the points") for row in given]
        keys = dict.fromkeys(key for row in rows for key in row)
        given = {key: [row.get(key) for row in rows] for key in keys}
    elif fields := getattr(getattr(given, "dtype", None), "names", None):
        given = {field: given[field] for field in fields}
    elif hasattr(given, "columns"):
        if len(set(given.columns)) < len(given.columns):
            raise ValueError(f"points must name each column once, got {list(given.columns)}")
        given = {column: given[column] for column in given.columns}
    table = keyed(given, known, "column of points", "points, unless it is a CSV file's path,")
    columns = {key: np.atleast_1d(axes.parse(x, f"points.{key}")) for key, x in table.items()}
    if len({column.size for column in columns.values()}) != 1:
        sizes = {key: column.size for key, column in columns.items()}
        raise ValueError(f"points must have columns of one length, got {sizes}")
    return Points(columns)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers."""
    lines = (line.strip() for line in io.StringIO(text)) if delimiter == " " else io.StringIO(text)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


def _header(text: str, known: Collection[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the line and the cells of the row that names the most parameters."""
    best, found = (0.0, 0), None
    for delimiter in _DELIMITERS:
        for line, cells in itertools.islice(_rows(text[:100_000], delimiter), _HEADER_WITHIN):
            cells[0] = cells[0].lstrip("# ")
            cells = cells[1:] if delimiter == " " and not cells[0] else cells
            named = [match(cell, known) is not None for cell in cells if cell]
            # A title may mention a parameter too, but among other words, and higher up.
            score = sum(named) - named.count(False) / 2 + 1000 * any(named), line
            if any(named) and score > best and (delimiter != " " or all(named)):
                best, found = score, (delimiter, line, cells)
    if found is None:
        first = next((line.strip() for line in io.StringIO(text) if line.strip()), None)
        got = "an empty file" if first is None else f"{brief(first)} first"
        raise ValueError(f"a header row must name parameters ({', '.join(known)}), got {got}")
    return found


def _read_csv(path: Path, known: Collection[str]) -> Points:
    text = read_text(path, MOST_BYTES)
    try:
        delimiter, top, header = _header(text, known)
        rows = [
            (line, cells)
            for line, cells in _rows(text, delimiter)
            if line > top and not _is_comment(cells, header) and cells != header
        ]
        if not rows:
            raise ValueError(f"line {top}: the header must be followed by at least one point")
        _drop_remarks(header, rows, known)
        names = _names(top, header, known)
        _check_widths(rows, names)
        comma = _has_decimal_commas(rows, european=delimiter == ";" and len(header) > 1)
        columns = {name: _column(rows, i, name, comma) for i, name in names.items()}
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
    return Points(columns, str(path), [line for line, _ in rows])


def _is_comment(cells: list[str], header: list[str]) -> bool:
    """A note, or a row that was commented out. #DIV/0! and its like are cells in error."""
    alone = len(header) > 1 and not any(cells[1:])
    return bool(re.match("#" if alone else r"#+\s|#$|#[0-9.]", cells[0]))


def _drop_remarks(header: list[str], rows: list[Row], known: Collection[str]) -> None:
    """Blank the columns of words. One of numbers may be a misspelt parameter, and stays."""
    for i, name in enumerate(header):
        if name and match(name, known) is None:
            holding = [cells for _, cells in rows if i < len(cells)]
            if not any(_NUMERIC.fullmatch(cells[i]) for cells in holding):
                for cells in (header, *holding):
                    cells[i] = ""


def _names(line: int, header: list[str], known: Collection[str]) -> dict[int, str]:
    try:
        names = {i: choice(cell, known, "column") for i, cell in enumerate(header) if tidy(cell)}
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None
    if len(set(names.values())) < len(names):
        raise ValueError(f"line {line}: each parameter must have one column, got {header}")
    return names


def _check_widths(rows: list[Row], names: dict[int, str]) -> None:
    # A first column without a name that counts the rows is a data frame's index.
    indexed = 0 not in names and all(cells[0].isdigit() for _, cells in rows)
    for line, cells in rows:
        for i, cell in enumerate(cells):
            if cell and i not in names and not (i == 0 and indexed):
                raise ValueError(
                    f"line {line}: {brief(cell)} is under no column name; if commas separate the "
                    "columns, decimals must use a point"
                )


def _has_decimal_commas(rows: list[Row], european: bool) -> bool:
    """Whether commas in cells are decimal. Raises where a cell could be read in two ways."""
    sure: set[str] = set()
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell, mark in itertools.product(cells, ".,"):
            if mark in cell and _GROUPED.fullmatch(cell):
                doubtful.setdefault(mark, (line, cell))
            elif mark in cell and cell.lower() != ".inf":
                sure.add(mark)
    decimal = sure or {"," if european and "," in doubtful else "."}
    for mark, (line, cell) in doubtful.items():
        if decimal != {mark}:
            raise ValueError(
                f"line {line}: {cell!r} is ambiguous, since {mark!r} may mark decimals or "
                "thousands; use one decimal mark throughout, and no thousands separators"
            )
    return "," in decimal


def _column(rows: list[Row], i: int, name: str, comma: bool) -> np.ndarray:
    values = np.empty(len(rows))
    for row, (line, cells) in enumerate(rows):
        cell = cells[i] if i < len(cells) else ""
        if not cell:
            raise ValueError(f"line {line}: {name} must be a number, got an empty cell")
        decimal = comma and cell.count(",") == 1 and "." not in cell
        values[row] = number(cell.replace(",", ".") if decimal else cell, f"line {line}: {name}")
    return values
