"""A job is a domain with a route and a tiling, and a plan is the jobs of a request."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._request import Request
from ..kernels._core.autodiff import Arguments
from ..kernels._core.offers import EVERY_POINT, CheckedRoute
from ..kernels._core.parameters import Count, Times, value_of
from . import tiling
from .accelerator import LEAST_WORK, Accelerator
from .domain import Box, Domain, Selection, round_length

# Nanoseconds of work below which a compilation is not worth optimising.
_SMALL = 2e6

# And below which a job is light.
_LIGHT = 2e8

# A checked route is charged this share of the kernel's cost, which keeps a failure to seconds.
_FAILURE = 1 / 5000


def _until(argument: Any, horizon: float) -> Any:
    """Some tile has the last time or count, so cutting those must not seem to save the steps."""
    value = value_of(argument).copy()
    value.flat[-1] = horizon
    return replace(argument, value=value) if isinstance(argument, Times) else value


@dataclass(frozen=True, eq=False)
class Job(Domain):
    memory: int = 0  # of the accelerator that computes it, or 0 on a CPU
    fixed_tile: tuple[int, ...] | None = None
    tried: int = 0  # how many of the kernel's checked routes have failed already

    @cached_property
    def route(self) -> CheckedRoute | None:
        """The checked route that it takes, or None for the kernel's own routes."""
        if not self.request.tries_checked_routes:
            return None
        return next(iter(self.kernel.routes(self.whole, ())[self.tried :]), None)

    @cached_property
    def fallback(self) -> "Job":
        """The job for the points where the route fails."""
        return replace(self, tried=self.tried + 1, fixed_tile=self.tile)

    @cached_property
    def batch(self) -> int:
        """As a fallback, how many chains it takes at a time. One has all the times of a tile."""
        times = math.prod(self.called[i] for i in self.along("time"))
        # A checked route takes only the chains that are cheap for it.
        cost = 1.0 if self.route else self._cost(self.called) * times
        return tiling.batch(cost, math.prod(self.called) // times, self.memory)

    @cached_property
    def _horizons(self) -> dict[str, float]:
        keys = (key for key, p in self.kernel.parameters.items() if p.kind in ("time", "whole"))
        values = {key: value_of(self.whole[key]) for key in keys}
        return {key: x.max(where=x < math.inf, initial=0) for key, x in values.items()}

    def _cost(self, tile: Sequence[int], **counts: int) -> float:
        arguments = self.described(tuple(slice(n) for n in tile))
        arguments |= {key: replace(arguments[key], bound=n) for key, n in counts.items()}
        arguments |= {key: _until(arguments[key], last) for key, last in self._horizons.items()}
        cost = float(self.kernel.cost(arguments))
        return (
            np.max(self.route.cost(arguments, EVERY_POINT)) + _FAILURE * cost
            if self.route
            else cost
        )

    @cached_property
    def tile(self) -> tuple[int, ...]:
        checked = self.route is not None
        tile = self.fixed_tile or tiling.choose_tile(self, self._cost, self.memory, checked)
        return tuple(map(min, tile, self.shape))

    @cached_property
    def called(self) -> tuple[int, ...]:
        """The shape that the kernel is called with: a tile, with the axes that it spans rounded."""
        sizes = zip(self.tile, self.shape, self.extent, strict=True)
        return tuple(extent if tile == n else tile for tile, n, extent in sizes)

    @cached_property
    def _bounds(self) -> dict[str, list[int]]:
        """A checked route's loops stop at the true size, so there padding is free."""
        return {
            key: [int(x.max())]
            if self.route
            else tiling.paddings(self, self._cost, self.called, key)
            for key, (x, _) in self.capacities.items()
        }

    def arguments(self, selection: Selection) -> Arguments:
        """What the kernel receives for a tile, or for part of one."""
        arguments = self.described(selection)
        for key, count in arguments.items():
            if isinstance(count, Count):
                largest, bounds = int(count.value.max()), self._bounds.get(key)
                bound = largest if bounds is None else min(b for b in bounds if b >= largest)
                arguments[key] = Count(count.value, bound)
        return arguments

    @property
    def nanoseconds(self) -> float:
        """The rough cost of the whole job."""
        return self._cost(self.called) * math.prod(self.extent)

    def is_light(self) -> bool:
        """Whether rounding its axes up would cost far less than compiling for their lengths."""
        rounds = any(n != round_length(n) for n in self.shape)
        return rounds and self._cost(self.shape) * math.prod(self.shape) < _LIGHT

    @property
    def programs(self) -> int:
        """How many times the kernel is compiled."""
        return sum(1 for _ in self.variants()) * math.prod(map(len, self._bounds.values()))

    @cached_property
    def small(self) -> bool:
        return not self.memory and self.nanoseconds < _SMALL * self.programs

    @property
    def tiles(self) -> tuple[int, ...]:
        """How many tiles there are along each dimension."""
        return tuple(-(-n // step) for n, step in zip(self.shape, self.tile, strict=True))

    def box(self, index: tuple[int, ...]) -> Box:
        return tuple(
            slice(i * step, min((i + 1) * step, n))
            for i, step, n in zip(index, self.tile, self.shape, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """`tiles` are the shapes that a store has fixed. Outputs `apart` share no job with the rest."""

    request: Request
    accelerator: Accelerator | None = None
    tiles: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    apart: Collection[str] = ()

    @cached_property
    def jobs(self) -> list[Job]:
        def family(name: str) -> tuple[object, bool]:
            return self.tiles.get(name), name in self.apart

        kernels, jobs = self.request.kernels, []
        left = sorted(kernels, key=lambda name: (-len(kernels[name].provides), name))
        while left:
            lead = left[0]
            names = [n for n in left if n in kernels[lead].provides and family(n) == family(lead)]
            job = self._placed(Job(self.request, tuple(names), fixed_tile=self.tiles.get(lead)))
            jobs.append(replace(job, rounded=True) if job.is_light() else job)
            left = [name for name in left if name not in names]
        return jobs

    def _placed(self, job: Job) -> Job:
        """On the accelerator, unless it is brief, or calls the device in many small steps."""
        if self.accelerator is None:
            return job
        is_worth_it = not job.kernel.runs_on_host and job.nanoseconds >= LEAST_WORK
        if self.accelerator.required or is_worth_it:
            return replace(job, memory=self.accelerator.memory)
        return job

    def job(self, output: str) -> Job:
        return next(job for job in self.jobs if output in job.outputs)

    @property
    def nbytes(self) -> int:
        return sum(job.nbytes for job in self.jobs)
