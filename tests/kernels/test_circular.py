import math

import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, close_slope, each_point

from clogsweep import run


def test_steady_state():
    grid = {"lam": [1e-6, 0.7, 1e6], "mu_star": [1e-6, 0.3, 1e3], "N": [1, 2, 9], "mu": 1.3}
    outputs = ["probability", "throughput", "p_blocked", "occupancy", "time_to_block"]
    result = run("circular", grid, [*outputs, "dthroughput_dlam", "dp_blocked_dmu_star"])
    for point, lam, flush, N in each_point(result, "lam", "mu_star", "N"):

        def state(flush, lam=lam, N=N):
            return oracle.distribution(oracle.channel(lam, flush, N, 1.3)[0], mp.inf)

        p = state(flush)
        close(point.probability, p + [0] * (9 - N))
        close(point.throughput, oracle.throughput(lam, flush, N, mu=1.3))
        close(point.p_blocked, p[N])
        close(point.occupancy, mp.fdot(p, range(N + 1)))
        close(point.time_to_block, oracle.time_to_block(lam, N, 1.3))
        close_slope(point.dp_blocked_dmu_star, lambda x, N=N: state(x)[N], flush)
        close_slope(
            point.dthroughput_dlam, lambda x, f=flush, N=N: oracle.throughput(x, f, N, mu=1.3), lam
        )


def test_steady_state_of_a_wide_channel():
    grid = {"lam": [40.0, 9000.0, 9800.0, 1e6], "mu_star": 0.01, "N": [200, 10_000]}
    result = run(
        "circular", grid, ["dthroughput_dlam", "throughput", "time_to_block", "probability"]
    )
    close(result.probability.sum("state"), 1)
    for point, lam, N in each_point(result, "lam", "N"):
        close(point.throughput, oracle.steady_throughput(lam, 0.01, N))
        close(point.time_to_block, oracle.time_to_block(lam, N))
        close_slope(
            point.dthroughput_dlam, lambda x, N=N: oracle.steady_throughput(x, 0.01, N), lam
        )
    assert result.time_to_block.sel(lam=40, N=10_000) == math.inf


@pytest.mark.parametrize(
    "t",
    [[3.0, 0, "inf", 1e-9, 1e15, 1000.0], pytest.param("lin:0.5:8:4", marks=pytest.mark.thorough)],
)
def test_in_time_with_stiff_repeated_and_complex_eigenvalues(t):
    points = {"lam": [1e-6, 1e6, 1000, 1, 1, 1e-6], "mu_star": [1e3, 1e-6, 0.1, 1, 2, 1e-6]}
    grid = {"N": [2, 4], "t": t}
    result = run("circular", grid, ["probability", "dthroughput_dlam", "throughput"], points=points)
    for point, _, N, time in each_point(result, "point", "N", "t"):
        lam, flush = point.lam.item(), point.mu_star.item()
        q, exits = oracle.channel(lam, flush, N)
        p = oracle.distribution(q, time)
        close(point.probability, p + [0] * (4 - N))
        close(point.throughput, mp.fdot(p, exits))
        close_slope(
            point.dthroughput_dlam, lambda x, a=(flush, N, time): oracle.throughput(x, *a), lam
        )


def test_rare_blockage_keeps_its_relative_accuracy():
    result = run(
        "circular", {"lam": 0.01, "mu_star": 0.1, "N": 21, "t": "lin:0.03:0.12:4"}, "p_blocked"
    )
    want = oracle.distribution(oracle.channel(0.01, 0.1, 21)[0], 0.03)[21]
    assert 1e-100 < want < 1e-90
    close(result.p_blocked[0], want)
    close(result.p_blocked[3], oracle.distribution(oracle.channel(0.01, 0.1, 21)[0], 0.12)[21])


def test_derivative_by_time_and_a_chosen_start():
    grid = {"lam": 2.0, "mu_star": 0.3, "N": 3, "initial": [0, 2, 3], "t": [0, 1e-7, 1.5, 300]}
    result = run("circular", grid, ["dthroughput_dt", "throughput", "cumulative_throughput"])
    q, exits = oracle.channel(2, 0.3, 3)
    for point, start, t in each_point(result, "initial", "t"):
        close(point.throughput, oracle.throughput(2, 0.3, 3, t, start=start))
        close(point.cumulative_throughput, oracle.integral(q, exits, t, start))
        close_slope(
            point.dthroughput_dt, lambda x, s=start: oracle.throughput(2, 0.3, 3, x, start=s), t
        )


def test_no_arrivals_or_no_flushing():
    grid = {"lam": [0.0, 2.0], "mu_star": [0.0, 0.5], "N": 3, "t": [1.5, "inf"]}
    result = run("circular", grid, ["throughput", "dthroughput_dlam", "time_to_block"])
    for point, lam, flush in each_point(result.sel(t=1.5), "lam", "mu_star"):
        close(point.throughput, oracle.throughput(lam, flush, 3, 1.5))
        close_slope(point.dthroughput_dlam, lambda x, f=flush: oracle.throughput(x, f, 3, 1.5), lam)
    steady = result.sel(t=math.inf)
    assert steady.throughput.sel(lam=0).values.tolist() == [0, 0]
    assert steady.throughput.sel(lam=2, mu_star=0) == 0
    assert steady.dthroughput_dlam.sel(lam=0, mu_star=0.5) == 1
    assert result.time_to_block.sel(lam=0) == math.inf


def test_limiting_forms():
    grid = {"lam": [1e-3, 1e9], "mu_star": 0.2, "N": [1, 2, 3], "mu": 2.0}
    result = run("circular", grid, ["throughput", "throughput_limit", "throughput_low_intensity"])
    close(result.throughput[1], result.throughput_limit, rtol=1e-7)
    close(1e-3 - result.throughput_low_intensity[0], 1e-3 - result.throughput[0], rtol=1e-2)
    close(result.throughput_low_intensity[1, 2], 1e9 - 1e36 / (2 * 4 * 0.2))
    assert np.array_equal(result.throughput_limit, 0.2 * result.N)
