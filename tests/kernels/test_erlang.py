import mpmath as mp
import oracle
from oracle import close, close_slope, each_point

from clogsweep import run


def erlang_b(load, N):
    term = total = mp.mpf(1)
    for k in range(1, N + 1):
        term *= mp.mpf(load) / k
        total += term
    return term / total


def test_steady_state_is_erlang_b():
    grid = {"lam": [1e-6, 3.0, 9500.0, 1e6], "N": [1, 7, 10_000]}
    result = run("erlang", grid, ["p_blocked", "throughput", "dthroughput_dlam", "occupancy"])
    for point, lam, N in each_point(result, "lam", "N"):
        close(point.p_blocked, erlang_b(lam, N))
        close([point.throughput, point.occupancy], lam * (1 - erlang_b(lam, N)))
        close_slope(point.dthroughput_dlam, lambda x, N=N: x * (1 - erlang_b(x, N)), lam)


def test_in_time():
    grid = {"lam": [0.01, 40.0], "N": 4, "mu": 0.7, "t": [1e-4, 2.0, "inf"]}
    result = run("erlang", grid, ["probability", "throughput"])
    for point, lam, t in each_point(result, "lam", "t"):
        close(point.probability, oracle.distribution(oracle.channel(lam, None, 4, 0.7)[0], t))
        close(point.throughput, oracle.throughput(lam, None, 4, t, 0.7))
