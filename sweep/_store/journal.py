"""Switching a store from one layout to another, so that a crash leaves one or the other whole.

The journal is written first, and names every node that the switch may touch. New chunks then go
beside the old ones, the root document switches over in one write, and `tidy` clears up. Whoever
finds a journal later can tidy again.
"""

import json

from . import MARKS
from .folder import PARTIAL, Folder
from .layout import CHUNK_KEY, ROOT, Document, Layout, encoding_of
from .locks import LOCK

JOURNAL = f"{MARKS}/journal.json"


def _essence(layout: Layout) -> Document:
    return {"nodes": layout.nodes, "request": layout.request}


def _entry(folder: Folder) -> Document:
    return json.loads(folder.read(JOURNAL) or "{}")


def leads_to(layout: Layout) -> bool:
    """Whether a switch to this layout was begun and not tidied."""
    return _entry(layout.folder).get("to") == _essence(layout)


def check_unclaimed(layout: Layout, before: Layout | None) -> None:
    """Refuse to write where anything lies that clogsweep did not make."""
    folder = layout.folder
    ours = {MARKS, *_entry(folder).get("nodes", ()), *(before.own if before else ())}
    found = {name for name in folder.names() if not _is_partial_root(name)} - ours
    if before:
        found &= set(layout.own)
    elif not _entry(folder):
        marks = (f"{MARKS}/{name}" for name in folder.names(MARKS) if not name.endswith(PARTIAL))
        found |= set(marks) - {LOCK}
    if found:
        rule = "have room for its new arrays" if before else "be a clogsweep store, or new or empty"
        raise ValueError(
            f"store must {rule}, got {folder}, which holds {min(found)!r}; it is left as it is"
        )


def _is_partial_root(name: str) -> bool:
    return name.startswith("zarr.") and name.endswith(PARTIAL)


def begin(layout: Layout, before: Layout | None) -> None:
    """Start a switch, or go on with the same one. Any other that was left halfway is undone."""
    if not leads_to(layout):
        tidy(layout.folder, before)
        nodes = sorted({*layout.own, *(before.own if before else ())})
        layout.folder.write(JOURNAL, json.dumps({"nodes": nodes, "to": _essence(layout)}).encode())


def finish(layout: Layout) -> None:
    layout.commit()
    tidy(layout.folder, layout)


def remove_partials(layout: Layout) -> None:
    """Delete the half-written files of a run that was killed."""
    folder = layout.folder
    keys = (f"{name}/{key}" for name in layout.own for key in folder.keys(name))
    halves = [key for key in keys if key.endswith(PARTIAL)]
    folder.remove([*halves, *filter(_is_partial_root, folder.names())])


def tidy(folder: Folder, layout: Layout | None) -> None:
    """Make each node that the journal names agree with the root document."""
    if not (entry := _entry(folder)):
        return
    for name in entry["nodes"]:
        if not all(part.isidentifier() for part in name.removeprefix(f"{MARKS}/").split("/")):
            continue  # clogsweep wrote no such name, and it may lead outside the store
        document = layout.nodes[name] if layout and name in layout.own else None
        stale = [
            p for kind, p in CHUNK_KEY.items() if not document or kind != encoding_of(document)
        ]
        folder.remove(
            [
                f"{name}/{key}"
                for key in folder.keys(name)
                if any(pattern.fullmatch(key) for pattern in stale)
                or key.endswith(PARTIAL)
                or (key == ROOT and not document)
            ]
        )
        if document:
            folder.write(f"{name}/{ROOT}", json.dumps(document, indent=1).encode())
    if layout:
        folder.write(f"{MARKS}/{ROOT}", json.dumps(layout.nodes[MARKS]).encode())
    folder.remove([*filter(_is_partial_root, folder.names()), JOURNAL])
