"""The terms for runs that each end in one event (Klein and Moeschberger 2003)."""

from dataclasses import replace

import numpy as np

from ..._bounded.box import Box
from ...kernels._core.kernel import Kernel
from ..curve import distinct
from ..problem import Point
from .intervals import Interval
from .records import NO_LIMIT, Records
from .terms import Term, known_at


def _kernels(kernel: Kernel, in_logs: bool) -> tuple[Kernel, Kernel]:
    """Those for the density or the probability of a value, and for the chance of exceeding it."""
    assert kernel.events is not None
    _, exactly, beyond, logarithms, _ = kernel.events
    return logarithms if in_logs and logarithms else (exactly or kernel, beyond or kernel)


def of_events(kernel: Kernel, records: Records, point: Point, in_logs: bool = False) -> list[Term]:
    """An event counts by its density, and any other run by the chance of a range of values."""
    assert kernel.events is not None
    variable, (exactly, beyond) = kernel.events.variable, _kernels(kernel, in_logs)
    x, in_logs = records.columns[variable], in_logs and kernel.events.logarithms is not None

    def at(own: Kernel, chosen: np.ndarray, places: np.ndarray) -> Term:
        rows = np.flatnonzero(chosen & (records.weight > 0))
        known = known_at(kernel, records, point, rows) | {variable: places[rows].astype(x.dtype)}
        return Term(own, known, records.weight[rows], rows, variable, is_logarithm=in_logs)

    def within(chosen: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[Term]:
        tail = at(beyond, chosen & (upper == np.inf) & (lower > NO_LIMIT), lower)
        bounded = at(beyond, chosen & (upper < np.inf), upper)
        return [tail, Interval(**vars(bounded), lower=lower[bounded.rows], density=exactly)]

    is_exact = ~records.censored & np.isnan(records.after)
    lower = np.where(records.censored, x, np.maximum(records.after, records.limit))
    upper = np.where(records.censored, records.ceiling, np.minimum(x, records.ceiling))
    seen = within(np.ones(x.size, bool), records.limit, records.ceiling)
    found = [at(exactly, is_exact, x), *within(~is_exact, lower, upper)]
    found += [replace(term, divides=True) for term in seen]
    return [term for term in found if term.rows.size]


def fitted(
    kernel: Kernel, records: Records, point: Point, in_logs: bool, box: Box, best: np.ndarray
) -> np.ndarray:
    """At each row: the chance of a later time, or of that size, among all that could be seen."""
    assert kernel.events is not None
    variable, count = kernel.events.variable, records.weight.size
    known = known_at(kernel, records, point, np.arange(count))
    firsts, kinds = distinct({key: x for key, x in known.items() if key != variable}, count)
    # The curve of a condition spans the widest limits that any of its rows has.
    limit, ceiling = np.full(firsts.size, np.inf), np.zeros(firsts.size)
    np.minimum.at(limit, kinds, records.limit)
    np.maximum.at(ceiling, kinds, records.ceiling)
    curve = records._replace(
        weight=np.ones(count),
        censored=np.full(count, variable == "t"),
        after=np.full(count, np.nan),
        limit=limit[kinds],
        ceiling=ceiling[kinds],
    )
    logs = np.zeros(count)
    for term in of_events(kernel, curve, point, in_logs):
        logs[term.rows] += (-1 if term.divides else 1) * term.logarithms(box)(best)[0]
    return np.nan_to_num(np.exp(logs))
