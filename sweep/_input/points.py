"""A list of points: parameters that vary together, and the other columns of their table."""

import contextlib
import numbers
import os
import re
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import axes, cells, headings, numerals, parse
from .csv_file import read_csv
from .headings import Heading, Vocabulary
from .table import Table, from_python, summary

POINT = "point"


class Column(NamedTuple):
    """Values that travel with the points, and play no part in computing."""

    values: np.ndarray  # int64, float64, or objects that are text
    long_name: str
    units: str = ""
    dims: tuple[str, ...] = (POINT,)


class Points(NamedTuple):
    parameters: dict[str, np.ndarray]
    carried: dict[str, Column]
    table: Table
    report: str  # what became of each column


def read_table(
    given: Any, known: Vocabulary, in_grid: Collection[str], origin: str = "points"
) -> Table:
    if isinstance(given, str | os.PathLike):
        return read_csv(Path(given).expanduser(), known)
    return (
        given if isinstance(given, Table) else from_python(given, known.parameters, in_grid, origin)
    )


def read_points(given: Any, known: Vocabulary, in_grid: Collection[str]) -> Points:
    table = read_table(given, known, in_grid)
    try:
        used = headings.assign(table.headings, list(map(_is_numeric, table.columns)), known)
        if not used:
            texts = [heading.text for heading in table.headings]
            raise ValueError(
                f"a column must name one of {', '.join(known.parameters)}, got {texts}"
            )
    except ValueError as error:
        raise ValueError(f"{table.header_place}: {error}") from None
    _warn_if_recased(table, used)
    marks = cells.decimal_marks(table, used.values())
    keys = {i: key for key, i in used.items()}
    table = without_summaries(table, keys, lambda x, i: _numbers(x, i, keys[i], marks), "a point")
    parameters = {key: _numbers(table, i, key, marks) for key, i in used.items()}
    others = [i for i in range(len(table.columns)) if i not in used.values()]
    names: dict[str, int] = {}
    for i in others:
        names[free_name(table.headings[i], names, known, table.origin)] = i
    carried = {
        name: Column(_carried(table, i, marks), table.headings[i].name, table.headings[i].unit)
        for name, i in names.items()
    }
    return Points(parameters, carried, table, _report(table, used, names))


def _warn_if_recased(table: Table, used: dict[str, int]) -> None:
    """One letter in another case may be another quantity: T is as often a temperature as a time."""
    for key, i in used.items():
        heading = table.headings[i]
        if len(key) == 1 and heading.name == key.swapcase() and not heading.unit:
            warnings.warn(
                f"{table.origin}: the column {heading.name!r} is taken as {key}; name it {key} to "
                "say that it is, or give it another name",
                stacklevel=2,
            )


def _is_numeric(column: Any) -> bool:
    return any(re.match(r"\W?\W?(\d|inf\b)|∞", str(cell)) for cell in column)


def _numbers(table: Table, i: int, key: str, marks: set[str]) -> np.ndarray:
    column = table.columns[i]
    if not table.lines:
        return axes.parse(column, f"{table.origin}.{key}")
    return np.array(cells.each(column, lambda cell: cells.number(cell, key, marks), table.place))


def without_summaries(
    table: Table, used: Collection[int], numbers: Callable[[Table, int], Any], row_is: str
) -> Table:
    """Leave out the last rows if they are labelled as totals or the like, and hold just that.

    `numbers` reads one of the columns that are `used`. `row_is` is what any other row counts as.
    """

    def label(row: int) -> str | None:
        return next((column[row] for column in table.columns if summary(column[row])), None)

    count = end = len(table.columns[0])
    while end > 1 and label(end - 1):
        end -= 1
    if end == count:
        return table
    body = table._replace(columns=[x[:end] for x in table.columns], lines=table.lines[:end])
    above = {i: numbers(body, i) for i in used}

    def summarises(row: int) -> bool:
        statistic = summary(label(row))
        assert statistic is not None
        return all(_shows(table.columns[i][row], statistic(x)) for i, x in above.items() if x.size)

    with np.errstate(invalid="ignore"):
        dropped = all(map(summarises, range(end, count)))
    for row in range(end, count):
        outcome = "is left out, as a summary" if dropped else f"is {row_is}, since it is no summary"
        warnings.warn(
            f"{table.place(row)}: {label(row)!r} {outcome} of the rows above", stacklevel=2
        )
    return body if dropped else table


