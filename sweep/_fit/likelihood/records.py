"""The rows of an experiment: what was recorded in each, and what limited that."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._input.table import Table

STATE = "state"

# The limit of a row that has none. It is below any time or size.
NO_LIMIT = -1.0

# A table looks like a log of every move if fewer of its rows than this share repeat a state, the
# last of each subject aside. Looks at a process would repeat far more often.
_FEW_REPEATS = 0.05


class Records(NamedTuple):
    """Each array has a value for each row."""

    columns: dict[str, np.ndarray]  # the parameters, with the times or sizes among them
    weight: np.ndarray
    censored: np.ndarray
    after: np.ndarray  # the start of an interval that ends at the time or size, or else NaN
    limit: np.ndarray  # only greater values could have been seen,
    ceiling: np.ndarray  # and none greater than this
    seen: np.ndarray | None  # the states, as text
    subject: np.ndarray | None
    is_entry: np.ndarray
    places: Table  # without columns: where each row came from
    groups: Mapping[str, list[str]] = {}
    every_move: bool = False


def refuse(records: Records, broken: np.ndarray, message: Callable[[int], str]) -> None:
    """Raise at the first row that breaks a rule."""
    if broken.any():
        row = int(broken.argmax())
        raise ValueError(f"{records.places.place(row)}: {message(row)}")


def check_events(records: Records, variable: str) -> None:
    x, after = records.columns[variable], records.after
    limit, ceiling = records.limit, records.ceiling
    is_event, counts = ~records.censored, records.weight > 0
    refuse(
        records,
        is_event & (x == np.inf),
        lambda _: f"{variable} must be finite unless the run is censored, got inf",
    )
    refuse(
        records,
        after > x,
        lambda row: f"between must have its ends in order, got {after[row]:g} and {x[row]:g}",
    )
    # A time that is rounded may equal its limit.
    is_range = ~np.isnan(after)
    is_unseen = (x < limit) | (is_event & (x == limit) & (is_range | (variable != "t")))
    refuse(
        records,
        is_unseen & counts,
        lambda row: f"{variable} must be above truncated, {limit[row]:g}, got {x[row]:g}",
    )
    least = np.where(is_range, np.maximum(after, limit), x)
    is_beyond = np.where(is_event & ~is_range, least > ceiling, least >= ceiling)
    refuse(
        records,
        is_beyond & (ceiling < np.inf) & counts,
        lambda row: (
            f"{variable} must be at most truncated_above, {ceiling[row]:g}, got "
            f"{'more than ' if is_range[row] or not is_event[row] else ''}{least[row]:g}"
        ),
    )


def in_order(records: Records) -> np.ndarray:
    """The rows of one subject after those of another."""
    assert records.subject is not None
    return np.argsort(records.subject.astype(str), kind="stable")


def earlier_rows(records: Records) -> np.ndarray:
    """For each row, the one before it of the same subject, or -1."""
    earlier = np.full(records.weight.size, -1)
    if records.subject is not None:
        order = in_order(records)
        follows = records.subject[order[1:]] == records.subject[order[:-1]]
        earlier[order[1:][follows]] = order[:-1][follows]
    return earlier


def _warn_of_a_log(records: Records, earlier: np.ndarray) -> None:
    """Entries into states that nobody leaves, such as death, are no sign of one."""
    assert records.seen is not None
    rows = np.flatnonzero(earlier >= 0)
    moves = records.seen[rows] != records.seen[earlier[rows]]
    repeats = ~moves & np.isin(rows, earlier)
    left = np.intersect1d(earlier[rows[moves]], rows)
    if records.is_entry[left].any() and repeats.sum() < _FEW_REPEATS * rows.size:
        warnings.warn(
            f"{records.places.origin} looks like a log of every move, but exact allows unseen "
            "moves between two rows, and can then give very different rates; if no move is "
            "missing, pass every_move=True in place of exact",
            stacklevel=2,
        )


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
            f"the times of {f'subject {subject[row]}' if subject[row] else 'a log'} must be in "
            f"order, got {t[row]:g} after {t[earlier[row]]:g}"
        ),
    )
    if (earlier < 0).all():
        raise ValueError(
            f"{records.places.origin}: some subject must have two rows, since its first is taken "
            "as given, got one row for each"
        )
    return _warn_of_a_log(records, earlier)
