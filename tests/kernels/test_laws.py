"""Blockages that are not exponential, against Talbot's inversion of the renewal equation."""

import math

import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, each_point

from clogsweep import Schedule, define, fit, optimize, plot, run

thorough = pytest.mark.thorough


def power_law(tau_b, alpha):
    """The transform of a blockage's density. mpmath takes seconds at a whole α, and not beside."""
    a = mp.mpf(alpha) - 1 + mp.mpf("1e-19")
    return lambda s: a * mp.exp(s * tau_b) * (s * tau_b) ** a * mp.gammainc(-a, s * tau_b)


def gamma(mu_star, shape):
    return lambda s: (1 + s / shape / mu_star) ** -shape


def in_time(output, b, lam, N, t, digits=20):
    def transform(s):
        q, exits = oracle.channel(lam, 0, N)
        first = mp.lu_solve(s * mp.eye(N) - q[:N, :N].T, mp.eye(N)[:, 0])
        blocking = lam * first[N - 1]
        cycle = {
            "throughput": mp.fdot(first, exits[:N]) + N * blocking * b(s),
            "p_open": mp.fsum(first),
            "p_blocked": blocking * (1 - b(s)) / s,
        }
        return cycle[output] / (1 - blocking * b(s))

    with mp.workdps(digits):
        return mp.invertlaplace(transform, t, method="talbot")


@thorough
def test_a_power_law_at_and_near_the_exponents_where_its_moments_diverge():
    alphas = [1.01, 2 - 1e-9, 2, 2 + 1e-9, 3, 3 + 1e-12, 20]
    grid = {"lam": 1.5, "N": 2, "tau_b": 0.7, "alpha": alphas, "t": [0.3, 1e9]}
    found = run("power_law", grid, "throughput").throughput
    for got, alpha, t in each_point(found, "alpha", "t"):
        close(got, in_time("throughput", power_law(0.7, mp.mpf(alpha)), 1.5, 2, t))


def test_a_gamma_law_at_and_near_whole_shapes():
    shapes = [0.1, 1 - 1e-12, 1, 1 + 1e-12, 2.5, 3, 3 + 4e-16]
    grid = {"lam": 1.5, "N": 3, "mu_star": 0.4, "blockage_shape": shapes, "t": [0.01, 7]}
    found = run("gamma_time", grid, "p_open").p_open
    for got, shape, t in each_point(found, "blockage_shape", "t"):
        close(got, in_time("p_open", gamma(0.4, mp.mpf(shape)), 1.5, 3, t))


@thorough
def test_the_lull_between_the_first_burst_and_the_first_flush(fallbacks):
    """There j is far below its peak, and needs no matrices."""
    laws = {"mu_star": [0.1, 0.05], "blockage_shape": [3.5, 4.6]}
    grid = {"lam": [100, 60], "N": 3, "t": "lin:0:10:256"} | laws
    found = run("gamma_time", grid, "throughput").throughput
    assert fallbacks[-1].name == "first pass apart" and (found.sel(t=0) == 0).all()
    for got, lam, rate, shape, t in each_point(found.isel(t=[3, 9]), "lam", *laws, "t"):
        close(got, in_time("throughput", gamma(rate, mp.mpf(shape)), lam, 3, t))


def test_a_cycle_of_many_stages_rings_and_needs_no_matrices(fallbacks):
    grid = {"lam": 30, "N": 5, "mu_star": 1.5, "blockage_shape": 16.5, "t": "lin:0:20:256"}
    found = run("gamma_time", grid, "throughput").throughput
    assert [route.name for route in fallbacks] == ["laplace in a wider sector"]
    for got, t in each_point(found[[12, 40, 90]], "t"):
        close(got, in_time("throughput", gamma(1.5, mp.mpf(16.5)), 30, 5, t, digits=90))


