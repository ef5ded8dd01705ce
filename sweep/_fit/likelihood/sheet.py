"""A user's table, with each column given its part in a likelihood."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._input import cells, parse
from ..._input.headings import Heading, Vocabulary
from ..._input.points import read_table
from ..._input.table import Table, summary
from ...kernels._core.parameters import Parameter
from .. import arrays
from ..data import filled_rows, find_column, part_of, warn_of_unused_columns
from .records import NO_LIMIT, STATE, Records
from .times import with_times_counted

_COUNTS = dict.fromkeys(("weights", "count", "counts", "frequency"), "pass it as weight")

# Columns that are likely to have been meant for a role: among events, and among states.
_HINTS = (
    _COUNTS
    | dict.fromkeys(("censor", "censoring", "cens", "is_censored"), "pass it as censored")
    | dict.fromkeys(("event", "status"), "pass it as event if it is true where a run had one")
    | {"truncated_above": "pass it as truncated_above"},
    _COUNTS | dict.fromkeys(("censored", "truncated"), "a state's last look needs no such mark"),
)

_NUMERIC = ("after", "truncated", "truncated_above", "weight")


class Roles(NamedTuple):
    """How a table is to be read.

    `names` has the headings asked for. The two ends of `between` are "after" and "observed". A role
    that is `unasked` goes to any column of its name.
    """

    variable: str
    names: Mapping[str, Any]
    unasked: Collection[str]
    time_unit: str | None
    every_move: bool


class Sheet:
    """A table whose columns have been given their roles."""

    def __init__(
        self,
        data: Any,
        asked: Roles,
        known: Vocabulary,
        in_grid: Collection[str],
        sought: Collection[str],
    ) -> None:
        variable, names, unasked, time_unit, self._every_move = asked
        given = arrays.as_columns(data, str(names["observed"]), known, [*in_grid, *sought])
        # A file's header may name no parameter at all, as when its times are under `open_for`.
        heading = {Heading.read(str(names["observed"])).name: Parameter("")}
        in_header = known._replace(parameters=heading | dict(known.parameters))
        is_file = isinstance(given, str) or hasattr(given, "__fspath__")
        table = read_table(given, in_header if is_file else known, in_grid, "data")
        self.roles = {
            role: _column(table, name, _key_of(role, names), known) for role, name in names.items()
        }
        self.roles |= _named_for_roles(table, unasked, self.roles.values(), known)
        warn_of_unused_columns(table, self.roles.values(), _HINTS[variable == STATE], known)
        if len(set(self.roles.values())) < len(self.roles):
            keys = ", ".join(dict.fromkeys(_key_of(role, names) for role in names))
            raise ValueError(f"{keys} must be different columns, got {list(names.values())}")
        table = with_times_counted(table, variable, self.roles, time_unit, self._every_move, known)
        observed = self.roles["observed"]
        self.headings = {key: table.headings[i] for key, i in self.roles.items()}
        if "after" in self.roles:
            table = _with_open_ends_censored(table, self.roles["after"], observed)
            self.roles["censored"] = len(table.columns) - 1
        if variable != STATE:  # it becomes a parameter, and is checked like one
            del self.roles["observed"]
            table = _renamed(table, observed, variable)
        others = [i for i in range(len(table.columns)) if i not in self.roles.values()]
        for key in set(sought) & {table.headings[i].name for i in others}:
            raise ValueError(f"{key} must be given once, got it in both over and the data")

        rows = filled_rows(table.columns[observed], is_text=variable == STATE)
        if "subject" in self.roles:
            rows = _without_totals(table, self.roles["subject"], rows)
        if not rows:
            raise ValueError(
                f"{table.origin}: the column {names['observed']!r} must hold values, got none"
            )
        self.left_out = len(table.columns[0]) - len(rows)
        numeric = [i for key, i in self.roles.items() if key in _NUMERIC]
        self.marks = cells.decimal_marks(
            table, numeric if variable == STATE else [observed, *numeric]
        )
        if "subject" in self.roles or self._every_move:
            table = _with_last_rows_filled(table, self.roles.get("subject"), rows, known)
        self.points = part_of(table, others, rows, self.marks)
        self._table, self._rows, self._variable = table, rows, variable

    def records(self, columns: dict[str, np.ndarray], limit: float, ceiling: float) -> Records:
        """`columns` may end before the table does, whose last rows were then summaries."""
        count = len(next(iter(columns.values())))
        table = part_of(self._table, list(self.roles.values()), self._rows[:count], self.marks)

        def amounts(table: Table, column: int, key: str, empty: float | None = None) -> np.ndarray:
            least = 0 if key == "between" and self._variable == "t" else min(empty or 0, 0)
            rule = f"a finite number, at least {least:g}"
            return cells.numbers(table, column, key, self.marks, rule, lambda x: x >= least, empty)

        def read(key: str, how: Callable[..., np.ndarray], *more: Any, otherwise: Any) -> Any:
            if key not in self.roles:
                return None if otherwise is None else np.full(count, otherwise)
            name = {"observed": STATE, "after": "between"}.get(key, key)
            return how(table, list(self.roles).index(key), name, *more)

        censored = read("censored", cells.flags, otherwise=False)
        censored |= ~read("event", cells.flags, otherwise=True)
        after = read("after", amounts, NO_LIMIT, otherwise=np.nan)
        limits = read("truncated", amounts, NO_LIMIT, otherwise=limit)
        after, limits = (np.where(x < 0, NO_LIMIT, x) for x in (after, limits))
        if "after" in self.roles:
            after[censored | (after == columns[self._variable])] = np.nan
        return Records(
            columns,
            read("weight", amounts, otherwise=1.0),
            censored,
            after,
            limits,
            read("truncated_above", amounts, np.inf, otherwise=ceiling),
            read("observed", cells.labels, otherwise=None),
            read("subject", cells.labels, otherwise="" if self._every_move else None),
            np.zeros(count, bool),
            table._replace(headings=[], columns=[]),
            every_move=self._every_move,
        )


def _key_of(role: str, names: Collection[str]) -> str:
    return "between" if "after" in names and role in ("after", "observed") else role


def _with_open_ends_censored(table: Table, first: int, second: int) -> Table:
    """A run without a second end is censored at its first. A new last column says which."""

    def is_missing(cell: Any, sign: str) -> bool:
        is_infinite = re.fullmatch(rf"{sign}(\.?inf\w*|∞)", parse.tidy(str(cell)), re.IGNORECASE)
        return cells.is_empty(cell) or bool(is_infinite)

    lower = ["" if is_missing(cell, "-") else cell for cell in table.columns[first]]
    is_open = [is_missing(cell, r"\+?") for cell in table.columns[second]]
    ends = zip(lower, table.columns[second], is_open, strict=True)
    columns: list[Any] = [*table.columns, list(map(str, is_open))]
    columns[first], columns[second] = lower, [a if has_no_end else b for a, b, has_no_end in ends]
    if not table.lines:
        for i in first, second, -1:
            columns[i] = np.array(columns[i], object)
    return table._replace(headings=[*table.headings, Heading.read("censored")], columns=columns)


def _column(table: Table, name: Any, key: str, known: Vocabulary) -> int:
    """A parameter may go by its long name, as `time` does for t."""
    if not isinstance(name, str):
        raise ValueError(f"{key} must be the name of a column, got {parse.brief(name)}")
    meant = [i for i, x in enumerate(table.headings) if known.parameter_named(x.name) == name]
    return meant[0] if len(meant) == 1 else find_column(table, name, key)


def _named_for_roles(
    table: Table, roles: Collection[str], taken: Collection[int], known: Vocabulary
) -> dict[str, int]:
    found = {}
    for i, heading in enumerate(table.headings):
        role = parse.match(heading.name, roles)
        if (
            role
            and role not in found
            and i not in taken
            and not known.parameter_named(heading.name)
        ):
            found[role] = i
            warnings.warn(
                f"{table.origin}: the column {heading.text!r} is taken as {role}; pass "
                f"{role}={heading.name!r} to say that it is, or give it another name",
                stacklevel=2,
            )
    return found


def _with_last_rows_filled(
    table: Table, column: int | None, rows: list[int], known: Vocabulary
) -> Table:
    """The parameters in a subject's last row are never used, so an empty one takes any value."""
    subjects = [""] * (rows[-1] + 1) if column is None else table.columns[column]
    lasts = {cells.label(subjects[row]): row for row in rows}.values()
    columns = list(table.columns)
    for i, heading in enumerate(table.headings):
        if known.parameter_named(heading.name) not in (None, "t"):
            filled = np.intersect1d(filled_rows(columns[i]), rows)
            empty = np.setdiff1d(list(lasts), filled)
            if empty.size and filled.size:
                columns[i] = columns[i].copy()
                for row, before in zip(empty, np.searchsorted(filled, empty) - 1, strict=True):
                    columns[i][row] = columns[i][filled[before]]
    return table._replace(columns=columns)


def _without_totals(table: Table, column: int, rows: list[int]) -> list[int]:
    """A last row whose subject is `Total` or the like has no second look, and so says nothing."""
    subjects = list(table.columns[column])
    while rows and summary(subjects[rows[-1]]) and subjects.count(subjects[rows[-1]]) == 1:
        label, place = subjects[rows[-1]], table.place(rows[-1])
        warnings.warn(f"{place}: {label!r} is left out, as a summary", stacklevel=2)
        rows = rows[:-1]
    return rows


def _renamed(table: Table, column: int, name: str) -> Table:
    headings = list(table.headings)
    headings[column] = headings[column]._replace(name=name)
    return table._replace(headings=headings)
