"""Finding the layout of whatever is in a folder, from the best evidence that is left."""

import json
from collections.abc import Collection

from .._input import axes
from . import FORMAT, MARKS, METADATA, Document, journal, metadata
from .folder import Folder
from .layout import Layout, dims_of, structure

_OWN_ATTRIBUTES = "title", "clogsweep_format", "provenance", "coordinates"


def find_layout(folder: Folder, parameters: Collection[str] | None = None) -> Layout | None:
    """The store in a folder, or None if there is no Zarr group. `parameters` help to infer one."""
    root, recorded = folder.document(METADATA), metadata.read_record(folder)
    if recorded is None and folder.read(METADATA) is None:
        return None
    attrs = root.get("attributes") or {}
    own = recorded.attrs if recorded else attrs
    formats = (x.get("clogsweep_format", FORMAT) for x in (attrs, own))
    newer = [version for version in formats if version != FORMAT]
    if newer:
        raise ValueError(
            f"store {folder} must have format {FORMAT}, got {newer[0]}; upgrade clogsweep"
        )
    try:
        layout = recorded or _from_root(folder, root)
        if layout and (journal.leads_to(layout) or _agrees(layout)):
            return layout
        return _infer(folder, own, parameters)
    except (LookupError, TypeError, json.JSONDecodeError):
        raise ValueError(
            f"{folder} is not a clogsweep store, or its {METADATA} is damaged; it is left as it is"
        ) from None


def read_layout(folder: Folder) -> Layout:
    layout = find_layout(folder)
    if layout is None:
        begun = MARKS in folder.names()
        hint = "its creation was cut short, so run its command again" if begun else f"no {METADATA}"
        raise ValueError(f"there is no clogsweep store at {folder}: {hint}")
    return layout


def _from_root(folder: Folder, root: Document) -> Layout | None:
    """A store without a record says the same in its root document, until that is rewritten."""
    attrs, listed = root.get("attributes") or {}, metadata.consolidated(root)
    if "provenance" not in attrs:
        return None
    own = {key: attrs[key] for key in _OWN_ATTRIBUTES if key in attrs}
    found = Layout(folder, own, listed)
    names = [*found.coordinates, *found.outputs, *(f"{MARKS}/{name}" for name in found.outputs)]
    if not listed.keys() >= set(names):
        return None
    found = Layout(folder, own, {name: listed[name] for name in names})
    # Appending along a dimension leaves the provenance of what was appended.
    read = {name: found.values(name) for name in found.parameters if found.present(name).all()}
    same = all(x is None or found.records(name, x) for name, x in read.items())
    return found if same and all(map(found.is_marked, found.outputs)) else None


def _agrees(layout: Layout) -> bool:
    """Whether no array has been resized or replaced. One that is missing can be made again."""
    arrays = ((layout.on_disk(name), layout.nodes[name]) for name in layout.arrays)
    return all(not now or structure(now) == structure(node) for now, node in arrays)


def _infer(folder: Folder, attrs: Document, parameters: Collection[str] | None) -> Layout:
    """Infer the layout of a copy or a part of a store, or of one whose attributes are gone."""
    arrays = {name: node for name, node in metadata.walk(folder).items() if structure(node)}
    provenance = json.loads(attrs.get("provenance", "{}"))
    said = provenance.get("request", {})
    marked = [name.removeprefix(f"{MARKS}/") for name in arrays if name.startswith(f"{MARKS}/")]
    outputs = [n for n in dict.fromkeys([*said.get("outputs", ()), *marked]) if n in arrays]
    if not outputs and not said:
        raise LookupError
    named = [*said["points"], *said["grid"]] if said else parameters
    if named is None:
        named = [name for name, node in arrays.items() if "long_name" in node.get("attributes", {})]
    request = {"model": None, "method": None, "defaults": {}, "definition": {}} | said
    request |= {"outputs": outputs, "grid": {}, "points": {}, "carried": {}}
    draft = Layout(folder, {}, arrays)
    names = [*outputs, *(f"{MARKS}/{name}" for name in outputs), *said.get("labels", ["state"])]
    for name in [*named, *said.get("carried", ())]:
        dims = dims_of(arrays[name]) if name in arrays and name not in names else None
        is_coordinate = dims is not None and (said or dims in ((), (name,), ("point",)))
        values = draft.values(name) if is_coordinate else None
        if values is not None:
            if name not in named:
                request["carried"] |= {name: axes.digest(values)} if dims else {}
            elif values.dtype.kind in "iuf":
                request["points" if dims == ("point",) else "grid"][name] = axes.describe(values)
    found = [*request["points"], *request["grid"], *request["carried"]]
    found += [name for name in said.get("labels", ()) if name in arrays]
    provenance = {"format": FORMAT, "environments": []} | provenance | {"request": request}
    own = {"clogsweep_format": FORMAT, "provenance": json.dumps(provenance)}
    own["coordinates"] = " ".join(name for name in found if dims_of(arrays[name]) != (name,))
    return Layout(folder, own, {n: arrays[n] for n in names + found if n in arrays}, inferred=True)
