"""A log-likelihood as sums over rows of a weight times the logarithm of a chance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._bounded.box import Box
from ...kernels._core.kernel import Kernel
from ...kernels._core.offers import IS_ENTRY, SEEN, SINCE
from ..curve import Prediction
from ..problem import Point
from .records import Records

# From the parameters sought to a logarithm for each row, and their Jacobian [row, parameter].
Logarithms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Term:
    """Here the chance of a row is the value of a kernel. A subclass makes it of several."""

    kernel: Kernel
    known: dict[str, np.ndarray]  # each parameter that is not sought, for each value
    weights: np.ndarray
    rows: np.ndarray  # of the data
    variable: str  # the parameter along which rows share their work
    divides: bool = False  # whether it is the chance that the row could be seen at all
    is_logarithm: bool = False  # whether the kernel gives the logarithm already

    def values(self, box: Box) -> Prediction:
        varying = {self.variable, SEEN, IS_ENTRY, SINCE}
        return Prediction(self.kernel, self.known, box, self.known[self.variable].size, varying)

    def logarithms(self, box: Box) -> Logarithms:
        predict = self.values(box)

        def of_the_values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = predict(x)
            return np.log(values), slopes / values[:, None]

        return predict if self.is_logarithm else of_the_values

    @property
    def times(self) -> list[dict[str, np.ndarray]]:
        """The known parameters, once for each time at which a row begins or ends."""
        if self.variable != "t":
            return []
        earlier = [self.known | {"t": self.known[SINCE]}] if SINCE in self.known else []
        return [self.known, *earlier]


def known_at(kernel: Kernel, records: Records, point: Point, rows: np.ndarray) -> dict[str, Any]:
    known = {key: np.broadcast_to(x, rows.size) for key, x in point.items()}
    known = {key: x[rows] for key, x in records.columns.items()} | known
    return {key: x for key, x in known.items() if key in kernel.parameters}


def part(known: dict[str, np.ndarray], chosen: np.ndarray) -> dict[str, np.ndarray]:
    return {key: x[chosen] for key, x in known.items()}
