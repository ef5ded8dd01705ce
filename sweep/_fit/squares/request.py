"""A request for a least-squares fit."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._input import axes, units
from ..._request import POINT, Request
from ...kernels._core.kernel import Kernel
from ...kernels._model import Model
from ..data import read_data
from ..request import Fit
from .problem import LeastSquares, Measurements


class LeastSquaresFit(Fit):
    KEYS = ("observed", "sigma")

    def __init__(self, data: Any, observed: Any = None, sigma: Any = None, **common: Any) -> None:
        super().__init__(**common)
        sought = self.search.box.names
        table = read_data(data, observed, sigma, self._kernel, self._known, self._grid, sought)
        sweep = self._sweep(table.points)
        columns = {key: x.values for key, x in sweep.axes.items() if x.dims == (POINT,)}
        count, unit = sweep.sizes[POINT], table.measured.headings[0].unit
        self.measurements = measured = Measurements(columns, *table.values(count), unit)
        self.left_out = table.left_out
        if count < len(sought):
            raise ValueError(
                f"a fit of {len(sought)} parameters must have as many observations, got {count}"
            )
        _warn_of_unused_times(sweep, columns, table.points.origin)
        parameters = (x for x in table.points.headings if self._known.parameter_named(x.name))
        self._note_unit([*parameters, *table.measured.headings])

        outputs, numbers = ["chi_square", "observed", "fitted", "residual"], [measured.observed]
        if measured.sigma is not None:
            outputs.append("uncertainty")
            numbers.append(measured.sigma)
        self.request = self._request(sweep, outputs, {"data": axes.digest(np.stack(numbers))})

    def check_output(self, kernel: Kernel, model: Model) -> None:
        if kernel.states or kernel.label.flags or kernel.runs_on_host:
            hint = "; states that were seen need method=likelihood" if kernel.states else ""
            raise ValueError(
                f"output must be one real number at each point, got {kernel.name!r}{hint}"
            )

    def problem(self, base: Model) -> LeastSquares:
        return LeastSquares(base, self.output, self.measurements, self.search)


def _warn_of_unused_times(sweep: Request, columns: Mapping[str, np.ndarray], origin: str) -> None:
    """A column that was meant for a parameter, under another name, would be carried along."""
    is_steady = "t" in sweep.defaults
    times = [
        column.long_name
        for column in sweep.carried.values()
        if units.is_duration(column.units) and is_steady
    ]
    are_alike = sweep.sizes[POINT] > 1 and all((x == x[0]).all() for x in columns.values())
    if are_alike:
        problem = "no parameter varies between its rows"
    elif times:
        problem = f"the column {times[0]!r} has times, but is not named t"
    else:
        return
    consequence = ", so all are fitted at t=inf" if is_steady else ""
    warnings.warn(f"{origin}: {problem}{consequence} ({sweep.report})", stacklevel=5)
