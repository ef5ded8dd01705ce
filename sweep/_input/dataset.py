"""A Dataset as points, so that one result can feed the next question and keep its dimensions."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from . import parse
from .headings import Heading, Vocabulary
from .points import Column, free_name


class Labelled(NamedTuple):
    parameters: dict[str, tuple[np.ndarray, tuple[str, ...]]]  # the values and their dimensions
    carried: dict[str, Column]


def as_dataset(points: Any) -> Any:
    """None for anything but a Dataset or a DataArray."""
    if not hasattr(points, "coords"):
        return None
    return (
        points if hasattr(points, "data_vars") else points.to_dataset(name=points.name or "value")
    )


def scalar_parameters(dataset: Any, known: Vocabulary, in_grid: Collection[str]) -> dict[str, Any]:
    """Its scalar coordinates, unless the grid gives those parameters anew."""
    scalars = (
        (known.parameter_named(str(name)), x) for name, x in dataset.coords.items() if not x.ndim
    )
    return {key: x.item() for key, x in scalars if key and key not in in_grid}


def _numbers(array: Any, key: str, known: Vocabulary) -> np.ndarray:
    parse.refuse_times(array, f"points.{key}")
    if array.dtype.kind not in "iuf":
        raise ValueError(f"points.{key} must be numbers, got {array.dtype}")
    values = array.values.astype(float)
    fault = known.parameters[key].fault(key, values)
    if fault:
        place = zip(array.dims, np.unravel_index(fault[0], values.shape), strict=True)
        at = ", ".join(f"{dim}={array[dim].values[i]}" for dim, i in place)
        raise ValueError(f"points{at and ' at '}{at}: {fault[1]}")
    return values


def _carried(array: Any, name: str) -> Column:
    values = array.values
    if values.dtype.kind in "biuf":
        values = values.astype(float if values.dtype.kind == "f" else np.int64)
    else:
        values = values.astype(str).astype(object)
    attrs = array.attrs
    return Column(values, attrs.get("long_name", name), attrs.get("units", ""), array.dims)


def read_dataset(dataset: Any, known: Vocabulary, in_grid: Collection[str]) -> Labelled:
    """Any other variable is carried along, if the parameters have all its dimensions."""
    keys = {name: known.parameter_named(str(name)) for name in dataset.variables}
    if len(set(filter(None, keys.values()))) < len(list(filter(None, keys.values()))):
        raise ValueError(f"points must name each parameter once, got {list(keys)}")
    dataset = dataset.rename({name: key for name, key in keys.items() if key and key != name})
    names = [name for name in (*dataset.dims, *dataset.variables) if name in dataset.variables]
    is_scalar = {name: name in dataset.coords and not dataset[name].ndim for name in names}
    used = [name for name in is_scalar if name in known.parameters and not is_scalar[name]]
    if not any(keys.values()):
        raise ValueError(f"points must name one of {', '.join(known.parameters)}, got {list(keys)}")
    dims = {dim for name in used for dim in dataset[name].dims}
    for name in (dims | set(used)) & set(in_grid):
        raise ValueError(f"{name} must be given once, got it in both the grid and the points")
    for dim in dims - set(used):
        if dim == "state" or dim in known.parameters or known.is_output(str(dim)):
            raise ValueError(f"points must not have a dimension named {dim} unless it gives that")
    carried: dict[str, Column] = {}
    for name in [str(name) for name in is_scalar if name not in known.parameters]:
        meant = None if known.is_output(name) else known.resembles(name)
        if meant and meant not in dataset.variables and meant not in in_grid:
            raise ValueError(f"unknown variable {name!r} in points; did you mean {meant!r}?")
        if dims.issuperset(dataset[name].dims):
            own = name if name in dims else free_name(Heading.read(name), carried, known, "points")
            carried[own] = _carried(dataset[name], name)
        else:
            warnings.warn(
                f"points.{name} is left out, since no parameter varies along all its dimensions",
                stacklevel=2,
            )
    parameters = {key: (_numbers(dataset[key], key, known), dataset[key].dims) for key in used}
    return Labelled(parameters, carried)
