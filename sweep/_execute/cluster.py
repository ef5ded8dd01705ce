"""Running a plan on dask.distributed. Workers write their own tiles."""

import contextlib
import functools
import itertools
import logging
import pickle
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._store.folder import LockLost
from .._system.progress import stage
from . import dask_worker
from .devices import find_devices, on_the_host
from .evaluate import Values
from .tasks import Task, Work

_LOOPBACK = "127.0.0.1"

# How often a tile is tried again, on any worker, before its error ends the run.
_RETRIES = 3

# Seconds between looks at the workers while no tile arrives, and how many such looks in a row must
# find them all paused. Dask resumes a worker within seconds if it can free any memory.
_BETWEEN_LOOKS, _PAUSED_LOOKS = 1.0, 20

_REMEDY = "run the same command again, which goes on from here"


def _do(work: Work, task: Task, device: str, turn: int) -> tuple[Task, Values]:
    devices = find_devices(device)
    with on_the_host():  # where the worker reads the chain
        values = work.produce(task, devices[turn % len(devices)])
        work.put(task, values)
    return task, {} if work.target.shared else values


@contextlib.contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process runs its parent's main module again, so another one stands in for it."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = stand_in = types.ModuleType("__main__")
    vars(stand_in).update(vars(script), __spec__=dask_worker.__spec__)
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextlib.contextmanager
def _client(scheduler: Any, workers: int) -> Iterator[Any]:
    import distributed

    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    with contextlib.ExitStack() as stack:
        with stage("starting Dask"):
            if scheduler is None:
                stack.enter_context(_script_hidden())
                cluster = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=0,  # Dask would pause a worker for good, since XLA frees nothing
                    host=_LOOPBACK,
                    dashboard_address=f"{_LOOPBACK}:0",
                    worker_dashboard_address=f"{_LOOPBACK}:0",
                    silence_logs=logging.CRITICAL,
                    env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # or each takes 75% of a GPU
                )
                scheduler = stack.enter_context(cluster)
            try:
                client = distributed.Client(scheduler, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise ValueError(
                    f"scheduler must be a running Dask scheduler, got {scheduler!r}: {error}"
                ) from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _explained(work: Work) -> Iterator[None]:
    """One message with the remedy, for each way in which a cluster fails."""
    import distributed

    try:
        yield
    except LockLost:
        work.target.check()
        raise ValueError(
            "store must be one that every Dask worker sees at the same path, got one that a "
            "worker cannot see; put it on a shared disk, or at an object store's URL"
        ) from None
    except distributed.KilledWorker:
        raise OSError(
            "Dask workers keep dying on one tile, most often for lack of memory; give each more, "
            f"or use fewer, and {_REMEDY}"
        ) from None
    except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
        raise OSError(f"the Dask cluster was lost ({error}); start it, and {_REMEDY}") from None
    except ModuleNotFoundError as error:
        raise ValueError(
            f"every Dask worker must have the packages that this process has, got: {error}"
        ) from None


def _wait(client: Any, is_ready_within: Callable[[float], bool]) -> None:
    """Wait for the cluster, unless its workers have stopped for lack of memory."""
    paused_looks = 0
    while not is_ready_within(_BETWEEN_LOOKS):
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        all_paused = {worker["status"] for worker in workers} == {"paused"}
        paused_looks = paused_looks + 1 if all_paused else 0
        if paused_looks >= _PAUSED_LOOKS:
            raise OSError(
                "Dask has paused every worker for its use of memory, which XLA cannot give back; "
                f"give each at least 2 GB, or memory_limit=0, and {_REMEDY}"
            )


def _has_a_worker(client: Any, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        client.wait_for_workers(1, seconds)
        return True
    return False


def _has_a_result(running: Any, seconds: float) -> bool:
    with running.thread_condition:
        return bool(running.thread_condition.wait_for(running.has_ready, seconds))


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

    queue = enumerate(tasks)
    with _client(scheduler, workers) as client, _explained(work):
        with stage("waiting for Dask workers"):
            _wait(client, functools.partial(_has_a_worker, client))
            if work.target.shared:  # one that joins later finds out at its first tile
                for outcome in client.run(work.target.check, on_error="return").values():
                    if isinstance(outcome, LockLost | ModuleNotFoundError):
                        raise outcome
        # As the result of a task, unlike scattered data, the work outlives any one worker.
        remote = client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
        running = distributed.as_completed(loop=client.loop)
        try:
            for done in itertools.count():
                if done % 64 == 0:  # a cluster may grow
                    window = 4 * max(sum(client.nthreads().values()), 2)
                for turn, task in itertools.islice(queue, max(window - running.count(), 0)):
                    arguments = remote, task, device, turn
                    running.add(client.submit(_do, *arguments, pure=False, retries=_RETRIES))
                if running.is_empty():
                    return
                _wait(client, functools.partial(_has_a_result, running))
                work.put(*next(running).result())
                tick()
        finally:
            with contextlib.suppress(Exception):
                client.cancel([remote, *running.futures])
