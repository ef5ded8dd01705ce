"""Formulas, mostly on the channel with N = 1, which is a gate with closed forms."""

import json

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from chains import queue
from oracle import close, close_slope, each_point

import clogsweep
from clogsweep import Chain, Schedule, define, fit, optimize, run
from clogsweep._plan.job import Plan
from clogsweep._request import find_model, make_request

GATE = {"N": 1, "mu_star": 0.5}
SCALED = define("circular", lam="rho * N", profit="throughput - fine * p_blocked")


def shut(lam, t=np.inf, mu_star=0.5):
    return lam / (lam + mu_star) * -np.expm1(-(lam + mu_star) * t)


def test_a_formula_replaces_a_parameter_which_becomes_an_output():
    grid = {"N": [2, 3], "rho": [0, 0.4], "mu_star": 0.1, "fine": -2, "t": 1.5}
    found = run(SCALED, grid, ["lam", "profit", "dthroughput_drho"])
    assert found.lam.dims == ("N", "rho") and found.lam.units == "1/time"
    assert found.profit.formula == "throughput - fine * p_blocked"
    for at, N, rho in each_point(found, "N", "rho"):
        q = oracle.channel(mp.mpf(rho) * N, 0.1, N)[0]
        close(at.lam, rho * N)
        want = oracle.throughput(rho * N, 0.1, N, 1.5) + 2 * oracle.distribution(q, 1.5)[N]
        close(at.profit, want)
        close_slope(at.dthroughput_drho, lambda x, N=N: oracle.throughput(x * N, 0.1, N, 1.5), rho)
    with pytest.raises(ValueError, match=r"lam must not be in the grid.*formula rho \* N"):
        run(SCALED, grid | {"lam": 1}, "profit")
    with pytest.raises(ValueError, match=r"needs througput.*did a formula mean 'throughput'"):
        run(define("erlang", x="througput / lam"), {"lam": 1, "N": 1}, "x")


def test_a_new_output_has_derivatives_maxima_and_levels():
    model = define("circular", gain="p_blocked - price * lam")
    names = ["lam_at_max_gain", "max_gain_over_lam", "dlam_at_max_gain_dprice", "lam_where_gain"]
    found = run(model, GATE | {"price": [0.5, 3], "level": 0.125}, names)
    # The slope 0.5 / (λ + 0.5)² equals the price at λ = √(0.5 / price) - 0.5, if that is positive.
    close(found.lam_at_max_gain, [0.5, np.nan], 1e-8)
    close(found.max_gain_over_lam, [0.25, np.nan])
    close(found.dlam_at_max_gain_dprice, [-1, np.nan], 1e-7)
    close(found.lam_where_gain, [(5 - 17**0.5) / 8, np.nan], 1e-9)


def test_a_new_parameter_is_searched_on_both_sides_of_zero():
    tops = np.array([-2, -1e-7, 0, 1e-7, 3])
    model = define("erlang", smooth="1 - (b - top)**2", kinked="-abs(b - top)", lam="exp(b)")
    names = ["b_at_max_smooth", "b_at_max_kinked", "db_at_max_smooth_dtop", "b_where_smooth"]
    found = run(model, {"top": tops, "level": 0.75}, names)
    close(found.b_at_max_smooth, tops, 1e-8, 1e-8)
    close(found.b_at_max_kinked, tops, 1e-8, 1e-20)
    close(found.db_at_max_smooth_dtop, 1)
    close(found.b_where_smooth, tops - 0.5)
    found = run(model, {"N": 1, "level": [0.25, 0.5, 0.75]}, "b_where_p_blocked")
    close(found.b_where_p_blocked, np.log([1 / 3, 1, 3]), atol=1e-14)


@pytest.mark.parametrize(
    ("lam", "signed"),
    [
        ("x * N", False),
        ("2 * mu / x * exp(y)", False),
        ("x * y", True),
        ("N + x", True),
        ("-x", True),
        ("x * x", True),
    ],
)
def test_negative_values_are_spared_only_where_they_would_make_a_rate_negative(lam, signed):
    kernel = find_model(define("erlang", lam=lam, twice="2 * x * p_blocked"), {}).kernel("twice")
    assert kernel.is_sought_below_zero("x") == signed


