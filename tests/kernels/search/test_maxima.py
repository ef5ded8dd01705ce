import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, each_point
from scipy.optimize import minimize_scalar

from clogsweep import Chain, run
from clogsweep.kernels import circular, circular_n2


def stationary(f, guess):
    with mp.workdps(60):
        return mp.findroot(
            lambda x: mp.diff(f, x, h=1e-20), (guess, guess * 1.0001), tol=1e-24, verify=False
        )


def test_critical_ratios():
    result = run(
        "circular", {"N": [1, 2, 3, 5, 6, 10, 1000]}, ["r_critical_local", "r_critical_global"]
    )
    for ratio in result.values():
        close(ratio[:4], [0, 1 / 4, 1 / 3, 2 / 5], 1e-12)
    assert (result.r_critical_local[4:] > result.r_critical_global[4:]).all()
    close([result.r_critical_local[5], result.r_critical_global[5]], [0.4896, 0.4773], 1e-4)

    def curve(lam):  # the μ* at which j is stationary at this λ
        with mp.workdps(160):
            return mp.diff(lambda x: 1 / (x * oracle.time_to_block(x, 1000)), lam) * lam**2

    top = minimize_scalar(lambda x: -float(curve(x)), bounds=(900, 1200), options={"xatol": 1e-4})
    close(result.r_critical_local[6], -top.fun)


def test_best_intensity_with_one_hump_two_turns_and_none():
    grid = {"mu_star": [0.01, 0.484, 0.6], "N": 10}
    result = run(
        "circular", grid, ["lam_at_max_throughput", "max_throughput_over_lam", "steady_regime"]
    )
    assert result.steady_regime.values.tolist() == [2, 1, 0]
    assert result.steady_regime.flag_meanings == "monotone local_maximum global_maximum"
    assert np.isnan(result.lam_at_max_throughput[2]) and np.isnan(result.max_throughput_over_lam[2])
    for point, flush in each_point(result.isel(mu_star=[0, 1]), "mu_star"):

        def j(lam, flush=flush):
            return oracle.steady_throughput(lam, flush, 10)

        best = stationary(j, point.lam_at_max_throughput.item())
        assert j(best) > j(best * 1.01)
        close(point.lam_at_max_throughput, best, 1e-7)
        close(point.max_throughput_over_lam, j(best))


@pytest.mark.thorough
def test_the_general_search_agrees_with_the_shortcut():
    grid = {"mu_star": [0.05, 0.3, 0.484], "N": [2, 10]}
    scanned = run("circular", grid | {"t": [1e15]}, "lam_at_max_throughput").isel(t=0)
    close(
        scanned.lam_at_max_throughput,
        run("circular", grid, "lam_at_max_throughput").lam_at_max_throughput,
        1e-7,
    )


def test_plateaus_and_edges_are_no_maxima():
    result = run(
        "erlang",
        {"N": [1, 30], "mu": [1e-3, 7.0]},
        ["lam_at_max_throughput", "lam_at_max_p_blocked"],
    )
    assert result.to_dataarray().isnull().all()


def test_the_highest_of_several_maxima_wins():
    def humps(x, tilt):
        u = jnp.log(x)
        return [jnp.exp(-((u + 9) ** 2)) + tilt * jnp.exp(-((u - 14) ** 2)), 0]

    result = run(
        Chain([(1, 0, 1.0)], {"y": humps}), {"tilt": [0.99, 1.01]}, ["x_at_max_y", "max_y_over_x"]
    )
    close(result.x_at_max_y, np.exp([-9, 14]), 1e-7)
    close(result.max_y_over_x, [1, 1.01])


@pytest.mark.thorough
def test_overshoot_where_the_paper_saw_none():
    grid = {"lam": [0.1, 5.0], "mu_star": 0.76, "N": 3, "prominence": [1e-9, 1e-3]}
    result = run("circular", grid, ["overshoot", "t_at_max_throughput", "phase"])
    assert result.phase.values.tolist() == [[0, 0], [1, 0]]
    assert ((result.overshoot > 0) == (result.phase == 1)).all()
    peak = stationary(
        lambda t: oracle.throughput(5, 0.76, 3, t), result.t_at_max_throughput[1, 0].item()
    )
    close(result.t_at_max_throughput[1, 0], peak, 1e-7)
    close(
        1 + result.overshoot[1, 0],
        oracle.throughput(5, 0.76, 3, peak) / oracle.throughput(5, 0.76, 3),
    )


def test_phase_follows_the_exact_boundary_for_two_particles():
    lam = np.repeat([0.01, 1.0, 50.0], 2)
    flush = (1 - np.sqrt(1 / (2 * lam + 1))) / 2 * np.tile([1 - 1e-9, 1 + 1e-9], 3)
    result = run(
        "circular", {"N": 2, "prominence": 0}, "phase", points={"lam": lam, "mu_star": flush}
    )
    assert result.phase.values.tolist() == [3, 2, 3, 2, 1, 0]


def test_best_intensity_for_a_stopping_time():
    t = np.array([0.5, 1.2, 2.0])
    best = run("irreversible", {"t": t}, "lam_at_max_exited_mean").lam_at_max_exited_mean
    close(best, [np.nan, *np.log(t[1:]) / (t[1:] - 1)], 1e-7)


def test_a_maximum_at_a_jump():
    names = ["t_at_max_throughput", "max_throughput_over_t", "dt_at_max_throughput_dtau_b"]
    result = run("fixed_time", {"lam": [0, 1e6], "tau_b": 2, "N": 1}, names)
    close([result[name] for name in names], [[np.nan, 2], [np.nan, 1e6], [np.nan, 1]])
    name = "dmax_throughput_over_t_dtau"
    close(run("irreversible", {"lam": 3, "tau": 0.1}, name)[name], -9 * np.exp(-0.3))


def test_a_maximum_is_differentiable(x64):
    flush = np.array([0.02, 0.2])
    want = jax.vmap(jax.grad(circular_n2.lam_at_max_throughput))(flush)
    close(want, 1 / (2 * np.sqrt(flush) * (1 - 2 * np.sqrt(flush)) ** 2))
    name = "dlam_at_max_throughput_dmu_star"
    close(run("circular", {"mu_star": [*flush, 0.3], "N": 2}, name)[name], [*want, np.nan], 1e-7)
    close(jax.jit(jax.grad(lambda x: circular.lam_at_max_throughput(x, 2)))(0.2), want[1], 1e-7)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("N_at_max_throughput", "whole number"),
        ("dphase_dlam", "category"),
        ("t_at_max_time_to_block", "not depend"),
    ],
)
def test_senseless_outputs(name, reason):
    with pytest.raises(ValueError, match=reason):
        run("circular", {"lam": 1, "mu_star": 1, "N": 2}, name)


def test_a_bracket_keeps_its_zero_where_the_slope_is_rounding():
    """Code that is not optimised rounds one slope in two ways, at about 1% of these times."""
    t = np.linspace(1.001, 20, 900)[:300]
    found = run("irreversible", {"t": t}, "lam_at_max_exited_mean").lam_at_max_exited_mean
    assert (np.diff(found) < 0).all()
    best = stationary(lambda lam: oracle.irreversible(lam, t[140])["exited_mean"], 0.51)
    close(found[140], best, 1e-7)
