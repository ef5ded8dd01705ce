"""What a request means for the store that it is aimed at: create, resume, extend or replace."""

import contextlib
import functools
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._execute.evaluate import evaluate
from .._execute.executor import Executor, interruptibly
from .._execute.tasks import Backlog, Work
from .._input import axes, parse
from .._input.points import Column
from .._plan import budget
from .._plan.job import Job, Plan
from .._request import POINT, Axis, Request, check_complete
from .._results import labels
from .._store import MARKS, Document, journal, metadata, reading
from .._store.finding import find_layout
from .._store.folder import Folder
from .._store.layout import Layout, array_document, chunk_of, dims_of, marks_document
from . import union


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

    def check(self) -> None:
        self.layout.folder.check_lock()


@dataclass(frozen=True)
class Stage:
    """Work that takes a store from `before` to `layout`. The coordinates along `moved` change."""

    work: Work
    layout: Layout
    before: Layout | None
    moved: frozenset[str] = frozenset()
    switches: bool = False

    def current(self) -> bool:
        return find_layout(self.layout.folder) == self.before

    def settled(self) -> bool:
        """Whether there is nothing to do, apart from any missing tiles."""
        if self.switches or journal.leads_to(self.layout) or self.layout.lost():
            return False
        return metadata.is_published(self.layout)

    def perform(self, execute: Executor) -> None:
        """A layout that replaces another is committed last, once it has been seen to be whole."""
        layout, before = self.layout, self.before
        replaces = before is not None and self.switches
        if before and replaces and not (before.inferred or metadata.read_record(layout.folder)):
            metadata.write_record(before)
        if self.switches:
            journal.begin(layout, before)
        coordinates = labels.coordinates(self.work.plan)
        for name in layout.coordinates:
            if layout.coordinate(name) is None or not layout.present(name).all():
                layout.put_coordinate(name, coordinates[name].values)
        if not replaces:
            journal.commit(layout)
        if not self.switches:
            journal.remove_partials(layout)
        work = self.work._replace(target=Tiles(layout, tuple(layout.outputs)))
        execute(work, Backlog(work))
        if before and replaces:
            fresh = [
                name for name in layout.outputs if layout.nodes[name] != before.nodes.get(name)
            ]
            if damaged := dict(reading.faults(layout, fresh)):
                reading.discard(layout, damaged)
                execute(work, Backlog(work))
                damaged = dict(reading.faults(layout, fresh))
            if damaged or len(Backlog(work)) or layout.lost():
                raise OSError(
                    f"store {layout.folder} does not give back all that was written to it, so its "
                    "old results are kept; check its disk, and run the same command again"
                )
            for name in [*fresh, *layout.coordinates]:
                layout.folder.sync([f"{name}/{key}" for key in layout.folder.keys(name)])
            journal.check_room(layout, before, self.moved)
            journal.commit(layout)


def stages(
    folder: Folder, request: Request, overwrite: bool, extend: bool, executor: Executor
) -> list[Stage]:
    """Decide what to do, without writing anything."""
    before = find_layout(folder, request.parameters)
    fresh = Plan(request, executor.accelerated)
    if before is None:
        return [_switch(folder, fresh, None, executor)]
    budget.check(fresh)
    held, differences = _compare(before, request)
    if overwrite:
        # Repeating an overwrite that was cut short finishes it.
        finished = all(before.done(name).all() for name in before.outputs)
        if differences or before.inferred or (finished and not journal.leads_to(before)):
            return [_switch(folder, fresh, before, executor)]
    elif differences and not (extend and held):
        remedy = "extend=true, overwrite=true" if held else "overwrite=true"
        raise ValueError(
            f"store {folder} holds a different request: {'; '.join(differences)}. "
            f"Use {remedy} or another store"
        )
    assert held is not None
    grown = union.union(held, request)
    origins, draft = union.origins(held, grown), Plan(grown)
    tiles = {
        name: chunk_of(before.nodes[name])[: len(job.dims)]
        for job in Plan(held).jobs
        for name in job.outputs
        if before.is_marked(name) and dims_of(before.nodes[name])[: len(job.dims)] == job.dims
    }
    if before.inferred:
        interruptibly(functools.partial(_spot_check, before, held, executor))
        first = []
    else:
        first = [_resume(before, Plan(held, executor.accelerated, tiles), executor)]
        if not _differences(held, grown) and held.carried.keys() == grown.carried.keys():
            return first
        before = first[0].layout
    changed = [n for n in held.outputs if n not in tiles or origins.keys() & draft.job(n).dims]
    kept = {name: tile for name, tile in tiles.items() if name not in changed}
    plan = Plan(grown, executor.accelerated, kept, changed)
    return [*first, _switch(folder, plan, before, executor, union.Reuse(before, origins))]


