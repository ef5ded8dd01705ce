import json
import math
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from oracle import close

import clogsweep
from clogsweep import run
from clogsweep._plan import budget
from clogsweep._plan.job import Plan
from clogsweep._request import make_request

GRID = {"lam": [1.0, 2.0], "mu_star": 0.1, "N": 2}


def steady(lam, mu_star):
    return lam * (2 * lam + 1) / (lam**2 / mu_star + 2 * lam + 1)


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration") and fun_name in (
            "jit(tile)",
            "jit(with_slopes)",
        ):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_public_names():
    assert sorted(clogsweep.__all__) == [
        "Chain",
        "Schedule",
        "define",
        "fit",
        "generator",
        "kernels",
        "models",
        "open",
        "optimize",
        "plot",
        "predict",
        "run",
    ]
    assert all(getattr(clogsweep, name) for name in clogsweep.__all__)


def test_axes_and_dimensions():
    grid = {"N": [2], "mu_star": [0.3, 0.1], "lam": "log:0.01:100:5", "mu": 1, "t": "inf"}
    result = run("circular", grid, ["throughput", "throughput_limit"])
    assert result.throughput.dims == ("N", "mu_star", "lam")
    assert result.throughput_limit.dims == ("N", "mu_star")
    assert np.array_equal(result.lam, np.geomspace(0.01, 100, 5))
    assert result.mu.ndim == 0 and result.t == math.inf and result.N.dtype == np.int64
    assert isinstance(result.throughput.data, np.ndarray)
    close(result.throughput[0], steady(result.lam, result.mu_star).T)
    request = json.loads(result.provenance)["request"]
    assert request["grid"]["t"] == "inf" and request["defaults"] == {"initial": 0}


def test_one_compilation_serves_every_tile_and_every_repeat(small_tiles, compilations, evaluated):
    for shift in (0, 1):
        grid = {"lam": np.arange(1.0, 12) + shift, "mu_star": "lin:0.1:1:7", "N": 2}
        result = run("circular", grid, ["dthroughput_dmu", "throughput"])
        close(result.throughput, steady(result.lam, result.mu_star))
    assert len(evaluated) > 10
    assert len(compilations) <= 1


def test_an_edited_objective_is_seen_and_compiles_no_output_again(compilations):
    def best():
        def profit(throughput, lam):
            return throughput - price * lam

        return clogsweep.optimize("erlang", profit, {"lam": (0.1, 50)}, {"N": 1}).lam

    for price in (1 / 9, 1 / 16, 1 / 9):
        close(best(), price**-0.5 - 1, 1e-7)
    assert len(compilations) <= 1


def test_tiles_along_time_agree_with_the_whole(monkeypatch):
    grid = GRID | {"t": "lin:0:9:23"}
    whole = run("circular", grid)
    monkeypatch.setattr("clogsweep._plan.tiling._MOST_TIMES", 5)
    xr.testing.assert_allclose(run("circular", grid), whole, rtol=1e-12, atol=0)


def test_many_capacities_share_few_compilations_and_tiles_are_bounded():
    grid = {
        "N": "int:2:50",
        "lam": "log:0.01:100:64",
        "mu_star": "lin:0.1:1:16",
        "t": "lin:0:9:256",
    }
    (job,) = Plan(make_request("circular", grid, "probability", None, "exact")).jobs
    bounds = [job.arguments(job.box((i, 0, 0, 0)))["N"].bound for i in range(job.tiles[0])]
    assert len(set(bounds)) <= 12 and all(np.greater_equal(bounds, range(2, 51)))
    assert math.prod(job.tile + job.states) <= 2**20


def test_strict_user_settings_do_not_reach_the_engine():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        close(run("circular", GRID, "probability").probability.sum("state"), 1)


def test_tiles_spread_over_devices():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import clogsweep
from clogsweep.kernels._core.program import Program
from clogsweep._plan import tiling
tiling._CPU_TILE, used, call = (4, 1e18), set(), Program.__call__
def spy(*arguments):
    result = call(*arguments)
    used.update(result["throughput"].devices())
    return result
