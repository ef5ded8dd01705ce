"""Asking the model behind a Dataset for what a picture needs and the Dataset lacks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._execute.executor import Executor
from .._plan.job import Plan
from .._recorded import recorded_model, request_of
from .._request import POINT, Request, find_model, make_request
from .._run import carry_out
from ..kernels._core.kernel import Kernel


def _nanoseconds(request: Request) -> float:
    return sum(job.nanoseconds for job in Plan(request).jobs)


@dataclass(frozen=True)
class Source:
    """Every answer is None if there is no model, or if it cannot answer soon."""

    model: Any = None
    patience: float = 6e10  # nanoseconds that one question may take, by the rough costs

    @classmethod
    def of(cls, dataset: xr.Dataset, model: Any = None) -> "Source":
        """No source where the model would not give the Dataset's own values."""
        request = request_of(dataset)
        axes = [dataset[key] for key in request.get("grid", ()) if key in dataset.coords]
        are_paired = any(x.dims not in ((), (x.name,)) for x in axes)  # by a Dataset of points
        if request.get("method") == "simulate" or are_paired:
            return cls()
        return cls(recorded_model(request, model))

    def kernel(self, output: str) -> Kernel | None:
        try:
            return None if self.model is None else find_model(self.model, {}).kernel(output)
        except ValueError:
            return None

    def varies(self, output: str, coordinate: xr.DataArray) -> bool:
        """Whether it can be asked for any value of this coordinate."""
        kernel = self.kernel(output)
        rule = kernel.parameters.get(str(coordinate.name)) if kernel else None
        in_rows = POINT in coordinate.coords and coordinate[POINT].ndim
        return bool(rule and not rule.whole and not in_rows)

    def ask(
        self,
        output: str,
        data: xr.Dataset | xr.DataArray,
        along: Mapping[str, np.ndarray] | None = None,
        points: Mapping[str, np.ndarray] | None = None,
    ) -> xr.DataArray | None:
        """Compute at the data's coordinates, but for those given `along` an axis or as `points`."""
        kernel = self.kernel(output)
        if kernel is None:
            return None
        known = {key: data[key] for key in kernel.parameters if key in data.coords}
        rows = {key: x.values for key, x in known.items() if x.dims == (POINT,)} | dict(
            points or {}
        )
        grid = {key: x.values for key, x in known.items() if key not in rows} | dict(along or {})
        try:
            request = make_request(self.model, grid, output, rows or None, "exact")
            if _nanoseconds(request) > self.patience:
                return None
            found = carry_out(
                request, None, False, False, False, Executor("local", None, None, "cpu")
            )
            states = {"state": data["state"].values} if "state" in found.dims else {}
            return found[output].sel(states)
        except (ValueError, KeyError):
            return None

    def confirmed(self, array: xr.DataArray) -> "Source":
        """No source, unless a sample of the array is still what the model gives."""
        some = array.isel({dim: np.unique([0, n // 2, n - 1]) for dim, n in array.sizes.items()})
        found = self.ask(str(array.name), some)
        if found is None or set(found.dims) != set(some.dims):
            return Source()
        same = np.allclose(found.transpose(*some.dims), some, 1e-6, 1e-100, equal_nan=True)
        return self if same else Source()
