"""What the local solver sees of a batch of problems: costs to lower, and margins to keep.

Every array has a row for each place that is being tried, and `which` gives the problem of each row.
"""

import abc
from typing import Any, NamedTuple, Self

import numpy as np

from .box import Box

# The relative rounding of a cost: some tens of units in the last place.
ROUNDING = 1e-14

# The step of the differences of gradients, in the unit box. Its square is their error, and they
# keep nine digits.
DIFFERENCE = 1e-7


class Sample(NamedTuple):
    """A constraint holds if its margin is at least 0, or for an equality, is 0."""

    cost: np.ndarray  # which may be finite where there is no value, so as to lead back from there
    gradient: np.ndarray  # [row, parameter]
    has_value: np.ndarray
    margins: np.ndarray  # [row, constraint]
    normals: np.ndarray  # [row, constraint, parameter]: their gradients
    errors: np.ndarray  # [row, constraint]: by how much rounding can leave a margin short
    curvatures: Any = None  # [row, parameter]: a guess at the diagonal of the Hessian
    # If the cost is half a sum of squares: its terms [row, term], and their Jacobian.
    residuals: Any = None
    jacobian: Any = None

    @classmethod
    def unconstrained(
        cls, cost: np.ndarray, gradient: np.ndarray, has_value: Any, **more: Any
    ) -> Self:
        none = np.empty((len(cost), 0))
        return cls(
            cost, gradient, has_value, none, none[..., None] * gradient[:, None], none, **more
        )

    def take(self, rows: Any) -> "Sample":
        return Sample(*(x if x is None else x[rows] for x in self))  # type: ignore[arg-type]

    def put(self, rows: Any, new: "Sample") -> None:
        for whole, part in zip(self, new, strict=True):
            if whole is not None:
                whole[rows] = part

    def gradient_with(self, multipliers: np.ndarray) -> np.ndarray:
        """That of the Lagrangian, which is the cost less the multipliers times the margins."""
        if not multipliers.size:
            return self.gradient
        return self.gradient - np.einsum("rc,rcp->rp", multipliers, self.normals)


class Landscape(abc.ABC):
    box: Box
    is_equality: np.ndarray = np.empty(0, bool)  # for each constraint

    @abc.abstractmethod
    def sample(self, x: np.ndarray, which: np.ndarray) -> Sample:
        """At the places [row, parameter]. A cost that has no value is inf, and its gradient 0."""

    def negligible(self, cost: np.ndarray) -> np.ndarray:
        """A gain that is not worth having. With 0, only the length of a step decides."""
        return np.zeros_like(cost)

    def differences(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """The steps over which gradients are differenced. Ten of them count as no distance."""
        return DIFFERENCE * self.box.slopes(self.box.place(x))

    def level_slopes(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """The slopes that count as 0 where nothing curves: rounding, across all of the bounds."""
        width, scale = np.subtract(self.box.high, self.box.low), self.box.slopes(self.box.place(x))
        return ROUNDING * abs(sample.cost)[:, None] * (10 / width + 0.1 / scale)

    def has_effect(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """False for a parameter whose slopes are known to be mere rounding."""
        return np.ones(x.shape, bool)

    # For a sum of squares, the weight that each term has been given.
    weights: Any = 1.0

    def violations(self, margins: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, abs(margins), np.maximum(-margins, 0))

    def is_feasible(self, sample: Sample, leeway: float = 1.0) -> np.ndarray:
        """`leeway` is the violation allowed, as a multiple of the rounding."""
        return sample.has_value & (self.violations(sample.margins) <= leeway * sample.errors).all(1)
