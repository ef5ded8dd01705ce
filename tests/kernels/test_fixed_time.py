import mpmath as mp
import numpy as np
import pytest
from oracle import close, close_slope, each_point

from clogsweep import run


def steady_n2(lam, tau, tau_b):
    free = mp.exp(-mp.mpf(lam) * tau)
    return lam * (2 - free) / (lam * tau_b * (1 - free) + 2 - free)


def is_open(lam, tau_b, t):
    lam, t, tau_b = mp.mpf(lam), mp.mpf(t), mp.mpf(tau_b)
    means = [lam * (t - k * tau_b) for k in range(int(t / tau_b) + 1)] if t >= 0 else []
    return sum(mp.exp(-x) * x**k / mp.factorial(k) for k, x in enumerate(means))


def test_steady_state_and_the_mapping_onto_circular():
    grid = {"lam": [1e-6, 0.8, 50.0], "tau": 0.6, "tau_b": 4.0, "N": [1, 2]}
    outputs = ["throughput", "dthroughput_dlam", "p_blocked", "time_to_block", "mu_effective"]
    result = run("fixed_time", grid, outputs)
    close(result.throughput.sel(N=1), result.lam / (1 + 4 * result.lam))
    two = result.sel(N=2)
    for point, lam in each_point(two, "lam"):
        close(point.throughput, steady_n2(lam, 0.6, 4))
        close_slope(point.dthroughput_dlam, lambda x: steady_n2(x, 0.6, 4), lam)
    points = {"lam": two.lam, "mu": two.mu_effective}
    mapped = run(
        "circular", {"mu_star": 1 / 4, "N": 2}, outputs[::2][:2] + outputs[3:4], points=points
    )
    for name in mapped:
        close(mapped[name], two[name])


def test_one_particle_in_time():
    grid = {"lam": [0, 1e-6, 0.02, 0.9, 12, 300], "tau_b": 1.5, "N": 1}
    grid["t"] = [0, 1e-8, 1.0, 1.5, 3.0, 4.4, 47.3, 60.1, 700.2]
    result = run("fixed_time", grid, ["throughput", "p_blocked", "dthroughput_dlam"])
    for point, lam, t in each_point(result, "lam", "t"):

        def flux(x, t=t):
            return x * is_open(x, 1.5, mp.mpf(t) - 1.5)

        close(point.p_blocked, 1 - is_open(lam, 1.5, t))
        close(point.throughput, flux(lam))
        close_slope(point.dthroughput_dlam, flux, lam)


def steady_n3(a, tau_b):
    """For τ = 1, as Barré and others give it."""
    v, g = a / 2, mp.sqrt(1 - 4 * mp.exp(-a))
    s, c = mp.sinh(g * v) / g, mp.cosh(g * v)
    arrivals = 1 + (2 * mp.exp(v) * s + mp.exp(a)) / (mp.exp(v) * (s + c) - 2 * mp.exp(-v) * s - 1)
    return mp.re(arrivals / (arrivals / a + tau_b))


@pytest.mark.thorough
def test_three_particles_with_their_maximum_and_thresholds():
    grid = {"lam": [1e-6, 0.3, np.log(4), 2.9999, 3.0, 40.0, 1e6], "tau_b": 9.0, "N": 3}
    outputs = ["dthroughput_dlam", "throughput", "lam_at_max_throughput"]
    result = run("fixed_time", grid, [*outputs, "r_critical_local", "r_critical_global"])
    for point, lam in each_point(result, "lam"):
        close(point.throughput, steady_n3(mp.mpf(lam), 9))
        close_slope(point.dthroughput_dlam, lambda x: steady_n3(x, 9), lam)
    top = mp.findroot(lambda x: mp.diff(lambda y: steady_n3(y, 9), x), 1.0, tol=1e-30)
    close(result.lam_at_max_throughput, top, 1e-7)
    loads = [mp.mpf(x) for x in np.geomspace(0.5, 30, 300)]
    for name, has in {
        "local": lambda j, _: (np.diff(j) < 0).any(),
        "global": lambda j, limit: j.max() > limit,
    }.items():
        for factor in (0.999, 1.001):
            tau_b = 1 / (factor * result[f"r_critical_{name}"].item())
            j = np.array([steady_n3(x, tau_b) for x in loads], float)
            assert has(j, 3 / tau_b) == (factor < 1)


def test_thresholds_are_found():
    grid = {"tau_b": 1 / np.array([0.11, 0.13, 0.17]), "N": [1, 2]}
    result = run("fixed_time", grid, ["r_critical_local", "r_critical_global", "steady_regime"])
    close(result.r_critical_local, [0, 0.159959], rtol=5e-6)
    close(result.r_critical_global, [0, 0.11598], rtol=5e-5)
    assert result.steady_regime.T.values.tolist() == [[0, 0, 0], [2, 1, 0]]


@pytest.mark.parametrize("grid", [{"N": 4}, {"N": [1, 2], "t": 1.0}])
def test_other_cases_say_what_is_available(grid):
    with pytest.raises(ValueError, match=r"N up to 3.*method=simulate"):
        run("fixed_time", {"lam": 1, "tau_b": 2} | grid)
