"""The accuracy promise with a GPU's tiles and programs: here on the CPU, and on a GPU if asked."""

import itertools
import math

import chains
import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, close_slope, each_point

import clogsweep
from clogsweep._execute import evaluate
from clogsweep._execute.executor import Executor
from clogsweep._plan.accelerator import Accelerator
from clogsweep._plan.job import Plan
from clogsweep._request import make_request


@pytest.fixture(params=["shapes", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    if request.param == "shapes":
        request.getfixturevalue("gpu_shapes")
        return "cpu"
    if jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU here")
    return "gpu"


# The longer tests on the CPU are left to CI.
on_both = pytest.mark.parametrize(
    "device",
    [
        pytest.param("shapes", marks=pytest.mark.thorough),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ],
    indirect=True,
)


@pytest.mark.parametrize("model", ["circular", "erlang"])
def test_steady_states_whose_size_is_no_multiple_of_a_run_of_turns(device, model):
    flush = {"mu_star": 0.3} if model == "circular" else {}
    grid = {"lam": [1e-6, 2, 1e6], "N": [1, 2, 5, 6]} | flush
    result = clogsweep.run(model, grid, ["throughput", "dthroughput_dlam"], device=device)
    for point, lam, N in each_point(result, "lam", "N"):

        def j(lam, N=N):
            return oracle.throughput(lam, flush.get("mu_star"), N)

        close(point.throughput, j(lam))
        close_slope(point.dthroughput_dlam, j, lam)


def test_any_times_by_matrices(device):
    grid = {"lam": [1e-3, 1e3], "mu_star": 0.1, "N": 6, "t": [1e15, 0, 1e-6, 0.7, 3]}
    result = clogsweep.run("circular", grid, "probability", device=device)
    for point, lam, t in each_point(result, "lam", "t"):
        close(point.probability, oracle.distribution(oracle.channel(lam, 0.1, 6)[0], t))


@on_both
def test_a_large_grid_by_inversion_and_its_fallback(device):
    grid = {"lam": "log:0.01:100:64", "mu_star": "log:1e-4:10:32", "N": 13, "t": "lin:0:50:256"}
    result = clogsweep.run("circular", grid, device=device)
    some = result.isel(lam=[0, 63], mu_star=[0, 31], t=[1, 255])
    for point, lam, flush, t in each_point(some, "lam", "mu_star", "t"):
        close(point.throughput, oracle.throughput(lam, flush, 13, t))


@on_both
def test_maxima_and_levels(device):
    found = clogsweep.run(
        "circular",
        {"lam": [0.1, 5], "mu_star": 0.1, "N": 2, "level": 0.5},
        ["t_at_max_throughput", "t_where_survival"],
        device=device,
    )
    assert np.isnan(found.t_at_max_throughput[0])
    t = mp.mpf(found.t_at_max_throughput[1].item())
    below, at, above = (oracle.throughput(5, 0.1, 2, t * (1 + d)) for d in (-1e-7, 0, 1e-7))
    assert below < at > above
    for point, lam in each_point(found, "lam"):
        close(
            oracle.distribution(oracle.channel(lam, 0, 2)[0], point.t_where_survival.item())[2], 0.5
        )


@on_both
def test_a_large_chain_in_time_and_at_rest(device):
    grid = {"lam": [0.2, 0.5, 2], "mu": 1, "K": 60, "t": [1e5, math.inf]}
    result = clogsweep.run(chains.queue(), grid, "length", device=device)
    for point, x, _ in each_point(result, "lam", "t"):
        close(point.length, x / (1 - x) - 61 * x**61 / (1 - x**61))


def test_a_simulation_follows_the_same_paths(device, monkeypatch):
    t = [0.5, 3]
    grid = {"lam": [0.5, 2, 4], "mu_star": 0.3, "N": 3, "t": t, "samples": 1200}
    found = clogsweep.run("circular", grid, "p_blocked", method="simulate", device=device)
    monkeypatch.undo()
    wanted = clogsweep.run("circular", grid, "p_blocked", method="simulate", device="cpu")
    close(found.p_blocked, wanted.p_blocked)
    close(found.p_blocked_stderr, wanted.p_blocked_stderr)


def plan(grid, memory=2**35, required=False, outputs=None):
    request = make_request("circular", grid, outputs, None, "exact")
    return Plan(request, Accelerator(memory, required))


def test_only_a_job_that_is_worth_it_goes_to_a_gpu_unasked():
    grid = {"lam": "log:0.01:100:256", "mu_star": "lin:0.01:1:256", "N": 30}
    both = plan(grid, outputs=["throughput", "phase"])
    assert (both.job("throughput").memory, both.job("phase").memory) == (0, 2**35)
    assert plan(grid, required=True).job("throughput").memory == 2**35


def test_tiles_follow_the_memory_of_the_device():
    grid = {"lam": "log:0.01:100:4096", "mu_star": "lin:0.01:1:512", "N": 3, "t": "lin:0:9:64"}
    small, large = (math.prod(plan(grid, memory).jobs[0].tile) for memory in (2**30, 2**33))
    assert large == 8 * small


@pytest.fixture
def room_for(monkeypatch):
    def limit(points):
        compute = evaluate.compute

        errors = itertools.cycle([jax.errors.JaxRuntimeError, ValueError])  # first and later calls

        def within_limit(job, arguments, *others):
            if np.broadcast(arguments["lam"], arguments["mu_star"]).size > points:
                raise next(errors)("RESOURCE_EXHAUSTED: Out of memory")
            return compute(job, arguments, *others)

        monkeypatch.setattr(evaluate, "compute", within_limit)
        monkeypatch.setattr(Executor, "accelerator", Accelerator(2**35, required=True))

    return limit


def test_a_tile_that_does_not_fit_is_halved(room_for):
    room_for(2)
    result = clogsweep.run("circular", {"lam": [1, 2, 3], "mu_star": [0.1, 0.2], "N": 2})
    for point, lam, flush in each_point(result, "lam", "mu_star"):
        close(point.throughput, oracle.throughput(lam, flush, 2))


def test_a_chain_that_does_not_fit_is_an_error_with_the_remedy(room_for):
    room_for(0)
    with pytest.raises(ValueError, match="even for one chain; use device=cpu"):
        clogsweep.run("circular", {"lam": [1, 2], "mu_star": 0.1, "N": 2})


def test_chains_are_read_on_the_host_by_every_entry_point():
    devices = []

    def moves(a):
        devices.append(jax.default_device.value)
        return [(0, 1, a), (1, 0, 1)]

    chain = clogsweep.Chain(moves, {"lit": [0, 1]})
    clogsweep.Schedule(chain, [{"a": 1}])
    clogsweep.models(chain)
    with pytest.raises(ValueError, match="over must give bounds"):
        clogsweep.optimize(chain, "lit", {})
    assert set(devices) == {jax.local_devices(backend="cpu")[0]}
