"""The checked routes that large sweeps try first, and their way back to matrices."""

import dataclasses
import math

import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import close, close_slope, each_point

import clogsweep
from clogsweep._execute import evaluate
from clogsweep._plan import blocks, tiling
from clogsweep._plan.job import Plan
from clogsweep._request import make_request
from clogsweep.kernels._core.absence import ABSENT
from clogsweep.kernels._markov.transient.inversion import contour

pytestmark = pytest.mark.optimised

EVEN = np.linspace(0, 50, 256)
LARGE = {"lam": "log:0.01:100:128", "mu_star": "lin:0.01:1:64", "N": 30, "t": EVEN}


def job_of(grid, *outputs, model="circular"):
    request = make_request(model, grid, outputs or None, None, "exact", seed=None, samples=None)
    return Plan(request).jobs[0]


def by_matrices(job):
    return unchecked(dataclasses.replace(job, failing=1, routes_left=()))


def unchecked(job):
    return evaluate.first_pass(job, tuple(slice(0, n) for n in job.shape), jax.devices()[0])


@pytest.fixture
def as_if_large(monkeypatch):
    """Small grids take the blocks of large ones, and so for a small N the narrow sector."""
    layouts = blocks.layouts
    monkeypatch.setattr(blocks, "layouts", lambda *x: (y for y in layouts(*x) if not y.small))


@pytest.mark.parametrize("rule", contour.CONTOURS.values())
def test_the_weights_invert_any_pole_in_the_sector(rule):
    turns = np.exp(1j * np.radians(np.linspace(0, rule.angle, 9)))
    z = -(np.geomspace(1e-3, 1e6, 200)[:, None] * turns).reshape(-1, 1)
    t, s = np.linspace(1 / contour.SPAN, 1, 500), rule.nodes
    transform = (s / (s - z) + s / (s - z.conj())) / 2
    found = np.hstack([transform.real, transform.imag]) @ rule.weights_at(t)
    close(found + 2, np.exp(z * t).real + 2, 2e-13)


def test_values_and_slopes_match_the_oracle():
    t = [0, 0.02, 0.05, 0.7, 40]
    job = job_of(
        {"lam": [0, 0.3, 4], "mu_star": [0.05, 0.6], "N": [1, 4], "t": t, "mu": 0.7},
        "throughput",
        "dthroughput_dlam",
    )
    found = unchecked(job)
    for index in np.ndindex(job.shape):
        lam, flush, N, t = (
            job.request.axes[d].values[i].item() for d, i in zip(job.dims, index, strict=True)
        )

        def j(lam, rest=(flush, N, t, 0.7)):
            return oracle.throughput(lam, *rest)

        close(found["throughput"][index], j(lam))
        close_slope(found["dthroughput_dlam"][index], j, lam)


@pytest.mark.parametrize(
    ("model", "output", "grid"),
    [
        ("erlang", "throughput", {"t": 0.4, "lam": [2, 30], "N": [2, 13]}),
        ("circular", "occupancy", {"t": [0.5, 1], "lam": [2, 30], "N": 3, "mu_star": [0.4, 0]}),
        # This one rises as steeply as t⁴.
        (
            "circular",
            "cumulative_throughput",
            {"lam": 1600, "mu_star": 1e3, "N": 3, "t": [1.2e-5, 5e-5]},
        ),
    ],
)
def test_other_outputs_and_orders_of_axes(model, output, grid):
    job = job_of(grid, output, model=model)
    found = clogsweep.run(model, grid, output)
    close(unchecked(job)[output], found[output], 1e-13)
    for point, *_ in each_point(found, *found.dims):
        flush = point.mu_star.item() if model == "circular" else None
        q, exits = oracle.channel(point.lam.item(), flush, point.N.item())
        reward, t = range(q.rows) if output == "occupancy" else exits, point.t.item()
        mean = np.dot(oracle.distribution(q, t), reward)
        close(point[output], oracle.integral(q, exits, t) if "cumulative" in output else mean)


