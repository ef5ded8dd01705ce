"""The part of a grid that a kernel depends on, and its arguments there."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from .._request import Request
from ..kernels._core import states
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.parameters import Count, Times

STATE = "state"

Box: TypeAlias = tuple[slice, ...]
Selection: TypeAlias = tuple[slice | np.ndarray, ...]


def _finite_only(t: np.ndarray) -> np.ndarray:
    """The times, with the latest finite one standing in for inf."""
    return np.where(t < math.inf, t, t.max(where=t < math.inf, initial=0))


@dataclass(frozen=True, eq=False)
class Domain:
    """Outputs that one kernel yields together, over the dimensions that it depends on."""

    request: Request
    outputs: tuple[str, ...]  # the first names the kernel
    # Finite times and the long run have different programs. A grid with both is split in two.
    part: Literal["all", "in time", "long run"] = field(default="all", kw_only=True)

    @property
    def kernel(self) -> Kernel:
        return self.request.kernels[self.outputs[0]]

    @cached_property
    def _inputs(self) -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
        """Each parameter's values, and which of this job's dimensions they run along."""
        found = {}
        for key, rule in self.kernel.parameters.items():
            x, dims = self.request.axes.get(key) or (self.request.defaults[key], ())
            if rule.kind == "time" and self.part == "in time":
                x = _finite_only(x)
            elif rule.kind == "time" and self.part == "long run":
                x, dims = np.array(math.inf), ()
            found[key] = x, tuple(map(self.dims.index, dims))
        return found

    @property
    def has_both_kinds_of_time(self) -> bool:
        times = [x for x in self.whole.values() if isinstance(x, Times)]
        return len(times) == 1 and times[0].finite and times[0].infinite

    def dims_of(self, names: Collection[str]) -> set[int]:
        """The dimensions along which any of some parameters varies."""
        found = {i for key in names for i in self._inputs[key][1]}
        return {i for i in found if self.shape[i] > 1}

    @cached_property
    def dims(self) -> tuple[str, ...]:
        axes = (x for key, x in self.request.axes.items() if key in self.kernel.parameters)
        used = {dim for axis in axes for dim in axis.dims}
        return tuple(dim for dim in self.request.sizes if dim in used)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.request.sizes[dim] for dim in self.dims)

    def along(self, *kinds: str) -> list[int]:
        """The dimensions of the parameters of some kinds. One that only sets t counts as a time."""
        rules, times = self.kernel.parameters, self.kernel.times
        kind_of = {key: "time" if key in times else rule.kind for key, rule in rules.items()}
        found = (axes for key, (_, axes) in self._inputs.items() if kind_of[key] in kinds)
        return sorted({i for axes in found for i in axes})

    def values(self, selection: Selection) -> dict[str, np.ndarray]:
        """The parameters at a selection along each dimension, shaped to broadcast.

        Indices that have all the dimensions already keep their shape, and so can list points.
        """

        def lying_along(i: int, x: np.ndarray) -> np.ndarray:
            is_listing = x.ndim > 1
            return (
                x if is_listing else x.reshape([-1 if n == i else 1 for n in range(len(self.dims))])
            )

        found = {}
        for key, (x, axes) in self._inputs.items():
            if len(axes) == 1:
                x = lying_along(axes[0], x[selection[axes[0]]])
            elif axes:
                x = x[tuple(lying_along(i, np.arange(self.shape[i])[selection[i]]) for i in axes)]
            found[key] = x
        return found

    @cached_property
    def whole(self) -> Arguments:
        values = self.values((slice(None),) * len(self.dims))
        found = {key: self.kernel.parameters[key].describe(x) for key, x in values.items()}
        # Where shapes vary together, each at its largest may be a problem that is never posed.
        for shaping in filter(None, map(self._shaping_only_along, self.along("shape"))):
            row = np.lexsort(list(shaping.values()))[-1]
            found |= {key: replace(found[key], bound=int(x[row])) for key, x in shaping.items()}
        return found

    @property
    def _shaping(self) -> list[str]:
        return [key for key, p in self.kernel.parameters.items() if p.kind == "shape"]

    def _shaping_only_along(self, i: int) -> dict[str, np.ndarray]:
        """The shapes that vary along a dimension. It is empty if one varies along others too."""
        found = {key: self._inputs[key] for key in self._shaping if i in self._inputs[key][1]}
        is_alone = all(axes == (i,) for _, axes in found.values())
        return {key: x for key, (x, _) in found.items()} if is_alone else {}

    def described(self, selection: Selection) -> Arguments:
        """Arguments with the facts of the whole grid, so that every tile compiles alike."""
        arguments: Arguments = self.values(selection)
        for key, x in arguments.items():
            whole, axes = self.whole[key], self._inputs[key][1]
            if isinstance(whole, Count):
                arguments[key] = replace(whole, value=x)
            elif isinstance(whole, Times):
                is_a_run = len(axes) == 1 and isinstance(selection[axes[0]], slice)
                even = whole.even and x.size > 2 and is_a_run
                arguments[key] = replace(whole, value=x, even=even)
        return arguments

    def variants(self) -> Iterator[Arguments]:
        """The whole grid, split wherever a parameter changes the shape of the problem."""
        choices: list[list[slice | np.ndarray]] = [[slice(None)] for _ in self.dims]
        shaping = self._shaping
        for i in self.along("shape"):
            rows = np.stack(
                [*self._shaping_only_along(i).values()] or [np.arange(self.shape[i])], 1
            )
            labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
            choices[i] = [np.flatnonzero(labels == n) for n in range(labels.max(), -1, -1)]
        for selection in itertools.product(*choices):
            arguments = self.described(selection)
            counts = {key: arguments[key].value for key in shaping}
            yield arguments | {key: Count(x, int(x.max())) for key, x in counts.items()}

    @cached_property
    def _states(self) -> Sequence[Hashable]:
        listed = self.kernel.states
        return states.union(map(listed, self.variants())) if listed else ()

    @cached_property
    def states(self) -> tuple[int, ...]:
        """The length of the trailing `state` dimension, if there is one."""
        return (len(self._states),) if self._states else ()

    def trailing(self, output: str) -> dict[str, int]:
        """The dimensions that an output has beyond those of the grid. No tile cuts them."""
        if self.states:
            return {STATE: self.states[0]}
        return dict(self.request.kernels[output].label.axes)

    def with_trailing(self, shape: Sequence[int], output: str) -> tuple[int, ...]:
        return *shape, *self.trailing(output).values()

    @cached_property
    def state_labels(self) -> dict[str, np.ndarray]:
        return states.coordinates(self._states)

    def state_places(self, arguments: Arguments) -> slice | list[int]:
        """Where along that dimension the states belong that the kernel gives for these."""
        assert self.kernel.states is not None
        own = self.kernel.states(arguments)
        if isinstance(own, range) or len(own) == len(self._states):
            return slice(len(own))
        place = {state: i for i, state in enumerate(self._states)}
        return [place[state] for state in own]

    @property
    def nbytes(self) -> int:
        return sum(8 * math.prod(self.with_trailing(self.shape, name)) for name in self.outputs)

    @cached_property
    def capacities(self) -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
        """The inputs that size the problem, and can be padded."""
        return {k: x for k, x in self._inputs.items() if self.kernel.parameters[k].kind == "size"}
