"""Maxima, levels and slopes under schedules, against brute force on SciPy's exponentials."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close
from scipy import linalg

import clogsweep
from clogsweep import Chain, Schedule, run
from clogsweep._plan import budget
from clogsweep._plan.job import Plan
from clogsweep._request import make_request

CYCLE = Schedule(
    "circular", [{"duration": "d"}, {"duration": 0.5, "lam": 0, "mu_star": 5}], repeat=True
)
GRID = {"lam": 3, "mu_star": 0.05, "N": 3}


@pytest.mark.thorough
def test_the_highest_of_many_ripples():
    outputs = ["max_cumulative_throughput_over_d", "d_at_max_cumulative_throughput"]
    result = run(CYCLE, GRID | {"t": [0, 30, 1000, 1e6, math.inf]}, outputs)
    heights, places = (result[name].values for name in outputs)
    close([heights[1], places[1]], [44.6073744247, 1.0063407], 1e-8)
    assert 1492.179 < heights[2] < 1492.181 and np.isnan(heights[[0, 4]]).all()
    close(places[3], 1.02942, 1e-5)  # where the throughput of the settled cycle is highest
    with pytest.raises(ValueError, match="ripples too finely along d"):
        run(CYCLE, GRID | {"t": [0, 30, 1000, 1e13, math.inf]}, outputs)


@pytest.mark.thorough
def test_optimize_finds_the_highest_ripple():
    # All of a blink's time lit is gained at the end of it, so each period has a maximum.
    lamp = Chain(lambda on, off: [(0, 1, on), (1, 0, off)], {"lit": [0, 1]})
    blinks = Schedule(lamp, [{"duration": "d", "off": 0}, {"duration": 0.5, "on": 0}], repeat=True)
    best = clogsweep.optimize(
        blinks, lambda lit, d: lit - d / 10, {"d": (0.01, 20)}, {"on": 1, "off": 4, "t": 300}
    )
    d = 300.5 / np.arange(15, 500) - 0.5
    heights = -np.expm1(-d) / -np.expm1(-d - 2) - d / 10
    close([best.d, best.objective], [d[heights.argmax()], heights.max()], 1e-9)
    assert best.status == 0


@pytest.mark.thorough
def test_a_maximum_on_an_edge_moves_with_that_edge():
    outputs = ["dmax_occupancy_over_d_dlam", "dd_at_max_occupancy_dlam", "d_at_max_occupancy"]
    result = run(CYCLE, GRID | {"t": 5}, outputs)
    close([result[name] for name in outputs], [0.306754650884, 0, 2.25], 1e-9)


def test_a_maximum_on_a_kink_of_a_rate_moves_with_that_kink():
    capped = Chain(lambda a, cap: [(0, 1, jnp.minimum(a, cap**2)), (1, 0, 1 + a)], {"lit": [0, 1]})
    result = run(capped, {"cap": 3}, ["da_at_max_lit_dcap", "dmax_lit_over_a_dcap"])
    close([result.da_at_max_lit_dcap, result.dmax_lit_over_a_dcap], [6, 6 / 19**2], 1e-8)


def pulsed_occupancy(t, lam, mu):
    """Of so many servers that none is lost, fed for 1 and paused for 1."""
    periods, into = divmod(t, 2)
    start = lam / mu * -math.expm1(-2 * mu * periods) / (1 + math.exp(mu))
    fed = start * math.exp(-mu * min(into, 1)) + lam / mu * -math.expm1(-mu * min(into, 1))
    return fed * math.exp(-mu * max(into - 1, 0))


@pytest.mark.thorough
def test_a_level_is_reached_by_the_first_ripple_that_is_high_enough():
    pulses = Schedule("erlang", [{"duration": 1}, {"duration": 1, "lam": 0}], repeat=True)
    points = {"lam": [0.2, 0.2, 0.2, 2e-5], "mu": [0.1, 0.1, 0.1, 1e-5]}
    points["level"] = [0.64, 0.96, 1.1, 0.96]
    found = run(pulses, {"N": 16}, "t_where_occupancy", points=points).t_where_occupancy.values
    close(found[:3], [8.82419695471, 24.8841954163, math.nan], 1e-9)
    close(pulsed_occupancy(found[3], 2e-5, 1e-5), 0.96, 1e-9)
    assert found[3] % 2 < 1 and pulsed_occupancy(found[3] // 2 * 2 - 1, 2e-5, 1e-5) < 0.96


def test_a_spike_after_a_fixed_blockage_reaches_a_level():
    found = run(
        "fixed_time", {"lam": 1e3, "tau_b": 1.01, "N": 1, "level": 500}, "t_where_throughput"
    )
    close(found.t_where_throughput, 1.01, 1e-9)


def test_too_many_stages_to_sample_are_not_passed_over_in_silence():
    many = Schedule("erlang", {"duration": 1, "lam": np.arange(2001.0)})
    request = make_request(many, {"N": 1, "level": 0.5}, "t_where_occupancy", None, "exact")
    with pytest.warns(UserWarning, match="samples each stage of at most 2,000, got 2,001"):
        budget.check(Plan(request))


def test_the_slope_by_a_duration_of_0_is_from_above_and_stiff_neighbours_do_no_harm():
    points = {"d": [0, 0, 1024, 1024], "lam": [3, 3, 3, 1e6], "t": [0, 0.5, 11244, 11244]}
    slopes = run(CYCLE, {"mu_star": 0.05, "N": 3}, "doccupancy_dd", points=points).doccupancy_dd
    close(slopes[:2], [0, 1.81959197914])
    assert (abs(slopes[2:]) < 3e-13).all()  # they have long settled in their stage


@pytest.mark.thorough
def test_a_slope_in_time_beside_a_stiff_chain():
    grid = GRID | {"d": 1024, "lam": [3, 1e6], "t": [0, 1000]}
    slopes = run(CYCLE, grid, "doccupancy_dt").doccupancy_dt
    close(slopes.sel(t=0), [3, 1e6])
    assert (abs(slopes.sel(t=1000)) < 3e-13).all()


# Random chains. Their rates are parameters, so that one compiled program serves them all.
PAIRS = list(itertools.permutations(range(3), 2))
RATES = [f"q{i}{j}" for i, j in PAIRS]
THREE = Chain(
    lambda q01, q02, q10, q12, q20, q21: [
        (*pair, rate) for pair, rate in zip(PAIRS, (q01, q02, q10, q12, q20, q21), strict=True)
    ],
    {"cost": [0, 3, 1]},
    counts={"laps": [(2, 0)]},
)
TWO_STAGES = [{"duration": "d"}, {"duration": "rest"} | {q: f"{q}_rest" for q in RATES}]


def drawn(seed, count):
    """Rates over three decades, of which a fifth are 0, and durations over two."""
    random = np.random.default_rng(seed)
    names = [*RATES, *(f"{q}_rest" for q in RATES)]
    points = {q: 10 ** random.uniform(-2, 1, count) * (random.random(count) > 0.2) for q in names}
    return points | {key: 10 ** random.uniform(-1.5, 0.5, count) for key in ("d", "rest")}


def each(points):
    return [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]


def generator(point, suffix="", tilt=0):
    q = np.zeros((3, 3), type(tilt + 0.0))
    for (i, j), name in zip(PAIRS, RATES, strict=True):
        q[i, j] = point[name + suffix]
    exits = q.sum(1)
    q[2, 0] *= np.exp(tilt)
    return q - np.diag(exits)


def cost(point, **changes):
    """At arrays of d and of t."""
    point = point | changes
    d, t = np.broadcast_arrays(np.atleast_1d(point["d"]), point["t"])
    periods, into = np.divmod(t, d + point["rest"])

    def moved(suffix, time):
        return linalg.expm(generator(point, suffix) * time[:, None, None])

    rung, p = moved("", d) @ moved("_rest", 0 * d + point["rest"]), np.eye(3)[[0]]
    while periods.any():
        p, rung, periods = (
            np.where(periods[:, None, None] % 2, p @ rung, p),
            rung @ rung,
            periods // 2,
        )
    p = p @ moved("", np.minimum(into, d)) @ moved("_rest", np.maximum(into - d, 0))
    return p[:, 0] @ [0, 3, 1]


def check_random_maxima(seed, count):
    points = drawn(seed, count)
    points["t"] = points.pop("d") * 10 + points["rest"] * np.linspace(1, 40, count)
    outputs = ["d_at_max_cost", "max_cost_over_d"]
    result = run(Schedule(THREE, TWO_STAGES, repeat=True), {}, outputs, points=points)
    for point, place, height in zip(
        each(points), *(result[x].values for x in outputs), strict=True
    ):
        t, rest = point["t"], point["rest"]
        phases = np.arange(1, t / rest, 1 / 16)
        d = np.concatenate(
            [t / phases - rest, (t + rest) / phases - rest, np.geomspace(1e-12, t, 200)]
        )
        y = cost(point, d=np.sort(d[d >= 1e-12]))
        floor = np.maximum(np.minimum.accumulate(y), np.minimum.accumulate(y[::-1])[::-1])
        highest = y.max(where=y > floor * (1 + 1e-8), initial=-np.inf)
        assert not (np.isnan(height) and highest > 0) and not highest > height * (1 + 1e-10), point
        if not np.isnan(height):
            around = cost(point, d=place * np.array([1, 1 - 1e-6, 1 + 1e-6]))
            close(height, around[0], 1e-9)
            assert (around <= height * (1 + 1e-11)).all(), point


def check_random_levels(seed, count):
    points = drawn(seed, count)
    curves, points["level"] = [], np.zeros(count)
    for i, point in enumerate(each(points)):
        d, period = point["d"], point["d"] + point["rest"]
        within = np.append(np.linspace(0, d, 8, False), np.linspace(d, period, 8, False))
        t = (period * np.arange(150)[:, None] + within).ravel()
        curves.append((t, cost(point, t=t)))
        points["level"][i] = curves[-1][1].max() * (1 - 10.0 ** -(1 + i % 5)) + 1e-9
    result = run(Schedule(THREE, TWO_STAGES, repeat=True), {}, "t_where_cost", points=points)
    for point, (t, y), found in zip(each(points), curves, result.t_where_cost.values, strict=True):
        if y.max() > point["level"]:
            assert found <= t[(y > point["level"]).argmax()], point
            close(cost(point, t=found), point["level"], 1e-9)


def check_random_slopes(seed, count):
    """The cumulants of a count grow as the largest eigenvalue of the tilted period does."""
    points = drawn(seed, count)
    for name in ("q01", "q12", "q20"):  # so that no chain can end in two ways
        points[name] += 0.01
    outputs = ["dcumulative_laps_dt", "dlaps_variance_dt"]
    result = run(Schedule(THREE, TWO_STAGES, repeat=True), {}, outputs, points=points)
    for point, *found in zip(each(points), *(result[x].values for x in outputs), strict=True):
        tilts, growth = 0.1 * np.exp(2j * np.pi * np.arange(16) / 16), []
        for tilt in tilts:
            first = linalg.expm(generator(point, "", tilt) * point["d"])
            roots = linalg.eigvals(
                first @ linalg.expm(generator(point, "_rest", tilt) * point["rest"])
            )
            growth.append(np.log(roots[roots.real.argmax()]) / (point["d"] + point["rest"]))
        close(found, [k * np.mean(growth / tilts**k).real for k in (1, 2)], 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("check", [check_random_maxima, check_random_levels, check_random_slopes])
def test_random_chains_and_schedules(check):
    check(seed=0, count=16)
