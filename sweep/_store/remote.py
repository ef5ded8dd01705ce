"""A store's folder under an fsspec URL."""

import contextlib
import errno
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import zarr.storage

from .._system.extras import require
from .._system.files import StoreError
from . import MARKS
from .folder import Folder, LockLost, T

# Seconds for which a run sits out an object store's outage. Its lease lasts longer.
PATIENCE = 40.0

_READ_ONLY = {"http", "https", "zip", "tar", "libarchive", "reference", "git", "github"}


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
