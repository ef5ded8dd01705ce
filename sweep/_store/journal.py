"""Switching a store from one layout to another, so that a crash leaves one or the other whole.

The journal is written first, and names every node that the switch may touch. New chunks then go
beside the old ones, the record switches over in one write, and `tidy` clears up. Whoever finds a
journal later can tidy again.
"""

import json
import re
from collections.abc import Collection

from . import MARKS, METADATA, Document, metadata
from .folder import PARTIAL, Folder
from .layout import CHUNK_KEY, GROUP, Layout, encoding_of
from .locks import LOCK

JOURNAL = f"{MARKS}/journal.json"


def _essence(layout: Layout) -> Document:
    return {"nodes": layout.nodes | {MARKS: GROUP}, "request": layout.request}


def leads_to(layout: Layout) -> bool:
    """Whether a switch to this layout was begun and not tidied."""
    return layout.folder.document(JOURNAL).get("to") == _essence(layout)


def retired(layout: Layout) -> list[str]:
    """The nodes of the layout before this one, for as long as they have not been tidied away."""
    names = _names(layout.folder) if leads_to(layout) else []
    return [name for name in names if name not in layout.nodes]


def _names(folder: Folder) -> list[str]:
    """Clogsweep writes no other kind of name, and one could lead outside the store."""
    names = folder.document(JOURNAL).get("nodes", ())
    return [name for name in names if name.removeprefix(f"{MARKS}/").isidentifier()]


def check_room(layout: Layout, before: Layout | None, moved: Collection[str]) -> None:
    """Refuse to write over what clogsweep did not make, or to change the axes under it."""
    folder, entry = layout.folder, layout.folder.document(JOURNAL)
    ours = {MARKS, *entry.get("nodes", ()), *(before.nodes if before else ())}
    found = {name for name in folder.names() if not _is_partial_root(name)} - ours
    added = metadata.added(before, *retired(before)) if before else {}
    if before:
        found = (found | added.keys()) & layout.nodes.keys()
    elif not entry:
        marks = (f"{MARKS}/{name}" for name in folder.names(MARKS) if not name.endswith(PARTIAL))
        found |= set(marks) - {LOCK, folder.HOLDER}
    if found:
        rule = "have room for its new arrays" if before else "be a clogsweep store, or new or empty"
        raise ValueError(
            f"store must {rule}, got {folder}, which holds {min(found)!r}; it is left as it is"
        )
    lengths = metadata.sizes(layout.nodes)
    for name, node in added.items():
        for dim, n in metadata.sizes({name: node}).items():
            if dim in moved or lengths.get(dim, n) != n:
                raise ValueError(
                    f"store {folder} holds your array {name!r} along {dim}, and {dim} would "
                    "change; it is left as it is. Move or delete that array, or use another store"
                )


def _is_partial_root(name: str) -> bool:
    return name.startswith("zarr.") and name.endswith(PARTIAL)


def begin(layout: Layout, before: Layout | None) -> None:
    """Start a switch, or go on with the same one. Any other that was left halfway is undone."""
    if not leads_to(layout):
        tidy(layout.folder, before)
        nodes = sorted({*layout.nodes, *(before.nodes if before else ())})
        # A run that lost its lock may have left a chunk, which must not pass for a new one.
        _remove_chunks(layout.folder, nodes, before)
        layout.folder.write(JOURNAL, json.dumps({"nodes": nodes, "to": _essence(layout)}).encode())


def commit(layout: Layout) -> None:
    metadata.write_record(layout)
    if leads_to(layout):
        tidy(layout.folder, layout)
    else:
        metadata.publish(layout)


def remove_partials(layout: Layout) -> None:
    """Delete the half-written files of a run that was killed."""
    folder = layout.folder
    keys = [f"{name}/{key}" for name in layout.nodes for key in folder.keys(name)]
    keys += [f"{MARKS}/{name}" for name in folder.names(MARKS) if _is_partial_root(name)]
    halves = [key for key in keys if key.endswith(PARTIAL)]
    folder.remove([*halves, *filter(_is_partial_root, folder.names())])


def tidy(folder: Folder, layout: Layout | None) -> None:
    """Clear away what the journal names and the layout does not use.

    Metadata changes before any chunk goes, so that whoever opens an array finds it whole.
    """
    if folder.read(JOURNAL) is None:
        return
    names, own = _names(folder), layout.nodes if layout else {}
    if layout and leads_to(layout):
        metadata.publish(layout, *retired(layout))
        folder.sync([metadata.RECORD, METADATA])
    else:  # the switch never wrote metadata, so any is that of a user's array of the same name
        names = [name for name in names if name in own or not folder.read(f"{name}/{METADATA}")]
    _remove_chunks(folder, names, layout)
    halves = [f"{MARKS}/{n}" for n in folder.names(MARKS) if re.match(r"(zarr|journal)\.\w{32}", n)]
    folder.remove([*halves, *filter(_is_partial_root, folder.names()), JOURNAL])


def _remove_chunks(folder: Folder, names: list[str], kept: Layout | None) -> None:
    for name in names:
        node = kept.nodes.get(name) if kept else None
        stale = [p for kind, p in CHUNK_KEY.items() if not node or kind != encoding_of(node)]
        folder.remove(
            [
                f"{name}/{key}"
                for key in folder.keys(name)
                if key.endswith(PARTIAL) or any(pattern.fullmatch(key) for pattern in stale)
            ]
        )