@pytest.mark.parametrize(
    ("N", "by"),
    [(9, "lam"), pytest.param(23, "mu", marks=pytest.mark.thorough)],
)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(lam=st.floats(-6, -1), flush=st.floats(-6, -1), start=st.floats(-6, 4))
def test_whatever_it_keeps_agrees_with_matrices(N, by, lam, flush, start):
    grid = {
        "lam": np.geomspace(1, 1e7, 8) * 10**lam,
        "mu_star": np.geomspace(1, 1e4, 3) * 10**flush,
        "N": N,
        "t": np.linspace(1, 17, 160) * 10**start,
    }
    job = job_of(grid, "throughput", slope := f"dthroughput_d{by}")
    quick, sure = unchecked(job), by_matrices(job)
    leeway = 1e-10 * sure["throughput"] / job.values((slice(None),) * 3)[by]
    for name, rtol, atol in [("throughput", 1e-10, 0), (slope, 1e-8, leeway)]:
        assert np.isfinite(quick[name]).any()
        assert not (abs(quick[name] - sure[name]) > rtol * abs(sure[name]) + atol).any()


def test_a_burst_long_before_the_first_time_counts_towards_the_bound(as_if_large):
    grid = {"lam": "log:1e2:1e6:40", "mu_star": "log:1e-6:1:40", "N": 3, "t": [0.24, 1]}
    job = job_of(grid)
    errors = abs(unchecked(job)["throughput"] / by_matrices(job)["throughput"] - 1)
    assert 0.5 < np.isfinite(errors).mean() < 1
    assert np.nanmax(errors) < 2e-11


# At these intensities, a channel that is flushed quickly rings, and one that never is dies out.
HARD = {"lam": [0.1, 50, 60], "mu_star": [0, 0.5, 50], "N": 9, "t": [0.3, 1.0]}


def right(result):
    for point, lam, flush, t in each_point(result, "lam", "mu_star", "t"):
        close(point.throughput, oracle.throughput(lam, flush, 9, t))


def test_only_the_chains_that_it_gives_up_are_computed_again(as_if_large, monkeypatch):
    failed = np.isnan(unchecked(job_of(HARD))["throughput"]).any(-1)
    assert failed.tolist() == [[False] * 3, [True, False, True], [True, False, True]]
    call, again = evaluate.call, set()

    def record(job, given, *others):
        again.update(np.broadcast(given["lam"], given["mu_star"]) if job.failing else ())
        return call(job, given, *others)

    monkeypatch.setattr(evaluate, "call", record)
    right(clogsweep.run("circular", HARD))
    assert again == {(lam, flush) for lam in (50, 60) for flush in (0, 50)}


def test_a_store_grows_where_a_route_fails(as_if_large, tmp_path):
    clogsweep.run("circular", HARD | {"lam": [55], "t": [0.3, 1.0]}, store=tmp_path / "s")
    right(clogsweep.run("circular", HARD, store=tmp_path / "s", extend=True))


def test_a_dry_run_times_the_failures_too(as_if_large, monkeypatch, capsys):
    call, shares = evaluate.call, set()
    monkeypatch.setattr(evaluate, "call", lambda job, *x: shares.add(job.failing) or call(job, *x))
    assert clogsweep.run("circular", HARD, dry_run=True).seconds > 0
    assert shares == {0, 1}


def test_a_tile_without_a_time_to_invert_at(monkeypatch):
    monkeypatch.setattr(tiling, "_MOST_TIMES", 1)
    grid = {"lam": 2, "mu_star": 0.3, "N": 2, "t": [0, 1, math.inf]}
    assert job_of(grid).route
    want = [oracle.throughput(2, 0.3, 2, t) for t in grid["t"]]
    close(clogsweep.run("circular", grid).throughput, want)


