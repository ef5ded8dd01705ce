"""An objective and its constraints, as the landscape that the local solver sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._bounded.box import Box, spread
from .._bounded.landscape import ROUNDING, Landscape, Sample
from ..kernels._expression.formula import Formula
from .duals import Dual
from .evaluation import Evaluator

# The places at which a constraint's sides are looked at, to find their scale.
_LOOKS = 9

# Sides that were positive at all of them are compared on a log scale, down to this share of the
# smaller. A chance of 1e-9 is then as easy a limit as one of 0.1.
_LOG_FLOOR = 1e-6

# The relative error of a side: a tenth of what is promised for an output.
_SIDE_ERROR = 1e-11

# A slope beyond this counts as this, so that its square is a float.
_STEEPEST = 1e150


class Limit(NamedTuple):
    """A constraint, as formulas."""

    smaller: Formula
    larger: Formula
    is_equality: bool


class Design(Landscape):
    """The cost is `sign` times the objective. A margin is asinh(larger/σ) - asinh(smaller/σ)."""

    def __init__(
        self,
        box: Box,
        evaluator: Evaluator,
        objective: Formula,
        sign: float,
        limits: Sequence[Limit],
    ) -> None:
        self.box, self.evaluator, self.objective = box, evaluator, objective
        self.sign, self.limits = sign, limits
        self.is_equality = np.array([limit.is_equality for limit in limits], bool)
        self.scales = self._scales() if limits else np.empty((evaluator.count, 0))

    def sides(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """[side, row, constraint], the smaller first."""
        at = self.evaluator.at(x, which)
        return np.array(
            [[at(side).value for side in limit[:2]] for limit in self.limits]
        ).transpose(1, 2, 0)

    def _scales(self) -> np.ndarray:
        """σ [problem, constraint]: the typical size of the smaller side, if that is not 0."""
        count, places = self.evaluator.count, self.box.values(spread(_LOOKS, len(self.box.names)))
        sides = self.sides(np.tile(places, (count, 1)), np.repeat(np.arange(count), _LOOKS))
        sides = sides.reshape(2, count, _LOOKS, -1)
        sizes = np.median(np.nan_to_num(abs(sides), posinf=0), 2)
        scales = np.where(sizes > 0, sizes, np.inf).min(0)
        is_positive = ~(sides < 0).any((0, 2)) & (sides > 0).any(2).all(0)
        return np.where(scales < np.inf, scales, 1.0) * np.where(is_positive, _LOG_FLOOR, 1.0)

    def _margin(
        self, smaller: Dual, larger: Dual, scale: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """With its gradient, and its error."""
        below, above = (1 / np.hypot(side.value, scale) for side in (smaller, larger))
        margin = np.arcsinh(larger.value / scale) - np.arcsinh(smaller.value / scale)
        normal = above[:, None] * larger.gradient - below[:, None] * smaller.gradient
        # Terms that cancel in a side leave the rounding of their own size, which its slopes show.
        terms = np.nan_to_num(abs(normal * x), posinf=0).sum(1)
        error = _SIDE_ERROR * np.nan_to_num(abs(larger.value) * above) + 10 * ROUNDING * terms
        return margin, normal, error

    def sample(self, x: np.ndarray, which: np.ndarray) -> Sample:
        at = self.evaluator.at(x, which)
        value, gradient = at(self.objective)
        margins, errors = np.empty((2, len(x), len(self.limits)))
        normals = np.empty((*margins.shape, x.shape[1]))
        for i, (smaller, larger, _) in enumerate(self.limits):
            found = self._margin(at(smaller), at(larger), self.scales[which, i], x)
            margins[:, i], normals[:, i], errors[:, i] = found
        has_value = ~(np.isnan(value) | np.isnan(margins).any(1))
        return Sample(
            cost=np.where(has_value, self.sign * value, np.inf),
            gradient=_bounded(self.sign * gradient),
            has_value=has_value,
            margins=_bounded(margins),
            normals=_bounded(normals),
            errors=errors,
        )

    def prices(
        self, x: np.ndarray, which: np.ndarray, multipliers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slacks, and the multipliers for a unit of slack in place of a unit of margin."""
        smaller, larger = self.sides(x, which)
        return larger - smaller, multipliers / np.hypot(larger, self.scales[which]) + 0.0


def _bounded(x: np.ndarray) -> np.ndarray:
    """NaN becomes 0."""
    return (
        x if abs(x).max(initial=0) < _STEEPEST else np.clip(np.nan_to_num(x), -_STEEPEST, _STEEPEST)
    )


class Feasibility(Landscape):
    """The same constraints with no cost, for finding any place that keeps them."""

    def __init__(self, design: Design) -> None:
        self._design, self.box, self.is_equality = design, design.box, design.is_equality

    def sample(self, x: np.ndarray, which: np.ndarray) -> Sample:
        found = self._design.sample(x, which)
        return found._replace(cost=np.where(found.has_value, 0.0, np.inf), gradient=0 * x)
