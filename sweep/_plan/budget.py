"""Refusing a plan that breaks a rule, or that the machine cannot hold."""

import math
from dataclasses import replace

from .._system.machine import free_memory
from .job import Plan

# 128 TiB, which is all that a 64-bit process can address.
MOST_BYTES = 2**47

# Each tile is two files in a store, and a flag in memory.
MOST_TILES = 20_000_000

# A result of this many bytes is less than the process takes already, so the system is not asked.
_ALWAYS_FITS = 2**26


def size(nbytes: float) -> str:
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
    power = min(int(math.log(max(nbytes, 1), 1024)), len(units) - 1)
    return f"{nbytes / 1024**power:.4g} {units[power]}"


def _too_large(rule: str, needed: int, plan: Plan) -> str:
    grid = " × ".join(f"{n:,} {dim}" for dim, n in plan.request.sizes.items())
    return f"the results must fit in {rule}, got {size(needed)} for a grid of {grid}"


def check_size(plan: Plan) -> None:
    if plan.nbytes > MOST_BYTES:
        raise ValueError(_too_large(size(MOST_BYTES), plan.nbytes, plan))


def check(plan: Plan) -> None:
    """The limits that hold on any machine, and the models' own rules."""
    check_size(plan)
    for job in plan.jobs:
        for arguments in (job if job.part == "all" else replace(job, part="all")).variants():
            job.kernel.check(arguments)
    tiles = sum(math.prod(job.tiles) for job in plan.jobs)
    if tiles > MOST_TILES:
        raise ValueError(f"a run must have at most {MOST_TILES:,} tiles, got {tiles:,}")


def shortage(plan: Plan, needed: int, free_disk: float | None) -> str | None:
    """Why the results will not fit: on the disk if there is a store, else in memory."""
    free = free_memory() if free_disk is None and needed > _ALWAYS_FITS else math.inf
    if needed > free:
        return _too_large(f"the {size(free)} of free memory, or go to a store", needed, plan)
    if free_disk is not None and needed > free_disk:
        return _too_large(f"the {size(free_disk)} free on the store's disk", needed, plan)
    return None
