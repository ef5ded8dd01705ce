"""Where tiles are computed: on threads here, or on a Dask cluster."""

from typing import Any

import numpy as np

from .._input import parse
from .._plan.accelerator import Accelerator
from .._system.extras import preload, require
from .._system.machine import cores
from .._system.progress import stage
from ..kernels._core import hardware
from .devices import check_device, find_devices
from .evaluate import Values
from .tasks import Backlog, Task, Work
from .threads import Pool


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
    def accelerator(self) -> Accelerator | None:
        if self.platform == "cpu":
            return None
        # The smallest, since any device may get any tile. Those of a scheduler cannot be asked yet.
        memory = min(map(hardware.memory_of, self.devices)) or hardware.USUAL_MEMORY
        return Accelerator(memory, required=self.device != "auto")

    @property
    def hardware(self) -> str:
        return self.devices[0].device_kind if self.scheduler is None else f"{self.platform} (dask)"

    @property
    def concurrency(self) -> int:
        """How many tiles are computed at once. XLA gives each tile's blocks a single core."""
        devices = len(self.devices)
        # An accelerator has two, so that the copies of one overlap the computing of the other.
        return self.workers or (2 * devices if self.accelerator else max(cores(), devices))

    def __call__(self, work: Work, backlog: Backlog) -> None:
        count = len(backlog)
        if not count:
            return

        def produce(task: Task, thread: int) -> Values:
            return work.produce(task, self.devices[thread % len(self.devices)])

        def put(task: Task, values: Values) -> None:
            work.put(task, values)
            bar.advance()

        preload("xarray")  # which will hold the results, and takes as long to load as a compilation
        with stage("computing", count) as bar:
            if self.dask:
                from . import cluster

                where = self.scheduler, self.concurrency, self.device
                cluster.execute(work, backlog, bar.advance, *where)
            else:
                # One thread more keeps the cores busy while another waits on Python or the store.
                threads = self.concurrency + (self.workers is None and len(self.devices) == 1)
                if self.accelerator and self.workers is None:
                    is_in_use = any(job.memory for job in backlog.jobs)
                    threads = self.concurrency if is_in_use else cores() + 1
                _reuse_pages()
                may_need_help = any(job.route or job.block for job in backlog.jobs)
                Pool(backlog, produce, put).run(threads if may_need_help else min(count, threads))
