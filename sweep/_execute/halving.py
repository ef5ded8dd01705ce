"""Cutting in two a call that a device has no room for."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._plan.job import Job
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.parameters import Count, Times, value_of


def _along(x: Any, axis: int, part: slice) -> Any:
    """A part of an argument that broadcasts."""
    value = value_of(x)
    if np.ndim(value) <= axis or value.shape[axis] == 1:
        return x
    value = value[(slice(None),) * axis + (part,)]
    if isinstance(x, Times):
        return replace(x, value=value, even=x.even and value.size > 2)
    return replace(x, value=value) if isinstance(x, Count) else value


class Halves(NamedTuple):
    axis: int
    parts: list[tuple[Arguments, Any]]  # each with the points of it that are wanted

    @classmethod
    def of(cls, job: Job, arguments: Arguments, wanted: Any) -> Self:
        """Cut the longest axis. Times share their work, so they are cut last."""
        lengths = shape_of(arguments)
        times = shape_of({key: arguments[key] for key in job.kernel.times}) or (1,) * len(lengths)
        divisible = [axis for axis, length in enumerate(lengths) if length > 1]
        if not divisible:
            raise ValueError(
                f"{job.outputs[0]} does not fit in the GPU's memory even for one chain; use "
                "device=cpu"
            )
        axis = max(divisible, key=lambda axis: (times[axis] == 1, lengths[axis]))
        middle = lengths[axis] // 2
        halves = [
            (
                {key: _along(x, axis, part) for key, x in arguments.items()},
                _along(wanted, axis, part),
            )
            for part in (slice(0, middle), slice(middle, None))
        ]
        return cls(axis, halves)
