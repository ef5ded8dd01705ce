"""The request that a store holds, and how it differs from another."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._execute.evaluate import evaluate
from .._input import axes, parse
from .._input.points import Column
from .._plan.job import Job, Plan
from .._request import POINT, Axis, Request, check_complete
from .._results import labels
from .._store import Document, metadata
from .._store.finding import find_layout
from .._store.folder import Folder
from .._store.layout import Layout, chunk_of, dims_of
from . import union


def held_request(layout: Layout, request: Request) -> tuple[Request | None, list[str]]:
    """The store's own request, if the same model can continue it, and how the two differ."""
    record = layout.request
    asked = {"model": request.model.name, "method": request.method}
    found = [
        _versus(key, record[key], x) for key, x in asked.items() if record[key] not in (x, None)
    ]
    found = found or _different_fit(record, request)
    if found:
        return None, found
    given = {key: x.values for key, x in (request.axes | request.carried).items()}
    values: dict[str, Any] = {}
    for key in [*layout.parameters, *layout.carried]:
        values[key] = layout.coordinate(key)
        if values[key] is None:  # the request can restore them, if it is the same
            if key not in given or not layout.records(key, given[key]):
                return None, [f"the stored values of {key} are damaged, and not those asked for"]
            values[key] = given[key]
    keys = layout.parameters
    if layout.inferred:  # nothing else says in which order they were
        keys = [key for key in {**request.axes, **values} if key in keys]
    held = {key: Axis(values[key], dims_of(layout.nodes[key])) for key in keys}
    attrs = {k: {"long_name": k} | layout.nodes[k].get("attributes", {}) for k in layout.carried}
    carried = {
        k: Column(values[k], x["long_name"], x.get("units", ""), dims_of(layout.nodes[k]))
        for k, x in attrs.items()
    }
    stored = replace(request, axes=held, outputs=tuple(record["outputs"]), carried=carried)
    try:
        check_complete(stored)
        changed = [] if layout.inferred else _redefined(layout, stored)
        changed += [f"parameter {key}" for key in held if key not in stored.parameters]
    except (ValueError, KeyError):
        changed = ["parameters or outputs"]
    if changed:
        return None, [f"the {request.model.name} has changed in its {', '.join(changed)}"]
    return stored, differences(stored, request)


def _different_fit(record: Document, request: Request) -> list[str]:
    """No fit can be extended to other data, bounds or searches."""
    if not request.fit:
        return []
    stored = record.get("fit", {}) | {"points": record["points"]}
    asked = request.fit | {"points": labels.resolved(request)["points"]}
    keys = [key for key in asked if stored.get(key) != asked[key]]
    if {"data", "points"} & set(keys):
        return ["its fit is to other data"]
    return [_versus(key, stored.get(key), asked[key]) for key in keys]


def _redefined(layout: Layout, held: Request) -> list[str]:
    """The parts of a user's chain or objective that are not as they were."""
    rounded, changed = layout.provenance.get("fingerprint", {}), []
    for key, exact in layout.request["definition"].items():
        now = held.identity.get(key)
        changed += [] if now and (now.exact == exact or now.rounded == rounded.get(key)) else [key]
    defaults = labels.resolved(held)["defaults"]
    was = layout.request["defaults"]
    return changed + [f"default of {key}" for key in was if defaults.get(key) != was[key]]


def distance(folder: Folder, request: Request) -> int | None:
    """0 if the store has the request's grid, 1 if it can be extended to it, and else None."""
    with contextlib.suppress(ValueError):
        layout = find_layout(folder, request.parameters)
        held = layout and held_request(layout, request)[0]
        if held:
            union.union(held, request)
            return int(bool(differences(replace(held, outputs=request.outputs), request)))
    return None


def _versus(key: str, stored: Any, asked: Any) -> str:
    return f"{key} is {stored} in the store and {asked} here"


def differences(stored: Request, asked: Request) -> list[str]:
    found = []
    if set(stored.outputs) != set(asked.outputs):
        found.append(_versus("outputs", list(stored.outputs), list(asked.outputs)))
    for key in stored.axes | asked.axes:
        old, new = stored.axes.get(key), asked.axes.get(key)
        alike = old and new and (old.dims, old.values.shape) == (new.dims, new.values.shape)
        if old and new and alike:
            unequal = np.flatnonzero(union.snap(new.values, old.values) != old.values)
            if (
                unequal.size
                and old.values.size > 8
                and old.values.ndim == 1
                and not axes.spacing(old.values)
            ):
                i = unequal[0]
                found.append(_versus(f"{key}[{i}]", old.values[i], new.values[i]))
                continue
            if not unequal.size:
                continue
        found.append(_versus(key, *map(_shown, (old, new))))
    for name in [name for name in stored.carried if name in asked.carried and not found]:
        old_column, new_column = (x.carried[name].values for x in (stored, asked))
        if axes.digest(old_column) != axes.digest(new_column):
            shown = (parse.brief(x.tolist()) for x in (old_column, new_column))
            found.append(_versus(f"the column {name}", *shown))
    if not found and list(stored.sizes) != list(asked.sizes):
        found.append(_versus("the order of dimensions", list(stored.sizes), list(asked.sizes)))
    return found


def _shown(axis: Axis | None) -> str:
    if axis is None:
        return "absent"
    text = str(axes.describe(axis.values))
    if len(text) >= 80:
        text = f"{axis.values.size} values from {axis.values[0]} to {axis.values[-1]}"
    return f"{text} (points)" if axis.dims == (POINT,) else text


def spot_check(layout: Layout, held: Request, device: Any) -> None:
    """Without a record to go by, compute a few of the stored values again."""

    def agrees(job: Job, name: str, index: tuple[int, ...]) -> bool:
        place = dict(zip(dims_of(layout.nodes[name]), index, strict=True))
        right = evaluate(job, tuple(slice(place[d], place[d] + 1) for d in job.dims), device)[name]
        stored = layout.array(name)[index]
        wanted = right[(0,) * len(job.dims) + tuple(place[dim] for dim in job.trailing(name))]
        return np.isnan(stored) or np.isclose(stored, wanted, 1e-7, 1e-100)

    for name in held.outputs:
        job, node = Plan(held).job(name), layout.nodes[name]
        last = np.array(node["shape"], int) - 1
        end_of_first = np.minimum(last, np.array(chunk_of(node), int) - 1)
        places = [end_of_first, *(last * i // 4 for i in range(5))]
        sizes = dict(zip(job.dims, job.shape, strict=True)) | job.trailing(name)
        single = replace(job, fixed_tile=(1,) * len(job.dims))
        if sizes != metadata.sizes({name: node}) or not all(
            agrees(single, name, tuple(at.tolist())) for at in places
        ):
            raise ValueError(
                f"store {layout.folder} has been rewritten by another program, and its {name} is "
                f"not that of {held.model.name} at its coordinates; it is left as it is. Use "
                "overwrite=true or another store"
            )
