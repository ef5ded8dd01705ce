"""Computing a tile, and computing again the points where its route fails."""

import functools
import itertools
import threading
from typing import Any

import numpy as np

from .._plan.domain import Box, Selection
from .._plan.job import Job
from .compiling import Program

Values = dict[str, np.ndarray]

_program = functools.lru_cache(maxsize=128)(Program)
_finding = threading.Lock()


def call(job: Job, selection: Selection, device: Any) -> Values:
    """What the kernel gives, unchecked."""
    with _finding:
        program = _program(job.kernel, job.outputs, device.platform == "cpu", job.small)
    arguments = job.arguments(selection)
    results = program(job.route.prepare(arguments) if job.route else arguments, device)
    return {name: np.asarray(y) for name, y in results.items()}


def failures(job: Job, selection: Selection, values: Values) -> list[tuple[Box, Selection]]:
    """The tiles of the fallback in which the route gave up: within its values, and in the grid."""
    if not job.route or not any(np.isnan(y.min()) for y in values.values()):
        return []
    failed = np.logical_or.reduce([np.isnan(y) for y in values.values()])
    parts = [
        [slice(max(min(i, n - step), 0), min(i + step, n)) for i in range(0, n, step)]
        for n, step in zip(failed.shape, job.fallback.tile, strict=False)
    ]
    boxes = [box for box in itertools.product(*parts) if failed[box].any()]
    return [(box, tuple(map(_within, selection, box))) for box in boxes]


def _within(chosen: slice | np.ndarray, part: slice) -> slice | np.ndarray:
    if isinstance(chosen, slice):
        return slice(chosen.start + part.start, chosen.start + part.stop)
    return chosen[part]


def evaluate(job: Job, selection: Selection, device: Any) -> Values:
    """The job's outputs at a selection along each of its dimensions."""
    values = call(job, selection, device)
    if not job.route:
        return {k: pad_states(job, _without_nan(job, k, y, selection)) for k, y in values.items()}
    if again := failures(job, selection, values):
        values = {name: y.copy() for name, y in values.items()}
    for box, part in again:
        for name, y in evaluate(job.fallback, part, device).items():
            values[name][box] = y
    return values


def full_tile(job: Job, box: Box) -> Box:
    """A short last tile slides back over its neighbour, so that it has the one compiled shape."""
    return tuple(slice(s.stop - n, s.stop) for s, n in zip(box, job.tile, strict=True))


def evaluate_tile(job: Job, box: Box, device: Any) -> Values:
    full = full_tile(job, box)
    crop: Any = (*(slice(s.start - f.start, None) for s, f in zip(box, full, strict=True)), ...)
    return {name: y[crop] for name, y in evaluate(job, full, device).items()}


def pad_states(job: Job, y: np.ndarray) -> np.ndarray:
    """States that a smaller chain lacks have probability 0, and so no maximum."""
    if not job.states or y.shape[-1:] == job.states:
        return y
    widths = [(0, 0)] * (y.ndim - 1) + [(0, job.states[0] - y.shape[-1])]
    return np.pad(y, widths, constant_values=np.nan if job.kernel.traits.may_be_nan else 0.0)


def _without_nan(job: Job, name: str, y: np.ndarray, selection: Selection) -> np.ndarray:
    traits = job.request.kernels[name].traits
    if traits.may_be_nan or not np.isnan(y.min()):
        return y
    index, shape = tuple(np.argwhere(np.isnan(y))[0][: len(job.dims)]), y.shape[: len(job.dims)]
    at = (f"{key}={np.broadcast_to(x, shape)[index]:g}" for key, x in job.values(selection).items())
    raise ValueError(f"{name} cannot be computed at {', '.join(at)}: {traits.failure}")
