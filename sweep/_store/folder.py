"""Bytes by key, in a local folder or under an fsspec URL."""

import abc
import contextlib
import errno
import json
import math
import os
import shutil
import tempfile
import time
import urllib.parse
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import zarr.storage

from .._input.parse import brief
from .._system.extras import require
from .._system.files import StoreError, writing
from . import MARKS, METADATA, Document

T = TypeVar("T")

PARTIAL = ".partial"  # ends the name of a file that is being written, as in Zarr itself

# Seconds for which a run sits out an object store's outage. Its lease lasts longer.
PATIENCE = 40.0

_READ_ONLY = {"http", "https", "zip", "tar", "libarchive", "reference", "git", "github"}


class LockLost(OSError):
    """The store's lock does not hold this run's token."""


@dataclass(frozen=True)
class Folder(abc.ABC):
    """With a `token`, it writes and removes only while the store's lock holds that token."""

    token: str | None = field(default=None, compare=False, kw_only=True)

    HOLDER: ClassVar[str]  # the key at which the lock's holder is named

    @abc.abstractmethod
    def zarr(self) -> Any: ...

    @abc.abstractmethod
    def read(self, key: str) -> bytes | None: ...

    @abc.abstractmethod
    def names(self, prefix: str = "") -> list[str]:
        """What lies directly under a prefix."""

    @abc.abstractmethod
    def keys(self, prefix: str, expected: Iterable[str] = ()) -> list[str]:
        """Every file under a prefix, relative to it. Without listings, those of `expected`."""

    @abc.abstractmethod
    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        """Write, if the key still holds `old`. This is how the lock itself is taken."""

    @abc.abstractmethod
    def reporting(self) -> contextlib.AbstractContextManager[None]:
        """Turns any failure of the medium into an OSError that names the store and the remedy."""

    @abc.abstractmethod
    def _write(self, key: str, data: bytes) -> None: ...

    @abc.abstractmethod
    def _remove(self, keys: list[str]) -> None: ...

    def claimed(self) -> Self:
        return replace(self, token=uuid.uuid4().hex)

    def document(self, key: str) -> Document:
        """A JSON object, or an empty one if it is missing or damaged."""
        with contextlib.suppress(ValueError):
            if isinstance(found := json.loads(self.read(key) or "{}"), dict):
                return found
        return {}

    def check_lock(self) -> None:
        if self.token and self.document(self.HOLDER).get("token") != self.token:
            self.names(MARKS)  # makes NFS look again
            if self.document(self.HOLDER).get("token") != self.token:
                raise LockLost(
                    f"this run no longer holds the lock on store {self}, and has stopped; another "
                    "run has taken it or removed it. See `clogsweep info` before running it again"
                )

    def write(self, key: str, data: bytes) -> None:
        """All or nothing, even if the process is killed or the disk fills."""
        self.check_lock()
        with self.reporting():
            self._write(key, data)

    def remove(self, keys: list[str]) -> None:
        for start in range(0, len(keys), 64):
            self.check_lock()
            with self.reporting():
                self._remove(keys[start : start + 64])

    def patiently(self, action: Callable[[], T]) -> T:
        """Do something that may be repeated, for as long as a failure could pass."""
        with self.reporting():
            return action()

    def sync(self, keys: list[str]) -> None:  # noqa: B027 (an object store has no need)
        """See that these would survive a power cut."""

    def free(self) -> float:
        return math.inf

    def ignores_case(self) -> bool:
        return False


