"""A table of measurements: what was observed, its uncertainty, and the points at which."""

import numbers
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._input import headings, numerals, parse
from .._input.headings import Heading, Vocabulary
from .._input.points import MISSING, decimal_marks, read_table
from .._input.table import Table


class Data(NamedTuple):
    """Of the rows that have an observation. Its cells are read once the points are known."""

    points: Table  # the other columns
    measured: Table  # the observations, and any uncertainties
    marks: set[str]
    left_out: int

    @property
    def heading(self) -> Heading:
        return self.measured.headings[0]

    def values(self, count: int, sigma: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The first rows, since the last ones may have been summaries."""
        observed = self._column(0, count, "a finite number", -np.inf)
        if len(self.measured.columns) > 1:
            return observed, self._column(1, count, "a finite number above 0", 0)
        if sigma is not None and not 0 < sigma < np.inf:
            raise ValueError(f"sigma must be a finite number above 0, got {sigma}")
        return observed, None if sigma is None else np.full(count, float(sigma))

    def _column(self, i: int, count: int, rule: str, least: float) -> np.ndarray:
        table, values = self.measured, []
        name = f"{('observed', 'sigma')[i]} ({table.headings[i].text})"
        for row, cell in enumerate(table.columns[i][:count]):
            if _is_empty(cell):
                value = np.nan
            elif table.lines:
                value = numerals.read_numeral(cell, self.marks, table.place(row), name)
            else:
                value = parse.number(cell, f"{table.place(row)}: {name}")
            if not least < value < np.inf:
                shown = "nothing" if np.isnan(value) else f"{value:g}"
                raise ValueError(f"{table.place(row)}: {name} must be {rule}, got {shown}")
            values.append(value)
        return np.array(values)


def _is_empty(cell: Any) -> bool:
    return bool(MISSING.fullmatch(parse.tidy(str(cell)))) or str(cell) in ("<NA>", "–", "—")


def _find(table: Table, name: Any, key: str) -> int:
    """By a column's whole heading, or by that without its unit."""
    spellings: list[list[str]] = [
        [h.text for h in table.headings],
        [h.name for h in table.headings],
    ]
    spellings.append(list(map(headings.identifier, table.headings)))
    for names in spellings:
        if (found := parse.match(str(name), names)) and names.count(found) == 1:
            return names.index(found)
    raise ValueError(
        f"{key} must name one column of {table.origin}, got {name!r}; it has {spellings[0]}"
    )


def read_data(
    given: Any, observed: Any, sigma: Any, known: Vocabulary, in_grid: Collection[str]
) -> Data:
    if isinstance(given, dict):  # a masked value is an empty one
        given = {
            k: np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x
            for k, x in given.items()
        }
    table = read_table(given, known, in_grid)
    table = table if table.lines else table._replace(origin="data")
    own = [_find(table, observed, "observed")]
    own += [] if isinstance(sigma, numbers.Real | None) else [_find(table, sigma, "sigma")]
    if len(set(own)) < len(own):
        raise ValueError(f"observed and sigma must be different columns, got {observed!r} twice")
    rows = [row for row, cell in enumerate(table.columns[own[0]]) if not _is_empty(cell)]
    if not rows:
        raise ValueError(f"{table.origin}: the column {observed!r} must hold numbers, got none")
    marks = decimal_marks(table, own)

    def part(columns: list[int]) -> Table:
        cells = [table.columns[i] for i in columns]
        return table._replace(
            headings=[table.headings[i] for i in columns],
            columns=[[x[row] for row in rows] if table.lines else x[rows] for x in cells],
            lines=[table.lines[row] for row in rows if table.lines],
            decimal=min(marks) if len(marks) == 1 else table.decimal,
            rows=rows,
        )

    others = [i for i in range(len(table.columns)) if i not in own]
    return Data(part(others), part(own), marks, len(table.columns[0]) - len(rows))
