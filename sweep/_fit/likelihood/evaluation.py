"""Computing a log-likelihood and its gradient."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._bounded.box import Box
from ..._bounded.landscape import Landscape, Sample
from ..edges import Edges
from .terms import Term

# A smaller chance counts as this, so that a search far from the data still sees the other rows.
_FLOOR = 1e-300

# The same for a kernel that gives logarithms. Beyond it, their rounding would swamp a fit.
_LOG_FLOOR = -1e9


# A gain in the log-likelihood that moves no parameter by 1e-4 of its standard error. The second
# figure is the rounding of a sum of logarithms, relative to itself.
_NEGLIGIBLE, _ROUNDING = 1e-9, 1e-13

# In standard errors: the step of the differences of the gradient, whose square is their error, and
# the slope that counts as level.
_DIFFERENCE, _LEVEL = 1e-4, 3e-4


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray  # the diagonal of Fisher's, estimated by the sum of the squared scores
    is_possible: bool  # whether every row has a chance
    least: float  # the logarithm of the smallest of those chances


class LogLikelihood(Landscape):
    """As a landscape, its cost is minus itself."""

    def __init__(self, terms: Sequence[Term], box: Box) -> None:
        self.terms, self.box = terms, box
        self._logarithms = [term.logarithms(box) for term in terms]
        times = [known for term in terms for known in term.times]
        kinks = terms[0].kernel.kinks if terms else None
        self.edges = Edges.of(kinks, box, times)
        self._log_floor = _LOG_FLOOR if any(x.is_logarithm for x in terms) else np.log(_FLOOR)
        self._at = functools.lru_cache(maxsize=8)(self._compute)

    def _compute(self, place: bytes) -> Evaluation:
        x = np.frombuffer(place)
        total, gradient, information, is_possible = 0.0, np.zeros(x.size), np.zeros(x.size), True
        least = 0.0
        for term, logarithms in zip(self.terms, self._logarithms, strict=True):
            (logs, scores), weights = logarithms(x), term.weights
            has_chance = (logs > self._log_floor) & (logs < np.inf) & np.isfinite(scores).all(1)
            least = min(least, logs.min(where=has_chance, initial=0))
            is_possible &= bool(has_chance.all())
            if term.divides and not has_chance.all():  # where the floor would be a gain
                return Evaluation(self.lowest, 0 * x, 0 * x, False, self._log_floor)
            weights = -weights if term.divides else weights
            # A negative weight must not profit from the floor either.
            total += weights[has_chance] @ logs[has_chance]
            total += abs(weights[~has_chance]).sum() * self._log_floor
            gradient += weights[has_chance] @ scores[has_chance]
            information += abs(weights[has_chance]) @ scores[has_chance] ** 2
        return Evaluation(float(total), gradient, information, is_possible, least)

    @property
    def lowest(self) -> float:
        return float(sum(abs(term.weights).sum() for term in self.terms) * self._log_floor)

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self._at(np.asarray(x, float).tobytes())

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self(x)[:2]

    def sample(self, x: np.ndarray, which: np.ndarray) -> Sample:
        value, gradient, information, is_possible, _ = map(
            np.array, zip(*map(self, x), strict=True)
        )
        return Sample.unconstrained(-value, -gradient, is_possible, curvatures=information)

    def negligible(self, cost: Any) -> Any:
        return _NEGLIGIBLE + _ROUNDING * abs(cost)

    def scales(self, information: np.ndarray) -> np.ndarray:
        """Roughly the standard error that each parameter would have if the others were known."""
        width = np.subtract(self.box.high, self.box.low)
        found = np.fmin(1 / np.sqrt(information), width)
        return np.where(found > 0, found, width)

    def differences(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        scales = self.scales(sample.curvatures)
        return _DIFFERENCE * np.where(x == 0, scales, np.fmin(scales, abs(x)))

    def level_slopes(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        return _LEVEL / self.scales(sample.curvatures)
