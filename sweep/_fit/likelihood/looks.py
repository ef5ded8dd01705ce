"""The terms for a table of states, in which each row has its chance given those before it.

A row that leaves no doubt about the chain's state cuts the forward recursion. So most rows stand
alone, and only those next to a doubt need `Forward`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._bounded.box import Box
from ..._input import parse
from ...kernels._core.kernel import Kernel
from ...kernels._core.offers import ANYWHERE, BEFORE, FROM_THE_START, IS_ENTRY, SEEN, SINCE, WITHIN
from ...kernels._core.precision import standard_settings
from ..curve import distinct
from ..problem import Point
from .forward import Forward
from .records import Records, earlier_rows, in_order, refuse
from .state_sets import StateSets, by_size
from .terms import Term, known_at, part

# The entries of all the distinct matrices of a fit, each of which comes with its derivatives.
_MOST_ENTRIES = 5e7


class Steps(NamedTuple):
    """The rows that follow another, under a chain of one size."""

    sets: StateSets
    rows: np.ndarray
    earlier: np.ndarray
    known: dict[str, np.ndarray]  # the parameters, which are those in the earlier row
    before: np.ndarray  # the set of states in the earlier row
    seen: np.ndarray


def steps_of(kernel: Kernel, records: Records, point: Point, box: Box) -> list[Steps]:
    earlier, rows = earlier_rows(records), in_order(records)
    rows = rows[earlier[rows] >= 0]
    known, found = known_at(kernel, records, point, earlier[rows]), []
    for some, sets in by_size(kernel, known, records, box):
        both = rows[some], earlier[rows[some]]
        seen, before = np.split(sets.of_rows(np.concatenate(both)), 2)
        found.append(Steps(sets, *both, part(known, some), before, seen))
        if records.every_move:
            _refuse_overlaps(found[-1], records)
    return found


def _refuse_overlaps(steps: Steps, records: Records) -> None:
    assert records.seen is not None
    for i in distinct({"before": steps.before, "seen": steps.seen}, steps.rows.size)[0]:
        before, seen = (set(steps.sets.places(x[i])) for x in (steps.before, steps.seen))
        if before != seen and before & seen:
            raise ValueError(
                f"{records.places.place(steps.rows[i])}: with every_move, a row must repeat the "
                f"one before or share no state with it, got {records.seen[steps.rows[i]]!r} after "
                f"{records.seen[steps.earlier[i]]!r}"
            )


def entries(records: Records, every_size: list[Steps]) -> np.ndarray:
    """Whether the time in each row is the moment of entering its states."""
    if not records.every_move:
        return records.is_entry
    found = np.ones(records.weight.size, bool)
    for steps in every_size:
        found[steps.rows] = steps.seen != steps.before
    return found


def transition(
    kernel: Kernel, sets: StateSets, known: dict[str, np.ndarray], as_matrix: bool = False
) -> Term:
    """`known` has SINCE. With constant rates only t less that matters, which more rows share."""
    assert kernel.looks is not None
    own, nowhere = kernel.looks.transition(sets.recording, as_matrix), np.zeros(0, int)
    if SINCE not in own.parameters:
        known = known | {"t": known["t"] - known[SINCE]}
    return Term(own, {k: x for k, x in known.items() if k in own.parameters}, nowhere, nowhere, "t")


def from_the_start(known: dict[str, np.ndarray], seen: np.ndarray) -> dict[str, np.ndarray]:
    """What a transition must know of a look at a run."""
    zero = np.zeros(seen.size, int)
    start = {BEFORE: zero + FROM_THE_START, WITHIN: zero + ANYWHERE, SINCE: 0.0 * zero}
    return known | start | {SEEN: seen, IS_ENTRY: zero}


def first_states(
    kernel: Kernel,
    sets: StateSets,
    known: dict[str, np.ndarray],
    rows: np.ndarray,
    records: Records,
    box: Box,
) -> np.ndarray:
    """The chain's state at the first rows of some subjects, or FROM_THE_START."""
    seen = sets.of_rows(rows)
    is_entry = records.is_entry[rows] | records.every_move | (seen >= 0)
    firsts, kinds = distinct({"seen": seen, "is_entry": is_entry}, rows.size)
    possible = [sets.possible(seen[i], is_entry[i]) for i in firsts]
    found = np.array([states[0] for states in possible])[kinds]
    has_one = np.array([states.size == 1 for states in possible])[kinds]
    is_plain = np.array([sets.possible(seen[i], False).size == 1 for i in firsts])[kinds]
    if is_plain.all():
        return found
    at_zero = from_the_start(known | {"t": np.zeros(rows.size)}, seen)
    with standard_settings():
        holds_start = transition(kernel, sets, at_zero).values(box)(box.middle)[0] != 0
    refuse(
        records,
        np.isin(np.arange(records.weight.size), rows[~has_one & ~holds_start]),
        lambda row: (
            "a subject's first row must be one state, or a group that holds the model's start, "
            f"got {records.seen[row]!r}; leave out the rows before the first that is"  # type: ignore[index]
        ),
    )
    return np.where(holds_start & ~is_plain, FROM_THE_START, found)


