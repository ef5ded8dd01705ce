"""A view as a figure: its panels, what lies over them, and the words around them."""

import math
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._bounded.problem import Status
from .._recorded import recorded_model, request_of
from .._request import POINT
from . import canvas, lettering, lines, maps, measured, scales, stages
from .asking import Source
from .view import View

# In inches: the narrowest panel that leaves room for the numbers along it.
_LEAST_PANEL = 1.5


def _as_asked(view: View, source: Source) -> View:
    """The view at the very values that were selected, not at the nearest ones in the data."""
    if (
        view.against
        or f"{view.output}_stderr" in view.data
        or not view.asked
        or not all(source.varies(view.output, view.data[key]) for key in view.asked)
    ):
        return view
    array = view.data[view.output]
    moved = array.assign_coords(
        {key: array[key].copy(data=x) for key, x in view.asked.items() if key in array.coords}
    )
    found = source.ask(view.output, moved)
    if found is None:
        return view
    data = moved.copy(data=found.transpose(*moved.dims).values).to_dataset()
    wanted = [name for name in _ridge_names(view) if name in view.data]
    return replace(view, data=data.assign_attrs(view.data.attrs), curves=[*view.curves, *wanted])


def _ridge_names(view: View) -> list[str]:
    return [f"{axis}_at_max_{view.output}" for axis in (view.x, view.y) if view.y]


def _curves(view: View, source: Source) -> dict[str, xr.DataArray]:
    """The curves over a map: its output's ridges if the data have them, and any asked for."""
    data, found = view.data, {}
    model = source.model or recorded_model(request_of(data))
    source = Source(model, patience=math.inf)  # since it was asked
    starts = tuple(f"{axis}_{form}_" for axis in (view.x, view.y) for form in ("at_max", "where"))
    for name in dict.fromkeys([*(x for x in _ridge_names(view) if x in data), *view.curves]):
        if not name.startswith(starts):
            raise ValueError(f"plot.curves must start with {' or '.join(starts)}, got {name!r}")
        curve = data[name] if name in data else source.ask(name, data[view.output])
        if curve is not None and set(curve.dims) < set(data[view.output].dims):
            found[name] = curve
        elif name in view.curves:
            raise ValueError(
                f"plot.curves must be in the store, or follow from the model that it "
                f"names, and vary only as the picture does, got {name!r}"
            )
    return found


def _overlay(ax: Axes, view: View, curves: dict[str, xr.DataArray]) -> None:
    for (name, curve), dashes in zip(curves.items(), cycle(["--", "-.", (0, (6, 2))])):
        across = name.startswith((f"{view.x}_at_max_", f"{view.x}_where_"))
        along = view.data[view.y if across else view.x]
        xy = along, curve.broadcast_like(along)
        own = f"maximum over {lettering.typeset(view.x if across else view.y)}"
        text = own if name in _ridge_names(view) else lettering.name_of(curve)
        halo = [patheffects.withStroke(linewidth=2.8, foreground="white", alpha=0.7)]
        style: Any = {"color": "black", "linestyle": dashes, "path_effects": halo}
        ax.plot(*(xy[::-1] if across else xy), label=text, **style)
    for key, value in view.guides.items():
        rule = ax.axvline if key == view.across else ax.axhline
        rule(value, color="k", linestyle=":", linewidth=1.2, label=lettering.setting(key, value))


