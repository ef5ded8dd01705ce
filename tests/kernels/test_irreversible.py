import math

import numpy as np
import oracle
import pytest
from oracle import at_least, close, close_slope, each_point, spaced

from clogsweep import run

SUMS = ["exited_mean", "exited_second_moment", "exited_variance", "throughput", "survival"]


def test_sums_before_and_past_the_horizon():
    grid = {
        "lam": [0, 1e-6, 0.016, 0.4, 7.0, 200.0],
        "t": [0, 0.5, 1, 1 + 1e-9, 2, 5.5, 32, 33.3, 70],
    }
    result = run("irreversible", grid, [*SUMS, "dexited_variance_dlam", "dexited_mean_dt"])
    for point, lam, t in each_point(result, "lam", "t"):
        for name, want in oracle.irreversible(lam, t).items():
            close(point[name], want)
        close(
            point.dexited_mean_dt,
            point.throughput,
            atol=1e-10 * point.exited_mean.item() / (t or 1),
        )
        close_slope(
            point.dexited_variance_dlam,
            lambda x, t=t: oracle.irreversible(x, t)["exited_variance"],
            lam,
        )


def test_long_times_and_another_transit_time():
    result = run("irreversible", {"lam": [1e-4, 3.0], "tau": 0.25, "t": [2.5e5, "inf"]}, SUMS[::2])
    want = oracle.irreversible(0.25e-4, 1e6)
    for name in SUMS[::2]:
        close(result[name][0, 0], want[name])
    load = result.lam.values * 0.25
    close(result.exited_mean.sel(t=math.inf), 1 / np.expm1(load))
    close(result.exited_variance.sel(t=math.inf), np.exp(load) / np.expm1(load) ** 2)
    close(result.exited_variance[1, 0], result.exited_variance[1, 1])


def test_distributions():
    grid = {
        "lam": [0, 1e-6, 0.05, 2.0],
        "t": [0, 0.4, 1, 3, 9.9, 2000],
        "particles": [0, 1, 2, 9, 95],
    }
    outputs = ["exited_pmf", "exited_pmf_open", "exited_pmf_blocked", "entered_pmf_open"]
    result = run("irreversible", grid, [*outputs, "dexited_pmf_dlam"])
    for point, lam, t, n in each_point(result, "lam", "t", "particles"):

        def f(x, t=t, n=n):
            return at_least(n, x, t) - at_least(n + 1, x, t)

        g = spaced(n, n, lam, t) + spaced(n + 1, n, lam, t) - spaced(n + 1, n + 1, lam, t)
        close([point[name] for name in outputs], [f(lam), g, f(lam) - g, spaced(n, n - 1, lam, t)])
        close_slope(point.dexited_pmf_dlam, f, lam)


def test_another_capacity_needs_simulation():
    assert run("irreversible", {"lam": 1, "N": 2}, "time_to_block").N == 2
    with pytest.raises(ValueError, match=r"N must be 2 .* got 3.*method=simulate"):
        run("irreversible", {"lam": 1, "N": [2, 3]})
