"""`clogsweep.run`: from a request, through a plan, to a Dataset."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._define import Defined
from ._execute.devices import on_the_host
from ._execute.estimate import estimate, report
from ._execute.executor import Executor
from ._execute.tasks import Backlog, Memory, Target, Work
from ._execute.threads import interruptibly
from ._input import parse
from ._plan import budget
from ._plan.job import Plan
from ._request import Request, make_request
from ._results import labels
from ._schedule import Schedule
from ._system.progress import say, stage
from .kernels._chain import Chain

if TYPE_CHECKING:
    import xarray as xr


def run(
    model: str | Chain | Schedule | Defined,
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
) -> "xr.Dataset":
    """Compute outputs of a model over a grid of its parameters.

    Args:
        model: A name that `clogsweep models` lists, a `Chain`, a `Schedule`, or what `define` gave.
        grid: For each parameter a number, a list, or "lin:a:b:n", "log:a:b:n" or "int:a:b".
        outputs: The model's own, `d<output>_d<parameter>`, `<parameter>_at_max_<output>`,
            `max_<output>_over_<parameter>`, or `<parameter>_where_<output>` with a `level` in the
            grid. By default the model's first output.
        store: A Zarr store's path or URL. Running again finishes whatever it lacks. Without one
            the result stays in memory.
        points: A CSV file or a table, of parameters that vary together along `point`. Or a
            Dataset of several dimensions, which the result keeps.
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
        device: "cpu", "gpu", or "auto" for a GPU if there is one and the job is large enough.

    Returns:
        A Dataset in which each output has the dimensions that it depends on.

    Raises:
        ValueError: On any bad input, before anything is compiled or written.

    Examples:
        >>> result = clogsweep.run("erlang", {"lam": [1, 3], "N": [1, 2]}, "p_blocked")
        >>> result.p_blocked.sel(lam=1).values.round(6).tolist()
        [0.5, 0.2]
    """
    with planning():
        request = make_request(model, grid, outputs, points, method, seed=seed, samples=samples)
        execute = Executor(executor, scheduler, workers, device)
        return carry_out(request, store, overwrite, extend, dry_run, execute)


@contextlib.contextmanager
def planning() -> Iterator[None]:
    with stage("planning"), on_the_host():
        yield


def _no_attributes(_: "xr.Dataset") -> dict[str, Any]:
    return {}


def carry_out(
    request: Request,
    store: Any,
    overwrite: Any,
    extend: Any,
    dry_run: Any,
    execute: Executor,
    summarise: Callable[["xr.Dataset"], dict[str, Any]] = _no_attributes,
) -> "xr.Dataset":
    """`summarise` gives further attributes, from the whole of the result."""
    overwrite, extend = parse.switch(overwrite, "overwrite"), parse.switch(extend, "extend")
    dry_run = parse.switch(dry_run, "dry_run")
    if overwrite and extend:
        raise ValueError("overwrite and extend must not both be true, got both")
    if store is None and extend:
        raise ValueError("extend needs a store, got none")
    if store is None:
        plan = Plan(request, execute.accelerator)
        budget.check(plan)
        backlogs, free = [Backlog(Work(plan, Target()))], None
    else:  # a result in memory need not wait for Zarr to load
        from ._update.change import Change

        change = Change(store, request, overwrite, extend, execute)
        plan, backlogs, free = change.plan, change.backlogs, change.folder.free()
    problem = budget.shortage(plan, sum(backlog.nbytes for backlog in backlogs), free)
    if dry_run:
        with stage("timing a tile"):
            found = interruptibly(lambda: estimate(backlogs, execute, store is not None))
        say(report(plan, found, problem))
        return labels.assemble(plan, {}, execute.hardware).assign_attrs(found._asdict())
    if problem:
        raise ValueError(problem)
    if store is not None:
        return change.perform(summarise)
    memory = Memory(plan.jobs)
    execute(Work(plan, memory), backlogs[0])
    dataset = labels.assemble(plan, memory.arrays, execute.hardware)
    dataset.attrs |= summarise(dataset)
    return dataset
