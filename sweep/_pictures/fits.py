"""A fit: the data with the model's curve through them, and the residuals below."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._input import parse
from .._request import POINT
from .._results.selection import select
from . import canvas, lettering, scales
from .asking import Source, request_of

_MOST_CURVES = 12


def is_fit(dataset: xr.Dataset, given: Mapping[str, Any]) -> bool:
    """Whether this is the picture wanted. Any other output of a fit is drawn like a sweep's."""
    whole = "fit" in request_of(dataset) and {"observed", "fitted", "residual"} <= set(dataset)
    return whole and given.get("output") in (None, "fitted")


def read_keys(given: Mapping[str, Any], columns: list[str]) -> tuple[str, str | None, Any]:
    """The column along x, the scale, and the selection."""
    given = parse.keyed(given, ("output", "x", "at", "scale"), "key for a plot of a fit", "plot")
    scale = parse.choice(given["scale"], ("lin", "log"), "scale") if "scale" in given else None
    return (
        parse.choice(given.get("x", columns[0]), columns, "column for plot.x"),
        scale,
        given.get("at", {}),
    )


def _estimate(fit: xr.Dataset, name: str) -> str:
    value, error = fit[name].item(), fit[f"{name}_stderr"].item()
    rounded = lettering.number(float(f"{error:.2g}"))
    digits = int(1 - np.floor(np.log10(error))) if 0 < error < abs(value) else None
    shown = value if digits is None else round(value, digits)
    return f"{lettering.setting(name, shown)}\xa0±\xa0{rounded}"


def _curve(
    fit: xr.Dataset, x: str, source: Source, logarithmic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Through points that differ only in x: the model itself, or else its values at them."""
    record, first = request_of(fit)["fit"], fit.isel({POINT: 0})
    known, xs = first.set_coords(list(record["over"])), np.sort(fit[x].values)
    if xs[-1] > xs[0] and xs.dtype.kind == "f":
        fine = scales.between(
            xs[0], xs[-1], np.linspace(0, 1, 384) ** (2 - logarithmic), logarithmic
        )
        if (found := source.ask(record["output"], known, {x: fine})) is not None:
            return fine, found.values
    return xs, fit.fitted.values[np.argsort(fit[x].values)]


def draw(dataset: xr.Dataset, given: Mapping[str, Any], source: Source) -> Figure:
    record = request_of(dataset)
    columns = sorted(record["points"], key=lambda key: -np.unique(dataset[key]).size)
    x, scale, at = read_keys(given, columns)
    dataset = select(dataset, at)
    dataset = dataset.isel({POINT: np.isfinite(dataset[x].values)})
    apart = [key for key in columns if key != x and np.unique(dataset[key]).size > 1]
    rows = np.column_stack([dataset.observed * 0, *(dataset[key] for key in apart)])
    groups = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    axes = [str(dim) for dim in dataset.status.dims]
    cases = [(at, group) for at in np.ndindex(dataset.status.shape) for group in np.unique(groups)]
    logarithmic = scales.is_logarithmic(dataset[x].values)
    figure = canvas.Picture((6.4, 5.8))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    errors = dataset.uncertainty.values if "uncertainty" in dataset else None
    dots: dict[str, Any] = {"marker": "o", "markersize": 3, "linestyle": "", "linewidth": 0.7}
    entries = [Line2D([], [], color="0.3", label="observed", **dots)]
    scattered = len(cases) > _MOST_CURVES  # then there is no curve to draw through any two points
    if scattered:
        cases = [(tuple(n // 2 for n in dataset.status.shape), None)]
    for (at, group), colour in zip(cases, canvas.colours(len(cases)), strict=True):
        some = (groups == group) | scattered
        fit = dataset.isel(dict(zip(axes, at, strict=True)) | {POINT: some})
        shade = colour if apart and not scattered else "0.3"
        top.errorbar(
            fit[x], fit.observed, None if errors is None else errors[some], color=shade, **dots
        )
        keys = axes + apart * (not scattered)
        name = ", ".join(
            ["fitted", *(lettering.setting(key, fit[key].values.flat[0]) for key in keys)]
        )
        if scattered:
            entries += top.plot(fit[x], fit.fitted, "_", color=colour, label=name, markersize=9)
        else:
            entries += top.plot(
                *_curve(fit, x, source, logarithmic), color=colour, label=name, zorder=3
            )
        bottom.plot(
            fit[x], fit.residual / (1 if errors is None else errors[some]), color=colour, **dots
        )
    bottom.axhline(0, color="0.3", linewidth=0.8)
    top.set(ylabel=lettering.label(dataset.observed), xscale="log" if logarithmic else "linear")
    top.set_yscale("log" if scales.decades(dataset.observed.values, scale) else "linear")
    bottom.set(
        xlabel=lettering.label(dataset[x]),
        ylabel="residual" + r" / $\sigma$" * (errors is not None),
    )
    figure.align_ylabels()
    title = [_estimate(fit, name) for name in record["fit"]["over"]] * (not axes or scattered)
    title += [
        lettering.setting(key, dataset[key]) for key in record["grid"] if not dataset[key].ndim
    ]
    notes = lettering.typeset(dataset.attrs.get("notes", ""))
    canvas.caption(figure, ", ".join(title) + f"; {notes}" * bool(notes), entries)
    return figure
