"""A log of every move, as a series of spells in one group of states after another.

If each spell begins alike, the spells are independent runs. A model that has their laws then needs
no matrices, however many phases a spell has.
"""

import numpy as np

from ..._bounded.box import Box
from ...kernels._core.kernel import Kernel
from ..problem import Point
from . import events, looks
from .records import NO_LIMIT, Records, earlier_rows, in_order
from .terms import Term

Runs = tuple[Kernel, Records, Point]


def _beginnings(records: Records, is_entry: np.ndarray) -> np.ndarray:
    """For each row, the last one up to itself at which a spell began."""
    rows, found = in_order(records), np.empty(is_entry.size, int)
    found[rows] = rows[np.maximum.accumulate(np.where(is_entry[rows], np.arange(rows.size), 0))]
    return found


def as_runs(kernel: Kernel, records: Records, point: Point, box: Box) -> list[Runs] | None:
    """Those of each kind of spell, or None unless the model has a law for every spell.

    A row that only says that a spell goes on is a censored run, and the next is truncated there.
    """
    assert kernel.looks is not None
    if not (records.every_move and kernel.looks.spells):
        return None
    every_size = looks.steps_of(kernel, records, point, box)
    names = np.full(records.weight.size, "", object)
    for steps in every_size:
        own = {x: steps.sets.own_name(x) for x in np.union1d(steps.before, steps.seen).tolist()}
        if not set(own.values()) <= kernel.looks.spells.keys():
            return None
        names[steps.rows] = list(map(own.get, steps.before.tolist()))

    is_entry, earlier = looks.entries(records, every_size), earlier_rows(records)
    is_first = earlier < 0
    earlier = np.where(is_first, np.arange(earlier.size), earlier)
    began, t = _beginnings(records, is_entry)[earlier], records.columns["t"]
    if any((x[earlier] != x[began]).any() for key, x in records.columns.items() if key != "t"):
        return None
    columns = {key: np.broadcast_to(x, t.size) for key, x in point.items()}
    columns |= {key: x[began] for key, x in records.columns.items()} | {"t": t - t[began]}
    limit = np.where(earlier == began, NO_LIMIT, t[earlier] - t[began])

    found: list[Runs] = []
    for name, (survival, entered) in kernel.looks.spells.items():
        start = {key: np.where(is_first[began], columns[key], x) for key, x in entered.items()}
        weight = records.weight * (names == name)
        runs = records._replace(
            columns=columns | start, weight=weight, censored=~is_entry, limit=limit
        )
        found.append((survival, runs, {}))
    return found


def of_a_table(
    kernel: Kernel, records: Records, point: Point, box: Box, in_logs: bool
) -> list[Term]:
    """The terms for any table of states."""
    kinds = as_runs(kernel, records, point, box)
    if kinds is None:
        return looks.of_looks(kernel, records, point, box)
    return [term for runs in kinds for term in events.of_events(*runs, in_logs)]


def fitted(
    kernel: Kernel, records: Records, point: Point, box: Box, best: np.ndarray
) -> np.ndarray:
    """For each row, the chance that the spell which leads up to it would have lasted so long."""
    count = records.weight.size
    records, logs = records._replace(weight=np.ones(count)), np.zeros(count)
    kinds = as_runs(kernel, records, point, box)
    if kinds is not None:
        for survival, runs, _ in kinds:
            whole = runs._replace(censored=np.ones(count, bool), limit=np.full(count, NO_LIMIT))
            for term in events.of_events(survival, whole, {}):
                logs[term.rows] = term.logarithms(box)(best)[0]
        return np.exp(logs)
    for term in looks.of_looks(kernel, records, point, box):
        logs[term.rows] = np.log(looks.chances_of_staying(term, box, best).clip(1e-300))
    rows, totals = in_order(records), np.empty(count)
    totals[rows] = np.cumsum(logs[rows])
    is_entry = looks.entries(records, looks.steps_of(kernel, records, point, box))
    earlier = earlier_rows(records)
    return np.where(
        earlier < 0, 1, np.exp(totals - totals[_beginnings(records, is_entry)[earlier]])
    )
