"""The rows of an experiment: what was recorded in each, and what limited that."""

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

STATE = "state"

# The limit of a row that has none. It is below any time or size.
NO_LIMIT = -1.0

_COUNTS = dict.fromkeys(("weights", "count", "counts", "frequency"), "pass it as weight")

# Columns that are likely to have been meant for a role: among events, and among states.
_HINTS = (
    _COUNTS
    | dict.fromkeys(("censor", "censoring", "cens", "is_censored"), "pass it as censored")
    | dict.fromkeys(("event", "status"), "censored must be true where a run had no event"),
    _COUNTS | dict.fromkeys(("censored", "truncated"), "a state's last look needs no such mark"),
)


class Records(NamedTuple):
    """Each array has a value for each row."""

    columns: dict[str, np.ndarray]  # the parameters, with the times or sizes among them
    weight: np.ndarray
    censored: np.ndarray
    limit: np.ndarray
    seen: np.ndarray | None  # the states, as text
    subject: np.ndarray | None
    is_entry: np.ndarray
    places: Table  # without columns: where each row came from


class Sheet:
    """A table whose columns have been given their roles.

    `names` has the headings asked for. A role that is `unasked` goes to any column of its name.
    """

    def __init__(
        self,
        data: Any,
        variable: str,
        names: Mapping[str, Any],
        known: Vocabulary,
        in_grid: Collection[str],
        sought: Collection[str],
        unasked: Collection[str],
    ) -> None:
        given = arrays.as_columns(data, str(names["observed"]), known, [*in_grid, *sought])
        # A file's header may name no parameter at all, as when its times are under `open_for`.
        heading = {Heading.read(str(names["observed"])).name: Parameter("")}
        in_header = known._replace(parameters=heading | dict(known.parameters))
        is_file = isinstance(given, str) or hasattr(given, "__fspath__")
        table = read_table(given, in_header if is_file else known, in_grid, "data")
        self.roles = {key: _column(table, name, key, known) for key, name in names.items()}
        self.roles |= _named_for_roles(table, unasked, self.roles.values(), known)
        warn_of_unused_columns(table, self.roles.values(), _HINTS[variable == STATE], known)
        if len(set(self.roles.values())) < len(self.roles):
            raise ValueError(f"{', '.join(names)} must be different columns, got {dict(names)}")
        observed = self.roles["observed"]
        self.headings = {key: table.headings[i] for key, i in self.roles.items()}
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
        numeric = [i for key, i in self.roles.items() if key in ("truncated", "weight")]
        self.marks = cells.decimal_marks(
            table, numeric if variable == STATE else [observed, *numeric]
        )
        if "subject" in self.roles:
            table = _with_last_rows_filled(table, self.roles["subject"], rows, known)
        self.points = part_of(table, others, rows, self.marks)
        self._table, self._rows = table, rows

    def records(self, columns: dict[str, np.ndarray], limit: float) -> Records:
        """`columns` may end before the table does, whose last rows were then summaries."""
        count = len(next(iter(columns.values())))
        table = part_of(self._table, list(self.roles.values()), self._rows[:count], self.marks)

        def amounts(table: Table, column: int, key: str, empty: float | None = None) -> np.ndarray:
            least = empty or 0
            rule = f"a finite number, at least {least:g}"
            return cells.numbers(table, column, key, self.marks, rule, lambda x: x >= least, empty)

        def read(key: str, how: Callable[..., np.ndarray], *more: Any, otherwise: Any) -> Any:
            if key not in self.roles:
                return None if otherwise is None else np.full(count, otherwise)
            name = STATE if key == "observed" else key
            return how(table, list(self.roles).index(key), name, *more)

        seen = read("observed", cells.labels, otherwise=None)
        return Records(
            columns,
            read("weight", amounts, otherwise=1.0),
            read("censored", cells.flags, otherwise=False),
            read("truncated", amounts, NO_LIMIT, otherwise=limit),
            seen,
            read("subject", cells.labels, otherwise=None),
            np.zeros(count, bool),
            table._replace(headings=[], columns=[]),
        )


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


def _with_last_rows_filled(table: Table, column: int, rows: list[int], known: Vocabulary) -> Table:
    """The parameters in a subject's last row are never used, so an empty one takes any value."""
    lasts = {cells.label(table.columns[column][row]): row for row in rows}.values()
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


def refuse(records: Records, broken: np.ndarray, message: Callable[[int], str]) -> None:
    """Raise at the first row that breaks a rule."""
    if broken.any():
        row = int(broken.argmax())
        raise ValueError(f"{records.places.place(row)}: {message(row)}")


def check_events(records: Records, variable: str) -> None:
    x, limit, is_event = records.columns[variable], records.limit, ~records.censored
    refuse(
        records,
        is_event & (x == np.inf),
        lambda _: f"{variable} must be finite unless the run is censored, got inf",
    )
    # A time that is rounded may equal its limit.
    is_unseen = (x < limit) | (is_event & (x == limit) & (variable != "t"))
    refuse(
        records,
        is_unseen & (records.weight > 0),
        lambda row: f"{variable} must be above truncated, {limit[row]:g}, got {x[row]:g}",
    )


def earlier_rows(records: Records) -> np.ndarray:
    """For each row, the one before it of the same subject, or -1."""
    earlier = np.full(records.weight.size, -1)
    if records.subject is not None:
        numbers = np.unique(records.subject.astype(str), return_inverse=True)[1]
        order = np.argsort(numbers, kind="stable")
        follows = numbers[order[1:]] == numbers[order[:-1]]
        earlier[order[1:][follows]] = order[:-1][follows]
    return earlier


def check_looks(records: Records) -> None:
    t, earlier, subject = records.columns["t"], earlier_rows(records), records.subject
    if subject is None:
        is_endless = records.is_entry & (t == np.inf)
        return refuse(records, is_endless, lambda _: "t must be finite for an entry, got inf")
    refuse(records, t == np.inf, lambda _: "t must be finite for a subject, got inf")
    refuse(
        records,
        (earlier >= 0) & (t < t[earlier]),
        lambda row: (
            f"the times of subject {subject[row]} must be in order, got {t[row]:g} after "
            f"{t[earlier[row]]:g}"
        ),
    )
    if (earlier < 0).all():
        raise ValueError(
            f"{records.places.origin}: some subject must have two rows, since its first is taken "
            "as given, got one row for each"
        )
    return None
