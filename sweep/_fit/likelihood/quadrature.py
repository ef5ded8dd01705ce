"""A sum over many times, as one over a few.

The logarithm of a density is smooth in the logarithm of the time since rates last changed, and so
nearly a polynomial on a short panel. Its sum over the times in a panel is then a weighted sum at
Chebyshev points between the first and the last of them (Trefethen 2013).
Nothing here bounds the error: a fit checks its results against the full sum.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from ...kernels._core.offers import SINCE
from ..curve import distinct
from .terms import Term

# On a panel one wide in log t, these points leave about 1e-10 of a function that has no singularity
# within a radian of the real times.
_POINTS = chebyshev.chebpts1(16)

# A panel with fewer rows is left as it is.
_LEAST_ROWS = 2 * _POINTS.size


def _last_edges(term: Term) -> np.ndarray:
    """For each row, the last time up to its own at which the kernel has a kink, or else 0."""
    kinks, t = term.kernel.kinks, term.known["t"]
    found = np.zeros(t.size)
    if kinks is None:
        return found
    durations = {name: term.known[name] for name in kinks.movers}
    firsts, kinds = distinct(durations, t.size)
    for kind, first in enumerate(firsts):
        edges = kinks.along({}, {name: x[first] for name, x in durations.items()}, np).edges
        own = t[kinds == kind]
        periods, into = np.divmod(own, edges[-1]) if kinks.repeat else (0, own)
        found[kinds == kind] = (
            periods * edges[-1] + edges[np.searchsorted(edges, into, "right") - 1]
        )
    return found


def condensed(term: Term) -> Term:
    """A term with about the same sum. Its weights may be negative."""
    kinks = term.kernel.kinks
    has_moving_edges = kinks is not None and not set(kinks.movers) <= term.known.keys()
    if type(term) is not Term or term.variable != "t" or SINCE in term.known or has_moving_edges:
        return term
    t, edges = term.known["t"], _last_edges(term)
    logs = np.log(t - edges)
    _, kinds = distinct(term.known | {"t": np.floor(logs), "the edge": edges}, logs.size)
    is_crowded = (np.bincount(kinds)[kinds] >= _LEAST_ROWS) & np.isfinite(logs)
    kept = np.flatnonzero(~is_crowded)
    sources, times, weights = [kept], [t[kept]], [term.weights[kept]]
    to_weights = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))
    for kind in np.unique(kinds[is_crowded]):
        rows = np.flatnonzero(kinds == kind)
        own_times, which = np.unique(t[rows], return_inverse=True)
        if own_times.size < _LEAST_ROWS:  # as for one limit of detection, or a histogram
            times.append(own_times)
            weights.append(np.bincount(which, term.weights[rows]))
        else:
            first, width = logs[rows].min(), np.ptp(logs[rows])
            polynomials = chebyshev.chebvander(
                2 * (logs[rows] - first) / width - 1, _POINTS.size - 1
            )
            times.append(edges[rows[0]] + np.exp(first + width * (_POINTS + 1) / 2))
            weights.append(term.weights[rows] @ polynomials @ to_weights)
        sources.append(np.full(times[-1].size, rows[0]))
    like = np.concatenate(sources)
    known = {key: x[like] for key, x in term.known.items()} | {"t": np.concatenate(times)}
    return replace(term, known=known, weights=np.concatenate(weights), rows=term.rows[like])
