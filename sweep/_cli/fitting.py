"""A job with `fit:` in its settings."""

from typing import Any

import numpy as np
import xarray as xr

from .._fit import carry_out
from .._fit.problem import Problem
from .._input import parse
from .._system.progress import say
from .config import Invocation, Settings
from .naming import store_path

_KEYS = ("output", "data", "observed", "sigma", "over", "starts", "steps")

# The keys of a sweep that mean nothing to a fit.
_UNUSED = (
    "outputs",
    "points",
    "optimize",
    "method",
    "seed",
    "samples",
    "extend",
    "executor",
    "scheduler",
)


def _plots(settings: Settings, problem: Problem) -> list[Any]:
    given = settings.get("plot", True)
    if not isinstance(given, dict | list):
        return [{}] * parse.switch(given, "plot")
    from .._pictures import fits, view

    plots = given if isinstance(given, list) else [given]
    for plot in plots:
        if parse.keyed(plot, view.KEYS, "plot key", "plot").get("output") in (None, "fitted"):
            fits.read_keys(plot, list(problem.record["points"]))
    return plots


def _report(found: xr.Dataset, problem: Problem) -> list[str]:
    lines = []
    for index in np.ndindex(found.status.shape):
        fit = found.isel(dict(zip(found.status.dims, index, strict=True)))
        place = "".join(f"{dim}={fit[dim].item():g}: " for dim in found.status.dims)
        values = (
            f"{k} = {fit[k].item():.6g} ± {fit[f'{k}_stderr'].item():.2g}" for k in problem.bounds
        )
        lines.append(f"{place}{', '.join(values)}; chi_square = {fit.chi_square.item():.4g}")
    return lines + [note for note in found.notes.split("; ") if note]


def run(
    invocation: Invocation, settings: Settings, source: Any
) -> tuple[xr.Dataset, str, list[Any]]:
    """The result, its store, and the pictures to draw."""
    if unused := [key for key in _UNUSED if key in settings]:
        raise ValueError(
            f"{unused[0]} must be left out with fit, got {parse.brief(settings[unused[0]])}"
        )
    given = parse.keyed(settings["fit"], _KEYS, "fit key", "fit")
    if missing := [key for key in ("data", "over") if given.get(key) is None]:
        raise ValueError(f"fit.{missing[0]} must be given, got none")
    given = {"output": None} | {key: value for key, value in given.items() if value is not None}
    problem = Problem(source, grid=settings.get("grid"), **given)
    empty = problem.data.left_out
    say(problem.request.report + f"; left out {empty} without an observation" * bool(empty))
    store, plots = (
        store_path(invocation, settings, problem.request, problem.record),
        _plots(settings, problem),
    )
    if parse.switch(settings.get("dry_run", False), "dry_run"):
        say(f"fits    {int(np.prod([*problem.sizes.values()])):,}\nstore   {store}")
        return xr.Dataset(), store, []
    found = carry_out(problem, store, settings.get("overwrite", False))
    say("\n".join([*_report(found, problem), store]))
    return found, store, plots
