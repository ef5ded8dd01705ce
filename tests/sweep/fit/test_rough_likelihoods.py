"""Likelihoods with ridges, several modes, kinks and underflow, against brute force."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close
from scipy import optimize, special, stats

import clogsweep
from clogsweep import Chain, Schedule

DROP = stats.chi2.ppf(0.95, 1) / 2
ONE = Chain(lambda rate: [(0, 1, rate)], targets={"clog": [1]})


def fit(model, data, over, output="reached_clog", **keys):
    return clogsweep.fit(model, output, data, method="likelihood", over=over, **keys)


def activated(a, b, kelvin):
    return [(0, 1, jnp.exp(a - b / kelvin))]


def check_intervals_along_a_ridge(seed, most_a=200):
    random = np.random.default_rng(seed)
    z = np.round(random.uniform(-5, 5, 60))
    t, kelvin = random.exponential(np.exp(1 - 0.2 * z)), 300 + z
    over = {"a": (0, most_a), "b": (0, 1e5)}
    found = fit(Chain(activated, targets={"clog": [1]}), {"t": t, "kelvin": kelvin}, over)

    def log_likelihood(a, b):
        return (a - b / kelvin - np.exp(a - b / kelvin) * t).sum()

    def best_a(b):
        return np.log(t.size) - special.logsumexp(-b / kelvin, b=t)

    def at_a(a):
        options = {"bounds": (290 * a, 310 * a + 1e3), "options": {"xatol": 1e-7}}
        return -optimize.minimize_scalar(lambda b: -log_likelihood(a, b), **options).fun

    heights = [log_likelihood(best_a(b), b) for b in (found.b_low.item(), found.b_high.item())]
    heights += [at_a(found.a_low.item()), at_a(found.a_high.item())]
    close(found.log_likelihood.item() - np.array(heights), DROP, 1e-4)
    assert found.status == 0
    return found


def test_an_interval_follows_a_narrow_ridge():
    found = check_intervals_along_a_ridge(1)
    close([found.b_low, found.b_high], [18348.2, 34405.2], 1e-5)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_random_ridges_and_bounds_at_which_the_rate_overflows(seed):
    check_intervals_along_a_ridge(seed, most_a=500 * (seed - 1))


def test_a_second_mode_is_told_and_spanned():
    mixed = Chain(
        lambda a, b: [(0, 2, a), (1, 2, b)], initial=[0.49, 0.51, 0], targets={"clog": [2]}
    )
    random = np.random.default_rng(0)
    t = random.exponential(np.where(random.random(200) < 0.49, 1, 10))
    found = fit(mixed, {"t": t}, {"a": (1e-3, 1e2), "b": (1e-3, 1e2)})
    assert found.status == 3 and "other values of a and b fit about as well" in found.notes
    assert max(found.a_low, found.b_low) < 0.1 and min(found.a_high, found.b_high) > 0.9


@pytest.mark.thorough
def test_a_delay_is_the_least_time():
    late = Schedule(ONE, [{"duration": "delay", "rate": 0}, {}])
    t = 10 + np.random.default_rng(0).exponential(1, 300)
    found = fit(late, {"t": t}, {"delay": (0, 100), "rate": (0.01, 100)})
    close([found.delay, found.delay_high], t.min())
    waited = (t - t.min()).mean()
    close(found.rate, 1 / waited, 1e-7)
    close(found.delay_low, t.min() - waited * np.expm1(DROP / 300), 1e-8)
    assert found.status == 0 and "on a kink or a jump along delay" in found.notes
    assert 0 < found.delay_stderr < 0.01


def test_pauses_leave_the_events_over_the_time_fed():
    paused = Schedule(ONE, [{"duration": 1}, {"duration": 0.5, "rate": 0}], repeat=True)
    fed = np.random.default_rng(0).exponential(1, 300)
    found = fit(paused, {"t": fed + 0.5 * (fed // 1)}, {"rate": (0.01, 100)})
    close(found.rate, 1 / fed.mean(), 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1])
def test_a_change_point_and_the_intervals_around_it(seed):
    changed = Schedule(ONE, [{"duration": "change", "rate": "early"}, {}])
    hazard = np.sort(np.random.default_rng(seed).exponential(1, 120))
    t = np.where(hazard < 0.6, hazard / 0.3, 2 + (hazard - 0.6) / 0.9)
    over = {"change": (0.5, 3.5), "early": (0.01, 10), "rate": (0.01, 10)}
    found = fit(changed, {"t": t}, over)

    change = np.concatenate([t * (1 - 1e-13), t * (1 + 1e-13), np.linspace(0.5, 3.5, 20_000)])
    change = change[(change >= 0.5) & (change <= 3.5)]
    count, exposure = (t < change[:, None]).sum(1), np.minimum(t, change[:, None]).sum(1)

    def profile(early):
        rate = (t.size - count) / (t.sum() - exposure)
        return (
            special.xlogy(count, early) - early * exposure + (t.size - count) * (np.log(rate) - 1)
        )

    heights = profile(count / exposure)
    close([found.change, found.log_likelihood], [change[heights.argmax()], heights.max()], 1e-9)
    inside = change[heights > heights.max() - DROP]
    close([found.change_low, found.change_high], [inside.min(), inside.max()], 2e-4)
    ends = [profile(x.item()).max() for x in (found.early_low, found.early_high)]
    close(heights.max() - np.array(ends), DROP, 1e-3)
    assert found.status == 0


@pytest.mark.thorough
def test_the_transit_time_of_irreversible():
    random = np.random.default_rng(0)
    gaps = random.exponential(1, (150, 60))
    second = 1 + (gaps[:, 1:] < 0.8).argmax(1)
    t = gaps.cumsum(1)[np.arange(150), second]
    found = fit("irreversible", {"t": t}, {"tau": (0.05, 20)}, "survival", grid={"lam": 1})
    grid = {"lam": 1, "tau": np.append(np.linspace(0.3, 2, 400), t[t < 2]), "t": t}
    heights = np.log(
        clogsweep.run("irreversible", grid, "time_to_block_pdf").time_to_block_pdf
    ).sum("t")
    assert found.status == 0 and found.log_likelihood >= heights.max() - 1e-9
    inside = heights.tau[heights > found.log_likelihood - DROP]
    close([found.tau_low, found.tau_high], [inside.min(), inside.max()], 1e-2)


@pytest.mark.thorough
def test_least_squares_finds_the_best_side_of_a_jump():
    step = Schedule(ONE, [{"duration": "change"}, {"rate": 2}])
    t = np.linspace(0.05, 4, 80)
    hazard = np.where(t < 1.72, 0.2 * t, 0.2 * 1.72 + 2 * (t - 1.72))
    data = {"t": t, "time_to_clog_pdf": np.where(t < 1.72, 0.2, 2) * np.exp(-hazard)}
    over = {"change": (0.1, 3.9), "rate": (0.01, 10)}
    found = clogsweep.fit(step, "time_to_clog_pdf", data, over=over, starts=2)
    close([found.change, found.rate], [1.72, 0.2], 1e-8)


@pytest.mark.parametrize("scheduled", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_times_that_are_truncated_at_a_thousand_mean_lives(scheduled):
    model = Schedule(ONE, [{"duration": 0.3}, {"duration": 0.4}], repeat=True) if scheduled else ONE
    beyond = np.random.default_rng(0).exponential(1, 50)
    found = fit(model, {"t": 1000 + beyond}, {"rate": (1e-3, 1e3)}, truncated=1000)
    close(found.rate, 1 / beyond.mean(), 1e-7)
    close(found.fitted, np.exp(-beyond / beyond.mean()), 1e-6)
    assert found.status == 0


def test_a_column_that_is_named_for_a_role_has_it():
    data = {"t": [1, 2, 3], "censored": ["no", "no", "yes"]}
    with pytest.warns(UserWarning, match="'censored' is taken as censored"):
        found = fit(ONE, data, {"rate": (0.01, 100)})
    close(found.rate, 1 / 3, 1e-7)
    assert "3 rows, 2 events, 1 censored run" in found.report
    with pytest.warns(UserWarning, match="'event' plays no part in the fit"):
        fit(ONE, {"t": [1, 2, 3], "event": [1, 1, 0]}, {"rate": (0.01, 100)})


def test_censoring_beside_another_end_is_warned_of():
    rivals = Chain(lambda rate: [(0, 1, rate), (0, 2, 1)], targets={"clog": [1]})
    with pytest.warns(UserWarning, match="fit the output probability"):
        fit(rivals, {"t": [1, 2, 3], "c": [0, 0, 1]}, {"rate": (0.01, 100)}, censored="c")


def test_states_in_any_case_a_lone_look_and_an_empty_last_covariate(here, cli):
    life = Chain.from_matrix(lambda rate, dose: [[0, rate * dose], [0, 0]], states=["well", "dead"])
    rows = "A,0,well,2\nA,1,well,1\nA,3,Dead,\nB,0,well,1\nB,1,DEAD,\na,2,well,\n"
    (here / "looks.csv").write_text("id,t,state,dose\n" + rows)
    keys = {"subject": "id", "exact": ["dead"], "store": "s.zarr"}
    found = fit(life, "looks.csv", {"rate": (0.01, 100)}, "probability", **keys)
    close(found.rate, 2 / (2 + 2 + 1), 1e-7)
    assert "6 rows, 3 subjects, 2 exact events" in found.report
    assert "1 subject with a single row: ['a']" in found.notes
    cli("export", "s.zarr", "out.csv")
    exported = (here / "out.csv").read_text().splitlines()
    assert len(exported) == 7 and {"A", "3.0", "Dead"} <= set(exported[3].split(","))


def test_a_corrected_heading_reaches_the_store(here):
    for unit, more in (("min", ""), ("h", "4,,7\n")):
        text = f"t ({unit}),j (1/{unit}),width ({unit})\n1,0.43,5\n2,0.49,6\n{more}"
        (here / "j.csv").write_text(text)
        keys = {"observed": "j", "over": {"mu": (0.1, 10)}, "grid": {"lam": 1, "N": 1}}
        clogsweep.fit("erlang", "throughput", "j.csv", store="s.zarr", **keys)
    found = clogsweep.open("s.zarr")
    assert (found.left_out, found.observed.units, found.width.units) == (1, "1/h", "h")
    assert "1/h" in found.report and "min" not in found.report
