"""Choosing part of a Dataset by words: `N=3`, `N=[2,3]` or `lam=0.1..10`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._input import parse


def select(dataset: xr.Dataset, wanted: Mapping[str, Any]) -> xr.Dataset:
    known = list(map(str, {**dataset.coords, **dataset.sizes}))
    for key, given in parse.keyed(wanted, known, "coordinate", "a selection").items():
        coordinate = dataset[key]
        values = np.atleast_1d(coordinate.values)
        index: Any
        if values.dtype.kind not in "iuf":
            index = _labelled(key, list(map(str, values)), given)
        elif isinstance(given, str) and ".." in given:
            low, high = (parse.number(end, f"each end of {key}") for end in given.split("..", 1))
            slack = 1e-12 * np.abs(np.where(np.isfinite(values), values, 0))
            index = np.flatnonzero((values >= low - slack) & (values <= high + slack))
            if not index.size:
                raise _outside(key, values, given)
        else:
            if isinstance(given, str) and given.strip().startswith("["):
                given = given.strip().strip("[]").split(",")
            paired = coordinate.dims not in ((), (key,))
            found = [_nearest(key, values, x) for x in np.atleast_1d(np.array(given, object))]
            index = np.flatnonzero(np.isin(values, values[found])) if paired else found
            index = index if paired or np.ndim(given) else found[0]
        if coordinate.dims:
            dataset = dataset.isel({coordinate.dims[0]: index})
    return dataset


def _labelled(key: str, labels: list[str], given: Any) -> list[int]:
    """The rows with one of the given labels. Text that is itself a label is not a list."""
    wanted = given if isinstance(given, list) else [str(given)]
    if wanted[0] not in labels and str(given).startswith("["):
        wanted = parse.names(wanted, key) if len(wanted) > 1 else parse.names(wanted[0], key)
    wanted = [parse.choice(str(x).strip(), dict.fromkeys(labels), key) for x in wanted]
    return [i for i, label in enumerate(labels) if label in wanted]


def _outside(key: str, values: np.ndarray, given: Any) -> ValueError:
    held = f"{values.min():g} to {values.max():g}" if values.size > 8 else values.tolist()
    return ValueError(f"{key} must select among the store's values, {held}, got {given}")


def _nearest(key: str, values: np.ndarray, given: Any) -> int:
    """A real value stands for the nearest one within the axis. A whole number must be on it."""
    x = parse.number(given, key)
    same = np.isclose(values, x, rtol=1e-9, atol=0)
    if same.any():
        return int(same.argmax())
    finite = values[np.isfinite(values)]
    if values.dtype.kind == "i" or not (finite.size and finite.min() < x < finite.max()):
        raise _outside(key, values, given)
    return int(np.nanargmin(np.abs(values - x)))
