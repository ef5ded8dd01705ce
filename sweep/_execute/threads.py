"""Tiles on threads. One that has no tile left helps the others with theirs.

XLA cannot be interrupted, so it is called only on threads that Ctrl-C can leave behind.
"""

import atexit
import collections
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any, TypeVar

T = TypeVar("T")

# Seconds for which Ctrl-C waits for a tile that is being written.
_GRACE = 1.0

_mine = threading.local()

_NAME = "clogsweep"


@atexit.register
def _wait_for_xla() -> None:
    """Python aborts if a thread comes back from XLA while the interpreter is being taken down."""
    try:
        for thread in [thread for thread in threading.enumerate() if thread.name == _NAME]:
            thread.join(_GRACE)
            if thread.is_alive():
                print("clogsweep: waiting for XLA to finish; Ctrl-C ends it now", file=sys.stderr)
                thread.join()
    except KeyboardInterrupt:
        sys.stdout.flush()
        os._exit(128 + signal.SIGINT)


def _settle(future: Future[T], action: Callable[[], T]) -> None:
    try:
        future.set_result(action())
    except BaseException as error:
        future.set_exception(error)


def _in_background(action: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    threading.Thread(target=_settle, args=(future, action), name=_NAME, daemon=True).start()
    return future


def _results(futures: list[Future[T]]) -> list[T]:
    """Raises the first error at once. Short waits let a signal through on every system."""
    while True:
        done, running = wait(futures, 0.1, FIRST_EXCEPTION)
        found = [future.result() for future in futures if future in done]
        if not running:
            return found


def interruptibly(action: Callable[[], T]) -> T:
    return _results([_in_background(action)])[0]


def with_help(actions: Iterable[Callable[[], None]]) -> None:
    """Do parts of a tile, some of them on any threads of the same pool that are idle."""
    pool: Pool | None = getattr(_mine, "pool", None)
    if pool:
        pool.share(actions)
    else:
        for action in actions:
            action()


class Pool:
    """`produce` takes a task and the thread's number, and `put` the task and what that gave."""

    def __init__(
        self, tasks: Iterable[Any], produce: Callable[..., Any], put: Callable[..., None]
    ) -> None:
        self._tasks, self._produce, self._put = iter(tasks), produce, put
        self._parts: collections.deque[Callable[[], None]] = collections.deque()
        self._changed = threading.Condition()
        self._busy, self._stopped = 0, False

    def share(self, actions: Iterable[Callable[[], None]]) -> None:
        futures: dict[Future[None], Callable[[], None]] = {Future(): action for action in actions}
        with self._changed:
            self._parts.extend(functools.partial(_settle, *pair) for pair in futures.items())
            self._changed.notify_all()
        while not all(future.done() for future in futures):
            part = self._next_part()
            if part is None:  # other threads have taken the rest
                break
            part()
        for future in futures:
            future.result()

    def _next_part(self, patient: bool = False) -> Callable[[], None] | None:
        with self._changed:
            self._changed.wait_for(
                lambda: not (patient and self._busy) or self._parts or self._stopped
            )
            if self._stopped:
                raise InterruptedError
            return self._parts.popleft() if self._parts else None

    def _work(self, number: int, writing: threading.Lock) -> None:
        _mine.pool = self
        while not self._stopped:
            with self._changed:
                task = next(self._tasks, None)
                if task is None:
                    break
                self._busy += 1
            values = self._produce(task, number)
            with self._changed:
                self._busy -= 1
                self._changed.notify_all()
            with writing:
                if not self._stopped:
                    self._put(task, values)
            del values  # so that the next tile takes the same memory, which is still in cache
        for part in iter(functools.partial(self._next_part, patient=True), None):
            part()

    def run(self, threads: int) -> None:
        writing = [threading.Lock() for _ in range(threads)]
        try:
            _results(
                [_in_background(functools.partial(self._work, *x)) for x in enumerate(writing)]
            )
        finally:
            with self._changed:
                self._stopped = True
                self._changed.notify_all()
            end = time.monotonic() + _GRACE
            for lock in writing:
                if lock.acquire(timeout=max(end - time.monotonic(), 0)):
                    lock.release()
