"""Drawing a view as lines or heat maps."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._request import find_model
from .._run import run
from .._system.progress import stage
from . import canvas
from .view import View


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether positive values are spread more evenly by ratio than by difference."""
    x = np.unique(values[np.isfinite(values)])
    if x.size < 3 or x[0] <= 0:
        return False
    by_ratio, by_difference = np.diff(np.log(x)), np.diff(x)
    return by_ratio.std() / by_ratio.mean() < by_difference.std() / by_difference.mean() / 2


def _edges(values: np.ndarray) -> np.ndarray:
    if values.size == 1:
        return values + np.array([-0.5, 0.5])
    if is_logarithmic(values):
        inner = np.sqrt(values[1:] * values[:-1])
    else:
        inner = (values[1:] + values[:-1]) / 2
    margin = 0.5 * (values.dtype.kind == "i" and not is_logarithmic(values))
    return np.concatenate([values[:1] - margin, inner, values[-1:] + margin])


def _palette(array: xr.DataArray, scale: str | None) -> dict[str, Any]:
    if "flag_values" in array.attrs:
        count = len(array.attrs["flag_values"])
        shades = colors.ListedColormap(canvas.CATEGORIES[:count])
        return {"cmap": shades, "norm": colors.Normalize(-0.5, count - 0.5)}
    x = array.values[np.isfinite(array.values)]
    low, high = (x.min(), x.max()) if x.size else (0.0, 1.0)
    if high > 0 and (scale == "log" or (scale is None and low > 0 and np.median(x) < high / 300)):
        return {"cmap": "viridis", "norm": colors.LogNorm(x[x > 0].min(), high)}
    if min(-low, high) > 1e-9 * (high - low):
        return {"cmap": "RdBu_r", "norm": colors.TwoSlopeNorm(0, low, high)}
    return {"cmap": "viridis", "norm": colors.Normalize(low, high)}


def heat_map(
    ax: Axes, array: xr.DataArray, x: str, y: str, palette: dict[str, Any] | None = None
) -> Any:
    """With a line between categories, or where the sign changes."""
    palette = palette or _palette(array, None)
    z, xs, ys = array.transpose(y, x).values, array[x].values, array[y].values
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), z, rasterized=True, **palette)
    fields = [(z == flag) - 0.5 for flag in array.attrs.get("flag_values", ())]
    if isinstance(palette["norm"], colors.TwoSlopeNorm):
        fields = [np.nan_to_num(z) + 1e-12 * np.nanmax(abs(z), initial=0)]
    for field in fields:
        if min(z.shape) > 1 and field.min() < 0 < field.max():
            ax.contour(xs, ys, field, [0], colors="0.25", linewidths=0.8)
    ax.set_yscale("log" if is_logarithmic(ys) else "linear")
    ax.set_xscale("log" if is_logarithmic(xs) else "linear")
    ax.set(xlim=_edges(xs)[[0, -1]], ylim=_edges(ys)[[0, -1]])
    return mesh


def category_patches(array: xr.DataArray) -> list[Patch]:
    meanings = array.attrs.get("flag_meanings", "").replace("_", "\xa0").split(" ")
    return [
        Patch(facecolor=shade, edgecolor="0.25", linewidth=0.8, label=meaning)
        for meaning, shade in zip(filter(None, meanings), canvas.CATEGORIES, strict=False)
    ]


def _lines(ax: Axes, panel: xr.Dataset, view: View) -> None:
    x, count = panel[view.x].values, panel.sizes[view.hue] if view.hue else 1
    for i, colour in enumerate(canvas.colours(count)):
        one = panel.isel({view.hue: i}) if view.hue else panel
        name = canvas.setting(view.hue, one[view.hue]) if view.hue else None
        y = one[view.output].values
        ax.plot(x, y, color=colour, label=name, marker="o" if x.size < 16 else "", markersize=4)
        if (error := one.get(f"{view.output}_stderr")) is not None:
            ax.fill_between(x, y - error.values, y + error.values, color=colour, alpha=0.25, lw=0)
    ax.set_xscale("log" if is_logarithmic(x) else "linear")
    ax.margins(x=0.02 if x.size < 16 else 0)
    attrs = panel[view.output].attrs
    if "flag_values" in attrs:
        ax.set_yticks(attrs["flag_values"], attrs["flag_meanings"].split())
    elif isinstance(_palette(view.data[view.output], view.scale)["norm"], colors.LogNorm):
        ax.set_yscale("log")


