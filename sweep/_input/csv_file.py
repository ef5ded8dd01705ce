"""Finding the table in a CSV file: its delimiter, its header, its units and its rows."""

import csv
import functools
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from . import units
from .headings import Heading, Vocabulary
from .numerals import is_numeral
from .parse import brief
from .table import Table
from .text import read_text

MOST_BYTES = 64 * 2**20

_DELIMITERS = ";\t,| "
_HEADER_WITHIN = 200  # rows


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, i: int) -> str:
        return self.cells[i] if i < len(self.cells) else ""


def read_csv(path: Path, known: Vocabulary) -> Table:
    text, guessed = read_text(path, MOST_BYTES)
    try:
        table = _table(text, known)._replace(origin=str(path))
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
    cells = ((row, cell) for column in table.columns if guessed for row, cell in enumerate(column))
    doubtful = next(((row, cell) for row, cell in cells if guessed & set(cell)), None)
    if doubtful:
        warnings.warn(
            f"{table.place(doubtful[0])}: the file is not UTF-8, so this text is read as Western "
            f"European: {brief(doubtful[1])}; if that is wrong, save it as CSV UTF-8",
            stacklevel=2,
        )
    return table


def _table(text: str, known: Vocabulary) -> Table:
    parameter_in = functools.cache(lambda cell: known.parameter_named(Heading.read(cell).name))
    delimiter, header = _header(text, parameter_in, known)
    named = [i for i, cell in enumerate(header.cells) if parameter_in(cell)]
    everything = list(_rows(text, delimiter, strict=True))
    above = [row for row in everything if row.line < header.line]
    rows = [r for r in everything[len(above) + 1 :] if _as_header(r, delimiter) != header.cells]
    _check_above(above, header, named, parameter_in)

    headings = [Heading.read(cell) for cell in header.cells]
    with_units = _units(rows[0], headings, named) if rows else None
    if with_units:
        headings, rows = with_units, [row for row in rows if row.cells != rows[0].cells]
    plain = [row.cells[0] for row in rows if not row.cells[0].startswith("#")]
    numbered = 0 in named or (bool(plain) and all(map(is_numeral, plain)))
    comments = {row.line for row in rows if _is_comment(row, named, numbered)}
    skipped = [r.line for r in rows if r.line in comments and any(map(is_numeral, r.cells))]
    rows = [row for row in rows if row.line not in comments]
    if not rows:
        raise ValueError(f"line {header.line}: the header must be followed by at least one point")

    if not headings[0].text and any(row.cells[0] for row in rows):
        headings[0] = Heading.read("index")  # as pandas and R write a table
    kept = [i for i, heading in enumerate(headings) if heading.text]
    _check_widths(rows, set(kept))
    return Table(
        [headings[i] for i in kept],
        [[row.cell(i) for row in rows] for i in kept],
        lines=[row.line for row in rows],
        top=header.line,
        decimal="," if delimiter == ";" and len(headings) > 1 else ".",
        skipped=skipped,
    )


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The rows that hold anything."""
    lines = (line.strip() for line in io.StringIO(text)) if delimiter == " " else io.StringIO(text)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and strict:
                _check_quotes(cells, delimiter, line)
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quote left open?") from None


def _as_header(row: Row, delimiter: str) -> list[str]:
    """The cells without a leading #. Between spaces, a unit in brackets joins its name."""
    cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
    if delimiter != " ":
        return cells
    joined: list[str] = []
    for cell in filter(None, cells):
        joined += [f"{joined.pop()} {cell}" if joined and cell[0] in "([" else cell]
    return joined