def _name_axes(ax: Axes, view: View, leftmost: bool) -> None:
    array = view.data[view.output]
    ax.tick_params(labelbottom=True)
    ax.set_xlabel("" if view.across == POINT else lettering.label(view.data[view.across]))
    if leftmost and view.y != POINT:
        ax.set_ylabel(lettering.label(array[view.y] if view.y else array))
    for name, axis in ((view.across, ax.xaxis), (view.y, ax.yaxis)):
        texts = view.ticks.get(name or "")
        if texts:
            step, slant = -(-len(texts) // 16), name == view.x and sum(map(len, texts)) > 36
            turned: Any = (
                {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slant else {}
            )
            axis.set_ticks(range(0, len(texts), step), texts[::step], **turned)
        elif name and view.data[name].dtype.kind == "i" and axis.get_scale() == "linear":
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _title(view: View, source: Source) -> str:
    """What is held fixed, including the threshold by which a maximum counts."""
    array, kernel = view.data[view.output], source.kernel(view.output)
    fixed = {key: x.values for key, x in array.coords.items() if not x.ndim and key != POINT}
    defaults = request_of(view.data).get("defaults", {})
    depends = "prominence" in kernel.parameters if kernel else "_max_" in f"_{view.output}"
    if depends and "prominence" in defaults:
        fixed["prominence"] = defaults["prominence"]
    has_no_colour_bar = view.y and "flag_values" in array.attrs
    words = [lettering.name_of(array)] if has_no_colour_bar else []
    least = fixed.pop("prominence", None)
    words += [lettering.setting(key, value) for key, value in fixed.items()]
    if least is not None:
        words.append(f"prominence above {lettering.number(float(least))}")
    notes = [lettering.not_drawn(name) for name in view.cut_short]
    if not view.y and np.isinf(array.values).any():
        notes.append("infinite values are not drawn")
    if view.against and not view.separate:
        notes.insert(0, f"each curve runs along {lettering.typeset(view.x)}")
    if "multiplier" in view.data and (view.data["status"] == Status.INFEASIBLE).any():
        notes.append("nothing is drawn where nothing is feasible")
    return "; ".join(filter(None, [", ".join(words), *notes]))


def _contoured(
    array: xr.DataArray, view: View, source: Source, norm: Any
) -> tuple[xr.DataArray | None, list[float] | None]:
    """What a map has contours of, and their levels: its values, or the size of its categories."""
    assert view.y is not None
    wanted = view.look.contours
    levels = wanted if isinstance(wanted, list) else None
    if "flag_values" not in array.attrs:
        return (array, levels or maps.levels_of(norm)) if wanted else (None, None)
    strength = None if wanted is False else maps.strength(array, view.x, view.y, source)
    if wanted and strength is None:
        raise ValueError(
            "plot.contours needs values, or a phase whose model can be asked for the overshoot, "
            f"got the category {view.output}"
        )
    return strength, levels


def draw(view: View, source: Source, points: Any = None) -> Figure:
    table = None if points is None else measured.read(points, view)
    view = _as_asked(view, source)
    array = view.data[view.output].load()
    count = array.sizes[view.col] if view.col else 1
    look, is_category = view.look, "flag_values" in array.attrs
    rows = -(-count // (min(int(look.size[0] // _LEAST_PANEL), 4) if look.size else 4))
    columns = -(-count // rows)
    inches = 2.6 + 3.3 * columns, 1.2 + 3.3 * rows
    layout = {"nrows": rows, "ncols": columns, "sharex": True, "sharey": bool(view.y)}
    sheet, palette = canvas.Sheet(look, count, inches, **layout), {}
    if view.y:
        curves, palette = _curves(view, source), scales.palette(array, view.scale, look)
        panels = maps.panels(array, view.x, view.y, view.col, source)
        extra, levels = _contoured(array, view, source, palette["norm"])
    else:
        logarithmic = bool(scales.decades(array.values, view.scale))
        curves, extra = (
            {},
            None
            if view.separate or view.against
            else lines.refined(array, view.x, source, logarithmic, stages.edges(view.data)),
        )
    entries: list[Any] = []
    for i, ax in enumerate(sheet.axes):
        here = {view.col: i} if view.col else {}
        more = None if extra is None else extra.isel(here)
        if view.y:
            mesh, found = maps.heat_map(ax, panels[i], view.x, view.y, palette)
            if more is not None:
                found += maps.contours(ax, more, view.x, view.y, levels, not is_category)
        else:
            found = lines.draw(ax, view.data.isel(here), more, view)
        _overlay(ax, view, {k: c.isel(here, missing_dims="ignore") for k, c in curves.items()})
        own = ax.get_legend_handles_labels()[0]
        entries += found + own if view.y else own + found
        entries += stages.mark(ax, view.data.isel(here), view.across, view.y)
        if table is not None:
            entries += measured.draw(ax, table, view, i, palette)
        view.axis_scales.apply(ax)
        _name_axes(ax, view, leftmost=i % columns == 0)
        ax.set_title(view.name(view.col, i) if view.col else "")
    if view.y and not is_category:
        ticks = scales.colour_bar(palette["norm"], array.values)
        bar = sheet.figure.colorbar(mesh, ax=sheet.axes, label=lettering.label(array), **ticks)
        sheet.colour_bars.append(bar.ax)
    return sheet.finish(_title(view, source), entries)
