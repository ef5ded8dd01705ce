"""What a request means for the store that it is aimed at: create, resume, extend or replace."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _budget, _dataset
from .._execute import Executor
from .._input import axes
from .._plan import Job, Plan
from .._request import POINT, Axis, Request
from .._work import Backlog, Work
from . import MARKS, growth, journal
from .folder import Folder
from .layout import Document, Layout, array_document, chunk_of, marks_document


@dataclass(frozen=True)
class Tiles:
    """A layout as the target of a plan. Only the outputs `begun` can have finished tiles."""

    layout: Layout
    begun: tuple[str, ...]
    shared = True

    def missing(self, job: Job, output: str) -> np.ndarray:
        if output not in self.begun:
            return np.broadcast_to(True, job.tiles)
        return ~self.layout.done(output).reshape(job.tiles)

    def put(self, job: Job, output: str, index: tuple[int, ...], values: np.ndarray) -> None:
        self.layout.put(output, index, values)


@dataclass(frozen=True)
class Stage:
    """Work that takes a store from `before` to `layout`. If it `inherits`, it switches last."""

    work: Work
    layout: Layout
    before: Layout | None
    inherits: bool = False

    @property
    def switches(self) -> bool:
        return self.before is None or self.before.nodes != self.layout.nodes

    def current(self) -> bool:
        return Layout.find(self.layout.folder) == self.before

    def _lost(self) -> list[str]:
        return [name for name in self.layout.coordinates if self.layout.coordinate(name) is None]

    def settled(self) -> bool:
        """Whether there is nothing to do, apart from any missing tiles."""
        return not (self.switches or journal.leads_to(self.layout) or self._lost())

    def perform(self, execute: Executor) -> None:
        layout, before = self.layout, self.before
        if self.switches:
            journal.begin(layout, before)
        coordinates = _dataset.coordinates(self.work.plan)
        for name in self._lost():
            layout.array(name)[...] = coordinates[name].values
        if not self.inherits:
            layout.commit()
            if journal.leads_to(layout):
                journal.tidy(layout.folder, layout)
        if not self.switches:
            journal.remove_partials(layout)
        work = self.work._replace(target=Tiles(layout, tuple(layout.outputs)))
        execute(work, Backlog(work))
        if self.inherits:
            journal.finish(layout)


def stages(
    folder: Folder, request: Request, overwrite: bool, extend: bool, executor: Executor
) -> list[Stage]:
    """Decide what to do, without writing anything."""
    before = Layout.find(folder)
    fresh = Plan(request, executor.accelerated)
    if before is None:
        return [_switch(folder, fresh, None, executor)]
    _budget.check(fresh)
    held, differences = _compare(before, request)
    if overwrite:
        # Repeating an overwrite that was cut short finishes it.
        if differences or all(before.done(name).all() for name in before.outputs):
            return [_switch(folder, fresh, before, executor)]
    elif differences and not (extend and held):
        remedy = "extend=true, overwrite=true" if held else "overwrite=true"
        raise ValueError(
            f"store {folder} holds a different request: {'; '.join(differences)}. "
            f"Use {remedy} or another store"
        )
    assert held is not None
    resume = _resume(before, held, executor)
    if not differences:
        return [resume]
    grown = growth.union(held, request)
    if not _differences(held, grown):
        return [resume]
    origins = growth.origins(held, grown)
    draft = Plan(grown)
    changed = [name for name in held.outputs if origins.keys() & draft.job(name).dims]
    tiles = {name: tile for name, tile in resume.work.plan.tiles.items() if name not in changed}
    plan = Plan(grown, executor.accelerated, tiles, changed)
    return [
        resume,
        _switch(folder, plan, resume.layout, executor, growth.Inheriting(before, origins)),
    ]


def _environments(before: Layout | None, executor: Executor) -> list[Document]:
    known, now = (
        before.provenance["environments"] if before else [],
        _dataset.environment(executor.hardware),
    )
    return known if now in known else [*known, now]


def _resume(before: Layout, request: Request, executor: Executor) -> Stage:
    """The stored tile shapes are kept, since results move by a few ulp with the shape."""
    tiles = {
        name: chunk_of(before.nodes[name])[: len(job.dims)]
        for job in Plan(request).jobs
        for name in job.outputs
    }
    record = before.provenance | {"environments": _environments(before, executor)}
    attrs = before.root["attributes"] | {"provenance": json.dumps(record)}
    layout = replace(before, root=before.root | {"attributes": attrs})
    plan = Plan(request, executor.accelerated, tiles)
    return Stage(Work(plan, Tiles(layout, request.outputs)), layout, before)


def _switch(
    folder: Folder,
    plan: Plan,
    before: Layout | None,
    executor: Executor,
    inheriting: growth.Inheriting | None = None,
) -> Stage:
    _budget.check(plan)
    old = before.nodes if before else {}
    kept = before if inheriting else None
    nodes: dict[str, Document] = {}
    coordinates = _dataset.coordinates(plan)
    for name, (dims, values, attrs) in coordinates.items():
        same = kept and name in kept.coordinates and np.array_equal(kept.coordinate(name), values)  # type: ignore[arg-type]
        shape, dtype = values.shape, values.dtype.name
        made = array_document(dims, shape, shape, dtype, attrs, old.get(name))
        nodes[name] = old[name] if same else made
    for name in plan.request.outputs:
        job, marks = plan.job(name), f"{MARKS}/{name}"
        if name in plan.tiles:
            nodes[name], nodes[marks] = old[name], old[marks]
            continue
        dims, attrs = _dataset.output_dims(plan, name), _dataset.output_attrs(plan, name)
        shape, chunk = job.shape + job.states, job.tile + job.states
        nodes[name] = array_document(dims, shape, chunk, "float64", attrs, old.get(name))
        nodes[marks] = marks_document(name, nodes[name], old.get(marks))

    attrs = dict(kept.root["attributes"]) if kept else {}
    attrs |= _dataset.root_attrs(plan.request, _environments(kept, executor))
    attrs["coordinates"] = " ".join(name for name, c in coordinates.items() if c.dims != (name,))
    layout = Layout.of(folder, {key: value for key, value in attrs.items() if value != ""}, nodes)
    journal.check_unclaimed(layout, before)
    begun = plan.request.outputs if journal.leads_to(layout) else tuple(plan.tiles)
    work = Work(plan, Tiles(layout, begun))
    work = work._replace(producer=inheriting) if inheriting else work
    return Stage(work, layout, before, inherits=inheriting is not None)


def _compare(layout: Layout, request: Request) -> tuple[Request | None, list[str]]:
    """The store's own request, if the same model can continue it, and how the two differ."""
    record = layout.request
    asked = {"model": request.model.name, "method": request.method}
    if found := [_versus(key, record[key], x) for key, x in asked.items() if record[key] != x]:
        return None, found
    held: dict[str, Axis] = {}
    for key in layout.parameters:
        values, dims = layout.coordinate(key), layout.nodes[key]["dimension_names"]
        if values is None:  # the request can restore them, if it is the same
            values = request.axes[key].values if key in request.axes else np.zeros(0)
            if axes.describe(values) != (record["grid"] | record["points"])[key]:
                return None, [
                    f"the stored values of {key} are damaged, and are not those asked for"
                ]
        held[key] = Axis(values, dims[0] if dims else None)
    stored = replace(request, axes=held, outputs=tuple(record["outputs"]))
    try:
        now = _dataset.resolved(stored)
        changed = [
            k for k, digest in record["definition"].items() if now["definition"].get(k) != digest
        ]
        changed += [
            f"default of {k}" for k, x in record["defaults"].items() if now["defaults"].get(k) != x
        ]
    except (ValueError, KeyError):
        changed = ["parameters or outputs"]
    if changed:
        return None, [f"the {request.model.name} has changed in its {', '.join(changed)}"]
    return stored, _differences(stored, request)


