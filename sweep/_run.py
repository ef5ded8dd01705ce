"""`clogsweep.run`: from a request, through a plan, to a Dataset."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ._execute.executor import Executor, interruptibly
from ._execute.tasks import Backlog, Memory, Work
from ._input import parse
from ._plan import budget
from ._plan.job import Plan
from ._request import Request, make_request
from ._results import labels
from ._store import reading
from ._store.folder import find_folder
from ._store.locks import locked
from ._system.progress import say, stage
from ._update import decide
from .kernels._chain import Chain


def run(
    model: str | Chain,
    grid: Mapping[str, Any] | None = None,
    outputs: str | Sequence[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    points: Any = None,
    method: str = "exact",
    seed: int | None = None,
    samples: int | None = None,
    overwrite: bool = False,
    extend: bool = False,
    dry_run: bool = False,
    executor: Any = "local",
    scheduler: Any = None,
    workers: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Compute outputs of a model over a grid of its parameters.

    Args:
        model: A name that `clogsweep models` lists, or a `Chain`.
        grid: For each parameter a number, a list, or "lin:a:b:n", "log:a:b:n" or "int:a:b".
        outputs: The model's own, `d<output>_d<parameter>`, `<parameter>_at_max_<output>` or
            `max_<output>_over_<parameter>`. By default the model's first output.
        store: A Zarr store's path or URL. Running again finishes whatever it lacks. Without one
            the result stays in memory.
        points: A CSV file or a table, of parameters that vary together along `point`.
        method: "exact", or "simulate", which adds `<output>_stderr`.
        seed: Fixes a simulation's random numbers.
        samples: The number of paths that a simulation follows for each point.
        overwrite: Replace the clogsweep store that is there.
        extend: Add outputs or axis values to the store that is there.
        dry_run: Print what the run would take. The Dataset then has no outputs, and holds those
            figures as attributes.
        executor: "local", "dask", or a `distributed.Client`.
        scheduler: For "dask", a scheduler's address or a Client, in place of a local cluster.
        workers: How many tiles to compute at once. By default one for each core.
        device: "auto", "cpu" or "gpu".

    Raises:
        ValueError: On any bad input, before anything is compiled or written.
    """
    with stage("planning"):
        request = make_request(model, grid, outputs, points, method, seed=seed, samples=samples)
        execute = Executor(executor, scheduler, workers, device)
        return carry_out(request, store, overwrite, extend, dry_run, execute)


def carry_out(
    request: Request, store: Any, overwrite: Any, extend: Any, dry_run: Any, execute: Executor
) -> xr.Dataset:
    overwrite, extend = parse.switch(overwrite, "overwrite"), parse.switch(extend, "extend")
    dry_run = parse.switch(dry_run, "dry_run")
    if overwrite and extend:
        raise ValueError("overwrite and extend must not both be true, got both")
    if store is None:
        if extend:
            raise ValueError("extend needs a store, got none")
        return _in_memory(Plan(request, execute.accelerated), dry_run, execute)

    folder = find_folder(store).claimed()

    def survey() -> list[decide.Stage]:
        return decide.stages(folder, request, overwrite, extend, execute)

    stages = survey()
    plan, backlogs = stages[-1].work.plan, [Backlog(step.work) for step in stages]
    problem = budget.shortage(plan, sum(b.nbytes for b in backlogs), folder.free())
    if dry_run:
        return _dry_run(plan, backlogs, execute, True, problem)
    if problem:
        raise ValueError(problem)
    if any(map(len, backlogs)) or not all(step.settled() for step in stages):
        with locked(folder):
            # Another run may have changed the store before the lock was ours.
            for step in stages if stages[0].current() else survey():
                if len(Backlog(step.work)) or not step.settled():
                    step.perform(execute)
                written = step.layout
            dataset = reading.open_layout(written)
            folder.check_lock()
            return dataset
    return reading.open_layout(stages[0].before or stages[0].layout)


def _in_memory(plan: Plan, dry_run: bool, execute: Executor) -> xr.Dataset:
    budget.check(plan)
    problem = budget.shortage(plan, plan.nbytes, None)
    if dry_run:
        return _dry_run(plan, [Backlog(Work(plan, None))], execute, False, problem)
    if problem:
        raise ValueError(problem)
    memory = Memory(plan)
    work = Work(plan, memory)
    execute(work, Backlog(work))
    return labels.assemble(plan, memory.arrays, execute.hardware)


def _dry_run(
    plan: Plan, backlogs: list[Backlog], execute: Executor, stored: bool, problem: str | None
) -> xr.Dataset:
    with stage("timing a tile"):
        found = interruptibly(lambda: budget.estimate(backlogs, execute, stored))
    say(budget.report(plan, found, problem))
    return labels.assemble(plan, {}, execute.hardware).assign_attrs(found)
