"""How results are labelled: dimensions, attributes and provenance, in memory and on disk alike."""

import functools
import importlib.metadata
import json
import platform
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._input import axes
from .._plan.domain import STATE
from .._plan.job import Plan
from .._request import POINT, Request
from .._store import FORMAT

if TYPE_CHECKING:
    import xarray as xr


COVARIANCE_DIMS = "parameter", "other_parameter"

CONSTRAINT_DIM = "constraint"

# Those of a likelihood's profiles, and of the shares of the states that it was fitted to.
PROFILE_DIM, SHARE_DIMS = "profile_point", ("share_t", "share_state")


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


def described(long_name: str, time_power: int | None) -> dict[str, Any]:
    """Time is in whatever unit the rates were given in."""
    if time_power is None:
        return {"long_name": long_name}
    units = {0: "1", 1: "time", -1: "1/time"}.get(time_power, f"time^{time_power}")
    return {"long_name": long_name, "units": units}


def flagged(flags: Sequence[str]) -> dict[str, Any]:
    """The attributes of a category, by the CF conventions."""
    return {"flag_values": [float(i) for i in range(len(flags))], "flag_meanings": " ".join(flags)}


def given_coordinates(request: Request) -> dict[str, Coordinate]:
    found = {}
    for key, (values, dims) in request.axes.items():
        parameter = request.parameters[key]
        labels = described(parameter.long_name, parameter.time_power)
        found[key] = Coordinate(dims, values, labels)
    for name, column in request.carried.items():
        labels = {"long_name": column.long_name} | ({"units": column.units} if column.units else {})
        found[name] = Coordinate(column.dims, column.values, labels)
    return found


def coordinates(plan: Plan) -> dict[str, Coordinate]:
    found = given_coordinates(plan.request)
    for name, values in _state_labels(plan).items():
        found[name] = Coordinate((STATE,), values, described(name.replace("_", " ", 1), 0))
    for dim, names in _trailing_labels(plan.request).items():
        found[dim] = Coordinate((dim,), names, {})
    return found


def _trailing_labels(request: Request) -> dict[str, np.ndarray]:
    """Those of the dimensions that a fit or an optimum adds."""
    if not request.fit:
        ticks = (x for kernel in request.kernels.values() for x in kernel.label.ticks.items())
        return {dim: np.array(names, object) for dim, names in ticks}
    found = dict.fromkeys(COVARIANCE_DIMS, np.array(list(request.fit["over"]), object))
    for (dim, values), kind in zip(
        request.fit.get("shares", {}).items(), (float, object), strict=False
    ):
        found[dim] = np.array(values, kind)
    return found


def _state_labels(plan: Plan) -> dict[str, np.ndarray]:
    job, request = max(plan.jobs, key=lambda job: job.states), plan.request
    taken = {*request.parameters, *request.model.outputs, *request.carried}
    return {k: x for k, x in job.state_labels.items() if k not in taken} if job.states else {}


def output_dims(plan: Plan, name: str) -> tuple[str, ...]:
    job = plan.job(name)
    return (*job.dims, *job.trailing(name))


def output_attrs(plan: Plan, name: str) -> dict[str, Any]:
    label = plan.request.kernels[name].label
    attrs = described(label.long_name, label.time_power)
    return attrs | (flagged(label.flags) if label.flags else {}) | dict(label.attrs)


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("clogsweep", "jax", "jaxlib", "numpy", "xarray", "zarr")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return versions | {"python": platform.python_version()}


def environment(hardware: str) -> dict[str, Any]:
    return {"versions": _versions(), "device": hardware}


def resolved(request: Request) -> dict[str, Any]:
    """The request as JSON, with nothing left to a default."""
    given = request.axes.items()
    return {
        "model": request.model.name,
        "method": request.method,
        "outputs": list(request.outputs),
        "grid": {key: axes.describe(x) for key, (x, dims) in given if dims != (POINT,)},
        "points": {key: axes.describe(x) for key, (x, dims) in given if dims == (POINT,)},
        "defaults": {key: axes.describe(x) for key, x in request.defaults.items()},
        "definition": {key: digest.exact for key, digest in request.identity.items()},
    }


def fingerprint(request: Request) -> dict[str, str]:
    """The definition again, in a form that is the same on every processor."""
    return {key: digest.rounded for key, digest in request.identity.items()}


def contents(request: Request) -> dict[str, str]:
    """The digests of the operations in a user's functions."""
    return {key: digest.content for key, digest in request.identity.items() if digest.content}


def recorded(plan: Plan) -> dict[str, Any]:
    """The request as a store keeps it, with digests of the coordinates that are no parameters."""
    request, asked = plan.request, resolved(plan.request)
    if request.carried or request.fit:
        asked["carried"] = {name: axes.digest(x.values) for name, x in request.carried.items()}
    labels = _state_labels(plan) | _trailing_labels(request)
    is_numbering = list(labels) == [STATE] and np.array_equal(
        labels[STATE], range(labels[STATE].size)
    )
    if labels and not is_numbering:
        asked["labels"] = {name: axes.digest(values) for name, values in labels.items()}
    if request.fit:
        asked["fit"] = request.fit
    return asked


def root_attrs(plan: Plan, environments: list[dict[str, Any]]) -> dict[str, Any]:
    """Provenance is one string, since netCDF takes no nested attributes."""
    request = plan.request
    record = {"format": FORMAT, "request": recorded(plan), "environments": environments}
    if request.identity:
        record["fingerprint"] = fingerprint(request)
    if contents(request):
        record["contents"] = contents(request)
    return {
        "title": f"clogsweep: {request.model.summary}",
        "clogsweep_format": FORMAT,
        "provenance": json.dumps(record, allow_nan=False),
    }


def assemble(plan: Plan, arrays: Mapping[str, np.ndarray], hardware: str) -> "xr.Dataset":
    import xarray as xr  # not before, since it loads while the kernels compile

    def variable(dims: tuple[str, ...], values: np.ndarray, attrs: Any) -> xr.Variable:
        """Plain arrays need none of xarray's checks, for which it would import Dask."""
        return xr.Variable(dims, np.asarray(values), attrs, fastpath=True)

    outputs = {
        name: variable(output_dims(plan, name), arrays[name], output_attrs(plan, name))
        for name in plan.request.outputs
        if name in arrays
    }
    coords = {name: variable(*coordinate) for name, coordinate in coordinates(plan).items()}
    return xr.Dataset(outputs, coords, root_attrs(plan, [environment(hardware)]))
