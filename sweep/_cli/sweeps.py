"""Running a command's jobs: each gets a store, and a picture of it."""

import functools
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._define import define, with_those_needed
from .._execute.executor import Executor
from .._input import parse
from .._plan import budget
from .._plan.job import Plan
from .._request import Request, find_model, make_request
from .._results import labels
from .._run import carry_out, planning
from .._schedule import Schedule
from .._system.progress import say
from . import chain_file, console
from .commands import picture_path
from .config import Invocation, Settings
from .naming import store_path

_OPTIMIZE = ("objective", "over", "minimize", "starts", "steps", "subject_to", "outputs")


def launch(file: Path | None, overrides: list[str], multirun: bool) -> None:
    invocation = Invocation(file, overrides, multirun)
    invocation.for_each_job(functools.partial(_job, invocation))


def _source(settings: Settings) -> Any:
    if "model" not in settings and "chain" not in settings:
        raise ValueError("model must be given, got none; `clogsweep models` lists them")
    model = chain_file.load(settings["chain"]) if "chain" in settings else settings["model"]
    formulas = settings.get("define", {})
    if not isinstance(formulas, dict):
        raise ValueError(f"define must map names to formulas, got {parse.brief(formulas)}")
    if "schedule" not in settings:
        return define(model, **formulas) if formulas else model
    given = parse.keyed(settings["schedule"], ("stages", "repeat"), "schedule key", "schedule")
    if given.get("stages") is None:
        raise ValueError("schedule.stages must be given, got none")
    # A rate's formula goes inside the schedule, so that stages can set what it is made of.
    parameters = find_model(model, {}).parameters
    rates = {key: x for key, x in formulas.items() if key in parameters and key != "t"}
    inner = with_those_needed(rates, formulas)
    outer = {key: x for key, x in formulas.items() if key not in inner}
    scheduled = Schedule(define(model, **inner) if inner else model, **given)
    return define(scheduled, **outer) if outer else scheduled


def _request(source: Any, settings: Settings) -> Request:
    outputs, get = settings.get("outputs"), settings.get
    if "optimize" in settings:
        from .._optimize.request import Optimization

        given = parse.keyed(settings["optimize"], _OPTIMIZE, "optimize key", "optimize")
        if outputs is not None and "outputs" in given:
            raise ValueError("outputs must be given once, got both outputs and optimize.outputs")
        given = {"objective": None, "over": {}, "outputs": outputs} | given
        has_points = get("points") is not None
        source = Optimization(source, grid=get("grid"), has_points=has_points, **given)
        outputs = source.outputs
    scalars = {"seed": get("seed"), "samples": get("samples")}
    method = get("method", "exact")
    return make_request(source, get("grid"), outputs, get("points"), method, **scalars)


def _pictures(invocation: Invocation, settings: Settings, plan: Plan) -> list[Any]:
    """The plots to draw, tried on an empty result so that a mistake shows before the run."""
    from .._pictures import measured
    from .._pictures.view import make_view

    given = settings.get("plot", True)
    if not isinstance(given, dict | list):
        if not parse.switch(given, "plot"):
            return []
        given = {}
    shapes = {name: job.with_trailing(job.shape, name) for job in plan.jobs for name in job.outputs}
    nothing = {name: np.broadcast_to(np.nan, shape) for name, shape in shapes.items()}
    empty = labels.assemble(plan, nothing, "")
    usable: list[Any] = []
    chosen = "plot" in invocation.own or any(key.startswith("plot.") for key in invocation.keys)
    plots: list[Any] = [*(given if isinstance(given, list) else [given]), {}]
    for plot in plots:
        try:
            if plot or not usable:
                view = make_view(empty[list(nothing)], plot)
                if plot.get("points") is not None:
                    measured.read(plot["points"], view)
                usable.append(plot)
        except ValueError:
            # A study's own picture may no longer suit an overridden grid.
            if chosen and plot:
                raise
    return usable


def _draw(dataset: xr.Dataset, source: Any, store: str, pictures: list[Any]) -> None:
    for number, given in enumerate(pictures):
        from .._pictures import canvas, picture

        output, figure = picture(dataset, given, source)
        path = picture_path(store, f"-{number + 1}-{output}" if number else "")
        if canvas.is_ours(path):
            canvas.save(figure, path)
            say(path)
        else:
            console.complain(f"{path} is not clogsweep's, so no picture is drawn")


@console.plain_warnings()
@planning()
def _job(invocation: Invocation, settings: Settings) -> None:
    start, get = time.perf_counter(), settings.get
    source = _source(settings)
    where = get("scheduler"), get("workers"), get("device", "auto")
    executor = Executor(get("executor", "local"), *where)
    if "fit" in settings:
        from . import fitting

        dataset, store, plots = fitting.run(invocation, settings, source, executor)
        return _draw(dataset, source, store, plots)
    if "predict" in settings:
        raise ValueError("predict needs fit, got none")
    request = _request(source, settings)
    if request.report:
        say(request.report)
    store = store_path(invocation, settings, request)
    plan = Plan(request)
    budget.check_size(plan)
    pictures = _pictures(invocation, settings, plan)
    overwrite, extend, dry_run = (get(key, False) for key in ("overwrite", "extend", "dry_run"))
    dataset = carry_out(request, store, overwrite, extend, dry_run, executor)
    if not dataset.data_vars:
        say(f"store   {store}")
        return None
    points = max(math.prod(job.shape + job.states) for job in plan.jobs)
    say(f"{store}: {parse.counted(points, 'point')}, {time.perf_counter() - start:.1f} s")
    if points == 1:
        say("\n".join(f"{name} = {output.values.tolist()!r}" for name, output in dataset.items()))
    return _draw(dataset, None if "optimize" in settings else source, store, pictures)