@thorough
def test_the_peak_of_a_cycle_that_rings_needs_no_matrices(fallbacks):
    grid = {"lam": 30, "N": 5, "mu_star": 1.5, "blockage_shape": 16.5}
    found = run("gamma_time", grid, ["t_at_max_throughput", "max_throughput_over_t"])
    assert [route.name for route in fallbacks] == ["laplace in a wider sector"]
    times = found.t_at_max_throughput.item() * np.array([1 - 1e-6, 1, 1 + 1e-6])
    law = gamma(1.5, mp.mpf(16.5))
    before, at, after = (in_time("throughput", law, 30, 5, t, digits=40) for t in times.tolist())
    assert before < at > after
    close(found.max_throughput_over_t, at)


@thorough
def test_a_steep_rise_keeps_its_digits_and_needs_no_matrices(fallbacks):
    grid = {"lam": [0.01, 3], "N": 14, "mu_star": 1, "blockage_shape": 2.5, "t": [0.01, 0.4]}
    found = run("gamma_time", grid, "p_blocked").p_blocked
    assert fallbacks[-1].name == "laplace at the points left" and found.min() < 1e-60
    for got, lam, t in each_point(found, "lam", "t"):
        close(got, in_time("p_blocked", gamma(1, mp.mpf(2.5)), lam, 14, t, digits=30))


@thorough
def test_a_search_over_a_rate_follows_a_curve_that_rings(fallbacks):
    grid = {"N": 5, "mu_star": 1.5, "blockage_shape": 16.5, "t": 3, "level": 5}
    found = run("gamma_time", grid, "lam_where_throughput").lam_where_throughput
    assert [route.name for route in fallbacks] == ["laplace in a wider sector"]
    close(in_time("throughput", gamma(1.5, mp.mpf(16.5)), found.item(), 5, 3, digits=60), 5, 1e-8)


@thorough
def test_a_regular_blockage_rings():
    def renewals(shape, t, lam=20):
        """With N = 1, exit n comes after n waits and n blockages, of mean 1."""
        shape, t = mp.mpf(shape), mp.mpf(t)
        return mp.fsum(
            (lam * shape**shape * t ** (shape + 1)) ** n
            * mp.exp(-shape * t)
            * mp.hyp1f1(n, n * (shape + 1), (shape - lam) * t)
            / (t * mp.gamma(n * (shape + 1)))
            for n in range(1, 25)
        )

    grid = {"lam": 20, "N": 1, "mu_star": 1, "blockage_shape": [99.5, 100], "t": "lin:0.5:6:12"}
    found = run("gamma_time", grid, "throughput").throughput
    assert (np.diff(np.sign(np.diff(found))) != 0).sum() >= 16
    for got, shape, t in each_point(found, "blockage_shape", "t"):
        close(got, renewals(shape, t))


@thorough
@pytest.mark.parametrize(
    ("model", "law", "grid", "by"),
    [
        ("power_law", power_law, {"tau_b": 0.7, "alpha": [1.5, 2, 3]}, "alpha"),
        ("gamma_time", gamma, {"mu_star": 0.7, "blockage_shape": [0.3, 1, 2]}, "blockage_shape"),
    ],
)
def test_slopes_by_the_law(model, law, grid, by):
    name, step = f"dp_blocked_d{by}", mp.mpf("1e-7")
    found = run(model, grid | {"lam": 1.5, "N": 2, "t": 4}, name)[name]
    for got, x in each_point(found, by):
        above, below = (in_time("p_blocked", law(0.7, x + h), 1.5, 2, 4) for h in (step, -step))
        close(got, (above - below) / (2 * step), 1e-8)


