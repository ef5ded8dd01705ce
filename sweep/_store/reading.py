"""Opening a store, and finding out what state it is in."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._system.extras import require
from .._system.progress import stage
from . import MARKS
from .address import find_folder
from .finding import read_layout
from .joining import joined
from .layout import Layout
from .locks import locked
from .snapshot import Snapshot

# Smaller results are read at once, so that they outlive a later change to the store.
_EAGER_BYTES = 2**26

Tile = tuple[str, tuple[int, ...]]


Address = str | os.PathLike[str]


def open(store: Address | Sequence[Address], partial: bool = False) -> xr.Dataset:
    """Open a store as a Dataset, once it is seen to be whole.

    Args:
        store: Its path or URL. A pattern such as "results/each-*.zarr", or a list, gives several
            stores, which are read into memory and joined along what differs between them.
        partial: Accept an unfinished store, and read its unfinished points as NaN.

    Raises:
        ValueError: If there is no clogsweep store, or an unfinished one.

    Examples:
        >>> result = clogsweep.run("erlang", {"lam": [1, 3], "N": 2}, store="loss.zarr")
        >>> clogsweep.open("loss.zarr").identical(result)
        True
    """
    if not isinstance(store, list | tuple) and not _is_pattern(store):
        return open_layout(read_layout(find_folder(store)), partial)
    listed = store if isinstance(store, list | tuple) else [store]
    found = [x for given in listed for x in (_matches(given) if _is_pattern(given) else [given])]
    if not found:
        raise ValueError("store must list at least one store, got none")
    return joined({str(x): open_layout(read_layout(find_folder(x)), partial) for x in found})


def _is_pattern(store: Any) -> bool:
    """A path that exists means itself. In a URL only a star counts, since ? and [ have uses."""
    text = os.fspath(store) if isinstance(store, str | os.PathLike) else ""
    if "://" in text:
        return "*" in text
    return bool(re.search(r"[*?[]", text)) and not Path(text).expanduser().exists()


def _matches(pattern: Any) -> list[str]:
    """Files, such as the picture beside a store, are passed over."""
    text = os.fspath(pattern)
    if "://" in text:
        files, path = require("fsspec", "remote", "a pattern in a URL").url_to_fs(text)
        found = [files.unstrip_protocol(x) for x in files.glob(path) if files.isdir(x)]
    else:
        path = Path(text).expanduser()
        matched = Path(path.anchor).glob(str(path.relative_to(path.anchor)))
        found = [str(x) for x in matched if x.is_dir() or x.suffix == ".zip"]
    if not found:
        raise ValueError(f"store must match at least one store, got none for {text}")
    return sorted(found)


def open_layout(layout: Layout, partial: bool = False) -> xr.Dataset:
    lost = layout.lost()
    if lost:
        raise ValueError(
            f"store {layout.folder} has lost the values of {', '.join(lost)}; "
            "run its command again to restore them"
        )
    done, total = np.sum([(0, 0), *progress(layout).values()], axis=0)
    if done < total and not partial:
        raise ValueError(
            f"store {layout.folder} is unfinished, with {done:,} of {total:,} tiles; run its "
            "command again, or ask for a partial result (partial=True, or --partial)"
        )
    dataset = xr.open_zarr(Snapshot(layout, partial), chunks=None, consolidated=True, zarr_format=3)
    return dataset.load() if dataset.nbytes <= _EAGER_BYTES else dataset


def progress(layout: Layout) -> dict[str, tuple[int, int]]:
    """The finished tiles of each output, and all of them."""
    flags = {name: layout.done(name) for name in layout.outputs}
    return {name: (int(done.sum()), done.size) for name, done in flags.items()}


def faults(layout: Layout, outputs: Iterable[str]) -> Iterator[tuple[Tile, str]]:
    """Read every tile that counts as finished, and name those that are not."""
    for name in outputs:
        array, present = layout.array(name), layout.present(name)
        rows = np.argwhere(layout.present(f"{MARKS}/{name}") if layout.is_marked(name) else present)
        with stage(f"verifying {name}", len(rows)) as verifying, layout.folder.reporting():
            for index in map(tuple, rows.tolist()):
                verifying.advance()
                if not present[index]:
                    yield (name, index), "missing"
                    continue
                try:
                    array.get_block_selection(index)
                except (ValueError, RuntimeError):
                    yield (name, index), "damaged"


def discard(layout: Layout, tiles: Iterable[Tile]) -> None:
    for name, index in tiles:
        layout.folder.remove([layout.key(f"{MARKS}/{name}", index), layout.key(name, index)])


def verify(layout: Layout) -> list[str]:
    """Name the bad chunks, which lose their marks and files. The folder must have a token."""
    found = dict(faults(layout, layout.outputs))
    marked = [tile for tile in found if layout.is_marked(tile[0])]
    if marked:
        with locked(layout.folder):
            if read_layout(layout.folder) != layout:
                raise ValueError(f"store {layout.folder} changed while it was read; verify again")
            discard(layout, marked)
    lost = [f"{name}: damaged" for name in layout.lost()]
    return lost + [f"{layout.key(*tile)}: {fault}" for tile, fault in found.items()]
