"""Schedules, against products of mpmath's exponentials and against closed forms."""

import functools
import math
import operator

import jax
import mpmath as mp
import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import close, close_slope, each_point

import clogsweep
from clogsweep import Chain, Schedule, run

FLUSHED = Schedule(
    "circular", [{"duration": "t_open"}, {"duration": 0.5, "lam": 0, "mu_star": 5}], repeat=True
)
GRID = {"lam": 3, "mu_star": 0.05, "N": 2}


def followed(stages, t, repeat=True):
    """The distribution at t, and the stage then, for (duration, generator) pairs."""
    p, t = mp.eye(stages[0][1].rows)[0, :], mp.mpf(t)
    if repeat:
        period = mp.fsum(duration for duration, _ in stages)
        cycle = functools.reduce(operator.mul, (mp.expm(q * duration) for duration, q in stages))
        p, t = p * cycle ** int(t / period), t % period
    for number, (duration, q) in enumerate(stages):
        if t < duration:
            return p * mp.expm(q * t), number
        p, t = p * mp.expm(q * duration), t - duration
    raise AssertionError


def flushed_throughput(t_open, t):
    (fed, exits), (flushing, more) = oracle.channel(3, 0.05, 2), oracle.channel(0, 5, 2)
    p, stage = followed([(t_open, fed), (0.5, flushing)], t)
    return mp.fdot(p, (exits, more)[stage])


def test_a_cycle_in_time_on_its_edges_and_after_a_million_periods():
    t = [0, 1e-9, 1, 1.25, 1.5, 7.3, 1.5e6 + 0.25]
    result = run(FLUSHED, GRID | {"t_open": [0, 1], "t": t}, ["throughput", "dthroughput_dt_open"])
    for point, t_open, t in each_point(result, "t_open", "t"):
        close(point.throughput, flushed_throughput(t_open, t))
    slope = result.dthroughput_dt_open.sel(t_open=1, t=7.3)
    close_slope(slope, lambda x: flushed_throughput(x, 7.3), 1)


