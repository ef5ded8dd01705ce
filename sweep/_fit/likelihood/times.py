"""The columns of a likelihood's table that hold times, as plain numbers in one unit."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._input import cells, clock, parse, units
from ..._input.headings import Heading, Vocabulary
from ..._input.table import Table
from .records import STATE

_TIMED_ROLES = ("observed", "after", "truncated", "truncated_above")

# The numbers that stand for the years from about 1980 to 2060, and their unit.
_SERIAL_DATES = {(3e4, 6e4): ("a spreadsheet's dates", "d"), (3e8, 3e9): ("Unix times", "s")}


def _as_cells(values: np.ndarray, table: Table) -> Any:
    """A file's cells are text. These have no decimal mark, and so suit a table with either."""
    if not table.lines:
        return values
    parts = (f"{x:.16e}".replace(".", "").partition("e") for x in values.tolist())
    return [f"{digits}e{int(power) - 16}" if power else "" for digits, _, power in parts]


def _time_of_looks(table: Table, taken: Any, known: Vocabulary) -> tuple[Table, list[int]]:
    """The column named t, or else the only one of times. A column `date` joins a time of day."""
    free = [i for i in range(len(table.columns)) if i not in taken]
    timed = [i for i in free if clock.kind_of(table.columns[i])]
    named = [i for i in free if known.parameter_named(table.headings[i].name) == "t"]
    if not named and len(timed) != 1:
        return table, []
    column, headings, columns = (named or timed)[0], list(table.headings), list(table.columns)
    if column in timed:
        headings[column] = headings[column]._replace(name="t")
    dates = [i for i in timed if i != column and parse.match(headings[i].name, ["date", "day"])]
    if dates and column in timed and clock.is_time_of_day(columns[column][0]):
        pairs = zip(columns[dates[0]], columns[column], strict=True)
        joined = [f"{_day(date)} {time}".replace(" 0 days", "") for date, time in pairs]
        columns[column] = joined if table.lines else np.array(joined, object)
    return table._replace(headings=headings, columns=columns), [column]


def _day(date: Any) -> str:
    return str(date).replace("T", " ").partition(" 00:00")[0]


def _warn_of_serial_dates(table: Table, column: int, unit: str) -> None:
    first = re.match(r"\d*", str(table.columns[column][0]))
    for (least, most), (what, own) in _SERIAL_DATES.items():
        if first and least < int(first[0] or 0) < most and unit != own:
            warnings.warn(
                f"{table.origin}: the plain numbers under {table.headings[column].text!r} are "
                f"taken to be in {unit}, but look like {what}, which need time_unit={own}",
                stacklevel=2,
            )


def with_times_counted(
    table: Table,
    variable: str,
    roles: Mapping[str, int],
    unit: str | None,
    is_one_log: bool,
    known: Vocabulary,
) -> Table:
    chosen = [i for role, i in roles.items() if role in _TIMED_ROLES and variable == "t"]
    if variable == STATE:
        table, chosen = _time_of_looks(table, roles.values(), known)
    subjects = np.zeros(len(table.columns[0])) if is_one_log else None
    if "subject" in roles:
        subjects = np.array(list(map(cells.label, table.columns[roles["subject"]])))
    headings, columns = list(table.headings), list(table.columns)
    for i in chosen:
        heading, kind = headings[i], clock.kind_of(columns[i])

        def refuse(row: int, rule: str, i: int = i) -> ValueError:
            got = parse.brief(str(table.columns[i][row]))
            rule, semicolon, hint = rule.partition(";")
            broken = f"{headings[i].text} must be {rule}, got {got}{semicolon}{hint}"
            return ValueError(f"{table.place(row)}: {broken}")

        if kind and unit is None:
            raise ValueError(
                f"{table.header_place}: time_unit must be given, such as s or h, since the column "
                f"{heading.text!r} holds {kind}, got none"
            )
        if unit is None:
            continue
        if kind:
            columns[i] = _as_cells(clock.counted(columns[i], unit, subjects, refuse), table)
        elif heading.unit and not units.agree(heading.unit, unit):
            raise ValueError(
                f"{table.header_place}: time_unit must be the unit of the plain numbers under "
                f"{heading.text!r}, got {unit}; only timestamps and durations are converted"
            )
        elif variable == STATE and not heading.unit:
            _warn_of_serial_dates(table, i, unit)
        headings[i] = Heading(heading.text, heading.name, unit)
    return table._replace(headings=headings, columns=columns)