def _versus(key: str, stored: Any, asked: Any) -> str:
    return f"{key} is {stored} in the store and {asked} here"


def _differences(stored: Request, asked: Request) -> list[str]:
    found = []
    if set(stored.outputs) != set(asked.outputs):
        found.append(_versus("outputs", list(stored.outputs), list(asked.outputs)))
    for key in stored.axes | asked.axes:
        old, new = stored.axes.get(key), asked.axes.get(key)
        alike = old and new and (old.dim, old.values.shape) == (new.dim, new.values.shape)
        if old and new and alike:
            unequal = np.flatnonzero(growth.snap(new.values, old.values) != old.values)
            if unequal.size and old.values.size > 8 and not axes.spacing(old.values):
                found.append(
                    _versus(f"{key}[{unequal[0]}]", *(x.values[unequal[0]] for x in (old, new)))
                )
                continue
            if not unequal.size:
                continue
        found.append(_versus(key, *map(_shown, (old, new))))
    if not found and list(stored.sizes) != list(asked.sizes):
        found.append(_versus("the order of dimensions", list(stored.sizes), list(asked.sizes)))
    return found


def _shown(axis: Axis | None) -> str:
    if axis is None:
        return "absent"
    text = str(axes.describe(axis.values))
    text = (
        text
        if len(text) < 80
        else f"{axis.values.size} values from {axis.values[0]} to {axis.values[-1]}"
    )
    return f"{text} (points)" if axis.dim == POINT else text
