"""Pictures that show whether a model fits its data."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ..._recorded import request_of
from ..._results.selection import select
from ..asking import Source
from . import likelihood, squares
from .words import read_keys


def is_fit(dataset: xr.Dataset, given: Mapping[str, Any]) -> bool:
    """Whether this is the picture wanted. Any other output of a fit is drawn like a sweep's."""
    is_whole = {"observed", "fitted", "residual"} <= set(dataset) or "profile_drop" in dataset
    return "fit" in request_of(dataset) and is_whole and given.get("output") in (None, "fitted")


def draw(dataset: xr.Dataset, given: Mapping[str, Any], source: Source, trusted: bool) -> Figure:
    keys = read_keys(given, request_of(dataset))
    dataset = select(dataset, keys.at)
    if "profile_drop" in dataset:
        return likelihood.draw(dataset, keys)
    return squares.draw(dataset, keys, source, trusted)
