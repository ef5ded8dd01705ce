"""Measurements that are held in Python objects, as the columns of a table."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from .._input import parse
from .._input.headings import Vocabulary
from .._input.table import first_index, in_order_of


def as_columns(given: Any, name: str, known: Vocabulary, elsewhere: Collection[str]) -> Any:
    """Something that `points` takes. A lone array of observations is given this `name`.

    `elsewhere` has the parameters that are in the grid or are sought.
    """
    if isinstance(given, xr.DataArray):
        given = given.drop_vars(name, errors="ignore").to_dataset(name=name)
    if isinstance(given, xr.Dataset):
        return _flattened(given, known, elsewhere)
    if hasattr(given, "to_frame"):  # a Series
        return given.to_frame(name)
    if isinstance(given, dict):  # a masked value is an empty one
        return {
            key: np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x
            for key, x in given.items()
        }
    return given


def _flattened(
    dataset: xr.Dataset, known: Vocabulary, elsewhere: Collection[str]
) -> dict[str, Any]:
    """A row for each combination of the dimensions. A scalar coordinate counts as a parameter."""
    columns = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        array, parameter = dataset[name], parse.match(name, known.parameters)
        is_label = name in dataset.coords
        if is_label and not array.ndim and (parameter is None or parameter in elsewhere):
            continue
        if is_label and len(dataset.sizes) == 1 and parameter in elsewhere:
            continue
        values = array.variable.set_dims(dict(dataset.sizes)).values.ravel()
        columns[heading(array, name)] = values
    return columns


def heading(array: Any, name: Any) -> str:
    """The name, with any unit in the array's attributes other than a result's own."""
    unit = str(getattr(array, "attrs", {}).get("units", ""))
    is_plain = unit in ("", "1") or "time" in unit or str(name).endswith((")", "]"))
    return str(name) if is_plain else f"{name} ({unit})"


def sigma_column(sigma: Any, data: Any) -> np.ndarray:
    """An array of standard deviations, in the order of the rows that `as_columns` makes."""
    if isinstance(data, xr.DataArray | xr.Dataset):
        if isinstance(sigma, xr.DataArray):
            if not set(sigma.dims) <= set(data.dims):
                raise ValueError(f"sigma must have dimensions of the data, got {sigma.dims}")
            sigma = sigma.reindex_like(data).variable.set_dims(dict(data.sizes)).values
        if np.shape(sigma) == tuple(data.sizes.values()):
            return np.ravel(sigma)
        return np.asarray(sigma)
    index: Any = first_index(data) if isinstance(data, dict) else getattr(data, "index", None)
    if not hasattr(index, "is_unique"):  # a list has a method of that name
        return np.asarray(sigma)
    if hasattr(sigma, "dims") and sigma.ndim > 1:
        sigma = sigma.to_series()
        if set(sigma.index.names) == set(index.names):
            sigma = sigma.reorder_levels(index.names)
    elif hasattr(sigma, "dims") and sigma.dims[0] in getattr(data, "columns", ()):
        return sigma.to_series().reindex(data[sigma.dims[0]]).to_numpy()  # along a column's values
    return np.asarray(in_order_of(index, sigma, "sigma"))
