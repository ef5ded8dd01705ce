"""Cutting a request into jobs and tiles. The plan depends on no machine's cores or memory."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._request import Request
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Attempt, Kernel
from ..kernels._core.parameters import Count, Times

STATE = "state"

Box: TypeAlias = tuple[slice, ...]
Selection: TypeAlias = tuple[slice | np.ndarray, ...]

# The most values in a tile, and the nanoseconds past which it is halved further. A CPU's tile is
# also halved down to its cache, unless calling the kernel would then cost more than running it.
_CPU_TILE, _ACCELERATOR_TILE = (2**20, 5e7), (2**24, 2e9)
_CACHED_VALUES, _CALL = 2**18, 3e6

# The routes through time keep a few dozen numbers per time and chain.
_MOST_TIMES = 4096

# Nanoseconds of padding worth one more compilation, which the disk cache makes cheap to repeat.
_COMPILATION = 1e9

# Nanoseconds of work below which a compilation is not worth optimising.
_SMALL = 2e6

# An attempt is made on a job of at least this many nanoseconds, if it is this many times cheaper.
_WORTH_ATTEMPTING = 2e7, 1.5

# An attempt works on a whole tile at once, so its tiles are this much quicker, to stay in cache.
# They are also charged this share of the sure way's cost, which keeps a failure to a few seconds.
_ATTEMPT_TILE, _FAILURE = 1 / 4, 1 / 500


def _halved(tile: list[int], i: int) -> list[int]:
    return [*tile[:i], -(-tile[i] // 2), *tile[i + 1 :]]


@dataclass(frozen=True, eq=False)
class Job:
    """Outputs that one kernel yields together, over the dimensions that it depends on."""

    request: Request
    outputs: tuple[str, ...]  # the first names the kernel
    accelerated: bool = False
    fixed_tile: tuple[int, ...] | None = None
    sure: bool = False  # makes no attempt

    @property
    def kernel(self) -> Kernel:
        return self.request.kernels[self.outputs[0]]

    @cached_property
    def _inputs(self) -> dict[str, tuple[np.ndarray, int | None]]:
        """Each parameter's values, and which of this job's dimensions they run along."""
        axes, defaults = self.request.axes, self.request.defaults
        return {
            key: (axes[key].values, self.dims.index(dim) if (dim := axes[key].dim) else None)
            if key in axes
            else (defaults[key], None)
            for key in self.kernel.parameters
        }

    @cached_property
    def dims(self) -> tuple[str, ...]:
        used = {
            axis.dim for key, axis in self.request.axes.items() if key in self.kernel.parameters
        }
        return tuple(dim for dim in self.request.sizes if dim in used)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.request.sizes[dim] for dim in self.dims)

    def _along(self, *kinds: str) -> list[int]:
        found = (
            i for key, (_, i) in self._inputs.items() if self.kernel.parameters[key].kind in kinds
        )
        return sorted({i for i in found if i is not None})

    def values(self, selection: Selection) -> dict[str, np.ndarray]:
        """The parameters at a selection along each dimension, shaped to broadcast."""
        ones = (1,) * len(self.dims)
        return {
            key: x if i is None else x[selection[i]].reshape((*ones[:i], -1, *ones[i + 1 :]))
            for key, (x, i) in self._inputs.items()
        }

    @cached_property
    def _whole(self) -> Arguments:
        values = self.values((slice(None),) * len(self.dims))
        return {key: self.kernel.parameters[key].describe(x) for key, x in values.items()}

    def _sketch(self, selection: Selection) -> Arguments:
        """Arguments with the facts of the whole grid, so that every tile compiles alike."""
        arguments: Arguments = self.values(selection)
        for key, x in arguments.items():
            whole, i = self._whole[key], self._inputs[key][1]
            if isinstance(whole, Count):
                arguments[key] = replace(whole, value=x)
            elif isinstance(whole, Times):
                even = whole.even and x.size > 2 and isinstance(selection[i or 0], slice)
                from_zero = even and whole.from_zero and x.size == whole.value.size
                arguments[key] = replace(whole, value=x, even=even, from_zero=from_zero)
        return arguments

    def arguments(self, selection: Selection) -> Arguments:
        """What the kernel receives for a tile, or for part of one."""
        arguments = self._sketch(selection)
        for key, count in arguments.items():
            if isinstance(count, Count):
                largest, bounds = int(count.value.max()), self._bounds.get(key)
                bound = largest if bounds is None else min(b for b in bounds if b >= largest)
                arguments[key] = Count(count.value, bound)
        return arguments

    def _variants(self) -> Iterator[Arguments]:
        """The whole grid, split wherever a parameter changes the shape of the problem."""
        choices: list[list[slice | np.ndarray]] = [[slice(None)] for _ in self.dims]
        shaping = [key for key, p in self.kernel.parameters.items() if p.kind == "shape"]
        for i in self._along("shape"):
            rows = np.stack([x for x, at in (self._inputs[key] for key in shaping) if at == i], 1)
            labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
            choices[i] = [np.flatnonzero(labels == n) for n in range(labels.max(), -1, -1)]
        for selection in itertools.product(*choices):
            arguments = self._sketch(selection)
            yield arguments | {
                key: Count(arguments[key].value, int(arguments[key].value.max())) for key in shaping
            }

    def check(self) -> None:
        for arguments in self._variants():
            self.kernel.traits.check(arguments)

    @cached_property
    def states(self) -> tuple[int, ...]:
        """The length of the trailing `state` dimension, if there is one."""
        count = self.kernel.traits.states
        return (max(map(count, self._variants())),) if count else ()

    @property
    def nbytes(self) -> int:
        return 8 * math.prod(self.shape + self.states) * len(self.outputs)

    @cached_property
    def attempt(self) -> Attempt | None:
        """The kernel's quick way, if this job tries that first."""
        attempt, (work, gain) = self.kernel.traits.attempt, _WORTH_ATTEMPTING
        if self.sure or attempt is None:
            return None
        cost = self.kernel.traits.cost(self._whole)
        worth = cost * math.prod(self.shape) > work and attempt.suits(self._whole)
        return attempt if worth and gain * attempt.cost(self._whole) < cost else None

    @cached_property
    def fallback(self) -> "Job":
        """The job for the points where the attempt fails. Small, square tiles redo few others."""
        sure, tile = replace(self, sure=True), list(self.tile)
        while (free := self._free(tile)) and sure._cost(tile) * math.prod(tile) > 2 * _CALL:
            tile = _halved(tile, max(free, key=tile.__getitem__))
        return replace(sure, fixed_tile=tuple(tile))

    def _free(self, tile: list[int]) -> list[int]:
        """The dimensions to halve along. An attempt is compiled for its times, so not those."""
        kept = self._along("time") if self.attempt else []
        return [i for i, n in enumerate(tile) if n > 1 and i not in kept]

    def _cost(self, tile: list[int] | tuple[int, ...], **counts: int) -> float:
        """Nanoseconds per point in a tile of this shape."""
        arguments = self._sketch(tuple(slice(n) for n in tile))
        arguments |= {key: replace(arguments[key], bound=n) for key, n in counts.items()}
        cost = float(self.kernel.traits.cost(arguments))
        return self.attempt.cost(arguments) + _FAILURE * cost if self.attempt else cost

    def _sizing(self) -> dict[str, np.ndarray]:
        kinds = self.kernel.parameters
        return {key: x for key, (x, _) in self._inputs.items() if kinds[key].kind == "size"}

    @cached_property
    def tile(self) -> tuple[int, ...]:
        """Halve whichever dimension shares the least work, until a tile is small and quick."""
        if self.fixed_tile is not None:
            return self.fixed_tile
        most_values, most_time = _ACCELERATOR_TILE if self.accelerated else _CPU_TILE
        most_time *= _ATTEMPT_TILE if self.attempt else 1
        tile = list(self.shape)
        smallest = {key: int(x.min()) for key, x in self._sizing().items()}
        padding = (self._cost(tile) - self._cost(tile, **smallest)) * math.prod(tile)
        uneven = [i for i in self._along("size") if padding > 2 * _COMPILATION and tile[i] <= 256]
        for i in self._along("shape") + uneven:
            tile[i] = 1
        for i in self._along("time"):
            tile[i] = -(-tile[i] // -(-tile[i] // _MOST_TIMES))
        cost = self._cost(tile)
        while free := self._free(tile):
            points = math.prod(tile)
            values = points * math.prod(self.states)
            large, cached = values > most_values, values <= _CACHED_VALUES or self.accelerated
            if not large and cost * points < (most_time if cached else _CALL):
                break
            halves = [_halved(tile, i) for i in free]
            costs = [self._cost(half) for half in halves]
            if not large and min(costs) > 1.3 * cost:
                break
            best = next(i for i, c in enumerate(costs) if c < 1.02 * min(costs))
            tile, cost = halves[best], costs[best]
        return tuple(tile)

    @cached_property
    def _bounds(self) -> dict[str, list[int]]:
        """The sizes to compile for. Smaller ones are padded until that costs a compilation."""
        if self.attempt:  # its loops stop at the true size, so padding is free
            return {key: [int(x.max())] for key, x in self._sizing().items()}
        found = {}
        for key, x in self._sizing().items():
            i = self._inputs[key][1]
            step = 1 if i is None else self.tile[i]
            tops = np.maximum.reduceat(x.ravel(), np.arange(0, x.size, step))
            sizes, tiles = np.unique(tops, return_counts=True)
            points = math.prod(self.shape) / tops.size
            bounds, waste = [int(sizes[-1])], 0.0
            padded = self._cost(self.tile)
            for size, count in zip(sizes[-2::-1].tolist(), tiles[-2::-1], strict=True):
                cost = self._cost(self.tile, **{key: size})
                waste += (padded - cost) * points * count
                if waste > _COMPILATION:
                    bounds, waste, padded = [*bounds, size], 0.0, cost
            found[key] = bounds
        return found

    @property
    def programs(self) -> int:
        """How many times the kernel is compiled."""
        return sum(1 for _ in self._variants()) * math.prod(map(len, self._bounds.values()))

    @cached_property
    def small(self) -> bool:
        return self._cost(self.tile) * math.prod(self.shape) < _SMALL * self.programs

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
    accelerated: bool = False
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
            jobs.append(Job(self.request, tuple(names), self.accelerated, self.tiles.get(lead)))
            left = [name for name in left if name not in names]
        return jobs

    def job(self, output: str) -> Job:
        return next(job for job in self.jobs if output in job.outputs)

    @property
    def nbytes(self) -> int:
        return sum(job.nbytes for job in self.jobs)
