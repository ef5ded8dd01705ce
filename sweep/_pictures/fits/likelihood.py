"""A fit by likelihood: what was seen under what the model expects, and on request the profiles.

Everything is drawn from the result itself, so a user's chain need not be given again.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy import interpolate, special

from ..._recorded import request_of
from .. import canvas, lettering
from ..look import Look
from . import kaplan_meier
from .runs import MOST_CURVES, Runs, conditions
from .words import Keys, title

# More panels would not be read.
_PANELS_IN_A_ROW = 4

# A histogram has at most this many bars, and a curve about a point for every two pixels.
_MOST_BARS, _CURVE_POINTS = 40, 384

# An axis of times is logarithmic if the shorter half of them lie in this share of it.
_CROWDED = 1 / 30

# A tail is heavy if the longest time is this many times what an exponential law would give.
_HEAVY = 4


def _by_turnbull(ax: Axes, runs: Runs, colour: Any) -> None:
    """The curve slopes across each interval within which the data do not place the events."""
    lower, upper, chances = runs.by_turnbull()
    survival = 1 - np.append(0, np.cumsum(chances))
    times = np.append(runs.limit.min(), np.column_stack([lower, upper])).clip(0)
    heights = np.append(1, np.column_stack([survival[:-1], survival[1:]]))
    ax.plot(times[times < np.inf], heights[times < np.inf], color=colour, linewidth=0.8)


def _survival_seen(ax: Axes, runs: Runs, confidence: float, colour: Any) -> None:
    found = kaplan_meier.estimate(runs.x, runs.censored, runs.limit, runs.weight, confidence)
    start, end = max(runs.limit.min(), 0), runs.x[np.isfinite(runs.x)].max(initial=0)
    times = np.concatenate([[start], found.times, [end]])
    survival, low, high = (np.concatenate([[1], y, np.append(1, y)[-1:]]) for y in found[1:])
    ax.fill_between(times, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
    ax.plot(times, survival, drawstyle="steps-post", color=colour, linewidth=0.8)


def _survival_fitted(ax: Axes, runs: Runs, fitted: np.ndarray, **style: Any) -> list[Any]:
    """Through the fitted values at the rows, with the logarithm interpolated between them."""
    is_drawn = np.isfinite(runs.x) & (fitted > 0)
    start = max(runs.limit.min(), 0)
    times, firsts = np.unique(np.append(runs.x[is_drawn], start), return_index=True)
    logs = np.log(np.append(fitted[is_drawn], 1)[firsts])
    if times.size < 2:
        return []
    spaced = (
        np.linspace(start, times[-1], _CURVE_POINTS),
        np.geomspace(times[1], times[-1], _CURVE_POINTS),
    )
    places = np.unique(spaced)
    return ax.plot(places, np.exp(interpolate.pchip_interpolate(times, logs, places)), **style)


def _bar_edges(runs: Runs) -> np.ndarray:
    """Each bar has the whole sizes from its edge up to the next."""
    first, last = int(np.floor(runs.limit.min())) + 1, int(runs.x.max())
    width = max(-(-(last - first + 1) // _MOST_BARS), 1)
    return np.arange(first, last + width + 1, width)


def _sizes_seen(ax: Axes, runs: Runs, colour: Any) -> None:
    """The histogram is that of an estimate which allows for censored runs."""
    edges = _bar_edges(runs)
    if runs.need_turnbull:
        lower, upper, chances = runs.by_turnbull()
        sizes = np.arange(edges[0], edges[-1])[:, None]
        is_within = (lower < sizes) & (sizes <= upper) & (upper < np.inf)
        sizes, chances = sizes[:, 0], is_within @ (chances / is_within.sum(0).clip(1))
    else:
        found = kaplan_meier.estimate(runs.x, runs.censored, runs.limit, runs.weight, 0.5)
        sizes, chances = found.times, -np.diff(np.append(1, found.survival))
    heights = np.histogram(sizes, edges - 0.5, weights=chances)[0] / np.diff(edges)
    ax.stairs(heights, edges - 0.5, fill=True, color=colour, alpha=0.3)


def _sizes_fitted(ax: Axes, runs: Runs, fitted: np.ndarray, **style: Any) -> list[Any]:
    sizes, firsts = np.unique(runs.x, return_index=True)
    is_seen = sizes > runs.limit.min()
    style |= {"marker": "o" if sizes.size <= _MOST_BARS else "", "markersize": 3, "linewidth": 1.2}
    return ax.plot(sizes[is_seen], fitted[firsts][is_seen], **style)


def _has_heavy_tail(times: np.ndarray) -> bool:
    """The longest of n exponential times is about log2(n) medians."""
    return times.size > 1 and times.max() > _HEAVY * np.log2(times.size) * np.median(times)


def _scale_times(ax: Axes, every: list[Runs], fit: xr.Dataset) -> None:
    """A power law is a straight line on logarithmic axes."""
    each = [runs.x[np.isfinite(runs.x) & (runs.x > 0)] for runs in every]
    x, fitted = np.concatenate(each), fit.fitted.values
    is_heavy = "alpha" in fit and request_of(fit)["fit"]["output"] == "blockage_survival"
    if x.size and (is_heavy or any(map(_has_heavy_tail, each))):
        least = max(fitted[fitted > 0].min(initial=1), 0.1 / sum(r.weight.sum() for r in every))
        ax.set(xscale="log", xlim=(x.min(), x.max()), yscale="log", ylim=(least / 3, 1.2))
    elif x.size and np.median(x) < _CROWDED * x.max():
        ax.set(xscale="log", xlim=(x.min(), x.max()))


def _events(
    ax: Axes, fits: list[xr.Dataset], names: list[str], look: Look
) -> tuple[list[Any], str]:
    record = request_of(fits[0])
    variable, confidence = record["fit"]["variable"], record["fit"]["confidence"]
    every, remark = conditions(fits[0], record)
    colours, in_time = look.for_curves(len(every) * len(fits)), variable != "particles"
    by_turnbull = any(runs.need_turnbull for runs in every.values())
    seen = f"Kaplan–Meier, {100 * confidence:g}% band" if in_time else "seen"
    entries: list[Any] = [Patch(facecolor="0.8", edgecolor="0.3", linewidth=0.8, label=seen)]
    if in_time and by_turnbull:
        entries = [Line2D([], [], color="0.3", linewidth=0.8, label="Turnbull's estimate")]
    for number, (condition, runs) in enumerate(every.items()):
        shade = colours[number] if len(every) > 1 else "0.3"
        if not in_time:
            _sizes_seen(ax, runs, shade)
        elif by_turnbull:
            _by_turnbull(ax, runs, shade)
        else:
            _survival_seen(ax, runs, confidence, shade)
        for turn, (fit, name) in enumerate(zip(fits, names, strict=True)):
            label = ", ".join(filter(None, ["fitted", name, condition]))
            style = {"color": colours[number + turn], "label": label, "zorder": 3}
            draw_fitted = _survival_fitted if in_time else _sizes_fitted
            entries += draw_fitted(ax, runs, fit.fitted.values[runs.rows], **style)
    ax.margins(x=0.01)
    ax.set_ylim(bottom=0)
    if in_time:
        _scale_times(ax, list(every.values()), fits[0])
    if variable == "state":
        ax.set(xlabel="duration of a spell", ylabel="share that last longer")
    else:
        ax.set_xlabel(lettering.label(fits[0][variable]))
        ax.set_ylabel("share that last longer" if in_time else "probability")
    return entries, remark


def _shares(ax: Axes, fit: xr.Dataset, look: Look) -> tuple[list[Any], str]:
    is_finite = np.isfinite(fit.share_t.values)
    fit, states = fit.isel(share_t=is_finite), fit.share_state.values
    dots: Any = {"marker": "o", "markersize": 3.5, "linestyle": ""}
    entries = [Line2D([], [], color="0.3", label="seen", **dots)]
    for i, (state, colour) in enumerate(zip(states, look.for_curves(states.size), strict=True)):
        ax.plot(fit.share_t, fit.seen_share[:, i], color=colour, **dots)
        style: Any = {"label": f"expected in {lettering.literal(state)}", "color": colour}
        style |= {"marker": "_", "markersize": 12} if fit.share_t.size == 1 else {}
        entries += ax.plot(fit.share_t, fit.expected_share[:, i], **style)
    has_subjects = any(key.startswith("subject") for key in request_of(fit)["fit"]["columns"])
    label = "time since the first look" if has_subjects else lettering.label(fit.t)
    ax.set(xlabel=label, ylabel="share in the state")
    return entries, "" if is_finite.all() else lettering.not_drawn("t")


def _profile(ax: Axes, fits: list[xr.Dataset], name: str, look: Look) -> None:
    confidence = request_of(fits[0])["fit"]["confidence"]
    shades = look.for_curves(len(fits)) if len(fits) > 1 else ["0.2"]
    for fit, colour in zip(fits, shades, strict=True):
        one = fit.sel(parameter=name)
        ax.plot(one.profile_value, one.profile_drop, color=colour)
    ax.axhline(special.ndtri((1 + confidence) / 2) ** 2 / 2, color="k", linestyle=":", linewidth=1)
    low, high = ax.dataLim.intervalx
    if low > 0 and high > 100 * low and min(fit[name].item() for fit in fits) < high / 10:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set(xlabel=lettering.label(fits[0][name]), ylim=(0, None))


def _sheet(keys: Keys, profiles: int) -> canvas.Sheet:
    """One wide panel, with any profiles in rows below it."""
    rows = -(-profiles // _PANELS_IN_A_ROW)
    sheet = canvas.Sheet(
        keys.look, 1 if keys.look.ax is None else 1 + profiles, (6.8, 4.8 + 1.9 * rows)
    )
    if sheet.is_own and profiles:
        columns = -(-profiles // rows)
        grid = sheet.figure.add_gridspec(1 + rows, columns, height_ratios=[2.6] + [1] * rows)
        sheet.axes[0].remove()
        places = [grid[0, :], *(grid[columns + i] for i in range(profiles))]
        sheet.axes = list(map(sheet.figure.add_subplot, places))
    return sheet


def draw(dataset: xr.Dataset, keys: Keys) -> Figure:
    """All the fits of a short grid are drawn over one condition, and otherwise the best by AIC."""
    record, dims = request_of(dataset), [str(dim) for dim in dataset.aic.dims]
    dataset, has_states = dataset.load(), "seen_share" in dataset
    has_one_curve = not has_states and len(conditions(dataset, record)[0]) == 1
    is_chosen = bool(dims) and not (has_one_curve and dataset.aic.size <= MOST_CURVES)
    if is_chosen:
        dataset, dims = dataset.isel(dataset.aic.argmin(dims)), []
    fits = [dataset.isel(dict(zip(dims, at, strict=True))) for at in np.ndindex(dataset.aic.shape)]
    names = [", ".join(lettering.setting(dim, fit[dim]) for dim in dims) for fit in fits]
    if dims:
        excesses = (fit.aic.item() - dataset.aic.min().item() for fit in fits)
        names = [f"{name}, ΔAIC\xa0{x:.1f}" for name, x in zip(names, excesses, strict=True)]

    sought = list(record["fit"]["over"]) if keys.profiles else []
    sheet = _sheet(keys, len(sought))
    top, *below = sheet.axes
    entries, remark = (
        _shares(top, dataset, keys.look) if has_states else _events(top, fits, names, keys.look)
    )
    keys.axis_scales._replace(y=keys.axis_scales.y or keys.scale).apply(top)
    for ax, name in zip(below, sought, strict=True):
        _profile(ax, fits, name, keys.look)
        if ax is below[0] or (sheet.is_own and ax.get_subplotspec().is_first_col()):  # type: ignore[union-attr]
            ax.set_ylabel(r"drop in $\log L$")
    remarks = "the least AIC of the grid" if is_chosen else "", remark
    return sheet.finish(title(dataset, None if dims else dataset, keys, *remarks), entries)
