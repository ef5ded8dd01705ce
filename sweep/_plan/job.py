"""A job is a domain with a route and a tiling, and a plan is the jobs of a request."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._request import Request
from ..kernels._core.autodiff import Arguments
from ..kernels._core.offers import CheckedRoute
from ..kernels._core.parameters import Count, Times, value_of
from . import blocks, choosing, tiling
from .accelerator import LEAST_WORK, Accelerator
from .blocks import Block
from .choosing import Way
from .domain import Box, Domain, Selection

# A checked route is charged this share of the kernel's cost, which keeps a failure to seconds.
_FAILURE = 1 / 5000

# A job with a program of its own takes a checked route only if that is cheaper by this factor,
# since it costs a second compilation if it fails.
_LEAST_GAIN = 1.5


# A fallback's program is chosen as if one of these shares of every tile had failed. With few of
# them, the tiles of a job mostly agree.
_FAILING = (1 / 64, 1 / 8, 1)


def _until(argument: Any, horizon: float) -> Any:
    """Some tile has the last time or count, so cutting those must not seem to save the steps."""
    value = value_of(argument).copy()
    value.flat[-1] = horizon
    return replace(argument, value=value) if isinstance(argument, Times) else value


@dataclass(frozen=True, eq=False)
class Job(Domain):
    """It is computed in blocks, or else by a program of its own that takes a whole tile."""

    memory: int = 0  # of the accelerator that computes it, or 0 on a CPU
    fixed_tile: tuple[int, ...] | None = None
    # As a fallback: the share of the points that it takes, and the checked routes that are left.
    failing: float = 0.0
    routes_left: tuple[CheckedRoute, ...] = ()

    @cached_property
    def _routes(self) -> tuple[CheckedRoute, ...]:
        return self.routes_left if self.failing else tuple(self.kernel.routes(self.whole, ()))

    @cached_property
    def _own_route(self) -> CheckedRoute | None:
        """The route that a program of its own would take."""
        route = next(iter(self._routes), None)
        if route is None or self.failing:
            return route
        cost, plain = (blocks.cost_of(self.kernel, x, self.whole) for x in (route, None))
        return route if _LEAST_GAIN * cost < plain else None

    @cached_property
    def _way(self) -> Way | None:
        """The general program that it takes, or None if one of its own is worth compiling."""
        if self.memory or not self.kernel.takes_blocks:
            return None
        routes = [*self._routes[:1], None]
        way = choosing.most_common(self, routes[:1] if self.failing else routes, self.failing)
        if self.failing:
            return choosing.with_exact_capacity(self, way, self.failing)
        if way.total < choosing.COMPILATION:
            return way
        sizes = {key: round(x.mean()) for key, (x, _) in self.capacities.items()}
        own = self._cost(self._own_tile, **sizes) * math.prod(self.shape)
        return way if way.total < own + choosing.COMPILATION else None

    @property
    def route(self) -> CheckedRoute | None:
        """The checked route that it takes, or None for the kernel's own routes."""
        return self._way.route if self._way else self._own_route

    @property
    def block(self) -> Block | None:
        return self._way.block if self._way else None

    @cached_property
    def needs_capacity(self) -> bool:
        return blocks.needs_capacity(self.kernel, self.route, self.whole)

    @cached_property
    def _fallbacks(self) -> list["Job"]:
        left = self._routes[1:]
        return [replace(self, failing=x, routes_left=left, fixed_tile=self.tile) for x in _FAILING]

    def fallback(self, share: float = 1.0) -> "Job":
        """The job for the points where the route fails, if those are this share of a tile."""
        return next(job for job in self._fallbacks if job.failing >= share)

    @property
    def cost_in_blocks(self) -> float:
        """Nanoseconds for a point of a full block."""
        return self._way.call / math.prod(self._way.block.shape) if self._way else math.inf

    @cached_property
    def long_run(self) -> "Job":
        """For one that takes the finite times of a grid, the job for the others."""
        return replace(self, part="long run", fixed_tile=self.tile)

    def block_for(self, chains: int) -> Block:
        """As a fallback, the block for so many chains. An accelerator's has a tile's times."""
        if self.block:
            return self.block
        own_times = self.dims_of(self.kernel.times)
        is_shared = not own_times & self.dims_of(self.kernel.parameters.keys() - self.kernel.times)
        times = math.prod(self.tile[i] for i in own_times) if is_shared else 1
        # A checked route takes only the chains that are cheap for it.
        cost = 1.0 if self.route else self._cost(self.tile) * times
        rows = tiling.batch(chains, cost, math.prod(self.tile) // times, self.memory)
        if times == 1:
            return Block((), (rows,), None)
        even = any(isinstance(x, Times) and x.even for x in self.whole.values())
        return Block((self.kernel.times,), (rows, times), None, even and times > 2)

    @cached_property
    def _horizons(self) -> dict[str, float]:
        keys = (key for key, p in self.kernel.parameters.items() if p.kind in ("time", "whole"))
        values = {key: value_of(self.whole[key]) for key in keys}
        return {key: x.max(where=x < math.inf, initial=0) for key, x in values.items()}

    def _cost(self, tile: Sequence[int], **counts: int) -> float:
        """Nanoseconds a point, with a program of its own."""
        arguments = self.described(tuple(slice(n) for n in tile))
        arguments |= {key: replace(arguments[key], bound=n) for key, n in counts.items()}
        arguments |= {key: _until(arguments[key], last) for key, last in self._horizons.items()}
        cost, route = blocks.cost_of(self.kernel, None, arguments), self._own_route
        return blocks.cost_of(self.kernel, route, arguments) + _FAILURE * cost if route else cost

    def _cost_with_padding(self, tile: Sequence[int], **_: int) -> float:
        assert self._way is not None
        return self._way.call * choosing.calls(self, self._way.block, tile) / math.prod(tile)

    @cached_property
    def _own_tile(self) -> tuple[int, ...]:
        checked = self._own_route is not None
        tile = self.fixed_tile or tiling.choose_tile(self, self._cost, self.memory, checked)
        return tuple(map(min, tile, self.shape))

    @cached_property
    def tile(self) -> tuple[int, ...]:
        if self.fixed_tile or not self.block:
            return self._own_tile
        points = math.prod(self.block.shape)
        return tiling.choose_tile(self, self._cost_with_padding, 0, checked=False, block=points)

    @cached_property
    def _bounds(self) -> dict[str, list[int]]:
        """A checked route's loops stop at the true size, so there padding is free."""
        return {
            key: [int(x.max())] if self.route else tiling.paddings(self, self._cost, self.tile, key)
            for key, (x, _) in self.capacities.items()
        }

    def arguments(self, selection: Selection) -> Arguments:
        """What a program of its own receives for a tile, or for part of one."""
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
        return self._way.total if self._way else self._cost(self.tile) * math.prod(self.shape)

    @property
    def programs(self) -> int:
        """How many times the kernel is compiled."""
        bounds = () if self.block else self._bounds.values()
        return sum(1 for _ in self.variants()) * math.prod(map(len, bounds))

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
            job = Job(self.request, tuple(names), fixed_tile=self.tiles.get(lead))
            if job.kernel.takes_blocks and job.has_both_kinds_of_time:
                job = replace(job, part="in time")
            jobs.append(self._placed(job))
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