def _header(
    text: str, parameter_in: Callable[[str], str | None], known: Vocabulary
) -> tuple[str, Row]:
    """The delimiter, and the row that names the most parameters above rows of numbers."""
    found = []
    for delimiter in _DELIMITERS:
        rows = list(itertools.islice(_rows(text[:100_000], delimiter), _HEADER_WITHIN))
        first: dict[tuple[str, ...], Row] = {}  # tables joined end to end repeat their header
        for at, row in enumerate(rows):
            cells = _as_header(row, delimiter)
            named = [i for i, cell in enumerate(cells) if len(cell) < 80 and parameter_in(cell)]
            below = [r for r in rows[at + 1 : at + 4] if any(is_numeral(r.cell(i)) for i in named)]
            aligned = any(len(r.cells) == len(cells) for r in below)
            if named and (delimiter != " " or aligned or len(named) == len(cells)):
                # A title may mention parameters too, but higher up, or beside their values.
                worded = not any(map(is_numeral, cells))
                score = bool(below), worded, len(named), aligned, row.line
                header = first.setdefault(tuple(cells), Row(row.line, cells))
                found.append((score, delimiter, header))
    if not found:
        start = next((line.strip() for line in io.StringIO(text) if line.strip()), None)
        got = "an empty file" if start is None else f"{brief(start)} first"
        names = ", ".join(known.parameters)
        raise ValueError(f"a header row must name parameters ({names}), got {got}")
    return max(found, key=lambda candidate: candidate[0])[1:]


def _check_above(
    above: list[Row], header: Row, named: list[int], parameter_in: Callable[[str], str | None]
) -> None:
    """A title is passed over. Another table, or a parameter's value, must not be in silence."""
    headed = False
    for row in (row for row in above if not row.cells[0].startswith("#")):
        cells = list(filter(None, row.cells))
        parts = re.split(r"\s*[=:]\s*|\s+(?=[0-9])", " ".join(cells), maxsplit=1)
        key = parameter_in(parts[0]) if len(parts) == 2 and is_numeral(parts[1]) else None
        wide = len(cells) >= min(len(header.cells), 2)
        numbers = (headed or wide) and all(map(is_numeral, cells))
        headed |= any(map(parameter_in, cells))
        if numbers or (len(named) > 1 and all(is_numeral(row.cell(i)) for i in named)):
            raise ValueError(
                f"line {row.line}: a file must hold one table, got a row of numbers above the "
                f"header on line {header.line}; move it, or start it with #"
            )
        if key:
            warnings.warn(
                f"line {row.line} of the points is taken for a title, and does not set {key}; "
                "only a column or the grid does",
                stacklevel=2,
            )


def _check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """A stray quote swallows the numbers up to the next one, in a cell of several lines."""
    inner = (part for cell in cells if "\n" in cell for part in cell.split("\n"))
    if any(delimiter in part and any(map(is_numeral, part.split(delimiter))) for part in inner):
        raise ValueError(f"line {line}: a quote is left open, and takes in further rows")


def _units(row: Row, headings: list[Heading], named: list[int]) -> list[Heading] | None:
    """The headings with the units in this row, if it is a row of units."""
    given = [row.cell(i).lstrip("# ").strip("()[] ") for i in range(len(headings))]
    numbers = any(is_numeral(unit) and unit != "1" for unit in given)
    bracketed = any(row.cell(i).startswith(("(", "[")) for i in named)
    if all(re.fullmatch(r"[-–—=]*", unit) for unit in given) and all(given[i] for i in named):
        return headings  # a rule under the header, or dashes for no units
    if numbers or not (bracketed or any(units.time_unit(given[i]) for i in named)):
        return None
    return [h._replace(unit=h.unit or unit) for h, unit in zip(headings, given, strict=True)]


def _is_comment(row: Row, named: list[int], numbered: bool) -> bool:
    """A note, or a row that was commented out.

    `#1` is a label where the first column is not `numbered`, and `#DIV/0!` a cell in error.
    """
    first = row.cells[0]
    if not first.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#{4,}", first):
        return False
    if not any(is_numeral(row.cell(i)) for i in named if i):
        return True
    if numbered:
        return 0 in named or first.startswith("# ") or not first.lstrip("#")[:1].isalpha()
    return bool(re.match(r"##|#$|#\s+[^\s0-9]", first))


def _check_widths(rows: list[Row], named: set[int]) -> None:
    for line, cells in rows:
        for i, cell in enumerate(cells):
            if cell and i not in named:
                raise ValueError(
                    f"line {line}: {brief(cell)} is under no column name; if commas separate the "
                    "columns, decimals must use a point"
                )
