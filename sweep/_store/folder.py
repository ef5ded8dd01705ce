"""Bytes by key, in a local folder or under an fsspec URL."""

import contextlib
import math
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import zarr.storage

from .._extras import require
from .._input.words import brief

PARTIAL = ".partial"  # ends the name of a file that is being written, as in Zarr itself


@dataclass(frozen=True)
class LocalFolder:
    path: Path

    def __str__(self) -> str:
        inside = self.path.is_relative_to(Path.cwd()) and self.path != Path.cwd()
        return str(self.path.relative_to(Path.cwd()) if inside else self.path)

    def zarr(self) -> zarr.storage.LocalStore:
        return zarr.storage.LocalStore(self.path)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        """All or nothing, even if the process is killed or the disk fills."""
        path = self.path / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.stem}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            partial.write_bytes(data)
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def names(self, prefix: str = "") -> list[str]:
        """What lies directly under a prefix."""
        folder = self.path / prefix
        return [child.name for child in folder.iterdir()] if folder.is_dir() else []

    def keys(self, prefix: str) -> list[str]:
        """Every file under a prefix, relative to it."""
        top = self.path / prefix
        return [
            (Path(folder).relative_to(top) / name).as_posix()
            for folder, _, files in os.walk(top)
            for name in files
        ]

    def remove(self, keys: list[str]) -> None:
        """Files, and the folders that they leave empty."""
        for key in keys:
            (self.path / key).unlink(missing_ok=True)
        for parent in sorted({p for key in keys for p in Path(key).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):
                (self.path / parent).rmdir()

    def free(self) -> float:
        return shutil.disk_usage(
            next(p for p in (self.path, *self.path.parents) if p.exists())
        ).free


@dataclass(frozen=True)
class RemoteFolder:
    """An object store, where every write is whole or absent."""

    url: str

    def __str__(self) -> str:
        return self.url

    def _at(self, key: str = "") -> tuple[Any, str]:
        fsspec = require("fsspec", "remote", "a store at a URL")
        try:
            system, path = fsspec.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise ValueError(
                f"store must be a URL that fsspec opens, got {self}: {error}"
            ) from None
        return system, f"{path}/{key}".rstrip("/")

    def zarr(self) -> zarr.storage.FsspecStore:
        return zarr.storage.FsspecStore.from_url(self.url)

    def read(self, key: str) -> bytes | None:
        system, path = self._at(key)
        try:
            return system.cat_file(path)
        except FileNotFoundError:
            return None
        except Exception as error:  # each service has errors of its own, for credentials and so on
            raise OSError(f"cannot read the store {self}: {error}") from error

    def write(self, key: str, data: bytes) -> None:
        system, path = self._at(key)
        system.pipe_file(path, data)

    def names(self, prefix: str = "") -> list[str]:
        system, path = self._at(prefix)
        try:
            return [child.rsplit("/", 1)[-1] for child in system.ls(path, detail=False)]
        except FileNotFoundError:
            return []

    def keys(self, prefix: str) -> list[str]:
        system, path = self._at(prefix)
        return [key.removeprefix(f"{path}/") for key in system.find(path)]

    def remove(self, keys: list[str]) -> None:
        system, path = self._at()
        for key in keys:
            with contextlib.suppress(FileNotFoundError):
                system.rm_file(f"{path}/{key}")

    def free(self) -> float:
        return math.inf


Folder: TypeAlias = LocalFolder | RemoteFolder


def find_folder(store: Any) -> Folder:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store).strip():
        raise ValueError(f"store must be a path or a URL, got {brief(store)}")
    # fsspec's own local files are not written atomically.
    text = os.fspath(store).removeprefix("file://").removeprefix("local://")
    if "://" in text:
        return RemoteFolder(text.rstrip("/"))
    path = Path(text).expanduser().resolve()
    nearest = next(p for p in (path, *path.parents) if p.exists())
    if not nearest.is_dir():
        raise ValueError(f"store must be a folder, got {text}, where {nearest.name} is a file")
    return LocalFolder(path)
