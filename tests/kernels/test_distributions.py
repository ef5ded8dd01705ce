import math

import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, close_slope, each_point
from test_bundle import labelled_channels

from clogsweep import run


def passage_moments(q, states):
    """The mean and the variance of the time from the first of these states until they are left."""
    inner = -mp.matrix([[q[i, j] for j in states] for i in states])
    means = mp.lu_solve(inner, mp.ones(len(states), 1))
    return means[0], 2 * mp.lu_solve(inner, means)[0] - means[0] ** 2


def exits(lam, mu_star, N):
    last = (N, N - 1, N, 1) if mu_star is None else (N, 0, mp.mpf(mu_star), N)
    return (
        [(k, k + 1, mp.mpf(lam), 0) for k in range(N)]
        + [(k, k - 1, k, 1) for k in range(1, N)]
        + [last]
    )


def test_the_first_blockage():
    outputs = [
        "survival",
        "dsurvival_dlam",
        "time_to_block_variance",
        "dburst_mean_dlam",
        "burst_mean",
    ]
    result = run("circular", {"lam": [1e-5, 2.0, 1e6], "N": [1, 4], "t": [1e-6, 3, 1e15]}, outputs)
    for point, lam, N, t in each_point(result, "lam", "N", "t"):

        def survival(lam, N=N, t=t):
            return sum(oracle.distribution(oracle.channel(lam, 0, N)[0], t)[:N])

        def burst(lam, N=N):
            return mp.chop(lam * oracle.time_to_block(lam, N) - N, 1e-150)

        close([point.survival, point.burst_mean], [survival(lam), burst(lam)])
        close_slope(point.dsurvival_dlam, survival, lam)
        close_slope(point.dburst_mean_dlam, burst, lam)
        close(
            point.time_to_block_variance, passage_moments(oracle.channel(lam, 0, N)[0], range(N))[1]
        )


@pytest.mark.thorough
def test_survival_on_a_grid_large_enough_for_inversion():
    grid = {"lam": "log:0.5:300:96", "N": 14, "initial": [0, 9], "t": "lin:0:40:48"}
    result = run("circular", grid, "survival").isel(lam=[0, 50, 95], t=[0, 1, 47])
    for point, lam, start, t in each_point(result, "lam", "initial", "t"):
        close(
            point.survival, sum(oracle.distribution(oracle.channel(lam, 0, 14)[0], t, start)[:14])
        )


def test_bursts_are_geometric_in_small_channels_and_sum_to_their_mean():
    grid = {"lam": [0, 1e-4, 3.0], "N": [1, 2, 3], "particles": [0, 1, 255, 256, 100_000]}
    for point, lam, N, n in each_point(run("circular", grid, "burst_pmf"), "lam", "N", "particles"):
        up = mp.mpf(lam) / (mp.mpf(lam) + 1), mp.mpf(lam) / (mp.mpf(lam) + 2)
        ends = [1, up[0], up[0] * up[1]][N - 1]
        close(point.burst_pmf, ends * (1 - ends) ** n, 1e-8)
    result = run(
        "circular", {"lam": 9, "N": 11, "particles": "int:0:900"}, ["burst_pmf", "burst_mean"]
    )
    close([result.burst_pmf.sum(), result.burst_pmf @ result.particles], [1, result.burst_mean])


def test_limits_and_overflow():
    outputs = ["time_to_block_variance", "burst_mean", "survival", "fano"]
    result = run("circular", {"lam": [0, 1e-3], "N": [1, 10_000], "mu_star": 1}, outputs)
    close(result.time_to_block_variance, [[math.inf, math.inf], [1e6, math.inf]])
    close([result.burst_mean, result.survival], [[[0, math.inf]] * 2, [[1, 1], [0, 0]]])
    close(result.fano, [[1, 1], [(1 + 1e-6) / 1.001**2, 1]])


@pytest.mark.parametrize("mu_star", [0.05, pytest.param(None, marks=pytest.mark.thorough)])
def test_the_spread_of_the_exits(mu_star):
    grid = {"lam": [1e-3, 2.0, 1e5], "N": [1, 3], "t": [0, 1e-6, 30, 1e12, math.inf]}
    model, flush = ("circular", {"mu_star": mu_star}) if mu_star else ("erlang", {})
    result = run(model, grid | flush, ["exited_variance", "fano"])
    close(result.fano.sel(t=0), 1)
    for point, lam, N, t in each_point(result.isel(t=slice(1, None)), "lam", "N", "t"):
        mean, variance = oracle.count(exits(lam, mu_star, N), N + 1, min(t, 1e22))
        close(point.exited_variance, variance if t < math.inf else t, 1e-8)
        close(point.fano, variance / mean, 1e-8 if t < math.inf else 1e-10)


@pytest.mark.thorough
def test_a_bundle_against_labelled_channels():
    grid = {"lam": [0.01, 9.0], "mu_star": 0.125, "N": 2, "channels": 2, "t": [0.7, math.inf]}
    result = run("bundle", grid, ["survival", "time_to_block", "time_to_block_variance", "fano"])
    for point, lam, t in each_point(result, "lam", "t"):
        states, q = labelled_channels(lam, 0.125, 2, 2)
        pairs = [(i, j) for i in range(9) for j in range(9) if i != j and q[i, j]]
        moves = [(i, j, q[i, j], max(sum(states[i]) - sum(states[j]), 0)) for i, j in pairs]
        mean, variance = oracle.count(moves, 9, min(t, 1e22))
        close(point.fano, variance / mean, 1e-8)
        close([point.time_to_block, point.time_to_block_variance], passage_moments(q, range(8)))
        close(point.survival, sum(mp.expm(q[:8, :8] * t)[0, :]) if t < math.inf else 0)


@pytest.mark.thorough
def test_the_long_run_of_a_large_bundle_is_that_of_its_late_times():
    grid = {"lam": [0.5, 60], "mu_star": 0.2, "N": 2, "channels": 9, "t": [1e14, math.inf]}
    late, limit = run("bundle", grid, "fano").fano.T
    close(late, limit, 1e-9)
    assert np.all(abs(limit - 1) > 1e-12)


@pytest.mark.parametrize("model", ["circular", "erlang"])
def test_the_density_of_the_time_to_block_keeps_its_earliest_values(model):
    grid = {"lam": [0, 1e-3, 2], "N": [1, 5], "t": [0, 1e-12, 0.7, 40, math.inf]}
    for point, lam, N, t in each_point(run(model, grid, "time_to_block_pdf"), "lam", "N", "t"):
        q = oracle.channel(lam, 0, N)[0]
        close(
            point.time_to_block_pdf, lam * oracle.distribution(q, t)[N - 1] if t < math.inf else 0
        )


def test_the_density_of_an_irreversible_blockage():
    def survival(lam, t):
        terms = ((lam * (t - max(n - 1, 0))) ** n / mp.factorial(n) for n in range(int(t) + 2))
        return mp.exp(-lam * t) * mp.fsum(terms)

    grid = {"lam": [1e-6, 0.3, 4], "t": [1e-9, 0.5, 1.5, 20.25, 50.5]}
    for point, lam, t in each_point(run("irreversible", grid, "time_to_block_pdf"), "lam", "t"):
        with mp.workdps(80):
            wanted = -mp.diff(lambda t, lam=lam: survival(mp.mpf(lam), t), t)
        close(point.time_to_block_pdf, wanted)