@pytest.mark.parametrize(
    ("repeat", "duration"),
    [(True, 0.75), (False, "d"), pytest.param(True, "d", marks=pytest.mark.thorough)],
)
def test_many_times_in_any_order_fall_in_their_stages(repeat, duration):
    stages = [{"duration": duration}, {"duration": 0.5, "a": 0}, {"duration": 1, "a": 9}]
    grid = {"a": [0.2, 5], "d": [0, 0.75, 3]} if duration == "d" else {"a": [0.2, 5]}
    t = np.random.default_rng(0).uniform(0, 12, 70)
    result = run(Schedule(CLOG, stages, repeat), grid | {"t": t}, "probability")
    a, t, d = result.a, result.t, result.get("d", duration)
    periods, into = (t // (d + 1.5), t % (d + 1.5)) if repeat else (0, t)
    hazard = periods * (a * d + 9) + a * np.minimum(into, d) + 9 * np.maximum(into - d - 0.5, 0)
    close(result.probability.isel(state=0) * np.exp(hazard), 1)


def test_the_long_run_is_the_average_over_a_period():
    result = run(FLUSHED, GRID | {"t_open": 1}, ["throughput", "probability"])
    with mp.workdps(20):
        wanted = mp.quad(
            lambda t: flushed_throughput(1, 300 + t),
            [0, 1, 1.5],
            method="gauss-legendre",
            maxdegree=4,
        )
    close(result.throughput, wanted / 1.5)
    close(result.probability.sum(), 1)


def arrivals(state, lam):
    yield state, lam


POISSON = Chain.explore(0, arrivals, counts={"calls": lambda state, after: 1})
CLOG = Chain(lambda a: [(0, 1, a)], targets={"clog": [1]})


@pytest.mark.thorough
def test_a_variance_holds_where_it_cancels():
    calls = Schedule(POISSON, [{"duration": 1, "lam": 3e3}, {"duration": 3, "lam": 1}], repeat=True)
    result = run(calls, {"t": [0, 1e-3, 2, 4e6 + 0.5, math.inf]}, "calls_variance")
    close(result.calls_variance, [0, 3, 3001, 3003e6 + 1500, math.inf], 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("repeat", [True, False])
def test_passage_times_and_their_levels(repeat):
    pulses = Schedule(CLOG, [{"duration": 2, "a": 0}, {"duration": 1}], repeat)
    outputs = ["time_to_clog", "time_to_clog_pdf", "t_where_reached_clog"]
    result = run(pulses, {"a": [0, 0.25], "t": [1, 2], "level": 0.1}, outputs)
    pauses = 1 / -math.expm1(-0.25) if repeat else 1
    close(result.time_to_clog, [math.inf, 4 + 2 * pauses])
    close(result.time_to_clog_pdf, [[0, 0], [0, 0.25]])
    close(result.t_where_reached_clog, [math.nan, 2 - 4 * math.log(0.9)], 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("N", [80, pytest.param(2100, marks=pytest.mark.thorough)])
def test_a_large_chain_is_a_poisson_number_of_servers(N):
    day = Schedule("erlang", {"t": [0, 0.1, 0.3], "lam": [5, 0, "late"]})
    grid = {"late": 2, "mu": 0.01, "N": N, "t": [0.05, 0.1 + 0.2, 1]}
    result = run(day, grid, ["occupancy", "cumulative_throughput", "probability"])

    def fed(lam, start, end, t):
        return lam * 100 * (math.exp(-(t - min(end, t)) / 100) - math.exp(-max(t - start, 0) / 100))

    for point, t in each_point(result, "t"):
        inside = fed(5, 0, 0.1, t) + fed(2, 0.3, math.inf, t)
        close(point.occupancy, inside)
        poisson = [math.exp(-inside) * inside**k / math.factorial(k) for k in range(60)]
        close(point.probability[:60], poisson)
        close(point.cumulative_throughput, 5 * min(t, 0.1) + 2 * max(t - 0.3, 0) - inside, 1e-8)


@pytest.mark.thorough
def test_a_hundred_thousand_stages_keep_the_promise():
    rates = np.random.default_rng(0).uniform(0, 2e-3, 100_000)
    noisy = Schedule(CLOG, {"duration": 0.1, "a": rates})
    result = run(noisy, {"t": [0.3, 9999.9]}, "time_to_clog_pdf")
    close(
        result.time_to_clog_pdf,
        [rates[k] * math.exp(-math.fsum(rates[:k]) / 10) for k in (3, 99_999)],
    )


@pytest.mark.thorough
def test_both_kinds_of_fit_and_subjects_that_span_stages():
    pulses = Schedule(CLOG, [{"duration": 2, "a": 0}, {"duration": 1}], repeat=True)
    keys = {"over": {"a": (0, 10)}, "starts": 2}
    curve = {"t": [2.5, 5.5], "reached_clog": -np.expm1(-0.7 * np.array([0.5, 1.5]))}
    close(clogsweep.fit(pulses, "reached_clog", curve, **keys).a, 0.7, 1e-8)
    keys["method"] = "likelihood"
    close(clogsweep.fit(pulses, "reached_clog", {"t": [2.5, 8.5]}, **keys).a, 2 / 3, 1e-7)
    looks = {"id": [1, 1, 1, 2, 2], "t": [2.5, 2.75, 11.5, 1, 6], "state": [0, 0, 1, 0, 0]}
    found = clogsweep.fit(pulses, "probability", looks, subject="id", exact=1, **keys)
    close(found.a, 1 / (3 + 2), 1e-7)


def test_a_file_of_stages_a_store_and_a_picture(cli, here):
    (here / "in.csv").write_text("Time (s);λ (1/s);mu\r\n0;2,5;\r\n1;0;fast\r\n2;;\r\n", "utf-16")
    (here / "my.yaml").write_text(
        "model: erlang\nschedule: {stages: in.csv, repeat: yes}\n"
        "grid: {N: 1, fast: 3, t: 'lin:0:4:9'}\nstore: s.zarr\n"
    )
    cli("run", "my.yaml")
    busy = 2.5 / 3.5 * -math.expm1(-3.5)
    close(clogsweep.open("s.zarr").throughput.sel(t=[1, 2]), [3 * busy, busy * math.exp(-3)])
    (here / "in.csv").write_text("t,lam,mu\n0,2.6,\n1,0,fast\n2,,\n")
    assert "has changed in its schedule" in cli("run", "my.yaml", status=2)
    curve, *marks = clogsweep.plot("s.zarr").axes[0].lines
    assert [line.get_xdata()[0] for line in marks] == [1, 2, 3]
    x, y = curve.get_data()
    assert {1, 3} <= set(x[np.isnan(y)])


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([{"duration": 1}, {"duration": -1}], "stage 2: duration must be at least 0, got -1"),
        ([{"duration": 0}, {"duration": 0}], "stages 1 to 2 must add up to a period above 0"),
        ([{"duration": "x"}], "must add up to a period above 0, got x=0"),
        ([{"duration": 1}, {"lam": 1}], "stage 2: duration must be given"),
        ([{"duration": 1}, {"duration": 1, "mu_str": 1}], "stage 2: unknown .*'mu_str'.*'mu_star'"),
        ([{"duration": 1, "N": 3}], "stage 1: .* real parameters, got the whole number N"),
        ([{"duration": "N"}], "stage 1: duration must name a real parameter"),
        ([{"duration": 1, "lam": -2}], "stage 1: lam must be at least 0, got -2"),
        ([{"duration": 1, "lam": "2 * x"}], "stage 1: lam must be a number or the name"),
        ({"t": [0, 2, 1], "lam": [1, 2, 3]}, "stage 3: t must be in order, got 1 after 2"),
        ({"t": [0, 2], "lam": [1, 2]}, "stage 2: duration must be given for the last stage"),
        ({"t": [0, 2], "duration": [1, 1]}, "stage 1: duration must be the time until the next t"),
        ({"duration": np.ones(200_001)}, "stages must be at most 200,000"),
    ],
)
def test_a_bad_stage_is_named(stages, message):
    with pytest.raises(ValueError, match=message):
        run(Schedule("circular", stages, repeat=True), GRID | {"x": 0})


def test_a_column_of_remarks_is_passed_over(here):
    (here / "in.csv").write_text("duration,a,Remarks\n1,0,night\n,2,day shift\n")
    with pytest.warns(UserWarning, match="the column 'Remarks' is not used"):
        shifts = Schedule(CLOG, "in.csv")
    assert (
        shifts._for_one_run().stages
        == Schedule(CLOG, [{"duration": 1, "a": 0}, {"a": 2}])._for_one_run().stages
    )


SHIFTS = pd.DataFrame({"duration": [8, 16], "a": [3, 1]})


@pytest.mark.filterwarnings("ignore:.*(is not used|is left out, as a summary)")
@pytest.mark.parametrize(
    "table",
    [
        SHIFTS.to_csv(),
        "stage,duration,a\n1,8,3\n2,16,1\n",
        "t,duration,a\n0,8,3\n8,16,1\n",
        "shift,duration,a\nday,8,3\nnight,16,1\nTotal,24,4\n",
        "stage,duration,a\n1,8,3\n2,16,1\nMean,12,2\n",
        "duration,a\n8,3\n16,1\nTotal,4\n",
        SHIFTS.assign(shift=["day", "night"]),
        SHIFTS.set_axis(["day", "night"]).convert_dtypes(),
    ],
)
def test_stages_as_people_keep_them(table, here):
    if isinstance(table, str):
        (here / "in.csv").write_text(table)
    found = Schedule(CLOG, "in.csv" if isinstance(table, str) else table, repeat=True)
    assert found._stages == Schedule(CLOG, SHIFTS, repeat=True)._stages


def test_edges_are_summed_exactly_and_recorded_as_on_x86(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    tenths = Schedule(CLOG, {"duration": 0.1, "a": np.arange(3000.0)}, repeat=True)
    assert tenths._stages.edges.tolist() == [math.fsum([0.1] * n) for n in range(3001)]
    assert tenths._record.exact == "3000 stages, repeat=True, SHA-256 68269c15c969de11"


def test_a_stage_that_sets_a_whole_number_names_the_remedy():
    queue = Chain(lambda c: [(0, 1, 1), (1, 0, min(2, c))])
    with pytest.raises(ValueError, match=r"whole number c .* jnp\.minimum"):
        Schedule(queue, [{"c": 1}])


def test_what_is_not_offered_is_refused_by_name():
    for output in ("phase", "dfano_dlam", "t_at_max_throughput"):
        with pytest.raises(ValueError, match=r"'(phase|fano|t_at_max_throughput)' is not offered"):
            run(FLUSHED, GRID | {"t_open": 1}, output)
    with pytest.raises(ValueError, match=r"must be circular, erlang, .* or a Chain"):
        Schedule("fixed_time", [{"duration": 1}])
    with pytest.raises(ValueError, match=r"stage 2: .*-1"):
        run(Schedule(CLOG, [{"duration": 1}, {"a": -1}]), {"a": 1, "t": 1})


@pytest.mark.thorough
def test_the_gain_is_over_the_best_constant_intensity():
    grid = {"lam": 3, "mu_star": [0.04, 0.4], "N": 2, "t_open": 1}
    result = run(FLUSHED, grid, ["throughput", "throughput_gain"])
    close(result.throughput / (1 + result.throughput_gain), [0.125, 0.8])


@pytest.mark.thorough
def test_the_gradient_by_many_stages_at_once(x64):
    names = ["a1", "a2", "a3", "d"]
    steps = Schedule(CLOG, [{"duration": "d", "a": name} for name in names[:3]])
    reached = steps._for_one_run()._model({}).kernel("reached_clog")
    slopes = jax.grad(lambda x: reached(t=2.5, **dict(zip(names, x, strict=True))))
    waiting = math.exp(-0.1 - 0.2 - 0.15)
    close(
        slopes(np.array([0.1, 0.2, 0.3, 1])), waiting * np.array([1, 1, 0.5, 0.1 + 0.2 - 0.6]), 1e-8
    )