def test_a_search_ignores_what_cancels_to_noise():
    model = define("circular", nothing="throughput * (lam + mu_star) / lam - mu_star")
    found = run(model, GATE | {"level": 0}, ["lam_at_max_nothing", "lam_where_nothing"])
    assert np.isnan(found.lam_at_max_nothing) and np.isnan(found.lam_where_nothing)


def test_outputs_at_other_values_and_as_parameters():
    model = define(
        "circular",
        t="s * time_to_block",
        share="p_blocked / p_blocked(t=inf)",
        doubled="p_blocked(lam=2 * lam, t=1)",
        wider="time_to_block(N=2)",
    )
    lam = np.array([0.5, 4])
    found = run(model, GATE | {"lam": lam, "s": 2}, ["t", "share", "doubled", "wider"])
    close(found.t, 2 / lam)
    close(found.share, shut(lam, 2 / lam) / shut(lam))
    close(found.doubled, shut(2 * lam, 1))
    close(found.wider, [oracle.time_to_block(x, 2) for x in lam])


def test_all_of_the_arithmetic():
    texts = {
        "a": "-x**2 + 7 // 2 - 7 % 4 + pi * x**-1",
        "b": "exp(x) + expm1(x) + log(x) + log1p(x) + sqrt(x) + abs(-x) + sin(x) * cos(x)",
        "c": "min(x, 1, inf) − max(x, 2)\n× λ",
    }
    x = 0.3
    found = run(define("erlang", **texts), {"x": x, "lam": 3}, list(texts))
    close(found.a, -(x**2) + np.pi / x)
    close(found.b, 2 * np.exp(x) - 1 + np.log(x * (1 + x)) + x**0.5 + x + np.sin(2 * x) / 2)
    close(found.c, x - 6)


def test_a_function_names_its_operands_and_may_take_all_the_states():
    def entropy(probability, base=2.0):
        return -(probability * jnp.log(probability)).sum() / jnp.log(base)

    model = define("circular", lam=lambda rho: 2 * rho, entropy=entropy, odds="1 / probability")
    found = run(model, GATE | {"rho": [0.25, 0.75]}, ["entropy", "odds"])
    close(found.entropy, [1, 2 - 0.75 * np.log2(3)])
    close(found.odds, [[2, 2], [4, 4 / 3]])


