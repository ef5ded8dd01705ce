"""Control groups, file locks, devices, and the settings that JAX takes from the environment."""

import errno
import fcntl
import json
import time
import types

import jax
import numpy as np
import pytest
from oracle import close

from clogsweep import Chain, run
from clogsweep._execute import devices
from clogsweep._optimize.request import Optimization
from clogsweep._request import make_request
from clogsweep._store.local import LocalFolder
from clogsweep._system import machine

GIB = 2**30
GRID = {"lam": [1.0, 2.0], "N": 1}

VERSION_2 = {
    "cgroup": "0::/slurm/job/step\n",
    "mountinfo": "1 0 0:1 / {top}/fs rw - cgroup2 cgroup2 rw\n",
    "fs/slurm/job/step/memory.max": "max\n",
    "fs/slurm/job/memory.max": f"{GIB}\n",
    "fs/slurm/job/memory.current": f"{GIB // 2}\n",
    "fs/slurm/job/memory.stat": f"anon 1\ninactive_file {GIB // 4}\n",
    "fs/slurm/job/step/cpu.max": "max 100000\n",
    "fs/slurm/cpu.max": "250000 100000\n",
}
VERSION_1 = {  # as in a container, which sees only its own part of the tree
    "cgroup": "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/\n",
    "mountinfo": "1 0 0:1 /docker/a {top}/m rw shared:1 - cgroup cgroup rw,memory\n"
    "2 0 0:2 /docker/a {top}/c rw - cgroup cgroup rw,cpu,cpuacct\n",
    "m/memory.limit_in_bytes": f"{GIB}\n",
    "m/memory.usage_in_bytes": f"{GIB // 2}\n",
    "m/memory.stat": f"inactive_file 1\ntotal_inactive_file {GIB // 4}\n",
    "c/cpu.cfs_quota_us": "250000\n",
    "c/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_limits_of_control_groups(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(top=tmp_path))
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: types.SimpleNamespace(available=22 * GIB))
    assert (machine.free_memory(), machine.cores()) == (3 * GIB // 4, 3)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_hosts_lock_is_named_and_expires(code, here, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    note = here / "s.zarr/tiles-done/run.holder"
    note.parent.mkdir(parents=True)
    lease = {"token": "other", "host": "elsewhere", "pid": 1, "renewed": time.time()}
    note.write_text(json.dumps(lease))
    with pytest.raises(ValueError, match=r"elsewhere has died.* delete s.zarr/tiles-done/run.hold"):
        run("erlang", GRID, store="s.zarr")
    note.write_text(json.dumps(lease | {"renewed": time.time() - 61}))
    close(run("erlang", GRID, store="s.zarr").throughput, [1 / 2, 2 / 3])


def test_a_tpu_is_refused_or_passed_over(monkeypatch):
    with pytest.raises(ValueError, match="got 'tpu', whose 64-bit floats are emulated"):
        run("erlang", GRID, device="tpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert devices.find_devices("auto")[0].platform == "cpu"


def test_names_that_differ_by_case_need_a_disk_that_can_tell(here, monkeypatch):
    chain, grid = Chain(lambda T: [(0, 1, T)]), {"T": 2.0, "t": 1.0}
    monkeypatch.setattr(LocalFolder, "ignores_case", lambda _: True)
    with pytest.raises(ValueError, match=r"differ by more than case .* got T and t"):
        run(chain, grid, store="s.zarr")
    assert not any(here.iterdir())


@pytest.fixture
def configure():
    """Sets an option for all threads, as an environment variable does."""
    old = {}

    def update(name, value):
        old[name] = getattr(jax.config, name)
        jax.config.update(name, value)

    yield update
    for name, value in old.items():
        jax.config.update(name, value)


def test_debugging_infinities_does_not_reach_the_engine(configure):
    configure("jax_debug_infs", True)
    assert run("erlang", GRID, "cumulative_throughput").cumulative_throughput[0] == np.inf


@pytest.mark.thorough
def test_a_seed_gives_the_same_paths_everywhere(configure):
    def simulate(lam):
        grid = {"lam": lam, "N": 2, "t": 3}
        return run("erlang", grid, "occupancy", method="simulate", samples=500).occupancy.values

    usual = simulate([0.7, np.nextafter(0.7, 1), np.nextafter(1e3, 0), 1e3])
    assert usual[0] == usual[1] and usual[2] == usual[3]
    configure("jax_threefry_partitionable", False)
    assert simulate([0.7]) == usual[0]


def test_a_function_is_recognised_whatever_its_last_bit(here):
    def resume(rate):
        return run(Chain(lambda a: [(0, 1, a * rate), (1, 0, 1.0)]), {"a": 1}, store="s.zarr")

    assert resume(0.7).identical(resume(np.nextafter(0.7, 1)))


def test_so_is_an_objective():
    def digest(weight):
        problem = Optimization(
            "erlang", lambda p_blocked: weight * p_blocked, {"lam": (1, 2)}, {"N": 1}
        )
        return make_request(problem, {"N": 1}, None, None, "exact").identity["objective"].rounded

    assert digest(0.7) == digest(np.nextafter(0.7, 1)) != digest(0.7 + 1e-9)