@pytest.mark.parametrize(
    ("change", "output"),
    [
        ({"t": math.inf, "N": 1000}, "throughput"),
        ({"mu": 1e-60, "t": 1e3 * EVEN}, "throughput"),
        ({"mu": 1e60}, "throughput"),
        ({}, "probability"),
        ({"initial": 1}, "t_at_max_throughput"),
        ({"prominence": 0}, "phase"),
        ({}, "dovershoot_dlam"),
        ({}, "ddthroughput_dlam_dlam"),
        ({}, "dmax_throughput_over_lam_dt"),
    ],
)
def test_what_it_does_not_cover_is_left_to_matrices(change, output):
    assert job_of(LARGE).route
    assert job_of(LARGE | change, output).route is None


def test_a_large_grid_of_tiny_chains_steps_through_even_times():
    job = job_of(LARGE | {"lam": "log:0.01:100:1024", "N": 2})
    assert job.route is None and job.block.even


def test_any_start_and_slopes_in_time():
    t = [0, 0.03, 0.4, 9]
    grid = {"lam": [0.3, 4], "mu_star": [0.05, 0.6], "N": 4, "initial": [0, 2, 4], "t": t}
    job = job_of(grid, "throughput", "dthroughput_dt")
    found = unchecked(job)
    for index in np.ndindex(job.shape):
        lam, flush, start, t = (grid[d][i] for d, i in zip(job.dims, index, strict=True))
        q, exits = oracle.channel(lam, flush, 4)
        p = mp.matrix(oracle.distribution(q, t, start)).T
        j, slope = mp.fdot(p, exits), mp.fdot(p * q, exits)
        close(found["throughput"][index], j)
        close(found["dthroughput_dt"][index], slope, 1e-8, float(1e-10 * j / (t or 1)))


@pytest.mark.thorough
def test_tiny_early_probabilities_take_uniformisation_and_not_matrices(monkeypatch):
    call, routes_taken = evaluate.call, set()

    def record(job, *arguments):
        routes_taken.add(job.route.name if job.route else "matrices")
        return call(job, *arguments)

    monkeypatch.setattr(evaluate, "call", record)
    grid = {"t": np.geomspace(1e-3, 20, 40), "lam": [0.01, 9], "mu_star": [0.02, 0.7], "N": 17}
    result = clogsweep.run("circular", grid, "p_blocked")
    assert routes_taken == {"laplace", "uniformisation"} and result.p_blocked.min() < 1e-99
    for point, lam, t in each_point(result.isel(t=[0, 20, 28, 39], mu_star=1), "lam", "t"):
        close(point.p_blocked, oracle.distribution(oracle.channel(lam, 0.7, 17)[0], t)[-1])


@pytest.mark.parametrize("order", ["falling", "shuffled"])
def test_times_in_any_order_over_thirty_decades(order):
    t = np.append(np.geomspace(1e15, 1e-15, 300), 0)
    t = t if order == "falling" else np.random.default_rng(0).permutation(t)
    found = unchecked(job_of({"lam": 3, "mu_star": 0.7, "N": 4, "t": t}))["throughput"]
    some = [*range(0, 301, 23), t.argmin()]
    close(found[some], [oracle.throughput(3, 0.7, 4, x) for x in t[some]])


@pytest.mark.parametrize("output", ["occupancy", "dcumulative_throughput_dt"])
def test_points_that_each_have_a_time_and_a_start(output):
    points = {
        "lam": [0.5, 2, 9, 4],
        "N": [1, 5, 14, 3],
        "initial": [1, 0, 6, 3],
        "t": [0, 3, 0.2, 0],
    }
    job = Plan(make_request("circular", {"mu_star": 0.3}, output, points, "exact")).jobs[0]
    assert job.route.name == "laplace"
    for found, lam, N, start, t in zip(unchecked(job)[output], *points.values(), strict=True):
        q, exits = oracle.channel(lam, 0.3, N)
        reward = range(N + 1) if output == "occupancy" else exits
        close(found, mp.fdot(oracle.distribution(q, t, start), reward), 1e-9)


