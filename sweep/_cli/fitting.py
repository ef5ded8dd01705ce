"""A job with `fit:` in its settings."""

import math
from typing import Any

import xarray as xr

from .._execute.executor import Executor
from .._fit.methods import OWN_KEYS, ask
from .._fit.request import Fit
from .._input import parse
from .._plan.job import Plan
from .._request import POINT
from .._results import labels, report
from .._system.progress import say
from . import predicting
from .config import Invocation, Settings
from .naming import store_path

_KEYS = ("output", "data", "over", "method", "starts", "steps", *OWN_KEYS)

# The keys of a sweep that mean nothing to a fit.
_UNUSED = ("outputs", "points", "optimize", "seed", "samples")


def _plots(settings: Settings, fit: Fit) -> list[Any]:
    """The pictures to draw. Their keys are checked now, so that a mistake shows before the fit."""
    given = settings.get("plot", True)
    if not isinstance(given, dict | list):
        return [{}] if parse.switch(given, "plot") else []
    from .._pictures import fits, view

    plots = given if isinstance(given, list) else [given]
    for plot in plots:
        if parse.keyed(plot, view.KEYS + view.YIELDING_KEYS, "plot key", "plot").get("output") in (
            None,
            "fitted",
        ):
            fits.read_keys(plot, labels.recorded(Plan(fit.request)))
    return plots


def run(
    invocation: Invocation, settings: Settings, source: Any, execute: Executor
) -> tuple[xr.Dataset, str, list[Any]]:
    """The result, its store, and the pictures to draw."""
    for key in _UNUSED:
        if key in settings:
            raise ValueError(f"{key} must be left out with fit, got {parse.brief(settings[key])}")
    given = parse.keyed(settings["fit"], _KEYS, "fit key", "fit")
    for key in ("data", "over"):
        if given.get(key) is None:
            raise ValueError(f"fit.{key} must be given, got none")
    given = {"output": None} | {key: value for key, value in given.items() if value is not None}
    if (
        "method" in settings
        and given.setdefault("method", settings["method"]) != settings["method"]
    ):
        raise ValueError(f"method must be given once, got {settings['method']} and fit.method")
    fit = ask(source, grid=settings.get("grid"), **given)
    left_out = f"; left out {fit.left_out} without an observation" if fit.left_out else ""
    say(fit.request.report + left_out)
    store, plots = store_path(invocation, settings, fit.request, fit.record), _plots(settings, fit)
    wanted = predicting.read(settings["predict"], source, fit) if "predict" in settings else None
    overwrite, extend, dry_run = (
        settings.get(k, False) for k in ("overwrite", "extend", "dry_run")
    )
    found = fit.carry_out(store, overwrite, extend, dry_run, execute)
    if not found.data_vars:
        count = math.prod(n for dim, n in fit.request.sizes.items() if dim != POINT)
        say(f"fits    {count:,}\nstore   {store}")
        return found, store, []
    say("\n".join([report.of_fit(found, fit.time_unit), store]))
    if wanted:
        predicting.run(wanted, found, source, store, draws=bool(plots))
    return found, store, plots
