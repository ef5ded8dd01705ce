"""What a run will take, from timing a sample of its tiles."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._plan.budget import size
from .._plan.domain import Selection
from .._plan.job import Job, Plan
from .._system.machine import cores
from ..kernels._core.offers import EVERY_POINT
from .evaluate import call, full_tile
from .executor import Executor
from .retry import Retry
from .tasks import Backlog

# The interpreter with JAX and its compiler loaded, and the copies of a tile that a thread holds.
_BASE_MEMORY, _COPIES = 500 * 2**20, 8

# Bytes a second that one thread compresses and writes to a local disk.
_WRITING = 4e8


class Estimate(NamedTuple):
    points: int
    tiles: int
    tiles_left: int
    bytes: int
    memory: int
    seconds: float


def _rough_cost(job: Job, part: Selection, wanted: Any) -> float:
    """The cost of a part, by which one timing is scaled to all. It is 1 where a route declines."""
    arguments = job.arguments(part)
    cost = np.max(job.route.cost(arguments, wanted) if job.route else job.kernel.cost(arguments))
    return float(cost) if cost < math.inf else 1.0


def _timed(job: Job, calls: Sequence[tuple[Selection, Any]], device: Any) -> np.ndarray:
    """Seconds to compute these parts, and to compile. One is timed, and costs scale it."""
    if not calls:
        return np.zeros(2)
    costs = np.array([_rough_cost(job, part, wanted) for part, wanted in calls])
    typical = int(np.argmin(abs(costs - costs.mean())))
    (part, wanted), times = calls[typical], []
    for _ in range(2):
        start = time.perf_counter()
        call(job, part, device, wanted)
        times.append(time.perf_counter() - start)
    compiling = max(times[0] - times[1], 0) * job.programs
    return np.array([times[1] * costs.sum() / costs[typical], compiling])


def _sampled(job: Job, parts: Sequence[Selection], device: Any) -> np.ndarray:
    """Time the parts, and the chains where their route fails, on the first route to take each."""
    seconds = _timed(job, [(part, EVERY_POINT) for part in parts], device)
    again: dict[Job, list[tuple[Selection, Any]]] = {}
    for part in parts if job.route else ():
        retry, fallback = Retry(job, part, call(job, part, device), ...), job
        while fallback.route:
            fallback = fallback.fallback
            for rows, selection, wanted in retry.batches(fallback):
                again.setdefault(fallback, []).append((selection, wanted))
                retry.failed[rows] = False
    return sum((_timed(fallback, calls, device) for fallback, calls in again.items()), seconds)


def _seconds(backlog: Backlog, executor: Executor) -> tuple[float, float]:
    """The time to compute what is left, from a sample of each job's tiles. Also to compile."""
    computing = compiling = 0.0
    for number, job in enumerate(backlog.jobs):
        left = np.flatnonzero(backlog.flags(number))
        if not left.size:
            continue
        some = np.random.default_rng(0).choice(left, min(left.size, 64), replace=False)
        boxes = [job.box(tuple(map(int, np.unravel_index(i, job.tiles)))) for i in some]
        seconds = _sampled(job, [full_tile(job, box) for box in boxes], executor.devices[0])
        computing += seconds[0] * left.size / len(boxes)
        compiling += seconds[1]
    return computing, compiling


def estimate(backlogs: list[Backlog], executor: Executor, stored: bool) -> Estimate:
    jobs = backlogs[-1].jobs
    nbytes = sum(job.nbytes for job in jobs)
    left = sum(map(len, backlogs))
    tile = max(job.nbytes // math.prod(job.shape) * math.prod(job.tile) for job in jobs)
    computing, compiling = np.sum([_seconds(backlog, executor) for backlog in backlogs], axis=0)
    writing = stored * sum(backlog.nbytes for backlog in backlogs) / _WRITING
    concurrency = executor.concurrency if executor.scheduler else min(executor.concurrency, cores())
    return Estimate(
        points=max(math.prod(job.shape) for job in jobs),
        tiles=sum(math.prod(job.tiles) for job in jobs),
        tiles_left=left,
        bytes=nbytes,
        memory=_BASE_MEMORY + _COPIES * executor.concurrency * tile + (not stored) * nbytes,
        seconds=float(compiling + (computing + writing) / max(min(concurrency, left), 1)),
    )


def report(plan: Plan, found: Estimate, problem: str | None) -> str:
    seconds = found.seconds
    duration = f"{seconds:.2g} s" if seconds < 90 else f"{seconds / 60:.0f} min"
    lines = [
        f"points  {found.points:,}",
        f"tiles   {found.tiles:,}, of which {found.tiles_left:,} to do",
        *(
            f"        {', '.join(job.outputs)}: {math.prod(job.tiles):,} of "
            + (" × ".join(f"{n:,} {dim}" for n, dim in zip(job.tile, job.dims, strict=True)) or "1")
            for job in plan.jobs
        ),
        f"bytes   {found.bytes:,} ({size(found.bytes)}), before compression",
        f"memory  about {size(found.memory)}",
        f"time    about {duration if seconds < 7200 else f'{seconds / 3600:,.1f} h'}",
    ]
    if problem:
        lines.append(f"It would be refused: {problem}")
    return "\n".join(lines)
