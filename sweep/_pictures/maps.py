"""Heat maps of values, and maps of categories."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch

from . import boundaries, lettering, scales
from .asking import Source

_EDGE: dict[str, Any] = {"color": "0.2", "linewidth": 0.9}
_CONTOUR: dict[str, Any] = {"color": "#1B4F8A", "linewidth": 0.7}

# Infinite cells take shades of grey, which no scale of colours has.
_INFINITE = {np.inf: ("infinite", "0.75"), -np.inf: ("negative infinite", "0.4")}

# Nodes along an axis that is computed for the picture.
_NODES = 128

# The power of an effect that is near enough to linear between nodes, even where it sets in.
_ROOT = 1 / 3

# Half the height of a contour's label, as a share of the panel.
_LABEL_ROOM = 0.012


def _edges(values: np.ndarray) -> np.ndarray:
    if values.size == 1:
        return values + np.array([-0.5, 0.5])
    logarithmic = scales.is_logarithmic(values)
    inner = scales.between(values[:-1], values[1:], 0.5, logarithmic)
    margin = 0.5 * (values.dtype.kind == "i" and not logarithmic)
    return np.concatenate([values[:1] - margin, inner, values[-1:] + margin])


def _nodes(array: xr.DataArray, *dims: str) -> dict[str, np.ndarray]:
    axes, shares = {dim: array[dim].values for dim in dims}, np.linspace(0, 1, _NODES)
    return {
        k: scales.between(x[0], x[-1], shares, scales.is_logarithmic(x)) for k, x in axes.items()
    }


def _is_continuous(array: xr.DataArray, x: str, y: str) -> bool:
    return all(array[dim].size > 1 and array[dim].dtype.kind == "f" for dim in (x, y))


class Panel(NamedTuple):
    array: xr.DataArray
    crossings: np.ndarray | None = None  # for categories: see `boundaries.crossings`


def panels(array: xr.DataArray, x: str, y: str, col: str | None, source: Source) -> list[Panel]:
    """What each panel shows. Categories are refined by asking the model, where it can be asked."""
    name, flags = str(array.name), "flag_values" in array.attrs
    real = [dim for dim in (x, y) if array[dim].size > 1 and source.varies(name, array[dim])]
    coarse = [dim for dim in real if array[dim].size < _NODES]
    if flags and coarse:
        finer = source.ask(name, array, _nodes(array, *coarse))
        array = array if finer is None else finer
    each = [array.isel({col: i}) for i in range(array.sizes[col])] if col else [array]
    if not (flags and _is_continuous(array, x, y)):
        return [Panel(one) for one in each]

    def ask(panel: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray | None:
        kernel = source.kernel(name)
        if kernel is None or len(real) < 2:
            return None
        own = [
            key for key in kernel.parameters if key in array.coords and array[key].dims == (col,)
        ]
        points = {key: array[key].values[panel] for key in own} | {x: xs, y: ys}
        found = source.ask(name, array, points=points)
        return None if found is None else found.values

    z = np.stack([one.transpose(y, x).values for one in each])
    return list(map(Panel, each, boundaries.crossings(array[x].values, array[y].values, z, ask)))


def _outline(ax: Axes, regions: dict[float, boundaries.Region], shades: Any) -> None:
    for category, region in regions.items():
        shade = shades[int(category)]
        ax.add_artist(PathPatch(region.area, facecolor=shade, edgecolor="none", zorder=1.1))
        ax.add_collection(LineCollection(region.outline, **_EDGE), autolim=False)


def heat_map(
    ax: Axes, panel: Panel, x: str, y: str, palette: dict[str, Any]
) -> tuple[Any, list[Any]]:
    """The mesh, and the entries for a legend. A line runs between categories, and between signs."""
    array, flags = panel.array, "flag_values" in panel.array.attrs
    logarithmic = [scales.is_logarithmic(array[dim].values) for dim in (x, y)]
    z, xs, ys = array.transpose(y, x).values, array[x].values, array[y].values
    shown = z.clip(palette["norm"].vmin or 0) if isinstance(palette["norm"], colors.LogNorm) else z
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), shown, rasterized=True, **palette)
    entries: list[Any] = []
    if flags:
        meanings = (word.replace("_", " ") for word in array.attrs["flag_meanings"].split())
        pairs = zip(meanings, palette["cmap"].colors, strict=True)
        entries += [
            Patch(facecolor=shade, edgecolor="0.2", lw=0.9, label=text) for text, shade in pairs
        ]
        if panel.crossings is not None:
            _outline(ax, boundaries.regions(xs, ys, z, panel.crossings), palette["cmap"].colors)
    elif isinstance(palette["norm"], colors.TwoSlopeNorm) and min(z.shape) > 1:
        field = np.ma.array(np.nan_to_num(z), mask=np.isnan(z))
        field += 1e-12 * abs(z[np.isfinite(z)]).max(initial=0)
        if field.min() < 0 < field.max():
            ax.contour(xs, ys, field, [0], colors=_EDGE["color"], linewidths=_EDGE["linewidth"])
            entries.append(Line2D([], [], label="change of sign", **_EDGE))
    for value, (label, shade) in _INFINITE.items():
        if (z == value).any():
            cells = np.where(z == value, 1.0, np.nan)
            shades = colors.ListedColormap([shade])
            ax.pcolormesh(_edges(xs), _edges(ys), cells, cmap=shades, rasterized=True)
            entries.append(Patch(facecolor=shade, edgecolor="0.2", lw=0.9, label=label))
    if np.isnan(z).any():
        entries.append(Patch(facecolor="white", edgecolor="0.2", lw=0.9, label="no value"))
    ax.set_xscale("log" if logarithmic[0] else "linear")
    ax.set_yscale("log" if logarithmic[1] else "linear")
    ax.set(xlim=_edges(xs)[[0, -1]], ylim=_edges(ys)[[0, -1]], axisbelow=False)
    return mesh, entries


def strength(array: xr.DataArray, x: str, y: str, source: Source) -> xr.DataArray | None:
    """The size of the effect that a category reports, for all panels at once."""
    kernel = source.kernel(str(array.name))
    name = kernel.label.strength if kernel else None
    if name and _is_continuous(array, x, y) and all(source.varies(name, array[d]) for d in (x, y)):
        return source.ask(name, array, _nodes(array, x, y))
    return None


def levels_of(norm: Any) -> list[float]:
    """Round numbers that suit a scale of colours."""
    is_log = isinstance(norm, colors.LogNorm)
    locator = ticker.LogLocator(numticks=8) if is_log else ticker.MaxNLocator(6)
    return list(locator.tick_values(norm.vmin, norm.vmax))


def contours(
    ax: Axes, array: xr.DataArray, x: str, y: str, levels: Sequence[float] | None, is_shown: bool
) -> list[Any]:
    """Each is labelled where it has the most room. The levels are by default powers of ten.

    `is_shown` says that the map is of the same array.
    """
    z = np.ma.masked_invalid(array.transpose(y, x).values.clip(-1e12, 1e12))
    power = _ROOT if z.min() >= 0 else 1
    inside = [x for x in levels or np.logspace(-3, 1, 5) if z.count() and z.min() < x < z.max()]
    if not inside or min(z.shape) < 2:
        return []
    style: Any = {"colors": _CONTOUR["color"], "linewidths": _CONTOUR["linewidth"]}
    heights = z**power, np.power(inside, power)
    lines = ax.contour(array[x], array[y], *heights, linestyles="solid", **style)
    on_page = (ax.transData + ax.transAxes.inverted()).transform
    curves = [on_page(path.vertices) for path in lines.get_paths()]
    borders = [
        line for c in ax.collections if isinstance(c, LineCollection) for line in c.get_segments()
    ]
    places = []
    for i, curve in enumerate(curves):
        others = np.concatenate([[(9, 9)], *map(on_page, borders), *curves[:i], *curves[i + 1 :]])
        room = np.linalg.norm(curve[:, None] - others, axis=2).min(1)
        room = np.minimum(room, ((0.5 - abs(curve - 0.5)) * (0.5, 0.5)).min(1))
        if room.max(initial=0) > _LABEL_ROOM:
            places.append(np.asarray(lines.get_paths()[i].vertices)[room.argmax()])
    if places:
        ax.clabel(lines, fmt=lambda z: f"{z ** (1 / power):.3g}", fontsize="small", manual=places)
    if is_shown:  # whose colours may be as dark as the lines
        for artist in lines, *lines.labelTexts:
            artist.set_path_effects([patheffects.withStroke(linewidth=1.8, foreground="white")])
        return []
    return [Line2D([], [], label=lettering.typeset(array.name), **_CONTOUR)]
