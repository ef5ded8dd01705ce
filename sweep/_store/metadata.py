"""A store's metadata: clogsweep's own record, and what Zarr and xarray are shown.

Other programs rewrite the root document, so the record is kept in the attributes of the marks'
group, where they have no reason to write. The rest is derived from it and from what users added.
"""

import json
from dataclasses import replace

from . import MARKS, METADATA, Document
from .folder import Folder
from .layout import GROUP, Layout, dims_of, structure

RECORD = f"{MARKS}/{METADATA}"


def _write(folder: Folder, key: str, document: Document) -> None:
    folder.write(key, json.dumps(document, indent=1).encode())


def read_record(folder: Folder) -> Layout | None:
    record = folder.document(RECORD).get("attributes", {})
    return Layout(folder, record["attributes"], record["arrays"]) if "arrays" in record else None


def write_record(layout: Layout) -> None:
    """This one write makes the layout the store's."""
    record = {"attributes": layout.attrs, "arrays": layout.nodes}
    _write(layout.folder, RECORD, GROUP | {"attributes": record})


def consolidated(root: Document) -> dict[str, Document]:
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def walk(folder: Folder, skip: frozenset[str] = frozenset()) -> dict[str, Document]:
    """The metadata of every array and group, but for those under the names to skip."""
    listed, found, groups = consolidated(folder.document(METADATA)), {}, [""]
    for group in groups:
        inside = {name for name in listed if name.rpartition("/")[0] == group}
        inside |= {f"{group}/{name}".lstrip("/") for name in folder.names(group)}
        for name in sorted(inside - skip):
            node = {} if ".." in name.split("/") else folder.document(f"{name}/{METADATA}")
            if node:
                found[name] = {k: v for k, v in node.items() if k != "consolidated_metadata"}
            if node.get("node_type") == "group":
                groups.append(name)
    return found


def added(layout: Layout, *others: str) -> dict[str, Document]:
    """The arrays and groups that users have added."""
    return walk(layout.folder, frozenset({MARKS, METADATA, *layout.nodes, *others}))


def sizes(nodes: dict[str, Document]) -> dict[str, int]:
    """The length of each dimension of the arrays at the top."""
    top = (node for name, node in nodes.items() if "/" not in name)
    return {d: n for x in top for d, n in zip(dims_of(x), x.get("shape", ()), strict=False)}


def as_edited(layout: Layout, name: str) -> Document:
    """One of clogsweep's arrays, with its attributes as they now are."""
    node, now = layout.nodes[name], layout.on_disk(name)
    source = now if structure(now) == structure(node) else node
    return node | {"attributes": source.get("attributes", {})}


def with_units(layout: Layout, units: dict[str, str]) -> Layout:
    """Give some arrays other units, or none for "". The new layout is yet to be recorded."""

    def relabelled(node: Document, unit: str) -> Document:
        others = {key: x for key, x in node["attributes"].items() if key != "units"}
        return node | {"attributes": others | ({"units": unit} if unit else {})}

    for name, unit in units.items():
        _write(layout.folder, f"{name}/{METADATA}", relabelled(as_edited(layout, name), unit))
    changed = {name: relabelled(layout.nodes[name], unit) for name, unit in units.items()}
    return replace(layout, nodes=layout.nodes | changed)


def root_document(layout: Layout, *retired: str) -> Document:
    """The root, with users' attributes and those of their arrays that xarray can open."""
    ours = layout.nodes | {name: as_edited(layout, name) for name in layout.arrays}
    lengths = sizes(ours)
    theirs = {
        name: node
        for name, node in added(layout, *retired).items()
        if all(lengths.get(dim, n) == n for dim, n in sizes({name: node}).items())
    }
    given = layout.folder.document(METADATA).get("attributes", {})
    attrs = given | layout.attrs
    if not str(given.get("title", "clogsweep:")).startswith("clogsweep:"):
        attrs["title"] = given["title"]
    loose = layout.attrs.get("coordinates", "").split()
    attrs.pop("coordinates", None)
    loose += [name for name in str(given.get("coordinates", "")).split() if name in theirs]
    attrs |= {"coordinates": " ".join(loose)} if loose else {}
    nodes = {"kind": "inline", "must_understand": False, "metadata": ours | {MARKS: GROUP} | theirs}
    return GROUP | {"attributes": attrs, "consolidated_metadata": nodes}


def is_published(layout: Layout) -> bool:
    """Whether xarray finds all of the layout's arrays, and its provenance."""
    root = layout.folder.document(METADATA)
    listed = consolidated(root).keys() >= layout.nodes.keys()
    return listed and "provenance" in root.get("attributes", {})


def publish(layout: Layout, *retired: str) -> None:
    """Make the root document and each array's own agree with the record."""
    _write(layout.folder, METADATA, root_document(layout, *retired))
    layout.folder.remove([f"{name}/{METADATA}" for name in retired])
    for name, node in layout.nodes.items():
        if structure(layout.on_disk(name)) != structure(node):
            _write(layout.folder, f"{name}/{METADATA}", node)