def distance(folder: Folder, request: Request) -> int | None:
    """0 if the store has the request's grid, 1 if it can be extended to it, and else None."""
    with contextlib.suppress(ValueError):
        layout = find_layout(folder, request.parameters)
        if held := layout and _compare(layout, request)[0]:
            union.union(held, request)
            return int(bool(_differences(replace(held, outputs=request.outputs), request)))
    return None


def _spot_check(layout: Layout, held: Request, executor: Executor) -> None:
    """Without a record to go by, compute a few of the stored values again."""
    for job in Plan(held).jobs:
        for name in job.outputs:
            node = layout.nodes[name]
            sizes, chunk = (
                dict(zip(dims_of(node), x, strict=True)) for x in (node["shape"], chunk_of(node))
            )
            places = [{d: (n - 1) * i // 4 for d, n in sizes.items()} for i in range(5)]
            for place in [*places, {d: min(chunk[d], n) - 1 for d, n in sizes.items()}]:
                if sizes != dict(
                    zip(labels.output_dims(Plan(held), name), job.shape + job.states, strict=True)
                ):
                    same = False
                else:
                    at = tuple(slice(place[d], place[d] + 1) for d in job.dims)
                    right = evaluate(replace(job, sure=True), at, executor.devices[0])[name].ravel()
                    stored = layout.array(name)[tuple(place.values())]
                    same = np.isnan(stored) or np.isclose(
                        stored, right[place.get("state", 0)], 1e-7, 1e-100
                    )
                if not same:
                    raise ValueError(
                        f"store {layout.folder} has been rewritten by another program, and its "
                        f"{name} is not that of {held.model.name} at its coordinates; it is left "
                        "as it is. Use overwrite=true or another store"
                    )


def _environments(before: Layout | None, executor: Executor) -> list[Document]:
    known, now = (
        before.provenance["environments"] if before else [],
        labels.environment(executor.hardware),
    )
    return known if now in known else [*known, now]


def _resume(before: Layout, plan: Plan, executor: Executor) -> Stage:
    """The stored tile shapes are kept, since results move by a few ulp with the shape."""
    record = before.provenance | {"environments": _environments(before, executor)}
    layout = replace(before, attrs=before.attrs | {"provenance": json.dumps(record)})
    return Stage(Work(plan, Tiles(layout, plan.request.outputs)), layout, before)


def _switch(
    folder: Folder,
    plan: Plan,
    before: Layout | None,
    executor: Executor,
    reuse: union.Reuse | None = None,
) -> Stage:
    budget.check(plan)
    old = before.nodes if before else {}
    kept = before if reuse else None

    def edited(name: str, attrs: Document) -> Document:
        found = metadata.as_edited(kept, name)["attributes"] if kept and name in old else {}
        return attrs | {k: v for k, v in found.items() if k not in ("coordinates", "_FillValue")}

    nodes: dict[str, Document] = {}
    coordinates, same = labels.coordinates(plan), set()
    for name, (dims, values, attrs) in coordinates.items():
        shape, dtype = values.shape, values.dtype.name
        nodes[name] = array_document(dims, shape, shape, dtype, edited(name, attrs), old.get(name))
        had = before.coordinate(name) if before and name in before.coordinates else None
        if (
            had is not None
            and dims_of(old[name]) == dims
            and axes.digest(had) == axes.digest(values)
        ):
            same.add(name)
            nodes[name] = old[name] if kept and not kept.inferred else nodes[name]
    for name in plan.request.outputs:
        job, marks = plan.job(name), f"{MARKS}/{name}"
        if name in plan.tiles:
            nodes[name], nodes[marks] = old[name], old[marks]
            continue
        dims, attrs = labels.output_dims(plan, name), labels.output_attrs(plan, name)
        shape, chunk = job.shape + job.states, job.tile + job.states
        nodes[name] = array_document(
            dims, shape, chunk, "float64", edited(name, attrs), old.get(name)
        )
        nodes[marks] = marks_document(name, nodes[name], old.get(marks))
    if len({name.lower() for name in nodes}) < len(nodes) and folder.ignores_case():
        alike = [name for name in nodes if [n.lower() for n in nodes].count(name.lower()) > 1]
        raise ValueError(
            f"names must differ by more than case on the disk of store {folder}, got "
            f"{' and '.join(alike[:2])}; rename one"
        )

    attrs = labels.root_attrs(plan.request, _environments(kept, executor))
    attrs["coordinates"] = " ".join(name for name, c in coordinates.items() if c.dims != (name,))
    layout = Layout(folder, attrs, nodes)
    changed = set(before.coordinates) - set(before.carried) - same if before else set()
    moved = frozenset(dim for name in changed for dim in dims_of(old[name]))
    journal.check_room(layout, before, moved)
    begun = plan.request.outputs if journal.leads_to(layout) else tuple(plan.tiles)
    work = Work(plan, Tiles(layout, begun))
    return Stage(work._replace(producer=reuse) if reuse else work, layout, before, moved, True)


def _compare(layout: Layout, request: Request) -> tuple[Request | None, list[str]]:
    """The store's own request, if the same model can continue it, and how the two differ."""
    record = layout.request
    asked = {"model": request.model.name, "method": request.method}
    if found := [_versus(k, record[k], x) for k, x in asked.items() if record[k] not in (x, None)]:
        return None, found
    given = {key: x.values for key, x in (request.axes | request.carried).items()}
    values: dict[str, Any] = {}
    for key in [*layout.parameters, *layout.carried]:
        values[key] = layout.coordinate(key)
        if values[key] is None:  # the request can restore them, if it is the same
            if key not in given or not layout.records(key, given[key]):
                return None, [
                    f"the stored values of {key} are damaged, and are not those asked for"
                ]
            values[key] = given[key]
    keys = layout.parameters
    if layout.inferred:  # nothing else says in which order they were
        keys = [key for key in {**request.axes, **values} if key in keys]
    held = {key: Axis(values[key], next(iter(dims_of(layout.nodes[key])), None)) for key in keys}
    attrs = {key: layout.nodes[key]["attributes"] for key in layout.carried}
    carried = {
        k: Column(values[k], x.get("long_name", k), x.get("units", "")) for k, x in attrs.items()
    }
    stored = replace(request, axes=held, outputs=tuple(record["outputs"]), carried=carried)
    try:
        check_complete(stored)
        now, close = labels.resolved(stored), labels.fingerprint(stored)
        was = layout.provenance.get("fingerprint", {})
        changed = [
            k
            for k, digest in record["definition"].items()
            if now["definition"].get(k) != digest and close.get(k) != was.get(k, digest)
        ] * (not layout.inferred)
        changed += [
            f"default of {k}" for k, x in record["defaults"].items() if now["defaults"].get(k) != x
        ] * (not layout.inferred)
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
            unequal = np.flatnonzero(union.snap(new.values, old.values) != old.values)
            if unequal.size and old.values.size > 8 and not axes.spacing(old.values):
                found.append(
                    _versus(f"{key}[{unequal[0]}]", *(x.values[unequal[0]] for x in (old, new)))
                )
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
    text = (
        text
        if len(text) < 80
        else f"{axis.values.size} values from {axis.values[0]} to {axis.values[-1]}"
    )
    return f"{text} (points)" if axis.dim == POINT else text
