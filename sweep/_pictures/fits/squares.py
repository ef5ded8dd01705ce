"""A least-squares fit: the data with the model's curve through them, and the residuals below."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._recorded import request_of
from ..._request import POINT
from .. import canvas, lettering, scales
from ..asking import Source
from .words import Keys, title

# More curves than these could not be told apart.
_MOST_CURVES = 12

# About one for every two pixels.
_CURVE_POINTS = 384


def _curve(fit: xr.Dataset, x: str, source: Source, logarithmic: bool) -> xr.DataArray | None:
    """The model between points that differ only in x, if it can be asked."""
    record, low, high = request_of(fit)["fit"], fit[x].values.min(), fit[x].values.max()
    if low == high or fit[x].dtype.kind != "f":
        return None
    # On a linear axis the values crowd towards the start, where most happens.
    shares = np.linspace(0, 1, _CURVE_POINTS) ** (1 if logarithmic else 2)
    known = fit.isel({POINT: 0}).set_coords(list(record["over"]))
    return source.ask(record["output"], known, {x: scales.between(low, high, shares, logarithmic)})


def _confirmed(dataset: xr.Dataset, source: Source) -> Source:
    """No source, unless it gives the fitted values at the estimates."""
    record = request_of(dataset)["fit"]
    fit = dataset.isel(dict.fromkeys(dataset.status.dims, 0)).set_coords(list(record["over"]))
    return source.confirmed(fit.fitted.rename(record["output"]))


def draw(dataset: xr.Dataset, keys: Keys, source: Source, trusted: bool) -> Figure:
    """Points that differ only along x make a group, which has a curve and a colour of its own."""
    columns = sorted(request_of(dataset)["points"], key=lambda key: -np.unique(dataset[key]).size)
    x = keys.x or columns[0]
    source = source if trusted else _confirmed(dataset, source)
    is_finite = np.isfinite(dataset[x].values)
    if not is_finite.any():
        raise ValueError(f"{x} must have a finite value to be plotted, got only inf")
    undrawn = "" if is_finite.all() else lettering.not_drawn(x)
    dataset = dataset.isel({POINT: is_finite})

    apart = [key for key in columns if key != x and np.unique(dataset[key]).size > 1]
    rows = np.column_stack([dataset.observed * 0, *(dataset[key] for key in apart)])
    groups = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    axes = [str(dim) for dim in dataset.status.dims]
    cases = [
        (at, groups == g) for at in np.ndindex(dataset.status.shape) for g in np.unique(groups)
    ]
    is_scattered = len(cases) > _MOST_CURVES
    if is_scattered:  # all the points of one fit then go together, without curves
        cases = [(tuple(n // 2 for n in dataset.status.shape), groups >= 0)]
        apart, source = [], Source()

    logarithmic = scales.is_logarithmic(dataset[x].values)
    count = 1 if np.size(keys.look.ax) == 1 and keys.look.ax is not None else 2
    sheet = canvas.Sheet(keys.look, count, (6.4, 5.8), nrows=2, sharex=True, height_ratios=[3, 1])
    top, *below = sheet.axes
    dots: dict[str, Any] = {"marker": "o", "markersize": 3, "linestyle": "", "linewidth": 0.7}
    entries = [Line2D([], [], color="0.3", label="observed", **dots)]
    for (at, some), colour in zip(cases, keys.look.for_curves(len(cases)), strict=True):
        fit = dataset.isel(dict(zip(axes, at, strict=True)) | {POINT: some})
        errors = fit.uncertainty.values if "uncertainty" in fit else None
        top.errorbar(fit[x], fit.observed, errors, color=colour if apart else "0.3", **dots)
        settings = (lettering.setting(key, fit[key].values.flat[0]) for key in axes + apart)
        style: dict[str, Any] = {"color": colour, "label": ", ".join(["fitted", *settings])}
        curve = _curve(fit, x, source, logarithmic)
        if curve is None:  # lines between the points would be taken for the model
            entries += top.plot(fit[x], fit.fitted, "_", markersize=9, **style)
        else:
            entries += top.plot(curve[x], curve, zorder=3, **style)
        for ax in below:
            ax.plot(fit[x], fit.residual / (1 if errors is None else errors), color=colour, **dots)

    top.set(ylabel=lettering.label(dataset.observed), xscale="log" if logarithmic else "linear")
    top.set_yscale("log" if scales.decades(dataset.observed.values, keys.scale) else "linear")
    keys.axis_scales.apply(top)
    for ax in below:
        ax.axhline(0, color="0.3", linewidth=0.8)
        ax.set_ylabel(r"residual / $\sigma$" if "uncertainty" in dataset else "residual")
        ax.set_xscale(top.get_xscale())
    sheet.axes[-1].set_xlabel(lettering.label(dataset[x]))
    sheet.figure.align_ylabels(sheet.axes)
    shows_one_fit = not axes or is_scattered
    return sheet.finish(title(dataset, fit if shows_one_fit else None, keys, undrawn), entries)