def test_the_steady_state_depends_only_on_the_mean_of_a_blockage():
    grid, outputs = {"lam": 1.5, "N": 3}, ["throughput", "fano"]
    exact = oracle.steady_throughput(1.5, 0.25, 3)
    shapes = [0.1, 1, math.inf]
    regular = run("gamma_time", grid | {"mu_star": 0.25, "blockage_shape": shapes}, outputs)
    close(regular.throughput, exact)
    assert (np.diff(regular.fano) < 0).all()

    heavy = run("power_law", grid | {"tau_b": 8, "alpha": [1.5, 2, 3, 4]}, outputs)
    close(heavy.throughput, [0, 0, oracle.steady_throughput(1.5, 0.125, 3), exact])
    assert heavy.fano[2] == math.inf
    # The Fano factor is linear in a blockage's variance, which is 3 squared means at α = 4.
    close(heavy.fano[3], regular.fano[2] + 3 * (regular.fano[1] - regular.fano[2]))


def test_the_durations_of_blockages():
    outputs, t = ["blockage_survival", "blockage_pdf"], np.array([0, 1e-9, 2, 200])
    found = run("power_law", {"tau_b": 2, "alpha": 2.5, "t": t}, outputs)
    close(found.to_dataarray(), [(1 + t / 2) ** -1.5, 0.75 * (1 + t / 2) ** -2.5])
    found = run("circular", {"mu_star": 0.5, "t": t}, outputs)
    close(found.to_dataarray(), [np.exp(-t / 2), np.exp(-t / 2) / 2])
    found = run("gamma_time", {"mu_star": 0.5, "blockage_shape": 1.5, "t": t}, outputs)
    close(found.blockage_survival, [mp.gammainc(1.5, 0.75 * x, regularized=True) for x in t])
    close(found.blockage_pdf, 0.75 * np.sqrt(0.75 * t) * np.exp(-0.75 * t) / math.gamma(1.5))


def test_p_open_keeps_its_digits_when_a_channel_is_nearly_always_blocked():
    found = run("circular", {"lam": 1e6, "mu_star": 1e-6, "N": 1, "t": [1, math.inf]}, "p_open")
    close(found.p_open, 1e-6 / (1e6 + 1e-6))


@thorough
def test_with_single_stages_it_is_circular():
    grid = {"lam": [0, 9], "mu_star": [0, 0.1], "N": [1, 3], "t": [0, 2, math.inf]}
    outputs = ["throughput", "probability", "overshoot"]
    ours, theirs = (run(model, grid, outputs) for model in ("gamma_time", "circular"))
    for name in outputs:
        close(ours[name], theirs[name], 1e-8)


def test_with_many_stages_it_nears_fixed_times():
    fixed = run("fixed_time", {"lam": 1.2, "tau_b": 4, "N": [2, 3]}, "throughput").throughput
    grid = {"lam": 1.2, "mu_star": 0.25, "N": [2, 3], "transit_shape": [1, 4, 16]}
    gaps = abs(run("gamma_time", grid, "throughput").throughput / fixed - 1)
    assert (gaps.diff("transit_shape") < 0).all()
    assert (gaps.sel(transit_shape=16) < gaps.sel(transit_shape=1) / 3).all()


@thorough
@pytest.mark.parametrize(
    ("model", "more", "outputs"),
    [
        ("power_law", {"t": [3, math.inf]}, ["throughput", "fano"]),
        ("gamma_time", {"t": 3}, ["throughput"]),
        ("gamma_time", {"t": 3, "transit_shape": 1}, ["fano"]),
        ("gamma_time", {"t": math.inf}, ["throughput", "fano"]),
    ],
)
def test_simulation_agrees(model, more, outputs):
    laws = {
        "power_law": {"tau_b": 4, "alpha": 7},
        "gamma_time": {"mu_star": 0.5, "blockage_shape": 2.5, "transit_shape": 3},
    }
    grid = {"lam": 2, "N": 3} | laws[model] | more
    exact, simulated = run(model, grid, outputs), run(model, grid, outputs, method="simulate")
    for name in outputs:
        error = simulated[f"{name}_stderr"]
        assert (abs(simulated[name] - exact[name]) < 4 * error).all()
        assert (error < 0.1 * exact[name]).all()