def _shows(cell: Any, candidates: Any) -> bool:
    """Whether a cell is one of these numbers, rounded as it is shown, or is no number at all."""
    for mark in ".,":
        with contextlib.suppress(ValueError):
            text = str(cell).replace({".": ",", ",": "."}[mark], "")
            x = numerals.read_numeral(text, {mark})
            rounding = 0.51 * 10.0 ** -len(text.partition(mark)[2])
            if np.isclose(x, candidates, rtol=5e-3, atol=rounding).any():
                return True
    return not numerals.is_numeral(str(cell))


def free_name(heading: Heading, others: Collection[str], known: Vocabulary, origin: str) -> str:
    """A name that differs from every other even on a disk that ignores case."""
    name = wanted = headings.identifier(heading)
    taken = {key.lower() for key in (*known.parameters, *others, POINT, "state", "prominence")}
    while name.lower() in taken or known.is_output(name.lower()) or known.is_output(name):
        name += "_given"
    if name != wanted:
        warnings.warn(
            f"{origin}: the column {heading.text!r} is carried along as {name}, since the name "
            f"{wanted} is taken",
            stacklevel=2,
        )
    return name


def _carried(table: Table, i: int, marks: set[str]) -> np.ndarray:
    """Numbers if every cell is one or is empty, and else text. A code such as 007 is text."""
    column = table.columns[i]
    if not table.lines:
        if column.dtype.kind in "iuf":
            return column.astype(float if column.dtype.kind == "f" else np.int64)
        given = [None if str(x) in ("nan", "NaT", "<NA>") else x for x in column]
        given = [str(x) if isinstance(x, np.timedelta64) else x for x in given]  # not its count
        if all(isinstance(x, numbers.Integral) and abs(int(x)) < 2**63 for x in given):
            return np.array(given, np.int64)
        if all(x is None or (isinstance(x, numbers.Real) and not _is_code(str(x))) for x in given):
            return np.array(given, float)
        return np.array(["" if x is None else str(x) for x in given], object)
    if not any(map(_is_code, column)):
        if all(re.fullmatch(r"[+-]?[0-9]+", cell) for cell in column):
            return np.array(column, np.int64)
        gaps = list(map(cells.is_empty, column))
        with contextlib.suppress(ValueError):
            pairs = zip(column, gaps, strict=True)
            found = [np.nan if gap else numerals.read_numeral(cell, marks) for cell, gap in pairs]
            if not all(gaps):
                return np.array(found)
    # Export puts a quote before text that a spreadsheet would take for a formula.
    return np.array([re.sub(r"^'(?='*[-+=@])", "", cell) for cell in column], object)


def _is_code(cell: str) -> bool:
    """Digits that would not survive as a number."""
    return bool(re.fullmatch(r"0[0-9]+|[+-]?[0-9]{16,}", cell))


def _report(table: Table, used: dict[str, int], carried: dict[str, int]) -> str:
    def listed(columns: dict[str, int]) -> str:
        texts = {name: table.headings[i].text for name, i in columns.items()}
        return ", ".join(n if n == text else f"{text!r} as {n}" for n, text in texts.items())

    rows = parse.counted(len(table.columns[0]), "row")
    parts = [f"{table.origin}: {rows}", f"used {listed(used)}"]
    if carried:
        parts.append(f"carried along {listed(carried)}")
    if table.skipped:
        lines = "lines" if len(table.skipped) > 1 else "line"
        parts.append(f"commented out: {lines} {parse.brief(list(table.skipped)).strip('[]')}")
    return "; ".join(parts)