def _of_runs(kernel: Kernel, records: Records, point: Point, box: Box) -> list[Term]:
    rows, found = np.flatnonzero(records.weight > 0), []
    known = known_at(kernel, records, point, rows)
    for some, sets in by_size(kernel, known, records, box):
        own = from_the_start(part(known, some), sets.of_rows(rows[some]))
        term = transition(kernel, sets, own | {IS_ENTRY: records.is_entry[rows[some]].astype(int)})
        found.append(replace(term, weights=records.weight[rows[some]], rows=rows[some]))
    return found


def _possible(sets: StateSets, seen: np.ndarray, is_entry: np.ndarray) -> np.ndarray:
    """[row, place]: the states that the chain can be in, filled up with -1."""
    firsts, kinds = distinct({"seen": seen, "is_entry": is_entry}, seen.size)
    each = [sets.possible(seen[i], is_entry[i]) for i in firsts]
    table = np.full((firsts.size, max(map(len, each))), -1, np.int32)
    for row, states in zip(table, each, strict=True):
        row[: states.size] = states
    return table[kinds]


def _forward(
    kernel: Kernel,
    steps: Steps,
    known: dict[str, np.ndarray],
    origins: np.ndarray,
    ends: np.ndarray,
    records: Records,
) -> Forward:
    """All arrays are for the steps that need it, which have `rows`."""
    count, size = steps.rows.size, steps.sets.layout.shown_as.size
    begins = np.all(origins[:, 1:] < 0, axis=1)
    told_apart = {"origin": origins[:, 0], "origins": (origins >= 0).sum(1)}
    matrix = transition(kernel, steps.sets, known | {BEFORE: np.zeros(count, int)}, as_matrix=True)
    firsts, kinds = distinct(matrix.known | told_apart, count)
    if firsts.size * size**2 > _MOST_ENTRIES:
        raise ValueError(
            f"a chain of {size:,} states that is seen only in groups must have at most "
            f"{parse.counted(_MOST_ENTRIES // size**2, 'distinct step')} from row to row, got "
            f"{firsts.size:,}; round the times to the precision that they have"
        )
    width = max(origins.shape[1], ends.shape[1])
    origins, ends = (
        np.pad(x[firsts], ((0, 0), (0, width - x.shape[1])), constant_values=-1)
        for x in (origins, ends)
    )
    counted = np.flatnonzero(records.weight[steps.rows] > 0)
    rows = steps.rows[counted]
    return Forward(
        matrix.kernel,
        part(matrix.known, firsts),
        records.weight[rows],
        rows,
        "t",
        origins=origins,
        ends=ends,
        kinds=kinds,
        begins=begins,
        counted=counted,
    )


def _of_steps(
    kernel: Kernel, steps: Steps, records: Records, is_entry: np.ndarray, box: Box
) -> list[Term]:
    sets, rows, earlier, t = steps.sets, steps.rows, steps.earlier, records.columns["t"]
    origins = _possible(sets, steps.before, is_entry[earlier])
    is_first = earlier_rows(records)[earlier] < 0
    if is_first.any():
        given = part(steps.known, is_first), earlier[is_first]
        origins[is_first] = -1
        origins[is_first, 0] = first_states(kernel, sets, *given, records, box)
    is_in_doubt = (origins[:, 1:] >= 0).any(1)
    refuse(
        records,
        np.isin(np.arange(t.size), earlier[is_in_doubt & (earlier != np.roll(rows, 1))]),
        lambda _: "the size of a chain must change only at a row that names one state, got a group",
    )
    known = steps.known | {SINCE: t[earlier], "t": t[rows], BEFORE: origins[:, 0].astype(int)}
    known |= {WITHIN: steps.before, SEEN: steps.seen, IS_ENTRY: is_entry[rows].astype(int)}

    is_linked = is_in_doubt | np.roll(is_in_doubt, -1)
    alone, found = ~is_linked & (records.weight[rows] > 0), []
    if alone.any():
        term = transition(kernel, sets, part(known, alone))
        found.append(replace(term, weights=records.weight[rows[alone]], rows=rows[alone]))
    if (is_linked & (records.weight[rows] > 0)).any():
        ends = _possible(sets, steps.seen[is_linked], is_entry[rows[is_linked]])
        linked = steps._replace(rows=rows[is_linked]), part(known, is_linked)
        found.append(_forward(kernel, *linked, origins[is_linked], ends, records))
    return found


def of_looks(kernel: Kernel, records: Records, point: Point, box: Box) -> list[Term]:
    """Between two rows of a subject, the parameters are those in the earlier one."""
    if records.subject is None:
        return _of_runs(kernel, records, point, box)
    every_size = steps_of(kernel, records, point, box)
    is_entry = entries(records, every_size)
    return [x for steps in every_size for x in _of_steps(kernel, steps, records, is_entry, box)]


def chances_of_staying(term: Term, box: Box, x: np.ndarray) -> np.ndarray:
    """For a term of a log of every move: that nothing had happened since each earlier row."""
    known = term.known | {SEEN: term.known[WITHIN], IS_ENTRY: 0 * term.known[IS_ENTRY]}
    staying = replace(term, known=known)
    if isinstance(term, Forward):
        return term.chances_of(staying, box, x)
    return staying.values(box)(x)[0]
