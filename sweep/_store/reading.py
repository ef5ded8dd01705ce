"""Opening a store, and finding out what state it is in."""

import os
from collections.abc import Iterator

import numpy as np
import xarray as xr

from . import MARKS
from .folder import find_folder
from .layout import Layout
from .locks import locked

# Smaller results are read at once, so that they outlive a later change to the store.
_EAGER_BYTES = 2**26


def open(store: str | os.PathLike[str], partial: bool = False) -> xr.Dataset:
    """Open a finished store. With `partial`, open any, and read unfinished points as NaN.

    Raises:
        ValueError: If there is no clogsweep store, or an unfinished one.
    """
    layout = Layout.read(find_folder(store))
    if lost := [name for name in layout.coordinates if layout.coordinate(name) is None]:
        raise ValueError(
            f"store {layout.folder} has lost the values of {', '.join(lost)}; "
            "run its command again to restore them"
        )
    done, total = np.sum(list(progress(layout).values()), axis=0)
    if done < total and not partial:
        raise ValueError(
            f"store {layout.folder} is unfinished, with {done:,} of {total:,} tiles; run its "
            "command again, or ask for a partial result (partial=True, or --partial)"
        )
    dataset = xr.open_zarr(layout.folder.zarr(), chunks=None, consolidated=True)
    try:
        return dataset.load() if dataset.nbytes <= _EAGER_BYTES else dataset
    except (ValueError, RuntimeError):
        raise ValueError(
            f"store {layout.folder} has a damaged chunk; `clogsweep info --verify` marks it, "
            "and the next run recomputes it"
        ) from None


def progress(layout: Layout) -> dict[str, tuple[int, int]]:
    """The finished tiles of each output, and all of them."""
    flags = {name: layout.done(name) for name in layout.outputs}
    return {name: (int(done.sum()), done.size) for name, done in flags.items()}


def _faults(layout: Layout) -> Iterator[tuple[str, tuple[int, ...], str]]:
    for name in layout.outputs:
        array, present = layout.array(name), layout.present(name)
        for row in np.argwhere(layout.present(f"{MARKS}/{name}")):
            index = tuple(row.tolist())
            if not present[index]:
                yield name, index, "missing"
                continue
            try:
                array.get_block_selection(index)
            except (ValueError, RuntimeError):
                yield name, index, "damaged"


def verify(layout: Layout) -> list[str]:
    """Read every finished chunk. Bad ones are named, and lose their marks and files."""
    lost = [f"{name}: damaged" for name in layout.coordinates if layout.coordinate(name) is None]
    faults = list(_faults(layout))
    if faults:
        with locked(layout.folder):
            if Layout.read(layout.folder) != layout:
                raise ValueError(f"store {layout.folder} changed while it was read; verify again")
            for name, index, _ in faults:
                layout.folder.remove(
                    [layout.key(f"{MARKS}/{name}", index), layout.key(name, index)]
                )
    return lost + [f"{layout.key(name, index)}: {fault}" for name, index, fault in faults]
