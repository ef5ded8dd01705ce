import os
import tempfile
from pathlib import Path
from unittest import mock

import pytest

# One compile cache for this run's processes, and none of the user's.
if "CLOGSWEEP_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="clogsweep-tests-")
    os.environ["CLOGSWEEP_TEST_CACHE"] = _cache.name
os.environ["CLOGSWEEP_CACHE"] = os.environ["CLOGSWEEP_TEST_CACHE"]
# Every core has a worker already, and idle threads of OpenBLAS would spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    if config.option.markexpr == "gpu":
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share it
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"


def pytest_unconfigure():
    if "_cache" in globals():
        _cache.cleanup()


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def small_tiles(monkeypatch):
    from clogsweep._plan import tiling

    monkeypatch.setattr(tiling, "_CPU_TILE", (16, 1e18))


@pytest.fixture(scope="session", autouse=True)
def usual_options():
    """Sweeps are compiled without optimising, since compiling takes most of the tests' time."""
    from clogsweep._execute import compiling

    usual = compiling.ONE_CORE
    with mock.patch.object(compiling, "ONE_CORE", usual | {"xla_backend_optimization_level": 0}):
        yield usual


@pytest.fixture(autouse=True)
def _optimised_where_marked(request, usual_options, monkeypatch):
    if any(request.node.get_closest_marker(name) for name in ("optimised", "gpu")):
        monkeypatch.setattr("clogsweep._execute.compiling.ONE_CORE", usual_options)


@pytest.fixture
def evaluated(monkeypatch):
    """The points at which kernels are evaluated from now on, a dictionary of arrays per tile."""
    from clogsweep._execute import evaluate

    calls, first_pass = [], evaluate.first_pass

    def record(job, selection, device):
        calls.append({"outputs": job.outputs} | job.values(selection))
        return first_pass(job, selection, device)

    monkeypatch.setattr(evaluate, "first_pass", record)
    return calls


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """The programs that JAX compiles from now on, with none on disk to begin with."""
    import jax

    from clogsweep.kernels._core.program import LOADED

    LOADED.clear()
    monkeypatch.setenv("CLOGSWEEP_CACHE", str(tmp_path / "programs"))
    seen = []

    def note(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def cli(here, capsys):
    """Runs a command in this process, and returns its output if it ends with the given status."""
    from clogsweep._cli import main

    def command(*words, status=0):
        capsys.readouterr()
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert code == status, err
        if status == 2:
            assert err.count("\n") == 1
        return err if status == 2 else out

    return command


@pytest.fixture
def gpu_shapes(monkeypatch):
    """Sweeps take the tiles and programs of a large GPU, and run them here."""
    from clogsweep._execute.executor import Executor
    from clogsweep._plan.accelerator import Accelerator

    monkeypatch.setattr(Executor, "accelerator", Accelerator(2**35, required=True))


@pytest.fixture
def fallbacks(monkeypatch):
    """The routes to which points have fallen back, in order. None is that of matrices."""
    from clogsweep._execute import evaluate

    routes, redone = [], evaluate._redone
    monkeypatch.setattr(evaluate, "_redone", lambda *x: routes.append(x[0].route) or redone(*x))
    return routes
