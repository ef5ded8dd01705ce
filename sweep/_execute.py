"""Where tiles are computed: on threads here, or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from . import _cluster
from ._compute import DEVICES, find_devices
from ._extras import require
from ._input import words
from ._work import Backlog, Task, Work


def cores() -> int:
    """The cores that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _reuse_pages() -> None:
    """Spare each tile the page faults of fresh buffers, which can cost as much as its kernel.

    glibc keeps freed memory up to twice the largest block that it has had back, if under 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)


class Executor:
    def __init__(self, executor: Any, scheduler: Any, workers: Any, device: Any) -> None:
        self.device = words.choice(device, DEVICES, "device")
        self.workers = None if workers is None else words.whole(workers, "workers", 4096)
        if hasattr(executor, "scheduler_info"):
            executor, scheduler = "dask", executor
        self.dask = words.choice(executor, ("local", "dask"), "executor") == "dask"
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
    def lanes(self) -> int:
        """How many tiles are computed at once. XLA gives each tile's blocks a single core."""
        devices = len(self.devices)
        return self.workers or (2 * devices if self.accelerated else max(cores(), devices))

    def __call__(self, work: Work, backlog: Backlog) -> None:
        if not (count := len(backlog)):
            return
        with tqdm(total=count, unit="tile", disable=None, delay=0.5, leave=False) as bar:
            if self.dask:
                _cluster.execute(work, backlog, bar.update, self.scheduler, self.lanes, self.device)
            else:
                # One thread more keeps the cores busy while another waits on Python or the store.
                threads = self.lanes + (self.workers is None and len(self.devices) == 1)
                self._on_threads(work, backlog, bar.update, min(count, threads))

    def _on_threads(
        self, work: Work, tasks: Iterable[Task], tick: Callable[[], Any], threads: int
    ) -> None:
        _reuse_pages()
        queue, turn, stop = iter(tasks), threading.Lock(), threading.Event()

        def lane(number: int) -> None:
            device = self.devices[number % len(self.devices)]
            try:
                while not stop.is_set():
                    with turn:
                        task = next(queue, None)
                    if task is None:
                        return
                    work.put(task, work.produce(task, device))
                    with turn:
                        tick()
            except BaseException:
                stop.set()
                raise

        with ThreadPoolExecutor(threads, "clogsweep") as pool:
            try:
                for future in [pool.submit(lane, number) for number in range(threads)]:
                    future.result()
            finally:
                stop.set()  # on Ctrl-C, tiles under way are finished and no other is begun
