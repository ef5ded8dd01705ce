"""Computing a tile, and computing again the points where its route fails."""

import functools
import math
import re
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._plan.blocks import Block, Facts
from .._plan.domain import Box, Selection
from .._plan.job import Job
from ..kernels._core.absence import ABSENT
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.offers import EVERY_POINT
from ..kernels._core.parameters import Times
from .compiling import compute
from .halving import Halves
from .packing import Call, Packing
from .threads import with_help

Values = dict[str, np.ndarray]


def call(job: Job, arguments: Arguments, device: Any, wanted: Any = EVERY_POINT) -> Values:
    """What the kernel gives, unchecked. If an accelerator has no room for it, it goes in halves."""
    try:
        return {name: np.asarray(y) for name, y in compute(job, arguments, device, wanted).items()}
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # on a first call, and on later ones
        if not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        if not job.memory:
            raise MemoryError(f"a tile of {job.outputs[0]} does not fit in memory") from error
    halves = Halves.of(job, arguments, wanted)
    smaller = replace(job, memory=job.memory // 2 or 1, fixed_tile=job.tile)
    first, second = (call(smaller, part, device, points) for part, points in halves.parts)
    return {name: np.concatenate([first[name], second[name]], halves.axis) for name in first}


def _gave_up(y: np.ndarray) -> bool:
    """Whether any value is NaN. The minimum passes that on, and needs no array of flags."""
    return bool(np.isnan(y.min()))


def _packing(job: Job, block: Block, selection: Selection) -> Packing:
    arguments, step = job.described(selection), 0.0
    if block.even:
        (key,) = block.groups[0]
        whole = job.whole[key].value
        step = np.ptp(whole) / (whole.size - 1)
        is_a_run = all(isinstance(selection[i], slice) for i in job.dims_of([key]))
        block = block._replace(even=is_a_run)
    shape = shape_of(arguments) or (1,) * len(job.dims)
    facts = Facts.of(job.kernel, arguments)
    return Packing(job.kernel, block, facts, job.values(selection), shape, step)


def _own_states(job: Job, selection: Selection) -> Arguments:
    """A tile's arguments, with the least sizes that hold it."""
    rules = job.kernel.parameters
    return {key: rules[key].describe(x) for key, x in job.values(selection).items()}


def first_pass(job: Job, selection: Selection, device: Any) -> Values:
    """What the job's own route gives at a selection."""
    if job.block is None:
        return call(job, job.arguments(selection), device)
    packing = _packing(job, job.block, selection)
    first, *others = packing.calls()
    values = {name: first.own(y) for name, y in call(job, first.arguments, device).items()}
    if others:
        firsts, rank = values, len(packing.lengths)
        values = {name: np.empty(packing.lengths + y.shape[rank:]) for name, y in firsts.items()}

        def fill(part: Call) -> None:
            for name, y in call(job, part.arguments, device).items():
                values[name][part.place] = part.own(y)

        for name, y in firsts.items():
            values[name][first.place] = y
        with_help(functools.partial(fill, part) for part in others)
    return {name: packing.unpacked(y) for name, y in values.items()}


def _costs(job: Job, packing: Packing, rows: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Nanoseconds for a point of each row. A checked route knows them for each chain."""
    if not job.route:
        return np.full(rows.size, job.cost_in_blocks)
    costs = np.asarray(job.route.cost(packing.of_rows(rows), failed[rows]))
    costs = costs.reshape(len(costs), -1).max(1) if costs.ndim else costs
    return np.broadcast_to(costs, rows.size)


def _rows_to_redo(job: Job, packing: Packing, failed: np.ndarray) -> np.ndarray:
    """The rows that a fallback takes. Those of about the same cost go together.

    It passes on any row that is cheaper for the next route that works on the chain's states. One
    that inverts a transform is no rival, since it may well fail where this one would not.
    """
    rows = np.flatnonzero(failed.reshape(len(failed), -1).any(1))
    if not job.route:
        return rows
    rival = job.fallback(job.failing)
    while rival.route and not rival.route.needs_capacity:
        rival = rival.fallback(job.failing)
    costs = _costs(job, packing, rows, failed)
    is_cheap = costs < _costs(rival, packing, rows, failed)
    return rows[is_cheap][np.argsort(costs[is_cheap], kind="stable")]


def _failed(values: Values) -> np.ndarray:
    return functools.reduce(np.logical_or, map(np.isnan, values.values()))


def _chains(job: Job, failed: np.ndarray) -> np.ndarray:
    """Whether each chain has failed at any of its times."""
    return np.asarray(failed.any(tuple(job.dims_of(job.kernel.times))))


def _redone(job: Job, selection: Selection, values: Values, failed: Any, device: Any) -> Values:
    """The values, with what a fallback gives at the points that failed."""
    packing = _packing(job, job.block_for(int(_chains(job, failed).sum())), selection)
    values = {name: np.require(packing.packed(y), requirements="W") for name, y in values.items()}
    failed = packing.packed(failed)

    def redo(part: Call) -> None:
        for name, y in call(job, part.arguments, device, part.wanted).items():
            before = values[name][part.place]
            values[name][part.place] = np.where(failed[part.place], part.own(y), before)

    parts = packing.calls(_rows_to_redo(job, packing, failed), failed)
    with_help(functools.partial(redo, part) for part in parts)
    return {name: packing.unpacked(y) for name, y in values.items()}


def _checked(job: Job, selection: Selection, device: Any, wanted: Any) -> Values:
    """The values, with each next route tried at the wanted points where one gave up."""
    values = first_pass(job, selection, device)
    while any(map(_gave_up, values.values())):
        failed = _failed(values)
        failed = wanted & (failed.any(-1) if job.states else failed)
        if not failed.any():
            break
        if not job.route:
            _report_failure(job, values, selection, failed)
        job = job.fallback(_chains(job, failed).mean())
        values = _redone(job, selection, values, failed, device)
    return values


def _in_time_or_for_ever(job: Job, selection: Selection, device: Any, wanted: Any) -> Values:
    """For a grid with both kinds of time."""
    (key,) = (key for key, x in job.whole.items() if isinstance(x, Times))
    is_forever = replace(job, part="all").values(selection)[key] == math.inf
    in_time = _checked(job, selection, device, wanted & ~is_forever)
    if not is_forever.any():
        return in_time
    shape = shape_of(job.long_run.described(selection)) or (1,) * len(job.dims)
    shared = tuple(i for i, n in enumerate(shape) if n == 1)
    needed = (wanted & is_forever).any(shared, keepdims=True)
    limits = _checked(job.long_run, selection, device, needed)
    if job.states:
        states = min(y.shape[-1] for y in (*in_time.values(), *limits.values()))
        in_time, limits = ({k: y[..., :states] for k, y in x.items()} for x in (in_time, limits))
        is_forever = is_forever[..., None]
    return {name: np.where(is_forever, limits[name], y) for name, y in in_time.items()}


def evaluate(job: Job, selection: Selection, device: Any, kept: Box | None = None) -> Values:
    """The job's outputs at a selection along each of its dimensions, or at a part of that."""
    crop: Any = *(kept or ()), ...
    wanted = EVERY_POINT
    if kept:
        wanted = np.zeros(shape_of(replace(job, part="all").described(selection)), bool)
        wanted[crop] = True
    solve = _in_time_or_for_ever if job.part == "in time" else _checked
    values = {name: y[crop] for name, y in solve(job, selection, device, wanted).items()}
    if job.kernel.may_be_absent:
        values = {name: np.where(y == ABSENT, np.nan, y) for name, y in values.items()}
    if not job.states:
        return values
    places = job.state_places(_own_states(job, selection))
    own = places if isinstance(places, slice) else slice(None)  # without those of a larger N
    return {name: pad_states(job, y[..., own], places) for name, y in values.items()}


def full_tile(job: Job, box: Box) -> Box:
    """For a program of its own, a short last tile slides back over its neighbour."""
    if job.block:
        return box
    starts = (max(s.stop - n, 0) for s, n in zip(box, job.tile, strict=True))
    return tuple(slice(start, start + n) for start, n in zip(starts, job.tile, strict=True))


def evaluate_tile(job: Job, box: Box, device: Any) -> Values:
    full = full_tile(job, box)
    kept = (slice(s.start - f.start, s.stop - f.start) for s, f in zip(box, full, strict=True))
    return evaluate(job, full, device, None if full == box else tuple(kept))


def pad_states(job: Job, y: np.ndarray, places: slice | list[int]) -> np.ndarray:
    """States that a smaller chain lacks have probability 0, and so no maximum."""
    if y.shape[-1:] == job.states and isinstance(places, slice):
        return y
    padded = np.full(y.shape[:-1] + job.states, np.nan if job.kernel.may_be_absent else 0.0)
    padded[..., places] = y
    return padded


def _report_failure(job: Job, values: Values, selection: Selection, failed: np.ndarray) -> None:
    """Raise at the first point where every route has given up."""
    index = tuple(np.argwhere(failed)[0])
    name = next(name for name, y in values.items() if np.isnan(y[index]).any())
    given = job.values(selection).items()
    at = ", ".join(f"{key}={np.broadcast_to(x, failed.shape)[index]:g}" for key, x in given)
    raise ValueError(f"{name} cannot be computed at {at}: {job.request.kernels[name].failure}")
