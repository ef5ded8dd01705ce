import os
import signal
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from clogsweep import Chain, _work, run

pytestmark = pytest.mark.usefixtures("small_tiles", "here")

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
    tasks, pids = _work.Backlog.__iter__, client.run(os.getpid)

    def killing(backlog):
        for number, task in enumerate(tasks(backlog)):
            if number == 12:
                assert any(Path("s.zarr/tiles-done/throughput").glob("c/*/*"))
                os.kill(min(pids.values()), signal.SIGKILL)
            yield task

    monkeypatch.setattr(_work.Backlog, "__iter__", killing)
    assert run("circular", GRID, store="s.zarr", executor=client).equals(local)
    assert not evaluated
    assert min(pids.values()) not in client.run(os.getpid).values()


def test_an_own_chain_in_memory_by_address(client):
    chain, grid = Chain(lambda a: [(0, 1, a), (1, 0, 1.0)]), {"a": "lin:1:2:30"}
    remote = run(chain, grid, executor="dask", scheduler=client.scheduler.address)
    assert remote.equals(run(chain, grid))


@pytest.mark.slow
def test_the_default_local_cluster_extends_a_store():
    run("circular", GRID | {"mu_star": [0.2]}, store="s.zarr")
    grown = run("circular", GRID, store="s.zarr", extend=True, executor="dask", workers=1)
    assert abs(grown.throughput / run("circular", GRID).throughput - 1).max() < 1e-14
