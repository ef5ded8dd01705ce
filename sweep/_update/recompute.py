"""Telling whether a store's results are still right for a user's function that may have changed.

A function with the same operations is the same. One with other operations may be the same written
another way, or traced by another JAX. Then only computing the results again can tell.
"""

from typing import Any

import numpy as np

from .._execute.evaluate import evaluate_tile
from .._plan.job import Job, Plan
from .._request import Request
from .._results import labels
from .._store.layout import Layout, dims_of
from .._system.progress import stage

# Two results agree within the promised error of the place of a maximum, and of a fit's errors.
_SWEEP_TOLERANCE, _FIT_TOLERANCE = 1e-7, 1e-4

# A value that has cancelled, as a residual has, agrees within this share of that tolerance of the
# largest in its tile.
_CANCELLED = 1e-5

# These follow from the course of a fit's search, and not from the function alone.
_INCIDENTAL = ("profile_value", "profile_drop", "findings", "status")


def outputs_in_doubt(layout: Layout, held: Request) -> list[str]:
    """The outputs that the store's record cannot vouch for."""
    now, recorded = labels.contents(held), layout.provenance.get("contents")
    outputs = [name for name in held.outputs if not (held.fit and name in _INCIDENTAL)]
    if not now:
        return []
    if recorded is None:  # its digests of values cover the grid, but a search goes beyond that
        searches = (name for name in outputs if held.kernels[name].may_be_absent)
        return list(searches) if held.model.smooth else outputs
    if any(now.get(key) != content for key, content in recorded.items()):
        return outputs
    # A search among sizes reads the chain at whole numbers that are not in the grid.
    return [name for name in outputs if held.kernels[name].runs_on_host and held.model.smooth]


def _differing(layout: Layout, job: Job, names: list[str], device: Any) -> str | None:
    tolerance = _FIT_TOLERANCE if job.request.fit else _SWEEP_TOLERANCE
    done = {name: layout.done(name) for name in names if layout.is_marked(name)}
    for index in np.ndindex(job.tiles):
        finished = [n for n in names if n not in done or done[n].reshape(job.tiles)[index]]
        values = evaluate_tile(job, job.box(index), device) if finished else {}
        for name in finished:
            try:
                stored = layout.array(name)[(*job.box(index), ...)]
            except (ValueError, RuntimeError):  # a damaged chunk, which no reader is given
                continue
            largest = np.abs(stored).max(where=np.isfinite(stored), initial=0)
            floor = _CANCELLED * tolerance * largest
            if not np.allclose(values[name], stored, tolerance, floor, equal_nan=True):
                return name
    return None


def confirm(layout: Layout, plan: Plan, outputs: list[str], device: Any) -> None:
    """Raise unless the finished tiles of these outputs come out as they are stored."""
    for job in plan.jobs:
        names = [name for name in job.outputs if name in outputs]
        names = [name for name in names if dims_of(layout.nodes[name])[: len(job.dims)] == job.dims]
        with stage("checking the stored results"):
            name = _differing(layout, job, names, device) if names else None
        if name:
            parts = ", ".join(labels.contents(plan.request))
            raise ValueError(
                f"store {layout.folder} holds a different request: its {name} is not what this "
                f"{plan.request.model.name} gives, which may have changed in its {parts}. Use "
                "overwrite=true or another store"
            )