Program.__call__ = spy
result = clogsweep.run("erlang", {"lam": "lin:1:2:400", "N": 1}, device="cpu")
np.testing.assert_allclose(result.throughput, result.lam / (1 + result.lam), rtol=1e-14)
assert len(used) == 3, used
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_dry_run(here, capsys, small_tiles):
    grid = GRID | {"lam": "lin:1:2:40"}
    plan = run("circular", grid, store="s.zarr", dry_run=True)
    assert not plan.data_vars and not any(here.iterdir())
    assert [plan.attrs[key] for key in ("points", "tiles", "tiles_left", "bytes")] == [
        40,
        3,
        3,
        320,
    ]
    out = capsys.readouterr().out
    assert all(word in out for word in ("points", "tiles", "bytes", "memory", "time"))
    run("circular", grid, store="s.zarr")
    assert len(list(here.glob("s.zarr/throughput/c/*"))) == 3
    assert run("circular", grid, store="s.zarr", dry_run=True).tiles_left == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": [1, -2]}, "lam must be at least 0, got -2"),
        ({"lam": math.nan}, "lam must be a number, got nan"),
        ({"lam": "inf"}, "lam must be finite, got inf"),
        ({"lam": []}, "lam must have from 1 to 10,000,000 values, got 0"),
        ({"lam": "lin:0:1:1e12"}, "from 1 to 10,000,000, got 1e12"),
        ({"lam": "log:0:1:5"}, "lam must not reach or cross 0 on a log axis, got 'log:0:1:5'"),
        ({"lam": "1:10:2"}, "lam must be written as"),
        ({"lam": "0,5"}, "comma is ambiguous"),
        ({"lam": [[1, 2]]}, "lam must be a number, got"),
        ({"lam": np.ones((2, 2))}, r"flat list, got shape \(2, 2\)"),
        ({"lam": True}, "lam must be a number, got True"),
        ({"lam": None}, "lam must be a number, got None"),
        ({"λ": 1}, "must give lam once"),
        ({"mu": 0}, "mu must be above 0, got 0"),
        ({"N": 2.5}, r"N must be a whole number, got 2\.5"),
        ({"N": 0}, "N must be at least 1, got 0"),
        ({"N": 1e9}, "N must be at most 1000000, got 1000000000"),
        ({"N": "int:5:2"}, "N must rise"),
        ({"N": 6e5, "t": 1}, r"at most 500,000 states, got 600,001 \(N=600000\)"),
        ({"t": -1}, "t must be at least 0, got -1"),
        ({"initial": 3}, "initial must be at most N, got 3 with N=2"),
        ({"mustr": 1}, "unknown circular parameter 'mustr'; did you mean 'mu_star'"),
        ({"lam": "lin:1:2:1e6", "mu_star": "lin:1:2:1e6", "mu": "lin:1:2:1e6"}, "must fit in"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(change, message, here, evaluated):
    with pytest.raises(ValueError, match=message):
        run("circular", GRID | change, store="s.zarr")
    assert not evaluated and not any(here.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "circle"}, "unknown model 'circle'; did you mean 'circular'"),
        ({"outputs": ["dthroughput_dlamm"]}, "did you mean 'dthroughput_dlam'"),
        ({"outputs": []}, "outputs must list at least one name"),
        ({"grid": {"lam": 1}}, "throughput needs mu_star, N in the grid"),
        ({"grid": [1]}, "grid must map names to values"),
        ({"device": "gpu"}, "device must be one that JAX can see here.*got 'gpu'"),
        ({"executor": "slurm"}, "unknown executor"),
        ({"workers": 0}, "workers must be a whole number from 1"),
        ({"extend": True}, "extend needs a store"),
        ({"overwrite": "perhaps"}, "overwrite must be true or false"),
        ({"store": ""}, "store must be a path or a URL"),
        ({"store": "nonsense://a/b"}, "store must be a URL that fsspec opens"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(**{"model": "circular", "grid": GRID} | options)


def test_too_large_for_the_memory_or_the_disk(here, monkeypatch):
    grid = GRID | {"lam": "lin:1:2:1e4", "mu_star": "lin:1:2:1e4"}
    monkeypatch.setattr(budget, "free_memory", lambda: 2**20)
    monkeypatch.setattr("clogsweep._store.local.LocalFolder.free", lambda _: 2**21)
    with pytest.raises(ValueError, match=r"1 MiB of free memory.*got 762\.9 MiB"):
        run("circular", grid)
    with pytest.raises(ValueError, match="2 MiB free on the store's disk"):
        run("circular", grid, store="s.zarr")
    assert not any(here.iterdir())


def test_a_numerical_failure_is_an_error_and_not_nan():
    chain = clogsweep.Chain(lambda a: [(0, 1, 1.0)], {"r": lambda a: [0, a * jax.numpy.sqrt(a)]})
    with pytest.raises(ValueError, match="dr_da cannot be computed at a=0"):
        run(chain, {"a": [1, 0]}, "dr_da")