def _curves(view: View) -> dict[str, xr.DataArray]:
    """Ridges over a heat map: the ones in the data, and any asked for, computed if need be."""
    data, shown = view.data, set(view.data[view.output].dims)
    starts = f"{view.x}_at_max_", f"{view.y}_at_max_"
    ridges = [str(name) for name in data if str(name).startswith(starts) and name != view.output]
    found = {name: data[name] for name in ridges if set(data[name].dims) < shown}
    for name in set(view.curves) - found.keys():
        if not name.startswith(starts):
            raise ValueError(f"plot.curves must start with {' or '.join(starts)}, got {name!r}")
        model = json.loads(data.attrs["provenance"])["request"]["model"]
        if model is None:
            raise ValueError(f"plot.curves needs a store that names its model, got {name!r}")
        used = find_model(model, {}).kernel(view.output).parameters
        found[name] = run(model, {k: data[k].values for k in used if k in data.coords}, name)[name]
    return found


def _overlay(ax: Axes, view: View, curves: dict[str, xr.DataArray]) -> None:
    for name, curve in curves.items():
        across = name.startswith(f"{view.x}_at")
        along = view.data[view.y if across else view.x]
        xy = along, curve.broadcast_like(along)
        ax.plot(*(xy[::-1] if across else xy), "k--", label=canvas.label(curve).split(" [")[0])
    for key, value in view.guides.items():
        rule = ax.axvline if key == view.x else ax.axhline
        rule(value, color="k", linestyle=":", linewidth=1.2, label=canvas.setting(key, value))


@stage("drawing")
def draw(view: View, path: Path) -> None:
    array = view.data[view.output].load()
    count = array.sizes[view.col] if view.col else 1
    rows = -(-count // 4)
    columns = -(-count // rows)
    curves, palette = _curves(view) if view.y else {}, _palette(array, view.scale)
    with canvas.drawing(path, 2.6 + 3.3 * columns, 1.2 + 3.2 * rows) as figure:
        grid = figure.subplots(rows, columns, sharex=True, sharey=bool(view.y), squeeze=False)
        for ax in grid.flat[count:]:
            ax.remove()
        for i, ax in enumerate(grid.flat[:count]):
            here = {view.col: i} if view.col else {}
            if view.y:
                mesh = heat_map(ax, array.isel(here), view.x, view.y, palette)
            else:
                _lines(ax, view.data.isel(here), view)
            _overlay(ax, view, {k: c.isel(here, missing_dims="ignore") for k, c in curves.items()})
            ax.set_xlabel(canvas.label(array[view.x]))
            ax.tick_params(labelbottom=True)
            for name, texts in view.ticks.items():
                axis, step = ax.xaxis if name == view.x else ax.yaxis, -(-len(texts) // 24)
                slant: Any = {"rotation": 40, "ha": "right"} if name == view.x else {}
                shown = map(canvas.literal, texts[::step])
                axis.set_ticks(range(0, len(texts), step), shown, **slant)
            if i % columns == 0:
                ax.set_ylabel(canvas.label(array[view.y] if view.y else array))
            if view.col:
                ax.set_title(canvas.setting(view.col, array[view.col][i]))
        patches = category_patches(array) if view.y else []
        if view.y and not patches:
            figure.colorbar(mesh, ax=list(grid.flat[:count]), label=canvas.label(array))
        if handles := patches + grid[0, 0].get_legend_handles_labels()[0]:
            width = min(len(handles), 2 + 2 * columns)
            figure.legend(handles=handles, loc="outside lower center", ncols=width)
        fixed = [canvas.setting(k, c) for k, c in array.coords.items() if not c.ndim]
        figure.suptitle(", ".join([canvas.label(array)] * bool(patches) + fixed))