PEAKS = {"lam": [0, 0.02, 1, 5, 40, 300], "mu_star": [0.001, 0.1, 0.76, 30], "N": [2, 3, 8]}


@pytest.mark.parametrize(
    "output", ["phase", pytest.param("t_at_max_throughput", marks=pytest.mark.thorough)]
)
def test_maxima_in_time_agree_with_matrices(output):
    job = job_of(PEAKS, output)
    quick, sure = unchecked(job)[output], by_matrices(job)[output]
    failed = np.isnan(quick)
    quick, sure = (np.where(y == ABSENT, np.nan, y) for y in (quick, sure))
    assert failed.mean() < 0.2 and 0.2 < (np.nan_to_num(sure) % 2 > 0).mean() < 0.8
    close(quick[~failed], sure[~failed], *{"overshoot": (1e-10, 1e-10)}.get(output, [1e-7]))
    if output == "t_at_max_throughput":
        t = quick[3, 2, 1]  # the slight overshoot that the paper missed
        q, exits = oracle.channel(5, 0.76, 3)
        p = mp.matrix(oracle.distribution(q, t)).T
        assert abs(mp.fdot(p * q, exits) / mp.fdot(p * q * q, exits)) < 1e-7 * t
        close(clogsweep.run("circular", PEAKS, output)[output], sure, 1e-7)


def test_smoothing_proves_no_peak_that_matrices_do_not_see():
    grid = {"lam": "log:0.1:3000:24", "mu_star": "log:0.01:300:16", "N": [1, 2, 3, 8]}
    job = job_of(grid | {"prominence": 1e-3}, "phase")
    quick, sure = unchecked(job)["phase"], by_matrices(job)["phase"]
    assert 0.2 < (sure % 2).mean() < 0.8 and np.isnan(quick).mean() < 0.1
    assert ((quick == sure) | np.isnan(quick)).all()


def test_a_level_on_the_laplace_route_is_where_the_oracle_crosses_it():
    """The last level is never reached, which only the kernel's own routes can tell."""
    grid = {"mu_star": [0.1, 0.4], "N": 3, "t": 2, "level": [1e-30, 0.3, 50]}
    found = unchecked(job_of(grid, "lam_where_throughput"))["lam_where_throughput"]
    assert np.isnan(found[:, 2]).all()
    for (i, j), lam in np.ndenumerate(found[:, :2]):
        close(oracle.throughput(lam, grid["mu_star"][i], 3, 2), grid["level"][j], 1e-9)


@pytest.mark.thorough
def test_a_phase_boundary_takes_the_laplace_route_unless_its_level_is_too_low():
    grid = {"mu_star": [0.05, 0.3], "N": 12, "level": [0.02, 1e-7]}
    found = unchecked(job_of(grid, "lam_where_overshoot"))["lam_where_overshoot"]
    assert np.isnan(found[:, 1]).all()
    points = {"lam": found[:, 0], "mu_star": grid["mu_star"]}
    job = Plan(make_request("circular", {"N": 12}, "overshoot", points, "exact")).jobs[0]
    close(by_matrices(job)["overshoot"], 0.02, 1e-8)


@pytest.mark.thorough
def test_a_phase_boundary_needs_no_matrices_where_a_sample_meets_the_prominence(fallbacks):
    grid = {"mu_star": 0.3, "N": 12, "level": 0.02, "prominence": np.geomspace(1e-7, 1e-6, 16)}
    found = clogsweep.run("circular", grid, "lam_where_overshoot").lam_where_overshoot
    assert [route.name for route in fallbacks] == ["laplace"]
    at_boundary = {"mu_star": 0.3, "N": 12, "lam": np.unique(found)}
    close(clogsweep.run("circular", at_boundary, "overshoot").overshoot, 0.02, 1e-8)


