"""Linear or logarithmic, for axes and for colours."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from .._input import parse
from . import lettering
from .look import Look

# The most that a logarithmic scale of values shows.
_RANGE = 1e24


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values of an axis are spread more evenly by ratio than by difference."""
    x = np.unique(values[np.isfinite(values)])
    if x.size < 3 or x[0] <= 0:
        return False
    by_ratio, by_difference = np.diff(np.log(x)), np.diff(x)
    return bool(by_ratio.std() / by_ratio.mean() < by_difference.std() / by_difference.mean() / 2)


class AxisScales(NamedTuple):
    """Those that a user has chosen, "lin" or "log". None leaves the choice to the values."""

    x: str | None = None
    y: str | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        return cls(*(read_scale(given, key) for key in ("xscale", "yscale")))

    def apply(self, ax: Axes) -> None:
        """A logarithmic axis starts at its least value above 0."""
        for chosen, axis, set_scale, set_limits, least in (
            (self.x, ax.xaxis, ax.set_xscale, ax.set_xlim, ax.dataLim.minposx),
            (self.y, ax.yaxis, ax.set_yscale, ax.set_ylim, ax.dataLim.minposy),
        ):
            scale = {"lin": "linear", "log": "log", None: axis.get_scale()}[chosen]
            if scale == axis.get_scale():
                continue
            low, high = axis.get_view_interval()
            if scale == "log" and not least < high:
                raise ValueError(f"{axis.axis_name}scale=log needs values above 0, got none")
            set_limits(low if low > 0 or scale == "linear" else max(least, high / _RANGE), high)
            set_scale(scale)


def read_scale(given: Mapping[str, Any], key: str) -> str | None:
    if given.get(key) is None:
        return None
    return parse.choice(given[key], ("lin", "log", "linear"), key)[:3]


def between(low: Any, high: Any, share: Any, logarithmic: bool) -> Any:
    return low * (high / low) ** share if logarithmic else low + (high - low) * share


def decades(values: np.ndarray, scale: str | None) -> tuple[float, float] | None:
    """The ends of a log scale, if one is asked for, or a fifth of the values would look like 0."""
    x = values[np.isfinite(values)]
    positive = x[x > 0]
    if not positive.size or scale == "lin":
        return None
    if scale or (x.min() >= 0 and np.quantile(positive, 0.2) < positive.max() / 100):
        return max(positive.min(), positive.max() / _RANGE), positive.max()
    return None


def palette(array: xr.DataArray, scale: str | None, look: Look) -> dict[str, Any]:
    if "flag_values" in array.attrs:
        count = len(array.attrs["flag_values"])
        return {"cmap": look.for_categories(count), "norm": colors.Normalize(-0.5, count - 0.5)}
    x, plain = array.values[np.isfinite(array.values)], look.for_values()
    low, high = (x.min(), x.max()) if x.size else (0.0, 1.0)
    ends = decades(x, scale)
    if ends:
        return {"cmap": plain, "norm": colors.LogNorm(*ends, clip=True)}
    if min(-low, high) > 1e-9 * (high - low):
        return {"cmap": look.for_values("RdBu_r"), "norm": colors.TwoSlopeNorm(0, low, high)}
    return {"cmap": plain, "norm": colors.Normalize(low, high)}


def colour_bar(norm: Any, values: np.ndarray) -> dict[str, Any]:
    """Ticks for each side of a signed one, and a pointed end if some values lie beyond it."""
    if not isinstance(norm, colors.TwoSlopeNorm):
        return {"extend": "min"} if (values < norm.vmin).any() else {}
    locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    ends = (-float(norm.vmin or 0), -1), (float(norm.vmax or 0), 1)
    ticks = {sign * x for end, sign in ends for x in locator.tick_values(0, end) if 0 <= x <= end}
    return {"ticks": sorted(ticks), "format": lambda x, _: lettering.number(x + 0.0)}
