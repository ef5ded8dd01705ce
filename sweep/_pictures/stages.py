"""Where the stages of a schedule begin, along a picture's axis of time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._recorded import request_of
from .._schedule import recorded_schedule

# More lines than these would hide the picture.
_MOST_EDGES = 100

_STYLE: dict[str, Any] = {"color": "0.75", "linewidth": 0.6}


def is_scheduled(data: xr.Dataset) -> bool:
    return "schedule" in request_of(data).get("definition", {})


def edges(data: xr.Dataset) -> np.ndarray:
    """Those within the data's times. There are none if they differ from curve to curve."""
    schedule, none = recorded_schedule(request_of(data)), np.zeros(0)
    if schedule is None or "t" not in data.coords or not data.t.ndim:
        return none
    given = schedule["stages"]["duration"]
    durations = [np.unique(data.get(x, np.nan) if isinstance(x, str) else x) for x in given]
    ends = np.cumsum([x.item() if x.size == 1 else np.nan for x in durations])
    first, last = data.t.min().item(), data.t.max().item()
    if schedule["repeat"]:
        if not (last - first) / ends[-1] * ends.size <= _MOST_EDGES:
            return none
        periods = np.arange(first // ends[-1], last // ends[-1] + 1)
        ends = (ends + ends[-1] * periods[:, None]).ravel()
    inside = np.unique(ends[(ends > first) & (ends < last)])
    return inside if inside.size <= _MOST_EDGES else none


def mark(ax: Axes, data: xr.Dataset, x: str, y: str | None) -> list[Any]:
    """Returns the entry for a legend."""
    found = edges(data) if "t" in (x, y) else np.zeros(0)
    for edge in found:
        (ax.axvline if x == "t" else ax.axhline)(edge, zorder=1.5, **_STYLE)
    return [Line2D([], [], label="start of a stage", **_STYLE)] if found.size else []