@thorough
def test_a_schedule_carries_a_blockage_from_one_stage_into_the_next():
    """The second stage changes nothing, and a third stops the inflow."""
    stages = [{"duration": 1}, {"duration": 2, "lam": 1.5}, {"duration": 1, "lam": 0}]
    grid = {"lam": 1.5, "N": 1, "tau_b": 0.7, "alpha": 1.8, "t": [2.5, 3.5]}
    found = run(Schedule("power_law", stages), grid, "p_blocked").p_blocked
    b = power_law(0.7, mp.mpf("1.8"))
    close(found[0], in_time("p_blocked", b, 1.5, 1, 2.5))
    assert 0.5 < found[1] / in_time("p_blocked", b, 1.5, 1, 3) < 1


@thorough
def test_levels_optima_and_formulas_over_the_exponent():
    """In the long run the rate of flushing is (α - 2) / τ_b."""
    grid = {"lam": 2, "N": 3, "tau_b": 2}
    level = float(oracle.steady_throughput(2, 0.25, 3))
    found = run("power_law", grid | {"level": level}, "alpha_where_throughput")
    close(found.alpha_where_throughput, 2.5, 1e-8)
    scaled = define("power_law", tau_b="4 * (alpha - 2)")
    best = optimize(scaled, "throughput", over={"lam": (0.1, 9)}, grid={"N": 3, "alpha": 2.5})
    wanted = run("circular", {"N": 3, "mu_star": 0.25}, "lam_at_max_throughput")
    close(best.lam, wanted.lam_at_max_throughput, 1e-7)


def test_an_exponent_is_fitted_to_censored_and_truncated_clogs():
    durations = 0.5 * np.expm1(np.random.default_rng(3).exponential(size=3000) / 1.3)
    durations = durations[durations > 0.1]
    data = {"t": np.minimum(durations, 30), "censored": durations > 30}
    over = {"tau_b": (0.01, 100), "alpha": (1.01, 20)}
    keys = {"method": "likelihood", "censored": "censored", "truncated": 0.1}
    found = fit("power_law", "blockage_survival", data, over=over, **keys)
    (ax,) = plot(found).axes
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert found.status == 0 and found.alpha_low < 2.3 < found.alpha_high
    tau, alpha, t = found.tau_b.item(), found.alpha.item(), data["t"]
    seen = (1 - alpha) * (np.log1p(t / tau) - np.log1p(0.1 / tau))
    close(found.log_likelihood, (seen + ~data["censored"] * np.log((alpha - 1) / (tau + t))).sum())


@pytest.mark.parametrize(
    ("model", "grid", "output", "message"),
    [
        ("power_law", {"alpha": 1}, "throughput", "alpha must be .* 1"),
        ("power_law", {"alpha": 2000, "t": 1}, "throughput", "alpha must be at most 1,000"),
        ("power_law", {"alpha": 3, "t": 1e13}, "p_open", "t must be at most 1e.12 tau_b"),
        ("gamma_time", {"blockage_shape": math.inf, "t": 1}, "throughput", "method=simulate"),
        ("gamma_time", {"blockage_shape": 0.5, "t": 1e-20}, "throughput", "at least 1e-13"),
        ("gamma_time", {"transit_shape": 2, "particles": 1}, "burst_pmf", "transit_shape"),
    ],
)
def test_what_cannot_be_offered_is_refused_by_name(model, grid, output, message, compilations):
    law = {"tau_b": 1} if model == "power_law" else {"mu_star": 1}
    law = {} if output == "burst_pmf" else law
    with pytest.raises(ValueError, match=message):
        run(model, {"lam": 1, "N": 2} | law | grid, output)
    assert not compilations


def test_a_schedule_cannot_change_the_form_of_a_law():
    with pytest.raises(ValueError, match="alpha"):
        stages = [{"duration": 1}, {"duration": 1, "alpha": 3}]
        grid = {"lam": 1, "N": 2, "tau_b": 1, "alpha": 2, "t": 1}
        run(Schedule("power_law", stages), grid, "throughput")
