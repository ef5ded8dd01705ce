"""A store as its root document describes it: arrays, chunks and marks."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import zarr
from zarr.storage import StorePath

from . import FORMAT, MARKS
from .folder import Folder

ROOT = "zarr.json"

Document = dict[str, Any]

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_BLOSC = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "typesize": 8, "blocksize": 0}
_CODECS = [_BYTES, {"name": "blosc", "configuration": _BLOSC}, {"name": "crc32c"}]
_GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}

# Zarr's two ways to name chunks, c/0/1 and 0.1. An array that changes takes the other one, so its
# old and new chunks lie side by side until one write of the root document switches over.
_ENCODINGS = {"default": "/", "v2": "."}
CHUNK_KEY = {"default": re.compile(r"c(/\d+)*"), "v2": re.compile(r"\d+(\.\d+)*")}


def array_document(
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunk: tuple[int, ...],
    dtype: str,
    attrs: Document,
    replaces: Document | None,
) -> Document:
    encoding = "v2" if replaces and encoding_of(replaces) == "default" else "default"
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "dimension_names": list(dims),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {
            "name": encoding,
            "configuration": {"separator": _ENCODINGS[encoding]},
        },
        "fill_value": "NaN" if dtype == "float64" else 0,
        "codecs": [{"name": "bytes"}] if dtype == "uint8" else _CODECS,
        "attributes": attrs,
    }


def marks_document(name: str, output: Document, replaces: Document | None) -> Document:
    dims = tuple(f"{name}_{dim}" for dim in output["dimension_names"])
    return array_document(dims, tiles_of(output), (1,) * len(dims), "uint8", {}, replaces)


def encoding_of(document: Document) -> str:
    return document["chunk_key_encoding"]["name"]


def chunk_of(document: Document) -> tuple[int, ...]:
    return tuple(document["chunk_grid"]["configuration"]["chunk_shape"])


def tiles_of(document: Document) -> tuple[int, ...]:
    return tuple(-(-n // c) for n, c in zip(document["shape"], chunk_of(document), strict=True))


@dataclass(frozen=True)
class Layout:
    folder: Folder
    root: Document

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.folder, self.root)

    @classmethod
    def of(cls, folder: Folder, attrs: Document, arrays: dict[str, Document]) -> Self:
        nodes = {"kind": "inline", "must_understand": False, "metadata": arrays | {MARKS: _GROUP}}
        return cls(folder, _GROUP | {"attributes": attrs, "consolidated_metadata": nodes})

    @classmethod
    def find(cls, folder: Folder) -> Self | None:
        """The store in a folder, or None if it has no root document."""
        data = folder.read(ROOT)
        if data is None:
            return None
        try:
            layout = cls(folder, json.loads(data))
            version = layout.root["attributes"]["clogsweep_format"]
            if version == FORMAT and not all(map(layout.nodes.__getitem__, layout.outputs)):
                raise KeyError
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{folder} is not a clogsweep store, or its {ROOT} is damaged; it is left as it is"
            ) from None
        if version != FORMAT:
            raise ValueError(
                f"store {folder} must have format {FORMAT}, got {version}; upgrade clogsweep"
            )
        return layout

    @classmethod
    def read(cls, folder: Folder) -> Self:
        layout = cls.find(folder)
        if layout is None:
            begun = MARKS in folder.names()
            hint = "its creation was cut short, so run its command again" if begun else f"no {ROOT}"
            raise ValueError(f"there is no clogsweep store at {folder}: {hint}")
        return layout

    def commit(self) -> None:
        self.folder.write(ROOT, json.dumps(self.root, indent=1, allow_nan=False).encode())

    @property
    def nodes(self) -> dict[str, Document]:
        return self.root["consolidated_metadata"]["metadata"]

    @cached_property
    def provenance(self) -> Document:
        return json.loads(self.root["attributes"]["provenance"])

    @property
    def request(self) -> Document:
        return self.provenance["request"]

    @property
    def outputs(self) -> list[str]:
        return self.request["outputs"]

    @property
    def parameters(self) -> list[str]:
        return [*self.request["points"], *self.request["grid"]]

    @property
    def coordinates(self) -> list[str]:
        return self.parameters + ["state"] * ("state" in self.nodes)

    @property
    def own(self) -> list[str]:
        """The nodes that clogsweep made. A user may have added others."""
        return [*self.coordinates, *self.outputs, *(f"{MARKS}/{name}" for name in self.outputs)]

    @cached_property
    def _store(self) -> Any:
        return self.folder.zarr()

    def array(self, name: str) -> Any:
        array = zarr.Array.from_dict(StorePath(self._store, name), self.nodes[name])
        return array.with_config({"write_empty_chunks": True})

    def key(self, name: str, index: tuple[int, ...]) -> str:
        """Where a chunk is. A short index is padded, since `state` is never cut."""
        parts = [*map(str, index), *"0" * (len(self.nodes[name]["shape"]) - len(index))]
        if encoding_of(self.nodes[name]) == "default":
            return "/".join([name, "c", *parts])
        return f"{name}/{'.'.join(parts) or 0}"

    def present(self, name: str) -> np.ndarray:
        """For each chunk of an array, whether it has a file."""
        flags = np.zeros(tiles_of(self.nodes[name]), bool)
        pattern = CHUNK_KEY[encoding_of(self.nodes[name])]
        for key in filter(pattern.fullmatch, self.folder.keys(name)):
            index = tuple(map(int, re.findall(r"\d+", key)))[: flags.ndim]
            if len(index) == flags.ndim and all(np.less(index, flags.shape)):
                flags[index] = True
        return flags

    def done(self, output: str) -> np.ndarray:
        return self.present(f"{MARKS}/{output}") & self.present(output)

    def put(self, output: str, index: tuple[int, ...], values: np.ndarray) -> None:
        """A tile, and after it the mark that says that it is whole."""
        self.array(output).set_block_selection(index, values)
        self.folder.write(self.key(f"{MARKS}/{output}", index), b"\1")

    def coordinate(self, name: str) -> np.ndarray | None:
        """The values, or None if they are lost or damaged."""
        if self.folder.read(self.key(name, ())) is None:
            return None
        try:
            return np.asarray(self.array(name)[...])
        except (ValueError, RuntimeError):
            return None
