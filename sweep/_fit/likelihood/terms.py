"""A log-likelihood as sums over rows of a weight times the logarithm of a kernel."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._bounded.box import Box
from ..._input import cells, parse
from ...kernels._core import states
from ...kernels._core.kernel import Kernel
from ...kernels._core.offers import BEFORE, FROM_THE_START, IS_ENTRY, SEEN, SINCE
from ..curve import Prediction, distinct
from ..problem import Point, in_words
from .records import NO_LIMIT, Records, earlier_rows


class Term(NamedTuple):
    kernel: Kernel
    known: dict[str, np.ndarray]  # each parameter that is not sought, for each row
    weights: np.ndarray
    rows: np.ndarray  # of the data
    variable: str  # the parameter along which rows share their work
    divides: bool = False  # whether it is the chance that the row could be seen at all
    is_logarithm: bool = False  # whether the kernel gives the logarithm already

    def values(self, box: Box) -> Prediction:
        varying = {self.variable, SEEN, IS_ENTRY, SINCE}
        return Prediction(self.kernel, self.known, box, self.rows.size, varying)

    def logarithms(self, values: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the kernel's values, with their Jacobian."""
        return (values, slopes) if self.is_logarithm else (np.log(values), slopes / values[:, None])


def known_at(kernel: Kernel, records: Records, point: Point, rows: np.ndarray) -> dict[str, Any]:
    columns = {key: x[rows] for key, x in records.columns.items() if key in kernel.parameters}
    return columns | {key: np.broadcast_to(x, rows.size) for key, x in point.items()}


def of_events(kernel: Kernel, records: Records, point: Point, in_logs: bool = False) -> list[Term]:
    """An event counts by its density, a censored run by its tail (Klein and Moeschberger 2003)."""
    assert kernel.events is not None
    variable, exactly, beyond, logarithms, _ = kernel.events
    if in_logs and logarithms:
        exactly, beyond = logarithms

    def term(own: Kernel | None, chosen: np.ndarray) -> Term:
        rows = np.flatnonzero(chosen & (records.weight > 0))
        known = known_at(kernel, records, point, rows)
        return Term(
            own or kernel, known, records.weight[rows], rows, variable, is_logarithm=in_logs
        )

    limited = term(beyond, (records.limit > NO_LIMIT) & (records.limit >= 0))
    limited.known[variable] = records.limit[limited.rows].astype(limited.known[variable].dtype)
    found = term(exactly, ~records.censored), term(beyond, records.censored)
    return [x for x in (*found, limited._replace(divides=True)) if x.rows.size]


def state_places(
    kernel: Kernel, known: Mapping[str, np.ndarray], seen: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Where each state is in its row's chain, or -1. Also the states of a chain that lacks one."""
    assert kernel.states is not None
    sizes = {key: x for key, x in known.items() if key in kernel.parameters}
    sizes = {key: x for key, x in sizes.items() if kernel.parameters[key].sizes}
    (firsts, kinds), places = distinct(sizes, seen.size), np.zeros(seen.size, int)
    lacking: list[str] = []
    for kind, first in enumerate(firsts):
        size = {
            key: kernel.parameters[key].describe(np.array(x[first])) for key, x in sizes.items()
        }
        names = list(map(cells.label, states.coordinates(kernel.states(size))["state"]))
        own = {name: place for place, name in enumerate(names)}
        spellings, which = np.unique(seen[kinds == kind].astype(str), return_inverse=True)
        found = np.array([own.get(parse.match(str(x), own) or "", -1) for x in spellings])
        places[kinds == kind] = found[which]
        lacking = lacking or (names if (found < 0).any() else [])
    return places, lacking


def interval(kernel: Kernel, since: np.ndarray, until: np.ndarray) -> dict[str, np.ndarray]:
    """With constant rates only the time between two looks matters, which more rows share."""
    assert kernel.transition is not None
    if SINCE in kernel.transition.parameters:
        return {SINCE: since, "t": until}
    return {"t": until - since}


def of_looks(kernel: Kernel, records: Records, point: Point) -> list[Term]:
    """Between two looks at a subject, the parameters are those in the row of the earlier one."""
    assert records.seen is not None and kernel.transition is not None
    earlier, t = earlier_rows(records), records.columns["t"]
    has_start = records.subject is None
    rows = np.flatnonzero((records.weight > 0) & (has_start | (earlier >= 0)))
    known = known_at(kernel, records, point, rows if has_start else earlier[rows])

    def places(rows: np.ndarray) -> np.ndarray:
        assert records.seen is not None
        found, names = state_places(kernel, known, records.seen[rows])
        if names:
            row = rows[found < 0].min()
            sizes = {key: x for key, x in point.items() if kernel.parameters[key].sizes}
            raise ValueError(
                f"{records.places.place(row)}: state must be one of {parse.brief(names)}"
                f"{in_words(sizes)}, got {records.seen[row]!r}"
            )
        return found

    known[BEFORE] = np.full(rows.size, FROM_THE_START) if has_start else places(earlier[rows])
    known[SEEN], known[IS_ENTRY] = places(rows), records.is_entry[rows].astype(int)
    known |= interval(kernel, np.zeros(rows.size) if has_start else t[earlier[rows]], t[rows])
    return [Term(kernel.transition, known, records.weight[rows], rows, "t")]
