"""A least-squares fit as a bounded problem: its outputs, and their values at each grid point."""

from typing import Any, NamedTuple

import numpy as np

from ..._bounded.problem import Search
from ..._request import POINT
from ...kernels._core.kernel import Label
from ...kernels._model import Model
from ..curve import Prediction
from ..edges import Edges
from ..problem import FitProblem, Point, in_words
from .minimum import Residuals, best_minima
from .uncertainty import assess


class Measurements(NamedTuple):
    """Each array has a value for each row of the data."""

    columns: dict[str, np.ndarray]  # the parameters that the data give
    observed: np.ndarray
    sigma: np.ndarray | None
    unit: str  # of the last two, if the data name one


class LeastSquares(FitProblem):
    def __init__(self, base: Model, output: str, data: Measurements, search: Search) -> None:
        super().__init__(base, output, data.columns, search)
        self.data = data

    def _known(self, point: Point) -> Point:
        return {k: x for k, x in self.data.columns.items() if k in self.kernel.parameters} | point

    def _curve(self, point: Point) -> Prediction:
        counts = (key for key, rule in self.kernel.parameters.items() if rule.kind == "whole")
        varying = self.kernel.times | (set(counts) & set().union(*self.kernel.sharing))
        count = self.data.observed.size
        return Prediction(self.kernel, self._known(point), self.box, count, varying)

    def fit_at(self, point: Point) -> dict[str, Any]:
        curve = self._curve(point)
        residuals = Residuals(curve, self.data.observed, self.data.sigma)
        edges = Edges.of(self.kernel.kinks, self.box, [self._known(point)])
        minima = best_minima(residuals, self.search, edges)
        if not minima:
            raise ValueError(
                f"{self.kernel.name} must be finite at every point for some start within over, got "
                f"none of {self.search.starts}{in_words(point)}; narrow the bounds, or add starts"
            )
        best = minima[0]
        fitted = curve(best.x)[0]
        on_kink = edges.is_on_one(best.x) if edges else False
        return self.estimates(best.x, *assess(minima, residuals, self.box, on_kink)) | {
            "chi_square": best.squares * residuals.size**2,
            "fitted": fitted,
            "residual": self.data.observed - fitted,
        }

    def check_at(self, point: Point) -> None:
        for known in self._curve(point).plain:
            self.check_within_bounds(self.kernel, known)

    def _along_the_data(self, long_name: str) -> Label:
        return Label(
            long_name,
            self.kernel.label.time_power,
            axes={POINT: self.data.observed.size},
            attrs={"units": self.data.unit} if self.data.unit else {},
        )

    def results(self) -> dict[str, Label]:
        weighted = "" if self.data.sigma is None else " over sigma"
        return {
            "chi_square": Label(f"sum of squared residuals{weighted}", None),
            "fitted": self._along_the_data(f"fitted {self.kernel.label.long_name}"),
            "residual": self._along_the_data("observed less fitted"),
        }

    def given(self) -> dict[str, tuple[Label, np.ndarray]]:
        found = {
            "observed": (self._along_the_data(self.kernel.label.long_name), self.data.observed)
        }
        if self.data.sigma is not None:
            label = self._along_the_data("uncertainty of the observation")
            found["uncertainty"] = label, self.data.sigma
        return found
