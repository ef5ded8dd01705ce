"""What a run will take, from timing a sample of its tiles."""

import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._plan.budget import size
from .._plan.domain import Box
from .._plan.job import Job, Plan
from .._system.machine import cores
from .evaluate import evaluate_tile
from .executor import Executor
from .tasks import Backlog

# The interpreter with JAX and its compiler loaded, and the copies of a tile that a thread holds.
_BASE_MEMORY, _COPIES = 500 * 2**20, 8

# Bytes a second that one thread compresses and writes to a local disk.
_WRITING = 4e8


# A job's tiles are timed until there are this many, or until they have taken so many seconds.
_MOST_SAMPLED, _PATIENCE = 64, 2.0


class Estimate(NamedTuple):
    points: int
    tiles: int
    tiles_left: int
    bytes: int
    memory: int
    seconds: float


def _timed(job: Job, box: Box, device: Any) -> float:
    start = time.perf_counter()
    with contextlib.suppress(ValueError):  # a point without a value is for the run to report
        evaluate_tile(job, box, device)
    return time.perf_counter() - start


def _sampled(job: Job, left: np.ndarray, device: Any) -> tuple[float, float]:
    """The mean seconds for one of the tiles that are left, fallbacks included, and to compile."""
    taken: list[float] = []
    compiling = 0.0
    for flat in np.random.default_rng(0).choice(left, min(left.size, _MOST_SAMPLED), replace=False):
        box = job.box(tuple(map(int, np.unravel_index(flat, job.tiles))))
        first = _timed(job, box, device)
        # Any tile may be the first to need a fallback's program.
        is_suspect = not taken or first > 2 * max(taken)
        taken.append(_timed(job, box, device) if is_suspect else first)
        compiling += max(first - taken[-1], 0)
        if sum(taken) > _PATIENCE:
            break
    return float(np.mean(taken)), compiling * job.programs


def _seconds(backlog: Backlog, executor: Executor) -> tuple[float, float]:
    """The time to compute what is left, from a sample of each job's tiles. Also to compile."""
    computing = compiling = 0.0
    for number, job in enumerate(backlog.jobs):
        left = np.flatnonzero(backlog.flags(number))
        if left.size:
            each, waited = _sampled(job, left, executor.devices[0])
            computing += each * left.size
            compiling += waited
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