def test_a_maximum_over_a_rate_from_a_scan_on_the_laplace_route():
    grid = {"mu_star": [0.01, 0.9], "N": 2, "t": [2.0, 5.0, 9.0, 20.0]}
    found = unchecked(job_of(grid, "lam_at_max_throughput", "max_throughput_over_lam"))
    assert (found["lam_at_max_throughput"][1] == ABSENT).all()
    for lam, height, t in zip(*(found[name][0] for name in sorted(found)), grid["t"], strict=True):
        below, at, above = (
            oracle.throughput(mp.mpf(lam) * (1 + d), 0.01, 2, t) for d in (-1e-7, 0, 1e-7)
        )
        assert below < at > above
        close(height, at)


def test_a_scan_is_sparse_only_where_the_curve_is_far_from_every_rate_and_time():
    grid = {"mu_star": 0.1, "N": 2, "t": [1e-5, 1e3]}
    found = unchecked(job_of(grid, "lam_at_max_throughput"))["lam_at_max_throughput"]
    assert np.isfinite(found).all()
    for lam, t in zip(found, grid["t"], strict=True):
        below, at, above = (
            oracle.throughput(mp.mpf(lam) * (1 + d), 0.1, 2, t) for d in (-1e-7, 0, 1e-7)
        )
        assert below < at > above


def test_a_grid_that_rings_is_decided_by_smoothing_alone():
    job = job_of({"lam": [13, 40, 130], "mu_star": [1, 5, 20], "N": 12}, "phase")
    close(unchecked(job)["phase"], 1)
    assert oracle.throughput(130, 20, 12, 0.13) > 1.01 * oracle.throughput(130, 20, 12)


def exits_by_the_oracle(lam, flush, N, t):
    """The mean and the variance, from the derivatives of E[z^C] at z = 1."""
    q, _ = oracle.channel(lam, flush, N)

    def generating(z):
        tilted = q.copy()
        for source, target in np.ndindex(N + 1, N + 1):
            if target < source:
                tilted[source, target] *= z ** (source - target)
        return mp.fsum(mp.expm(tilted * t)[0, :])

    with mp.workdps(60):
        _, mean, pairs = mp.diffs(generating, 1, 2)
        return mean, pairs + mean - mean**2


@pytest.mark.parametrize(
    ("model", "more"),
    [
        ("circular", {"mu_star": 0.3, "N": 3}),
        pytest.param("circular", {"mu_star": 0, "N": 1}, marks=pytest.mark.thorough),
        pytest.param("erlang", {"N": 3}, marks=pytest.mark.thorough),
    ],
)
def test_the_variance_of_the_exits_by_inversion(model, more):
    grid = {"lam": [0, 1e-4, 2, 1e4], "t": [0, 1e-3, 0.8, 30]} | more
    job = job_of(grid, "exited_variance", model=model)
    assert job.route
    variance, fano = unchecked(job)["exited_variance"], unchecked(job_of(grid, "fano", model=model))
    assert np.isfinite(variance).mean() > 0.8
    close(variance[0], 0)
    close(fano["fano"][:, 0], 1)
    for i, j in np.argwhere(variance > 0):
        mean, wanted = exits_by_the_oracle(
            grid["lam"][i], more.get("mu_star"), more["N"], grid["t"][j]
        )
        close(variance[i, j], wanted, 1e-9)
        close(fano["fano"][i, j], wanted / mean, 1e-9)


@pytest.mark.thorough
def test_a_variance_that_cancels_is_handed_on():
    grid = {"lam": 2, "mu_star": 0.3, "N": 3, "t": [1, 1e9]}
    assert np.isnan(unchecked(job_of(grid, "exited_variance"))["exited_variance"]).tolist() == [
        False,
        True,
    ]
    found = clogsweep.run("circular", grid, "exited_variance").exited_variance
    close(found, [exits_by_the_oracle(2, 0.3, 3, t)[1] for t in grid["t"]], 1e-8)
