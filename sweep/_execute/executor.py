"""Where tiles are computed: on threads here, or on a Dask cluster."""

import functools
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any, TypeVar

import numpy as np

from .._input import parse
from .._system.extras import require
from .._system.machine import cores
from .._system.progress import stage
from . import cluster
from .devices import check_device, find_devices
from .tasks import Backlog, Task, Work

T = TypeVar("T")

# Seconds for which Ctrl-C waits for a tile that is being written.
_GRACE = 1.0


def _in_background(action: Callable[[], T]) -> Future[T]:
    """XLA cannot be interrupted, so it is called on threads that Ctrl-C can leave behind."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="clogsweep", daemon=True).start()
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


def _reuse_pages() -> None:
    """Spare each tile the page faults of fresh buffers, which can cost as much as its kernel.

    glibc keeps freed memory up to twice the largest block that it has had back, if under 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)


class Executor:
    def __init__(self, executor: Any, scheduler: Any, workers: Any, device: Any) -> None:
        self.device = check_device(device)
        self.workers = None if workers is None else parse.whole(workers, "workers", 4096)
        if hasattr(executor, "scheduler_info"):
            executor, scheduler = "dask", executor
        self.dask = parse.choice(executor, ("local", "dask"), "executor") == "dask"
        self.scheduler = scheduler
        if self.dask:
            require("distributed", "dask", "executor=dask")
        elif scheduler is not None:
            raise ValueError(f"scheduler needs executor=dask, got {scheduler} with executor=local")
        # A scheduler's workers may have devices that this machine lacks.
        self.devices = find_devices(self.device if scheduler is None else "cpu")
        self.platform = self.devices[0].platform
        if scheduler is not None and self.device != "auto":
            self.platform = self.device

    @property
    def accelerated(self) -> bool:
        return self.platform != "cpu"

    @property
    def hardware(self) -> str:
        return self.devices[0].device_kind if self.scheduler is None else f"{self.platform} (dask)"

    @property
    def concurrency(self) -> int:
        """How many tiles are computed at once. XLA gives each tile's blocks a single core."""
        devices = len(self.devices)
        return self.workers or (2 * devices if self.accelerated else max(cores(), devices))

    def __call__(self, work: Work, backlog: Backlog) -> None:
        if not (count := len(backlog)):
            return
        with stage("computing", count) as bar:
            if self.dask:
                where = self.scheduler, self.concurrency, self.device
                cluster.execute(work, backlog, bar.advance, *where)
            else:
                # One thread more keeps the cores busy while another waits on Python or the store.
                threads = self.concurrency + (self.workers is None and len(self.devices) == 1)
                self._on_threads(work, backlog, bar.advance, min(count, threads))

    def _on_threads(
        self, work: Work, tasks: Iterable[Task], tick: Callable[[], Any], threads: int
    ) -> None:
        _reuse_pages()
        queue, turn, stop = iter(tasks), threading.Lock(), threading.Event()
        writing = [threading.Lock() for _ in range(threads)]

        def lane(number: int) -> None:
            device = self.devices[number % len(self.devices)]
            while not stop.is_set():
                with turn:
                    task = next(queue, None)
                if task is None:
                    return
                values = work.produce(task, device)
                with writing[number]:
                    if not stop.is_set():
                        work.put(task, values)
                        tick()

        try:
            _results([_in_background(functools.partial(lane, n)) for n in range(threads)])
        finally:
            stop.set()
            end = time.monotonic() + _GRACE
            for lock in writing:
                if lock.acquire(timeout=max(end - time.monotonic(), 0)):
                    lock.release()
