"""A Zarr store that gives a layout's values or an error, whatever happens to the folder later."""

import asyncio
import json
from typing import Any

import google_crc32c
from zarr.storage import WrapperStore

from . import METADATA, journal, metadata
from .finding import find_layout
from .layout import Layout, dims_of, structure


class Snapshot(WrapperStore):
    """Unless it is `partial`, a missing chunk of an output is an error, and not NaN."""

    def __init__(self, layout: Layout, partial: bool) -> None:
        super().__init__(layout.folder.zarr())
        self.layout, self.partial = layout, partial
        self._root = json.dumps(metadata.root_document(layout, *journal.retired(layout))).encode()
        self._latest: tuple[bytes | None, Layout | None] = b"", layout

    def _with_store(self, store: Any) -> "Snapshot":
        return self

    def with_read_only(self, read_only: bool = False) -> "Snapshot":
        return self

    @property
    def read_only(self) -> bool:
        return True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key == METADATA:
            return prototype.buffer.from_bytes(self._root)
        with self.layout.folder.reporting():
            data = await self._store.get(key, prototype, byte_range)
        name = key.split("/")[0]
        if name in self.layout.nodes and not key.endswith(METADATA) and not self.layout.inferred:
            await asyncio.to_thread(self._check, name, None if data is None else data.to_bytes())
        return data

    def _check(self, name: str, chunk: bytes | None) -> None:
        folder = self.layout.folder
        record = folder.read(metadata.RECORD) or folder.read(METADATA)
        if record != self._latest[0]:
            self._latest = record, find_layout(folder)
        if not _holds_the_same(name, self.layout, self._latest[1]):
            raise ValueError(f"store {folder} has changed since it was opened; open it again")
        missing = chunk is None
        if missing and (self.partial or name not in self.layout.outputs):
            return
        if not chunk or google_crc32c.value(chunk[:-4]).to_bytes(4, "little") != chunk[-4:]:
            raise ValueError(
                f"store {folder} has a {'missing' if missing else 'damaged'} chunk of {name}; "
                f"`clogsweep info {folder} --verify` marks it, and the next run recomputes it"
            )


def _holds_the_same(name: str, old: Layout, new: Layout | None) -> bool:
    if new is None or structure(new.nodes.get(name, {})) != structure(old.nodes[name]):
        return False
    if new.inferred:
        return True
    before, after = (
        x["defaults"] | x["grid"] | x["points"] | x["definition"] | x.get("carried", {})
        for x in (old.request, new.request)
    )
    own = set(dims_of(old.nodes[name]))
    used = [key for key in before if own.issuperset(dims_of(old.nodes.get(key, {})))]
    alike = all(old.request[key] == new.request[key] for key in ("model", "method"))
    return alike and all(before[key] == after.get(key) for key in used)
