"""A table of measurements: what was observed, its uncertainty, and the points at which."""

import itertools
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._input import cells, headings, parse, units
from .._input.headings import Vocabulary
from .._input.points import read_table
from .._input.table import Table
from ..kernels._core.kernel import Kernel
from . import arrays

_ERRORS = dict.fromkeys(
    ("sigma", "uncertainty", "stderr", "weight"), "sigma gives each row's error"
)
_FOR_LIKELIHOOD = dict.fromkeys(("censored", "truncated"), "it needs method=likelihood")


class Data(NamedTuple):
    """The rows that have an observation. Their cells are read once the points are known."""

    points: Table  # the other columns
    measured: Table  # the observations, and any column of uncertainties
    sigma: np.ndarray | None  # the uncertainties, if they were given apart from the table
    marks: set[str]
    left_out: int

    def values(self, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The observations and uncertainties of the first rows. Later ones were summaries."""
        table = self.measured._replace(columns=[x[:count] for x in self.measured.columns])
        observed = cells.numbers(table, 0, "observed", self.marks)
        if len(table.columns) > 1:
            rule = "a finite number above 0"
            return observed, cells.numbers(table, 1, "sigma", self.marks, rule, lambda x: x > 0)
        if self.sigma is None:
            return observed, None
        sigma = self.sigma[:count]
        for value in sigma[~((sigma > 0) & (sigma < np.inf))]:
            raise ValueError(f"sigma must be a finite number above 0, got {value:g}")
        return observed, sigma


def filled_rows(column: Any, is_text: bool = False) -> list[int]:
    """The rows whose cells are not empty. Text such as "none" may be the name of a state."""
    if getattr(column, "dtype", np.dtype(object)).kind in "iuf":
        return np.flatnonzero(~np.isnan(column)).tolist()
    words = ("none", "null") if is_text else ()
    return [
        row
        for row, cell in enumerate(column)
        if not cells.is_empty(cell) or (isinstance(cell, str) and cell.lower() in words)
    ]


def find_column(table: Table, name: Any, key: str) -> int:
    """Find a column by its whole heading, or by that without its unit."""
    spellings: list[list[str]] = [
        [h.text for h in table.headings],
        [h.name for h in table.headings],
    ]
    spellings.append(list(map(headings.identifier, table.headings)))
    for names in spellings:
        found = parse.match(str(name), names)
        if found and names.count(found) == 1:
            return names.index(found)
    raise ValueError(
        f"{key} must name one column of {table.origin}, got {name!r}; it has {spellings[0]}"
    )


def warn_of_unused_columns(
    table: Table, used: Collection[int], hints: Mapping[str, str], known: Vocabulary
) -> None:
    """`hints` has the names that suggest a part in the fit, each with what to do about it."""
    for i, heading in enumerate(table.headings):
        name = parse.match(heading.name, hints)
        if name and i not in used and not known.parameter_named(heading.name):
            warnings.warn(
                f"{table.origin}: the column {heading.text!r} plays no part in the fit; "
                f"{hints[name]}, or rename the column if that is right",
                stacklevel=2,
            )


def _check_units(table: Table, own: list[int], kernel: Kernel, known: Vocabulary) -> None:
    """Nothing is converted, so the observations must be in the units of the parameters."""
    measured, power = [table.headings[i] for i in own], kernel.label.time_power
    named = [heading for heading in measured if heading.unit]
    place = table.header_place
    for heading in named:
        is_relative = heading.unit == "%" and not measured[0].unit
        if is_relative or not units.suits(heading.unit, power):
            rule = "the unit of the observations" if power is None else units.rule(power)
            raise ValueError(
                f"{place}: {heading.name} must have {rule}, as {kernel.name} has, got "
                f"{heading.unit!r}; nothing is converted"
            )
    if len(named) == 2 and not units.agree(named[0].unit, named[1].unit):
        raise ValueError(
            f"{place}: sigma must have the unit of the observations, {named[0].unit}, got "
            f"{named[1].unit!r}; nothing is converted"
        )
    if power is not None:
        others = (heading for i, heading in enumerate(table.headings) if i not in own)
        parameters = (heading for heading in others if known.parameter_named(heading.name))
        try:
            headings.check_one_unit_of_time(itertools.chain(parameters, named))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None


def _sigma_apart(sigma: Any, given: Any, rows: list[int], count: int) -> np.ndarray | None:
    """One number or an array, at the rows that are kept of `count`."""
    if sigma is None or isinstance(sigma, str):
        return None
    column = arrays.sigma_column(sigma, given) if np.ndim(sigma) else np.full(count, sigma)
    if column.shape != (count,):
        raise ValueError(
            f"sigma must have one value for each of the {count} rows, got shape {column.shape}"
        )
    return np.array([parse.number(value, "sigma") for value in column[rows]])


def read_data(
    given: Any,
    observed: Any,
    sigma: Any,
    kernel: Kernel,
    known: Vocabulary,
    in_grid: Collection[str],
    sought: Collection[str],
) -> Data:
    observed = kernel.name if observed is None else observed
    columns = arrays.as_columns(given, str(observed), known, [*in_grid, *sought])
    table = read_table(columns, known, in_grid, "data")
    own = [find_column(table, observed, "observed")]
    if isinstance(sigma, str):
        own.append(find_column(table, sigma, "sigma"))
    if len(set(own)) < len(own):
        raise ValueError(f"observed and sigma must be different columns, got {observed!r} twice")
    others = [i for i in range(len(table.columns)) if i not in own]
    for key in sought:
        if key in (table.headings[i].name for i in others):
            raise ValueError(f"{key} must be given once, got it in both over and the data")
    _check_units(table, own, kernel, known)
    warn_of_unused_columns(
        table, own, _FOR_LIKELIHOOD | ({} if sigma is not None else _ERRORS), known
    )
    count = len(table.columns[0])
    rows = filled_rows(table.columns[own[0]])
    if not rows:
        raise ValueError(f"{table.origin}: the column {observed!r} must hold numbers, got none")
    marks = cells.decimal_marks(table, own)
    sigmas = _sigma_apart(sigma, given, rows, count)
    points, measured = (part_of(table, columns, rows, marks) for columns in (others, own))
    return Data(points, measured, sigmas, marks, count - len(rows))


def part_of(table: Table, columns: list[int], rows: list[int], marks: set[str]) -> Table:
    """Some columns at some rows. `marks` are the decimal marks that the whole table has shown."""
    chosen = [table.columns[i] for i in columns]
    return table._replace(
        headings=[table.headings[i] for i in columns],
        columns=[[x[row] for row in rows] if table.lines else x[rows] for x in chosen],
        lines=[table.lines[row] for row in rows if table.lines],
        decimal=min(marks) if len(marks) == 1 else table.decimal,
        rows=rows,
    )
