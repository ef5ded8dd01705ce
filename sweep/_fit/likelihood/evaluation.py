"""Computing a log-likelihood and its gradient, in calls that all have one shape."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._bounded.box import Box
from ...kernels._core.autodiff import Arguments
from ...kernels._core.offers import IS_ENTRY, SEEN, SINCE
from ...kernels._core.parameters import Count, Times
from ..curve import program
from ..edges import Edges
from .terms import Term, distinct

# The rows of one call. So many hold a condensed term, and outweigh the cost of calling.
_ROWS = 256

# Rows with the same chain share its matrices, which pays if a chain has about this many.
_LEAST_SHARING = 8

# Up to this capacity, padding all of a grid to one program is quicker than compiling each.
_MOST_PADDED = 16

# A smaller chance counts as this, so that a search far from the data still sees the other rows.
_FLOOR = 1e-300

# The same for a kernel that gives logarithms. Beyond it, their rounding would swamp a fit.
_LOG_FLOOR = -1e9


class Values:
    """A term's kernel at each of its rows. `largest` has the largest capacities of the grid."""

    def __init__(self, term: Term, box: Box, largest: Mapping[str, int]) -> None:
        self.term, self._box, self._largest = term, box, largest
        firsts, self._kinds = distinct(term.known, term.rows.size)
        known = {key: x[firsts] for key, x in term.known.items()}
        rules = term.kernel.parameters
        shared = {
            key: x for key, x in known.items() if key not in (term.variable, SEEN, IS_ENTRY, SINCE)
        }
        chains, groups = distinct(shared, firsts.size)
        if chains.size > max(firsts.size / _LEAST_SHARING, _LEAST_SHARING):
            shared = {k: x for k, x in shared.items() if rules[k].kind == "shape" or np.ptp(x) == 0}
            chains, groups = distinct(shared, firsts.size)
        self._count, self.calls = firsts.size, []
        # One row for each chain is usual too: all runs end at once, or have the same limit.
        length = 1 if chains.size == firsts.size else _ROWS
        for group in range(chains.size):
            own = np.flatnonzero(groups == group)
            for rows in np.split(own, range(_ROWS, own.size, _ROWS)):
                filled = np.pad(rows, (0, length - rows.size), "edge")
                given = {k: x[rows[0]] if k in shared else x[filled] for k, x in known.items()}
                self.calls.append((rows, self._arguments(given)))

    def _arguments(self, given: Mapping[str, np.ndarray]) -> Arguments:
        """Described by what holds for the whole term, so that its calls share a program."""
        arguments: Arguments = {}
        for key, x in given.items():
            kind, whole, x = (
                self.term.kernel.parameters[key].kind,
                self.term.known[key],
                np.array(x),
            )
            if kind == "time":
                is_finite = np.isfinite(whole)
                arguments[key] = Times(x, bool(is_finite.any()), not is_finite.all())
            elif kind == "size":
                padded = min(self._largest.get(key, 0), _MOST_PADDED)
                arguments[key] = Count(x, max(int(whole.max()), padded))
            else:
                arguments[key] = Count(x, int(x)) if kind == "shape" else x
        return arguments

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [row], and the Jacobian [row, parameter]."""
        compiled = program(self.term.kernel, self._box.names)
        results = [compiled(x, arguments) for _, arguments in self.calls]  # which run meanwhile
        values, slopes = np.empty(self._count), np.empty((self._count, x.size))
        for (rows, _), found in zip(self.calls, results, strict=True):
            slopes[rows], values[rows] = (np.asarray(y)[: rows.size] for y in found)
        return values[self._kinds], slopes[self._kinds]

    def logarithms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the logarithms of the values."""
        values, slopes = self(x)
        if self.term.is_logarithm:
            return values, slopes
        return np.log(values), slopes / values[:, None]


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray  # the diagonal of Fisher's, estimated by the sum of the squared scores
    is_possible: bool  # whether every row has a chance
    least: float  # the logarithm of the smallest of those chances


class LogLikelihood:
    def __init__(self, terms: Sequence[Term], box: Box, largest: Mapping[str, int]) -> None:
        self.parts, self.box = [Values(term, box, largest) for term in terms], box
        times = [term.known for term in terms if "t" in term.known]
        times += [known | {"t": known[SINCE]} for known in times if SINCE in known]
        kinks = terms[0].kernel.kinks if terms else None
        self.edges = Edges.of(kinks, box, times)
        self._log_floor = _LOG_FLOOR if any(x.is_logarithm for x in terms) else np.log(_FLOOR)
        self._at = functools.lru_cache(maxsize=8)(self._compute)

    def _compute(self, place: bytes) -> Evaluation:
        x = np.frombuffer(place)
        total, gradient, information, is_possible = 0.0, np.zeros(x.size), np.zeros(x.size), True
        least = 0.0
        for part in self.parts:
            (logs, scores), weights = part.logarithms(x), part.term.weights
            has_chance = (logs > self._log_floor) & (logs < np.inf) & np.isfinite(scores).all(1)
            least = min(least, logs.min(where=has_chance, initial=0))
            is_possible &= bool(has_chance.all())
            if part.term.divides and not has_chance.all():  # where the floor would be a gain
                return Evaluation(self.lowest, 0 * x, 0 * x, False, self._log_floor)
            weights = -weights if part.term.divides else weights
            # A negative weight must not profit from the floor either.
            total += weights[has_chance] @ logs[has_chance]
            total += abs(weights[~has_chance]).sum() * self._log_floor
            gradient += weights[has_chance] @ scores[has_chance]
            information += abs(weights[has_chance]) @ scores[has_chance] ** 2
        return Evaluation(float(total), gradient, information, is_possible, least)

    @property
    def lowest(self) -> float:
        return float(sum(abs(part.term.weights).sum() for part in self.parts) * self._log_floor)

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self._at(np.asarray(x, float).tobytes())

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self(x)[:2]
