"""The chance that an event lies in an interval (a, b], to all its digits.

That is S(a) - S(b), for the chance S of a greater value. Where those two are nearly equal, it is
the integral of the density instead, or for sizes the sum of their probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..._bounded.box import Box
from ...kernels._core.kernel import Kernel
from ..curve import distinct
from .records import NO_LIMIT
from .terms import Logarithms, Term, part

# An interval that holds a smaller share of S(a) would lose more than four digits by subtracting.
_NARROW = 1e-4

# The promised error of S. A sum that is further from the difference has missed a spike or a jump.
_PROMISED = 1e-10

# A panel is cut into so many until its two rules agree to this share of the whole integral. The
# last round has panels of 1e-12 of the interval.
_PARTS, _TOLERANCE, _ROUNDS = 4, 1e-11, 20

# The logarithms of the density and their Jacobian, at some places in some of the intervals.
_Density = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _rule(nodes: np.ndarray) -> np.ndarray:
    """The weights that integrate the polynomial through some nodes over (0, 1)."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, nodes.size - 1))[0]


# Fejér's second rule, and the one on every other node of it (Trefethen 2013).
_NODES = np.sin(np.pi * np.arange(1, 16) / 32) ** 2
_FINE, _COARSE = _rule(_NODES), _rule(_NODES[1::2])


class _Sums:
    """For each interval, a sum of densities and of their slopes, over a scale of its own."""

    def __init__(self, density: _Density, count: int, parameters: int) -> None:
        self._density, self._scale = density, np.full(count, -np.inf)
        self.total = np.zeros((count, 1 + parameters))

    def terms(self, which: np.ndarray, places: np.ndarray) -> np.ndarray:
        """[place, the value and then each slope]. An interval's first terms set its scale."""
        logs, scores = self._density(which, places)
        is_new = self._scale[which] == -np.inf
        np.maximum.at(self._scale, which[is_new], logs[is_new])
        values = np.exp(logs - self._scale[which])[:, None]
        return np.where(logs[:, None] == -np.inf, 0.0, np.hstack([values, values * scores]))

    def logarithms(self) -> tuple[np.ndarray, np.ndarray]:
        return self._scale + np.log(self.total[:, 0]), self.total[:, 1:] / self.total[:, :1]


def _add_sizes(sums: _Sums, lower: np.ndarray, upper: np.ndarray) -> None:
    counts = (upper - lower).astype(int)
    which = np.repeat(np.arange(counts.size), counts)
    sizes = upper[which] - (np.cumsum(counts)[which] - 1 - np.arange(which.size))
    np.add.at(sums.total, which, sums.terms(which, sizes))


def _integrate(sums: _Sums, lower: np.ndarray, upper: np.ndarray) -> None:
    which, start, width = np.arange(lower.size), lower, upper - lower
    for turn in range(_ROUNDS + 1):
        places = start[:, None] + width[:, None] * _NODES
        terms = sums.terms(np.repeat(which, _NODES.size), places.ravel())
        terms = terms.reshape(*places.shape, -1) * width[:, None, None]
        fine, coarse = _FINE @ terms, terms[:, 1::2, 0] @ _COARSE
        whole = sums.total[:, 0] + np.bincount(which, fine[:, 0], lower.size)
        is_rough = (abs(fine[:, 0] - coarse) > _TOLERANCE * whole[which]) & (turn < _ROUNDS)
        np.add.at(sums.total, which[~is_rough], fine[~is_rough])
        if not is_rough.any():
            return
        which, start, width = (
            np.repeat(x[is_rough], _PARTS) for x in (which, start, width / _PARTS)
        )
        start += width * (np.arange(which.size) % _PARTS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Interval(Term):
    """Its kernel is S, and its variable is known at the upper end b."""

    lower: np.ndarray  # a, or NO_LIMIT
    density: Kernel

    def _at(self, kernel: Kernel, which: np.ndarray, places: np.ndarray) -> Term:
        known = part(self.known, which)
        known[self.variable] = places.astype(known[self.variable].dtype)
        return Term(kernel, known, places, which, self.variable, is_logarithm=self.is_logarithm)

    @property
    def times(self) -> list[dict[str, np.ndarray]]:
        return [x for known in super().times for x in (known, known | {"t": self.lower.clip(0)})]

    def _summed(self, rows: np.ndarray, box: Box, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def density(which: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._at(self.density, rows[which], places).logarithms(box)(x)

        sums, upper = _Sums(density, rows.size, x.size), self.known[self.variable][rows]
        if self.variable == "t":
            _integrate(sums, self.lower[rows].clip(0), upper)
        else:
            _add_sizes(sums, np.floor(self.lower[rows]), upper)
        return sums.logarithms()

    def logarithms(self, box: Box) -> Logarithms:
        rows, kinds = distinct(self.known | {"the lower end": self.lower}, self.rows.size)
        lower, upper = self.lower[rows], self.known[self.variable][rows]
        ends = self._at(self.kernel, np.tile(rows, 2), np.append(lower.clip(0), upper))
        tails, is_open = ends.logarithms(box), lower == NO_LIMIT

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (log_a, log_b), (score_a, score_b) = (np.split(y, 2) for y in tails(x))
            log_a[is_open], score_a[is_open], score_b[log_b == -np.inf] = 0, 0, 0
            share = -np.expm1(log_b - log_a)  # of S(a)
            slopes = score_a - (1 - share[:, None]) * score_b
            logs, scores = log_a + np.log(share), slopes / share[:, None]

            narrow = np.flatnonzero((share < _NARROW) & (lower < upper))
            if narrow.size:
                own_logs, own_scores = self._summed(rows[narrow], box, x)
                own_share = np.exp(own_logs - log_a[narrow])
                agrees = abs(own_share - share[narrow]) <= _PROMISED
                logs[narrow] = np.where(agrees, own_logs, logs[narrow])
                error = _PROMISED * (abs(score_a) + abs(score_b) + 1 / abs(x))[narrow]
                agrees = abs(own_share[:, None] * own_scores - slopes[narrow]) <= error
                scores[narrow] = np.where(agrees, own_scores, scores[narrow])
            return logs[kinds], scores[kinds]

        return at