def test_formulas_go_on_chains_and_on_other_formulas():
    model = define(define(queue(), lam="rho * mu"), rho="1 / slack", wait="length / served")
    found = run(model, {"K": 1, "mu": [2, 5], "slack": 3}, "wait")
    close(found.wait, [1 / 2, 1 / 5])


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"x": "lam ^ 2"}, r"x has an error at character 5, in 'lam >>>\^ 2': write \*\* for"),
        ({"x": "lam * (2 + "}, r"character 7, in 'lam \* >>>\(2 \+'"),
        ({"x": "μ * 2 + tan(lam)"}, "character 9.*tan is none of the functions"),
        ({"x": ""}, "it is empty"),
        ({"x": "1 + 9**9**9"}, r"character 5.*9 \*\* 9 \*\* 9 has no finite value"),
        ({"x": "1 / 0"}, "has no finite value"),
        ({"x": "(" * 10_000 + "1" + ")" * 10_000}, "at most 4,000 characters"),
        ({"x": "(" * 1000 + "1" + ")" * 1000}, "at most 50 brackets"),
        ({"x": "-" * 3000 + "lam"}, "nested at most 200 deep|cannot be read"),
        ({"x": "__import__('os').mkdir('made')"}, "only numbers, names"),
        ({"x": "lam.real"}, "only numbers, names"),
        ({"x": "lam if mu else 1"}, "only numbers, names"),
        ({"x": "exp(lam, 2)"}, "exp takes one argument"),
        ({"x": "throughput(q=1)"}, "throughput depends on .*, and not on q"),
        ({"x": "throughput(lam=-1)"}, "lam must be .*got -1"),
        ({"x": "throughput(N=N + 1)"}, "the whole number N can be set only to a plain number"),
        ({"x": "lam_at_max_phase"}, "phase is a category"),
        ({"x": "y", "y": "2 * z", "z": "x"}, "must not need itself, got x -> y -> z -> x"),
        ({"lam": "throughput"}, "must not need itself, got lam -> throughput -> lam"),
        ({"mu": "probability(mu=1)"}, "mu must be one number"),
        ({"N": "2"}, "got the whole number N"),
        ({"throughput": "1"}, "'throughput', which is taken"),
        ({"a b": "1"}, "named like a variable"),
        ({"x": [1]}, "must be text or a function, got"),
        ({"x": lambda *values: 1}, "must name each of its operands"),
        ({}, "at least one formula"),
        ({f"x{k}": f"x{k + 1} * x{k + 1}(mu=2) * mu" for k in range(12)} | {"x12": "mu"}, "500"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place(formulas, message, here, compilations):
    with pytest.raises(ValueError, match=message):
        define("circular", **formulas)
    assert not compilations and not (here / "made").exists()


def test_a_value_that_is_not_valid_names_the_formula_and_the_point(here, compilations):
    with pytest.raises(ValueError, match=r"lam must be .*got -2 from lam = rho \* N at .*rho=-1"):
        run(SCALED, {"N": 2, "rho": [1, -1], "mu_star": 1}, store="s.zarr")
    with pytest.raises(ValueError, match="fine"):
        run(SCALED, {"N": 2, "rho": 1, "mu_star": 1}, "profit")
    assert not compilations and not (here / "s.zarr").exists()
    with pytest.raises(Exception, match=r"lam=3.*x = log\(2 - lam\) has no value|log.*lam=3"):
        run(define("erlang", x="log(2 - lam)"), {"lam": [1, 3]}, "x")


def test_operands_keep_their_fast_routes():
    grid = {"mu_star": "log:0.01:1:64", "N": 50, "t": "log:0.1:100:128"}

    def routes(model, output, **axis):
        (job,) = Plan(make_request(model, axis | grid, output, None, "exact")).jobs
        return [route.name for route in job.kernel.routes(job.whole, ())]

    direct = routes("circular", "throughput", lam="log:1:100:64")
    assert direct[0] == "laplace"
    assert routes(SCALED, "throughput", rho="log:0.02:2:64") == direct
    assert routes(define("circular", x="throughput / lam"), "x", lam="log:1:100:64") == direct


@pytest.mark.thorough
def test_a_fast_route_gives_the_same_through_formulas():
    grid = {"rho": "log:0.02:2:64", "mu_star": "log:0.01:1:32", "N": 20, "t": "log:0.1:100:64"}
    grid |= {"fine": 0}
    assert Plan(make_request(SCALED, grid, "profit", None, "exact")).jobs[0].route
    found = run(SCALED, grid, "profit").profit
    for i, j, k in [(0, 0, 0), (23, 7, 20), (20, 3, 63)]:
        at = found[i, j, k]
        close(at, oracle.throughput(20 * mp.mpf(at.rho.item()), at.mu_star.item(), 20, at.t.item()))


def test_an_edited_formula_meets_no_old_program_and_no_old_values(here):
    grid, factor = GATE | {"lam": [0.5, 1.5]}, [2.0]
    bodies = ["2 * p_blocked", "3 * p_blocked", lambda p_blocked: factor[0] * p_blocked]
    for body, factor[0] in zip([*bodies, bodies[2]], [2.0, 3.0, 4.0, 5.0], strict=True):
        model, want = define("circular", x=body), factor[0] * shut(np.array([0.5, 1.5]))
        close(run(model, grid, "x").x, want)
        if (here / "s.zarr").exists():
            with pytest.raises(ValueError, match="formula x"):
                run(model, grid, "x", store="s.zarr")
        close(run(model, grid, "x", store="s.zarr", overwrite=True).x, want)


def test_a_store_records_its_formulas_and_is_extended(here, evaluated):
    grid = GATE | {"rho": [0.5, 1.5], "fine": 1}
    run(SCALED, grid, "profit", store="s.zarr")
    evaluated.clear()
    respaced = define("circular", profit="throughput-fine*p_blocked", lam="(rho*N)")
    found = run(respaced, grid | {"rho": [0.5, 1.5, 2]}, "profit", store="s.zarr", extend=True)
    assert [call["rho"].ravel()[0] for call in evaluated] == [2]
    close(found.profit, -0.5 * shut(found.rho))
    assert json.loads(found.provenance)["request"]["definition"]["formula lam"] == "rho * N"


def test_a_schedule_goes_inside_or_outside():
    grid = GATE | {"rho": 0.75, "t": 3}
    first = shut(0.75, 1)

    def after(lam):
        return shut(lam) + (first - shut(lam)) * np.exp(-2 * (lam + 0.5))

    inner = define("circular", lam="rho * N", share="p_blocked / 2")
    outside = Schedule(inner, [{"duration": 1}, {"rho": 2}])
    close(run(outside, grid, "share").share, after(2) / 2)
    stages = [{"duration": "d"}, {"lam": "late"}]
    inside = define(Schedule("circular", stages), lam="rho", late="4 * rho", d="t / 3")
    close(run(inside, grid, "p_blocked").p_blocked, after(3))


def test_an_objective_is_a_formula_of_a_defined_model():
    best = optimize(
        SCALED, "-profit - 0.5 * rho", over={"rho": (0.01, 10)}, grid=GATE | {"fine": 1.5}
    )
    close(best.rho, 0.5, 1e-7)
    close(best.objective, 0.25)


def test_a_covariate_is_a_column_of_the_data():
    width = np.array([0.5, 1, 2, 3, 4])
    model = define("circular", lam="base * exp(-b * width)")
    data = {"width": width, "p_blocked": shut(3 * np.exp(0.4 * width))}
    found = fit(model, "p_blocked", data, over={"base": (0.1, 10), "b": (-2, 2)}, grid=GATE)
    close([found.base, found.b], [3, -0.4], 1e-7)


@pytest.mark.thorough
def test_a_covariate_in_a_likelihood():
    fuse = Chain(lambda lam: [(0, 1, lam)], targets={"blown": [1]})
    data = {"hot": [0, 0, 0, 1, 1], "t": [1, 2, 3, 0.25, 0.75], "censored": [0, 0, 1, 0, 0]}
    found = fit(
        define(fuse, lam="base * exp(b * hot)"),
        "reached_blown",
        data,
        over={"base": (0.01, 10), "b": (-5, 5)},
        method="likelihood",
        censored="censored",
    )
    close([found.base, found.b], [1 / 3, np.log(6)], 1e-6)


@pytest.mark.thorough
def test_a_simulation_takes_the_formulas_for_its_rates():
    grid = GATE | {"rho": 1.5, "t": 1}
    found = run(SCALED, grid, "p_blocked", method="simulate", samples=4000)
    assert abs(found.p_blocked - shut(1.5, 1)) < 4 * found.p_blocked_stderr < 0.04


def test_on_the_command_line(cli, here):
    (here / "my.yaml").write_text(
        "model: circular\ndefine:\n  lam: rho * N\n  gain: p_blocked - price * rho\n"
        "grid: {N: 1, mu_star: 0.5, price: 0.5, rho: 'log:0.1:10:5'}\noutputs: [gain]\n"
    )
    cli("run", "my.yaml", "define.lam=min(2 * rho, 4)", "store=s.zarr")
    found = clogsweep.open("s.zarr")
    close(found.gain, shut(np.minimum(2 * found.rho, 4)) - found.rho / 2)
    assert "character 5" in cli("run", "my.yaml", "define.gain=rho ^ 2", status=2)

    # The picture asks the model that the store's formulas define, at more points than it has.
    (line,) = clogsweep.plot(found).axes[0].lines
    rho, gain = line.get_data()
    assert len(rho) > 5
    close(gain, shut(np.minimum(2 * rho, 4)) - rho / 2, 1e-9)


def test_models_lists_the_formulas_and_the_new_parameters():
    listing = str(clogsweep.models(SCALED))
    assert all(word in listing for word in ("profit", "rho", "fine"))
