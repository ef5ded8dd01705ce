"""Running a plan on dask.distributed. Workers write their own tiles."""

import contextlib
import itertools
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ._compute import Values, find_devices
from ._work import Task, Work

_LOOPBACK = "127.0.0.1"


def _do(work: Work, task: Task, device: str, turn: int) -> tuple[Task, Values]:
    devices = find_devices(device)
    values = work.produce(task, devices[turn % len(devices)])
    if work.target is None:
        return task, values
    work.put(task, values)
    return task, {}


@contextlib.contextmanager
def _client(scheduler: Any, workers: int) -> Iterator[Any]:
    import distributed

    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                silence_logs=logging.ERROR,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(
                f"scheduler must be a running Dask scheduler, got {scheduler!r}: {error}"
            ) from None
        yield stack.enter_context(client)


def execute(
    work: Work,
    tasks: Iterable[Task],
    tick: Callable[[], Any],
    scheduler: Any,
    workers: int,
    device: str,
) -> None:
    import cloudpickle
    import distributed

    shared = work.target is not None and work.target.shared
    queue = enumerate(tasks)
    with _client(scheduler, workers) as client:
        # As the result of a task, unlike scattered data, the work outlives any one worker.
        sent = cloudpickle.dumps(work if shared else work._replace(target=None))
        remote = client.submit(pickle.loads, sent, pure=False)
        running = distributed.as_completed(loop=client.loop)
        try:
            for done in itertools.count():
                if done % 64 == 0:  # a cluster may grow
                    window = 4 * max(sum(client.nthreads().values()), 2)
                for turn, task in itertools.islice(queue, max(window - running.count(), 0)):
                    running.add(client.submit(_do, remote, task, device, turn, pure=False))
                if running.is_empty():
                    return
                task, values = next(running).result()
                if not shared:
                    work.put(task, values)
                tick()
        finally:
            with contextlib.suppress(Exception):
                client.cancel([remote, *running.futures])
