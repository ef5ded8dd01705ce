import math

import chains
import jax
import mpmath as mp
import numpy as np
import pytest
from oracle import close, close_slope, each_point

from clogsweep import Chain, run

QUEUE = chains.queue()


def servers(n, lam, mu, K):
    """So many that the number in service is Poisson."""
    yield min(n + 1, K), lam
    yield n - 1, n * mu


SERVERS = Chain.explore(
    0,
    servers,
    {"busy": lambda n: n, "many": lambda n: n == 60},
    counts={"left": lambda n, after: after < n},
)


def poisson(k, mean):
    return mp.exp(-mean) * mean**k / mp.factorial(k)


@pytest.mark.thorough
def test_in_time_beyond_the_reach_of_matrices():
    grid = {"lam": [0.5, 30.0], "mu": 0.01, "K": 4500, "t": [0, 1e-3, 2, 20]}
    outputs = ["dmany_dlam", "many", "dbusy_dt", "cumulative_busy", "probability", "left_variance"]
    for point, lam, t in each_point(run(SERVERS, grid, outputs), "lam", "t"):
        inside = -100 * mp.expm1(-mp.mpf(t) / 100)
        close(point.many, poisson(60, lam * inside))
        close_slope(point.dmany_dlam, lambda lam, x=inside: poisson(60, lam * x), lam)
        close(point.dbusy_dt, lam * math.exp(-t / 100), 1e-8)
        close(point.cumulative_busy, 100 * lam * (t - inside))
        close(point.left_variance, lam * (t - inside), 1e-8)
        close(point.probability[:1400:7], [poisson(k, lam * inside) for k in range(0, 1400, 7)])


@pytest.mark.thorough
def test_a_chain_that_settles_is_followed_to_any_time():
    grid = {"lam": 40.0, "mu": 1, "K": 2100, "t": [3, 1e5, 1e15]}
    result = run(SERVERS, grid, ["dbusy_dlam", "cumulative_busy"])
    close(result.dbusy_dlam, -np.expm1(-result.t))
    close(result.cumulative_busy, 40 * (result.t + np.expm1(-result.t)))


@pytest.mark.thorough
def test_a_stiff_chain_turns_to_matrices_and_times_may_be_paired():
    chain = Chain(
        lambda a: [(k, k + 1, a) for k in range(60)] + [(60, 61, 1e6)],
        {"at": lambda state: state == 5},
    )
    result = run(chain, {}, "at", points={"a": [1e-6, 1e6, 2], "t": [3e6, 2e-6, 0]})
    close(result["at"], [poisson(5, 3), poisson(5, 2), 0])
    close(run(chain, {"a": [1e-6, 1e6]}, "t_at_max_at").t_at_max_at, [5e6, 5e-6], 1e-7)


def test_stiff_chains_among_mild_ones_that_share_their_times():
    chain = Chain(
        lambda a, fast: [(k, k + 1, a) for k in range(60)] + [(60, 61, fast)],
        {"at": lambda state: state == 5},
    )
    result = run(chain, {"a": [1, 2], "t": [0, 0.5, 1, 3], "fast": [1, 1e9, 2]}, ["at", "dat_da"])
    for point, a, t, _ in each_point(result, "a", "t", "fast"):
        close(point["at"], poisson(5, a * t))
        close_slope(point.dat_da, lambda a, t=t: poisson(5, a * t), a)


@pytest.mark.thorough
def test_a_maximum_in_time_and_over_a_rate():
    ladder = Chain.explore(0, lambda n, a: [(n + 1, a)] * (n < 2100), {"at": lambda n: n == 7})
    close(run(ladder, {"a": 2}, "t_at_max_at").t_at_max_at, 3.5, 1e-7)


@pytest.mark.thorough
def test_a_long_queue_whose_probabilities_underflow():
    result = run(
        QUEUE,
        {"lam": [0, 1e-3, 0.98, 50], "mu": 1, "K": 10_000},
        ["probability", "dlength_dlam", "time_to_full"],
    )
    for point, lam in each_point(result, "lam"):

        def length(x):
            return x / (1 - x) - 10_001 * x**10_001 / (1 - x**10_001)

        x, some = mp.mpf(lam), [0, 1, 30, 5000, 9970, 10_000]
        close(point.probability[some], [(1 - x) * x**k / (1 - x**10_001) for k in some])
        close_slope(point.dlength_dlam, length, lam)
        wait = (10_000 - (1 - x**-10_000) / (x - 1)) / (x - 1) if lam else math.inf
        close(point.time_to_full, float(wait))


@pytest.mark.thorough
def test_a_large_kernel_under_vmap(x64):
    busy = SERVERS.kernel("busy")
    slopes = jax.jit(jax.vmap(jax.grad(lambda t: busy(2.0, 1.0, 70, t))))
    t = np.array([0, 1, 3.0])
    close(slopes(t), 2 * np.exp(-t), 1e-8)


def test_what_no_route_can_take_is_refused_with_its_cost(tmp_path):
    grid = {"lam": [1, 1e3], "mu": 1e3, "K": 3000, "t": [1, 1e9]}
    with pytest.raises(
        ValueError, match=r"3,001 states \(K=3000\) .* got 2e\+12 .* about \d+ days"
    ):
        run(QUEUE, grid, "probability", tmp_path / "s.zarr")
    assert not any(tmp_path.iterdir())
    with pytest.raises(ValueError, match=r"at most 1 GiB .* for a chain of 53,130 states"):
        run("bundle", {"lam": 1, "mu_star": 1, "N": 5, "channels": 20}, "fano", tmp_path / "s.zarr")
    assert not any(tmp_path.iterdir())
