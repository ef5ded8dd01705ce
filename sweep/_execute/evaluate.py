"""Computing a tile, and computing again the points where its route fails."""

import functools
import re
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._plan.domain import Box, Selection
from .._plan.job import Job
from ..kernels._core.absence import ABSENT
from ..kernels._core.offers import EVERY_POINT
from .compiling import compute
from .halving import Halves
from .retry import Batch, Retry, gave_up
from .threads import with_help

Values = dict[str, np.ndarray]


def _call_once(job: Job, selection: Selection, device: Any, wanted: Any) -> Values:
    arguments = job.arguments(selection)
    if job.route:
        arguments = job.route.prepare(arguments, wanted)
    return {name: np.asarray(y) for name, y in compute(job, arguments, device).items()}


def call(job: Job, selection: Selection, device: Any, wanted: Any = EVERY_POINT) -> Values:
    """What the kernel gives, unchecked. If an accelerator has no room for it, it goes in halves."""
    try:
        return _call_once(job, selection, device, wanted)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # on a first call, and on later ones
        if not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        if not job.memory:
            raise MemoryError(f"a tile of {job.outputs[0]} does not fit in memory") from error
    halves = Halves.of(job, selection, wanted)
    smaller = replace(job, memory=job.memory // 2 or 1, fixed_tile=job.tile)
    first, second = (call(smaller, part, device, points) for part, points in halves.parts)
    return {name: np.concatenate([first[name], second[name]], halves.axis) for name in first}


def _with_fallbacks(job: Job, retry: Retry, device: Any) -> Values:
    """Hand the chains at which a job's route gave up to each next route in turn."""

    def redo(job: Job, batch: Batch) -> None:
        retry.take(batch, call(job, batch.selection, device, batch.wanted))

    while job.route and retry.failed.any():
        job = job.fallback
        with_help(functools.partial(redo, job, batch) for batch in retry.batches(job))
    return retry.values()


def evaluate(job: Job, selection: Selection, device: Any, kept: Box | None = None) -> Values:
    """The job's outputs at a selection along each of its dimensions, or at a part of that."""
    values = call(job, selection, device)
    crop: Any = *(kept or ()), ...
    if any(map(gave_up, values.values())):
        if job.route:
            values = _with_fallbacks(job, Retry(job, selection, values, crop), device)
        for name, y in values.items():
            _report_failure(job, name, y, selection, crop)
    values = {name: y[crop] for name, y in values.items()}
    if job.kernel.may_be_absent:
        values = {name: np.where(y == ABSENT, np.nan, y) for name, y in values.items()}
    if not job.states:
        return values
    places = job.state_places(job.arguments(selection))
    return {name: pad_states(job, y, places) for name, y in values.items()}


def full_tile(job: Job, box: Box) -> Box:
    """A short last tile slides back over its neighbour, so that it has the one compiled shape."""
    starts = (max(s.stop - n, 0) for s, n in zip(box, job.called, strict=True))
    return tuple(slice(start, start + n) for start, n in zip(starts, job.called, strict=True))


def evaluate_tile(job: Job, box: Box, device: Any) -> Values:
    full = full_tile(job, box)
    kept = (slice(s.start - f.start, s.stop - f.start) for s, f in zip(box, full, strict=True))
    return evaluate(job, full, device, tuple(kept))


def pad_states(job: Job, y: np.ndarray, places: slice | list[int]) -> np.ndarray:
    """States that a smaller chain lacks have probability 0, and so no maximum."""
    if y.shape[-1:] == job.states and isinstance(places, slice):
        return y
    padded = np.full(y.shape[:-1] + job.states, np.nan if job.kernel.may_be_absent else 0.0)
    padded[..., places] = y
    return padded


def _report_failure(job: Job, name: str, y: np.ndarray, selection: Selection, crop: Any) -> None:
    """Raise at the first point where every route has given up."""
    if not gave_up(y[crop]):
        return
    index = tuple(np.argwhere(np.isnan(y[crop]))[0][: len(job.dims)])
    shape, given = y.shape[: len(job.dims)], job.values(selection).items()
    at = ", ".join(f"{key}={np.broadcast_to(x, shape)[crop][index]:g}" for key, x in given)
    raise ValueError(f"{name} cannot be computed at {at}: {job.request.kernels[name].failure}")
