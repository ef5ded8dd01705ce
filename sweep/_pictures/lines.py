"""Curves along one coordinate, and markers where its values are separate things."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from . import canvas, lettering, scales
from .asking import Source
from .view import View

# Each round of refinement adds so many values in each of so many intervals.
_ROUNDS, _INTERVALS, _EACH = 3, 64, 6

# The marks on an optimum, by its status.
_MARKS: dict[int, dict[str, Any]] = {
    1: {"label": "on a bound", "marker": "s", "markerfacecolor": "none"},
    2: {"label": "not converged", "marker": "x"},
}

_MOST_NOTES = 30


def _heights(y: np.ndarray, logarithmic: bool) -> np.ndarray:
    """As shares of each curve's range, along the last axis."""
    with np.errstate(all="ignore"):
        y = np.log(y) if logarithmic else y
        y = np.where(np.isfinite(y), y, np.nan)
        return y / (np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1))[..., None]


def refined(array: xr.DataArray, x: str, source: Source, log_values: bool) -> xr.DataArray | None:
    """The same curves with values added where they bend, so that no peak falls between two."""
    stored, name = array[x].values, str(array.name)
    if stored.size < 2 or not source.varies(name, array[x]):
        return None
    logarithmic, found = scales.is_logarithmic(stored), array.transpose(..., x)
    shares = np.arange(1, _INTERVALS * _EACH + 1) / (_INTERVALS * _EACH + 1)
    if not logarithmic:  # most happens early
        even = np.linspace(0, 1, shares.size - _INTERVALS + 2)[1:-1]
        shares = np.append(np.geomspace(1e-6, even[1], _INTERVALS, endpoint=False), even)
    new = scales.between(stored[0], stored[-1], np.sort(shares), logarithmic)
    for _ in range(_ROUNDS):
        if (more := source.ask(name, array, {x: np.unique(new)})) is None:
            return None
        both = np.append(found[x], more[x])
        first = np.unique([float(f"{value:.12g}") for value in both], return_index=True)[1]
        places = both[first]
        values = np.concatenate([found, more.transpose(*found.dims)], -1)[..., first]
        found = (
            found.isel({x: 0 * first})
            .copy(data=values)
            .assign_coords({x: (x, places, array[x].attrs)})
        )
        y = _heights(values.reshape(-1, places.size), log_values)
        widths = np.diff(np.log(places) if logarithmic else places)
        bends = np.nan_to_num(abs(np.diff(np.diff(y) / widths))).max(0)
        errors = widths * np.minimum(np.append(bends, np.inf), np.append(np.inf, bends))
        errors = np.fmax(
            errors, np.nan_to_num(abs(np.diff(y))).max(0) / 20 + np.diff(np.isnan(y)).any(0)
        )
        worst = np.argsort(-errors)[:_INTERVALS, None]
        inside = np.arange(1, _EACH + 1) / (_EACH + 1)
        new = scales.between(places[worst], places[worst + 1], inside, logarithmic).ravel()
    return found


def _broken(x: np.ndarray, y: np.ndarray, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """With a gap at each step that is far larger than those beside it."""
    steps = np.nan_to_num(abs(np.diff(_heights(y, logarithmic))))
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    jumps = np.flatnonzero((steps > 0.02) & (steps > 6 * beside) & (steps.size > 2)) + 1
    return np.insert(x * 1.0, jumps, x[jumps]), np.insert(y, jumps, np.nan)


def _one(
    ax: Axes, data: xr.Dataset, fine: xr.DataArray | None, view: View, size: float, **style: Any
) -> list[Any]:
    """Marks have a `size` for each curve, so that they show where curves coincide."""
    x, y, entries = data[view.x].values, data[view.output].values, []
    logarithmic, few = ax.get_yscale() == "log", x.size < (48 if x.dtype.kind == "i" else 16)
    optimum = {"status", "objective"} <= set(data) and view.output != "status"
    if view.separate:
        ax.plot(x, y, marker="o", markersize=5, linestyle="", **style)
    elif fine is not None:
        xs, ys = _broken(fine[view.x].values, fine.values, logarithmic)
        stored: Any = (
            {"marker": "o", "markevery": np.searchsorted(xs, x, "right") - 1} if few else {}
        )
        ax.plot(xs, ys, markersize=4, **stored, **style)
    else:
        whole = "flag_values" in data[view.output].attrs or (not few and (y % 1 == 0).all())
        xy = _broken(x, y, logarithmic) if optimum and view.output != "objective" else (x, y)
        steps = "steps-mid" if whole and not optimum else "default"
        ax.plot(*xy, marker="o" if few else "", markersize=4, drawstyle=steps, **style)
    if (error := data.get(f"{view.output}_stderr")) is not None and view.separate:
        ax.errorbar(x, y, error.values, fmt="none", color=style["color"], linewidth=1)
    elif error is not None:
        ax.fill_between(
            x, y - error.values, y + error.values, color=style["color"], alpha=0.25, lw=0
        )
    for status, mark in _MARKS.items() if optimum else ():
        if (some := data["status"].values == status).any():
            unnamed: Any = mark | {"label": None}
            ax.plot(
                x[some],
                y[some],
                linestyle="",
                color=style["color"],
                markersize=size,
                **unnamed,
            )
            entries.append(Line2D([], [], linestyle="", color="black", **mark))
    return entries


def draw(ax: Axes, panel: xr.Dataset, fine: xr.DataArray | None, view: View) -> list[Any]:
    """Returns entries for a legend, besides those of the curves."""
    x, hue, array, entries = panel[view.x].values, view.hue, panel[view.output], []
    ends = (
        None
        if "flag_values" in array.attrs
        else scales.decades(view.data[view.output].values, view.scale)
    )
    ax.set_xscale("log" if scales.is_logarithmic(x) else "linear")
    if ends and (array > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    for i, colour in enumerate(canvas.colours(panel.sizes[hue] if hue else 1)):
        at = {hue: i} if hue else {}
        name = view.name(hue, i) if hue else None
        one = None if fine is None else fine.isel(at)
        with np.errstate(invalid="ignore"):
            entries += _one(
                ax, panel.isel(at), one, view, max(8 - 2 * i, 3), color=colour, label=name
            )
    ax.margins(x=0.06 if view.separate else 0.02 if x.size < 48 or "status" in panel else 0)
    if view.notes and len(view.notes) <= _MOST_NOTES:
        tops = array.max(hue).values if hue else array.values
        for text, place, top in zip(view.notes, x, tops, strict=True):
            ax.annotate(
                text, (place, top), (0, 5), textcoords="offset points", fontsize=9, ha="center"
            )
        ax.margins(x=0.12, y=0.1)
    if "flag_values" in array.attrs:
        ax.set_yticks(
            array.attrs["flag_values"], map(lettering.typeset, array.attrs["flag_meanings"].split())
        )
    elif ends and ax.get_yscale() == "log" and (shown := array.values[array.values > 0]).size:
        # Values added for the curve, such as those just after t = 0, do not stretch the scale.
        low, high = (
            max(shown.min(), ends[0]),
            np.nanmax((array if fine is None else fine).where(np.isfinite)),
        )
        if high > low:
            ax.set_ylim(low / (high / low) ** 0.04, high * (high / low) ** 0.06)
    if f"{view.output}_stderr" in panel and not view.separate:
        entries.append(Patch(color="0.5", alpha=0.25, lw=0, label="± one standard error"))
    return entries
