"""Curves along one coordinate, and markers where its values are separate things."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._results.labels import CONSTRAINT_DIM
from . import lettering, scales, stages
from .asking import Source
from .view import View

# Each round of refinement adds so many values in each of so many intervals.
_ROUNDS, _INTERVALS, _EACH = 3, 64, 6

# The marks on an optimum, by its status.
_MARKS = {1: ("on a bound", "s"), 2: ("not converged", "x")}

# Fewer values than these get a marker each.
_FEW, _FEW_WHOLE = 16, 48

_MOST_NOTES = 30

# The share of an edge's time at which the earlier stage is sampled for the last time.
_JUST_BEFORE = 1 - 1e-9


def _heights(y: np.ndarray, logarithmic: bool) -> np.ndarray:
    """The values as shares of each curve's range, along the last axis."""
    with np.errstate(all="ignore"):
        y = np.log(y) if logarithmic else y
        y = np.where(np.isfinite(y), y, np.nan)
        return y / (np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1))[..., None]


def _first_values(stored: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Evenly spaced, and on a linear axis crowded at the start too, where most happens."""
    early = 0 if logarithmic else _INTERVALS
    even = np.linspace(0, 1, _INTERVALS * _EACH - early + 2)[1:-1]
    shares = np.append(np.geomspace(1e-6, even[1], early, endpoint=False), even)
    return scales.between(stored[0], stored[-1], shares, logarithmic)


def _next_values(x: np.ndarray, heights: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Where a straight line would do worst: at bends, steep steps, and the ends of a curve."""
    widths, steps = np.diff(np.log(x) if logarithmic else x), np.diff(heights)
    bends = np.nan_to_num(abs(np.diff(steps / widths))).max(0)
    errors = widths * np.minimum(np.append(bends, np.inf), np.append(np.inf, bends))
    abrupt = np.nan_to_num(abs(steps)).max(0) / 20 + np.diff(np.isnan(heights)).any(0)
    worst = np.argsort(-np.fmax(errors, abrupt))[:_INTERVALS, None]
    inside = np.arange(1, _EACH + 1) / (_EACH + 1)
    return scales.between(x[worst], x[worst + 1], inside, logarithmic).ravel()


def refined(
    array: xr.DataArray, x: str, source: Source, log_values: bool, edges: Any = ()
) -> xr.DataArray | None:
    """The same curves with values added where they bend, so that no peak falls between two.

    `edges` are the times at which they may jump.
    """
    name, array = str(array.name), array.transpose(..., x)
    places, values = array[x].values, array.values
    if places.size < 2 or not source.varies(name, array[x]):
        return None
    logarithmic = scales.is_logarithmic(places)
    new = _first_values(places, logarithmic)
    if x == "t":
        new = np.concatenate([new, edges, np.multiply(edges, _JUST_BEFORE)])
    for _ in range(_ROUNDS):
        more = source.ask(name, array, {x: np.unique(new)})
        if more is None:
            return None
        places = np.append(places, more[x])
        _, kept = np.unique([float(f"{place:.12g}") for place in places], return_index=True)
        values = np.concatenate([values, more.transpose(*array.dims)], -1)[..., kept]
        places = places[kept]
        new = _next_values(places, _heights(values.reshape(-1, kept.size), log_values), logarithmic)
    return xr.DataArray(values, {x: places}, array.dims)


def _broken(x: np.ndarray, y: np.ndarray, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a gap at each step that is far larger than those beside it."""
    steps = np.nan_to_num(abs(np.diff(_heights(y, logarithmic))))
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    jumps = np.flatnonzero((steps > 0.02) & (steps > 6 * beside) & (steps.size > 2)) + 1
    return np.insert(x * 1.0, jumps, x[jumps]), np.insert(y, jumps, np.nan)


def _curve(ax: Axes, data: xr.Dataset, fine: xr.DataArray | None, view: View, **style: Any) -> None:
    x, y, logarithmic = data[view.across].values, data[view.output].values, ax.get_yscale() == "log"
    few = x.size < (_FEW_WHOLE if x.dtype.kind == "i" else _FEW)
    style |= {"marker": "o" if few or view.separate else "", "markersize": 4 + view.separate}
    if view.separate:
        ax.plot(x, y, linestyle="", **style)
    elif view.against:
        ax.plot(x, y, **style)
    elif fine is not None:
        xs, ys = _broken(fine[view.x].values, fine.values, logarithmic)
        ax.plot(xs, ys, markevery=(np.searchsorted(xs, x, "right") - 1).tolist(), **style)
    elif view.x == "t" and stages.is_scheduled(data):
        ax.plot(*_broken(x, y, logarithmic), **style)
    elif _is_optimum(data, view):  # whose objective cannot jump
        ax.plot(*(x, y) if view.output == "objective" else _broken(x, y, logarithmic), **style)
    else:
        whole = "flag_values" in data[view.output].attrs or (not few and (y == y.round()).all())
        ax.plot(x, y, drawstyle="steps-mid" if whole else "default", **style)


def _is_optimum(data: xr.Dataset, view: View) -> bool:
    return {"status", "objective"} <= set(data) and view.output != "status"


def _errors(ax: Axes, data: xr.Dataset, view: View, colour: Any) -> list[Any]:
    error = data.get(f"{view.output}_stderr")
    if error is None:
        return []
    x, y, name = data[view.across].values, data[view.output].values, "± one standard error"
    with np.errstate(invalid="ignore"):
        low, high = y - error.values, y + error.values
    confidence = data.get(f"{view.output}_low", error).attrs.get("confidence")
    if confidence:
        low, high = (data[f"{view.output}_{end}"].values for end in ("low", "high"))
        name = f"{100 * confidence:g}% interval"
    if view.separate or view.against:
        ax.errorbar(x, y, abs(np.array([low, high]) - y), fmt="none", color=colour, linewidth=1)
        return [Line2D([], [], color="0.3", marker="|", markersize=10, linestyle="", label=name)]
    ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
    return [Patch(color="0.5", alpha=0.25, lw=0, label=name)]


def _marks(ax: Axes, data: xr.Dataset, view: View, colour: Any, size: float) -> list[Any]:
    """Each curve has its own size, so that marks show where curves coincide."""
    if not _is_optimum(data, view):
        return []
    status, entries = data["status"].values, []
    marks = [(name, shape, size, status == code) for code, (name, shape) in _MARKS.items()]
    if "multiplier" in data:
        binds = abs(data["multiplier"]) > 0
        binds = binds.any(CONSTRAINT_DIM) if CONSTRAINT_DIM in binds.dims else binds
        marks.append(("a constraint binds", ".", 7, binds.values))
    for name, shape, width, is_marked in marks:
        some = np.broadcast_to(is_marked, data[view.output].shape)
        if some.any():
            filling = {} if shape == "." else {"markerfacecolor": "none"}
            style: Any = {"marker": shape, "linestyle": "", **filling}
            x, y = data[view.across].values[some], data[view.output].values[some]
            ax.plot(x, y, color=colour, markersize=width, **style)
            entries.append(Line2D([], [], color="black", label=name, **style))
    return entries


def _limit_decades(ax: Axes, stored: np.ndarray, drawn: np.ndarray, floor: float) -> None:
    """Values added for the curve, such as those just after t = 0, do not stretch the scale."""
    low, high = max(stored[stored > 0].min(), floor), drawn[np.isfinite(drawn)].max(initial=0)
    if high > low:
        ax.set_ylim(low / (high / low) ** 0.04, high * (high / low) ** 0.06)


def draw(ax: Axes, panel: xr.Dataset, fine: xr.DataArray | None, view: View) -> list[Any]:
    """Returns entries for a legend, besides those of the curves."""
    x, hue, array, entries = panel[view.x].values, view.hue, panel[view.output], []
    flags, ends = (
        array.attrs.get("flag_values"),
        scales.decades(view.data[view.output].values, view.scale),
    )
    is_log = (
        scales.decades(view.data[view.against].values, None)
        if view.against
        else scales.is_logarithmic(x)
    )
    ax.set_xscale("log" if is_log else "linear")
    if ends and flags is None and (array > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    for i, colour in enumerate(view.look.for_curves(panel.sizes[hue] if hue else 1)):
        at, name = ({hue: i}, view.name(hue, i)) if hue else ({}, None)
        one = panel.isel(at)
        _curve(ax, one, None if fine is None else fine.isel(at), view, color=colour, label=name)
        entries += _errors(ax, one, view, colour) + _marks(ax, one, view, colour, max(8 - 2 * i, 3))
    ax.margins(x=0.06 if view.separate else 0.02 if x.size < _FEW_WHOLE or "status" in panel else 0)
    if 0 < len(view.notes) <= _MOST_NOTES and not view.against:
        above: Any = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
        for text, place, top in zip(
            view.notes, x, (array.max(hue) if hue else array).values, strict=True
        ):
            ax.annotate(text, (place, top), fontsize="small", **above)
        ax.margins(x=0.12, y=0.1)
    if flags is not None:
        ax.set_yticks(flags, map(lettering.typeset, array.attrs["flag_meanings"].split()))
    elif ends and ax.get_yscale() == "log":
        _limit_decades(ax, array.values, (array if fine is None else fine).values, ends[0])
    return entries