@dataclass(frozen=True)
class LocalFolder(Folder):
    path: Path

    HOLDER = f"{MARKS}/run.holder"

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

    def names(self, prefix: str = "") -> list[str]:
        folder = self.path / prefix
        return [child.name for child in folder.iterdir()] if folder.is_dir() else []

    def keys(self, prefix: str, expected: Iterable[str] = ()) -> list[str]:
        top = self.path / prefix
        found = (Path(folder, name) for folder, _, files in os.walk(top) for name in files)
        return [path.relative_to(top).as_posix() for path in found]

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        with self.reporting():
            if same := self.read(key) == old:
                self._write(key, new)
        return same

    def reporting(self) -> contextlib.AbstractContextManager[None]:
        return writing(f"store {self}", "and run the same command, which goes on from here")

    def _write(self, key: str, data: bytes) -> None:
        path = self.path / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.stem}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            partial.write_bytes(data)
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def _remove(self, keys: list[str]) -> None:
        """Files, and the folders that they leave empty."""
        for key in keys:
            (self.path / key).unlink(missing_ok=True)
        for parent in sorted({p for key in keys for p in Path(key).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):
                (self.path / parent).rmdir()

    def sync(self, keys: list[str]) -> None:
        for key in keys:
            with self.reporting(), (self.path / key).open("r+b") as file:
                os.fsync(file)

    @property
    def nearest(self) -> Path:
        """The folder itself if it exists, or else its nearest ancestor that does."""
        return next(p for p in (self.path, *self.path.parents) if p.exists())

    def free(self) -> float:
        return shutil.disk_usage(self.nearest).free

    def ignores_case(self) -> bool:
        with self.reporting(), tempfile.NamedTemporaryFile(prefix=".A", dir=self.nearest) as file:
            return Path(file.name).with_name(Path(file.name).name.swapcase()).exists()


@dataclass(frozen=True)
class RemoteFolder(Folder):
    """An object store, where every write is whole or absent. Or a web server or an archive."""

    url: str

    HOLDER = f"{MARKS}/run.lock"

    def __str__(self) -> str:
        return self.url

    @property
    def _protocol(self) -> str:
        return self.url.split("://")[0].split("::")[-1]

    @property
    def read_only(self) -> bool:
        return self._protocol in _READ_ONLY

    def _at(self, key: str = "") -> tuple[Any, str]:
        fsspec = require("fsspec", "remote", "a store at a URL")
        try:
            system, path = fsspec.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError, OSError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"store must be a URL that fsspec opens, got {self}: {error}"
            ) from None
        return system, "/".join(filter(None, (path.rstrip("/"), key)))

    def zarr(self) -> zarr.storage.FsspecStore:
        return zarr.storage.FsspecStore.from_url(self.url)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except (LockLost, StoreError, ValueError):
            raise
        except Exception as error:  # each service has errors of its own, for credentials and so on
            raise StoreError(
                f"cannot reach the store {self}: {error}; check the address, the connection and "
                "the credentials, and run the same command again"
            ) from error

    def patiently(self, action: Callable[[], T]) -> T:
        end = time.monotonic() + PATIENCE
        while True:
            try:
                return super().patiently(action)
            except StoreError as error:
                lasting = isinstance(error.__cause__, PermissionError | FileNotFoundError)
                if lasting or time.monotonic() > end:
                    raise
            time.sleep(PATIENCE / 40)

    def read(self, key: str) -> bytes | None:
        system, path = self._at(key)
        with self.reporting(), contextlib.suppress(FileNotFoundError, KeyError, NotADirectoryError):
            return system.cat_file(path)
        return None

    def names(self, prefix: str = "") -> list[str]:
        system, path = self._at(prefix)
        with self.reporting(), contextlib.suppress(FileNotFoundError):
            if not self._protocol.startswith("http"):
                # A web console makes a folder by writing an empty object under its own name.
                found = {child.rstrip("/") for child in system.ls(path, detail=False)} - {path}
                return [child.rsplit("/", 1)[-1] for child in found]
        return []

    def keys(self, prefix: str, expected: Iterable[str] = ()) -> list[str]:
        system, path = self._at(prefix)
        with self.reporting():
            if self._protocol.startswith("http"):
                return [key for key in expected if system.exists(f"{path}/{key}")]
            return [key.removeprefix(f"{path}/") for key in system.find(path)]

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        system, path = self._at(key)
        with self.reporting():
            try:
                tag = system.info(path).get("ETag") if old and "s3" in system.protocol else None
                if self.read(key) != old:
                    return False
                condition = {"IfMatch": tag} if tag else {} if old else {"mode": "create"}
                system.pipe_file(path, new, **condition)
            except OSError as error:
                if error.errno == errno.ENOSYS:  # a service without conditional writes
                    system.pipe_file(path, new)
                elif self.read(key) == old:
                    raise
            return self.read(key) == new

    def _write(self, key: str, data: bytes) -> None:
        system, path = self._at(key)
        system.pipe_file(path, data)

    def _remove(self, keys: list[str]) -> None:
        system, path = self._at()
        for key in keys:
            with contextlib.suppress(FileNotFoundError):
                system.rm_file(f"{path}/{key}")


def find_folder(store: Any) -> Folder:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store).strip():
        raise ValueError(f"store must be a path or a URL, got {brief(store)}")
    # fsspec's own local files are not written atomically.
    text = os.fspath(store).removeprefix("local://")
    if text.startswith("file://") and not Path(text := text.removeprefix("file://")).exists():
        text = urllib.parse.unquote(text.removeprefix("localhost") if text[9:10] == "/" else text)
    if "://" in text:
        return RemoteFolder(text.rstrip("/"))
    folder = LocalFolder(Path(text).expanduser().resolve())
    if folder.path.is_file() and zipfile.is_zipfile(folder.path):
        with zipfile.ZipFile(folder.path) as archive:
            roots = [name for name in archive.namelist() if Path(name).name == METADATA]
        if roots:
            inner = min(roots, key=len).removesuffix(METADATA)
            return RemoteFolder(f"zip://{inner}::{folder.path}")
    if not folder.nearest.is_dir():
        raise ValueError(
            f"store must be a folder, got {text}, where {folder.nearest.name} is a file"
        )
    return folder
