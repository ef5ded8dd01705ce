"""A store for a result that is computed as a whole, such as a fit. Each array is one tile."""

from collections.abc import Callable

import xarray as xr

from .._store import MARKS, Document, journal, reading
from .._store.finding import find_layout
from .._store.folder import Folder
from .._store.layout import Layout, array_document, marks_document
from .._store.locks import locked


def _layout(folder: Folder, result: xr.Dataset, before: Layout | None) -> Layout:
    old, nodes = before.nodes if before else {}, {}
    for name, x in result.variables.items():
        dims, shape, name = tuple(map(str, x.dims)), x.shape, str(name)
        dtype = x.dtype.name if x.dtype.kind in "if" else "object"
        nodes[name] = array_document(dims, shape, shape, dtype, x.attrs, old.get(name))
        if name in result.data_vars:
            marks = f"{MARKS}/{name}"
            nodes[marks] = marks_document(name, nodes[name], old.get(marks))
    loose = " ".join(str(name) for name in result.coords if name not in result.dims)
    return Layout(folder, result.attrs | {"coordinates": loose}, nodes)


def _survey(folder: Folder, request: Document, overwrite: bool) -> Layout | None:
    before = find_layout(folder)
    if before and not overwrite and before.request != request:
        differs = ", ".join(key for key in request if before.request.get(key) != request[key])
        raise ValueError(
            f"store {folder} holds a different request, in its {differs}. Use overwrite=true or "
            "another store"
        )
    journal.check_room(Layout(folder, {}, {}), before, ())
    return before


def keep(
    folder: Folder, request: Document, compute: Callable[[], xr.Dataset], overwrite: bool
) -> xr.Dataset:
    """The result that the store holds for this request, computed and written if it has none."""
    before = _survey(folder, request, overwrite)
    whole = before and not before.lost() and all(before.done(x).all() for x in before.outputs)
    if before and whole and not overwrite and not folder.read(journal.JOURNAL):
        return reading.open_layout(before)
    result = compute()
    with locked(folder):
        layout = _layout(folder, result, before := _survey(folder, request, overwrite))
        journal.check_room(layout, before, list(map(str, result.dims)))
        journal.begin(layout, before)
        for name in layout.coordinates:
            layout.put_coordinate(name, result[name].values)
        for name in layout.outputs:
            layout.put(name, (0,) * result[name].ndim, result[name].values)
        folder.sync([f"{name}/{key}" for name in layout.nodes for key in folder.keys(name)])
        journal.commit(layout)
        return reading.open_layout(layout)
