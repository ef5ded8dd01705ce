"""One run at a time in a store. A dead run's lock blocks nobody."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager

import filelock
import psutil

from . import MARKS
from .folder import Folder, LocalFolder, RemoteFolder

LOCK = f"{MARKS}/run.lock"

# Seconds between renewals of a lease, and without one before its holder counts as dead.
RENEWAL, EXPIRY = 10.0, 60.0


def locked(folder: Folder) -> AbstractContextManager[None]:
    return _file_lock(folder) if isinstance(folder, LocalFolder) else _lease(folder)


def _in_use(folder: Folder, detail: str = "") -> ValueError:
    return ValueError(f"store {folder} is in use by another run{detail}; wait for it, or stop it")


@contextlib.contextmanager
def _file_lock(folder: LocalFolder) -> Iterator[None]:
    """The operating system releases this when the process ends, however it ends."""
    (folder.path / MARKS).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder.path / LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _in_use(folder) from None
    try:
        yield
    finally:
        lock.release()


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def _lease(folder: RemoteFolder) -> Iterator[None]:
    """Object stores have no locks, so the holder keeps rewriting a note."""
    mine = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}

    def holder() -> dict:
        return json.loads(folder.read(LOCK) or "{}")

    def renew() -> None:
        folder.write(LOCK, json.dumps(mine | {"renewed": time.time()}).encode())

    def keep() -> None:
        while not stop.wait(RENEWAL):
            with contextlib.suppress(OSError):  # the next renewal may get through
                renew()

    if other := holder():
        dead = other["host"] == mine["host"] and not _is_running(other["pid"])
        if not dead and time.time() - other["renewed"] < EXPIRY:
            raise _in_use(folder, f" on {other['host']} (if it died, for {EXPIRY:.0f} s more)")
    renew()
    time.sleep(0.5)  # of two runs that start together, the later writer wins
    if holder().get("token") != mine["token"]:
        raise _in_use(folder)
    stop, keeper = threading.Event(), threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()
        folder.remove([LOCK])
