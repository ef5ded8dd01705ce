"""Deciding whether a request creates, resumes, extends or replaces a store. Nothing is written."""

import functools
import json
from dataclasses import replace

from .._execute.evaluate import evaluate_tile
from .._execute.executor import Executor
from .._execute.tasks import Work
from .._execute.threads import interruptibly
from .._input.axes import digest
from .._plan import budget
from .._plan.job import Plan
from .._request import Request
from .._results import labels
from .._store import MARKS, Document, journal, metadata
from .._store.finding import find_layout
from .._store.folder import Folder
from .._store.layout import Layout, array_document, chunk_of, dims_of, marks_document
from . import compare, recompute, union
from .reuse import Reuse
from .steps import Step, Tiles


def steps(
    folder: Folder, request: Request, overwrite: bool, extend: bool, executor: Executor
) -> list[Step]:
    before = find_layout(folder, request.parameters)
    fresh = Plan(request, executor.accelerator)
    budget.check(fresh)
    if before is None:
        return [_switch(folder, fresh, None, executor, None)]
    held, differences = compare.held_request(before, request)
    in_doubt = recompute.outputs_in_doubt(before, held) if held else []
    if overwrite:
        # Repeating an overwrite that was cut short finishes it.
        finished = all(before.done(name).all() for name in before.outputs)
        is_other = differences or in_doubt or before.inferred
        if is_other or (finished and not journal.leads_to(before)):
            return [_switch(folder, fresh, before, executor, None)]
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
        interruptibly(functools.partial(compare.spot_check, before, held, executor.devices[0]))
    stored = Plan(held, executor.accelerator, tiles)
    if in_doubt:
        device = executor.devices[0]
        interruptibly(functools.partial(recompute.confirm, before, stored, in_doubt, device))
    first = []
    if not before.inferred:
        first = [_resume(before, stored, executor)]
        if not compare.differences(held, grown) and held.carried.keys() == grown.carried.keys():
            return first
        before = first[0].layout
    changed = [n for n in held.outputs if n not in tiles or origins.keys() & draft.job(n).dims]
    kept = {name: tile for name, tile in tiles.items() if name not in changed}
    plan = Plan(grown, executor.accelerator, kept, changed)
    budget.check(plan)
    return [*first, _switch(folder, plan, before, executor, Reuse(before, origins))]


def _environments(before: Layout | None, executor: Executor) -> list[Document]:
    known = before.provenance["environments"] if before else []
    now = labels.environment(executor.hardware)
    return known if now in known else [*known, now]


def _resume(before: Layout, plan: Plan, executor: Executor) -> Step:
    """The stored tile shapes are kept, since results move by a few ulp with the shape."""
    record = before.provenance | {"environments": _environments(before, executor)}
    if labels.contents(plan.request):
        record["contents"] = labels.contents(plan.request)
    layout = replace(before, attrs=before.attrs | {"provenance": json.dumps(record)})
    return Step(Work(plan, Tiles(layout, plan.request.outputs)), layout, before)


def _switch(
    folder: Folder, plan: Plan, before: Layout | None, executor: Executor, reuse: Reuse | None
) -> Step:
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
        if had is not None and dims_of(old[name]) == dims and digest(had) == digest(values):
            same.add(name)
            nodes[name] = old[name] if kept and not kept.inferred else nodes[name]
    for name in plan.request.outputs:
        job, marks = plan.job(name), f"{MARKS}/{name}"
        if name in plan.tiles:
            nodes[name], nodes[marks] = old[name], old[marks]
            continue
        dims, attrs = labels.output_dims(plan, name), edited(name, labels.output_attrs(plan, name))
        shape, chunk = job.with_trailing(job.shape, name), job.with_trailing(job.tile, name)
        nodes[name] = array_document(dims, shape, chunk, "float64", attrs, old.get(name))
        nodes[marks] = marks_document(name, nodes[name], old.get(marks))
    if len({name.lower() for name in nodes}) < len(nodes) and folder.ignores_case():
        alike = [name for name in nodes if [n.lower() for n in nodes].count(name.lower()) > 1]
        raise ValueError(
            f"names must differ by more than case on the disk of store {folder}, got "
            f"{' and '.join(alike[:2])}; rename one"
        )

    attrs = labels.root_attrs(plan, _environments(kept, executor))
    attrs["coordinates"] = " ".join(name for name, c in coordinates.items() if c.dims != (name,))
    layout = Layout(folder, attrs, nodes)
    changed = set(before.coordinates) - set(before.carried) - same if before else set()
    moved = frozenset(dim for name in changed for dim in dims_of(old[name]))
    journal.check_room(layout, before, moved)
    begun = plan.request.outputs if journal.leads_to(layout) else tuple(plan.tiles)
    work = Work(plan, Tiles(layout, begun), reuse or evaluate_tile)
    return Step(work, layout, before, True, moved)
