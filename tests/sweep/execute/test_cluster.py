import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, KilledWorker, LocalCluster, Status

import clogsweep
from clogsweep import Chain, run
from clogsweep._execute import tasks

# Workers compile as they do for users, and their digits are compared with this process's.
pytestmark = [pytest.mark.usefixtures("small_tiles", "here"), pytest.mark.optimised]

GRID = {"lam": "lin:1:8:60", "mu_star": [0.1, 0.2, 0.3, 0.4], "N": 2}


@pytest.fixture(scope="module")
def client():
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_write_their_own_tiles_and_one_may_die(client, monkeypatch, evaluated):
    local = run("circular", GRID, store="local.zarr")
    evaluated.clear()
    in_order, pids = tasks.Backlog.__iter__, client.run(os.getpid)

    def killing(backlog):
        for number, task in enumerate(in_order(backlog)):
            if number == 12:
                assert any(Path("s.zarr/tiles-done/throughput").glob("c/*/*"))
                os.kill(min(pids.values()), signal.SIGKILL)
            yield task

    monkeypatch.setattr(tasks.Backlog, "__iter__", killing)
    assert run("circular", GRID, store="s.zarr", executor=client).equals(local)
    assert not evaluated
    assert min(pids.values()) not in client.run(os.getpid).values()


def test_an_own_chain_in_memory_by_address(client):
    chain, grid = Chain(lambda a: [(0, 1, a), (1, 0, 1.0)]), {"a": "lin:1:2:30"}
    remote = run(chain, grid, executor="dask", scheduler=client.scheduler.address)
    assert remote.equals(run(chain, grid))


def test_formulas_reach_the_workers(client):
    model = clogsweep.define("erlang", lam=lambda rho, N: rho * N, odds="1 / p_blocked - 1")
    found = run(model, {"rho": "lin:1:2:30", "N": 1}, "odds", executor=client)
    assert abs(found.odds * found.rho - 1).max() < 1e-14


def test_a_constrained_optimum_reaches_the_workers(client):
    grid, keys = {"N": 1, "limit": "lin:0.1:0.9:20"}, {"subject_to": "p_blocked <= limit"}
    best = clogsweep.optimize(
        "erlang", "throughput", {"lam": (0, 99)}, grid, **keys, executor=client
    )
    assert abs(best.objective / best.limit - 1).max() < 1e-9


@pytest.mark.thorough
def test_the_default_local_cluster_extends_a_store():
    run("circular", GRID | {"mu_star": [0.2]}, store="s.zarr")
    grown = run("circular", GRID, store="s.zarr", extend=True, executor="dask", workers=1)
    assert abs(grown.throughput / run("circular", GRID).throughput - 1).max() < 1e-14


@contextlib.contextmanager
def on_workers(client, patch, workers=None):
    """Runs `patch` with a MonkeyPatch on the workers, and undoes it afterwards."""

    def begin(dask_worker):
        patch(dask_worker.__dict__.setdefault("patch", pytest.MonkeyPatch()))

    client.wait_for_workers(2)
    client.run(begin, workers=workers)
    try:
        yield
    finally:
        client.run(lambda dask_worker: getattr(dask_worker, "patch", pytest.MonkeyPatch()).undo())


def test_a_worker_with_a_disk_of_its_own_is_an_error_up_front(client):
    first = run("circular", GRID, store="s.zarr")

    def elsewhere(patch):
        patch.setattr("clogsweep._store.local.LocalFolder.read", lambda *_: None)

    with (
        on_workers(client, elsewhere, list(client.nthreads())[:1]),
        pytest.raises(ValueError, match="one that every Dask worker sees at the same path"),
    ):
        run("circular", GRID | {"lam": [9.0]}, store="s.zarr", extend=True, executor=client)
    assert clogsweep.open("s.zarr").identical(first)


def test_a_passing_write_error_is_retried(client):
    def fail_once(patch):
        def put(*_):
            patch.undo()
            raise OSError("for a moment")

        patch.setattr("clogsweep._store.layout.Layout.put", put)

    with on_workers(client, fail_once):
        assert run("circular", GRID, store="s.zarr", executor=client).equals(run("circular", GRID))


def test_a_tile_that_kills_its_workers_gets_one_message(client, monkeypatch):
    def killed(*_):
        raise KilledWorker("a tile", None, 3)

    monkeypatch.setattr("distributed.Future.result", killed)
    with pytest.raises(OSError, match=r"workers keep dying .* lack of memory; give each more"):
        run("circular", GRID, executor=client)


@pytest.mark.thorough
def test_a_script_needs_no_main_guard(here):
    script = """
import clogsweep
print("once")
chain = clogsweep.Chain(lambda a: [(0, 1, a), (1, 0, 1.0)], {"up": [0, 1]})
print(clogsweep.run(chain, {"a": 3}, "up", executor="dask", workers=1).up.item())
"""
    (here / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["once", "0.75"], "")


def test_workers_that_are_all_paused_end_the_run(monkeypatch):
    monkeypatch.setattr("clogsweep._execute.cluster._PAUSED_LOOKS", 2)
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(n_workers=1, memory_limit=0, host="127.0.0.1", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        with pytest.raises(OSError, match="paused every worker"):
            run("circular", GRID, executor=client)
