"""Fits by likelihood, against likelihoods that are written with SciPy alone."""

import math

import numpy as np
import pytest
from experiments import best_of, burst_chances, clogs, survival_and_density
from oracle import close
from scipy import linalg, optimize, stats

import clogsweep

TIMES, SIZES = clogs(2, 1.4, 3, 300)
RATE = {"mu": (1e-3, 1e3)}
HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


def fit(model, output, data, **keys):
    return clogsweep.fit(model, output, data, method="likelihood", **keys)


def of_times(lam, mu, N, t, censored=False, limit=0, weight=1):
    survival, density = survival_and_density(lam, mu, N, t)
    logs = np.log(
        np.where(censored, survival, density) / survival_and_density(lam, mu, N, limit)[0]
    )
    return (weight * logs).sum()


def test_censored_times_give_the_estimates_errors_and_profile_intervals():
    t, censored = np.minimum(TIMES, 6), TIMES > 6
    over = {"lam": (1e-3, 1e3)} | RATE
    found = fit(
        "circular",
        "survival",
        {"t": t, "open": censored},
        censored="open",
        over=over,
        grid={"N": 3},
    )

    def height(lam, mu):
        return of_times(lam, mu, 3, t, censored)

    best, top = best_of(height, [2, 1.4])
    close([found.lam, found.mu], best, 1e-5)
    close([found.log_likelihood, found.aic], [top, 4 - 2 * top])
    assert found.status == 0
    steps = 1e-3 * np.eye(2)
    corners = [(1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1)]
    hessian = [
        [sum(s * height(*(best + i * a + j * b)) for i, j, s in corners) / 4e-6 for a in steps]
        for b in steps
    ]
    close(found.covariance, -np.linalg.inv(hessian), 1e-3)
    for mu in (found.mu_low.item(), found.mu_high.item()):
        close(top - best_of(lambda lam, mu=mu: height(lam, mu), [2])[1], HALF_CHI_SQUARE, 1e-5)


@pytest.mark.parametrize("no_limit", [None, 0, -0.5])
def test_one_channel_has_the_closed_forms_of_an_exponential(no_limit):
    t, weight = np.array([1.5, 2, 4, 9.0]), np.array([3, 0, 2, 1])
    data = {"t": t, "n": weight, "from": [1, 5, no_limit, 2]}
    found = fit(
        "erlang",
        "survival",
        data,
        weight="n",
        truncated="from",
        confidence=0.9,
        over={"lam": (0, 1e9)},
        grid={"N": 1},
    )
    exposure = weight @ (t - [1, 0, 0, 2])
    close([found.lam, found.lam_stderr], np.array([6, 6**0.5]) / exposure, 1e-7)
    for lam in (found.lam_low.item(), found.lam_high.item()):
        drop = 6 * math.log(found.lam / lam) - exposure * (found.lam.item() - lam)
        close(drop, stats.chi2.ppf(0.9, 1) / 2, 1e-5)


@pytest.mark.thorough
def test_conditions_are_fitted_together_and_aic_chooses_the_capacity():
    t, lam = np.append(TIMES, clogs(6, 1.4, 3, 300, 1)[0]), np.repeat([2, 6], 300)
    t, lam = t[t > 0.3], lam[t > 0.3]
    found = fit(
        "circular",
        "survival",
        {"t": t, "lam": lam},
        truncated=0.3,
        over=RATE,
        grid={"N": [2, 3, 4]},
    )
    assert found.aic.idxmin() == 3
    for N in (2, 3):
        best, top = best_of(
            lambda mu, N=N: sum(of_times(x, mu, N, t[lam == x], limit=0.3) for x in (2, 6)), [1]
        )
        close([found.mu.sel(N=N), found.log_likelihood.sel(N=N)], [*best, top], 1e-6)


def test_a_censored_histogram_of_burst_sizes():
    sizes, counts = np.unique(np.minimum(SIZES[SIZES > 0], 12), return_counts=True)
    data = {"particles": sizes, "runs": counts, "more": sizes == 12}
    data["particles"] = np.minimum(sizes, 11)  # the last bar is "more than 11"
    keys = {"weight": "runs", "censored": "more", "truncated": 0}
    found = fit("circular", "burst_pmf", data, **keys, over=RATE, grid={"lam": 2, "N": 3})

    def height(mu):
        chances = burst_chances(2, mu, 3, 12)
        return counts @ np.log(np.append(chances, 1 - chances.sum())[sizes] / (1 - chances[0]))

    best, top = best_of(height, [1])
    close([found.mu, found.log_likelihood], [*best, top], 1e-6)


@pytest.mark.thorough
def test_the_exits_of_an_irreversible_channel_are_geometric():
    n = np.random.default_rng(0).geometric(1 - math.exp(-0.4), 200) - 1
    data = {"particles": np.minimum(n, 3), "more": n > 3}
    found = fit("irreversible", "exited_pmf", data, censored="more", over={"lam": (0, 10)})
    passed = np.minimum(n, 4).sum()
    close(found.lam, -math.log(passed / (passed + (n <= 3).sum())), 1e-7)


@pytest.mark.thorough
def test_a_density_with_kinks_is_summed_row_by_row():
    t = np.random.default_rng(0).gamma(2, 1.0, 2000)
    found = fit("irreversible", "survival", {"t": t}, over={"lam": (0.01, 10)})
    lam = found.lam.item() * np.array([1 - 1e-5, 1, 1 + 1e-5])
    logs = np.log(clogsweep.run("irreversible", {"lam": lam, "t": t}, "time_to_block_pdf"))
    below, at, above = logs.time_to_block_pdf.sum("t").values
    assert below < at > above
    close(found.log_likelihood, at)


def test_runs_that_are_all_censored_give_a_status_and_one_end():
    data = {"t": [5, 5, 10], "open": True}
    found = fit("erlang", "survival", data, censored="open", over={"lam": (0, 100)}, grid={"N": 1})
    assert found.status == 1 and "every run is censored" in found.notes
    close([found.lam_low, found.lam_high], [0, HALF_CHI_SQUARE / 20], 1e-5)
    close(found.profile_drop, 20 * found.profile_value, 1e-5)


@pytest.mark.thorough
def test_what_the_data_cannot_fix_is_a_status():
    race = clogsweep.Chain(lambda a, b, c: [(0, 1, a + b), (1, 0, c)], targets={"end": [1]})
    over = dict.fromkeys("abc", (0.01, 10))
    found = fit(race, "reached_end", {"t": [0.2, 0.5, 1.1, 0.7]}, over=over)
    assert found.status == 3 and np.isinf([found.a_stderr, found.b_stderr, found.c_stderr]).all()
    assert "do not depend on c" in found.notes and "cannot tell a and b apart" in found.notes
    close([found.a + found.b, found.c_low, found.c_high], [1.6, 0.01, 10], 1e-4)


def illness(state, falls, mends, dies):
    yield from {"well": [("ill", falls)], "ill": [("well", mends), ("dead", dies)]}.get(state, [])


ILLNESS, NAMES = clogsweep.Chain.explore("well", illness), ["well", "ill", "dead"]
RATES = dict.fromkeys(["falls", "mends", "dies"], (0, 100))


def generator(falls, mends, dies):
    return np.array([[-falls, falls, 0], [mends, -mends - dies, dies], [0, 0, 0]])


def patients(count):
    """Rows of (subject, t, state): looks at irregular times, and the moment of death."""
    random, q, rows = np.random.default_rng(0), generator(0.5, 0.7, 0.3), []
    for subject in range(count):
        times, states = [0.0], [subject % 2]
        while states[-1] < 2:
            rates = q[states[-1]].clip(0)
            times.append(times[-1] + random.exponential(1 / rates.sum()))
            states.append(random.choice(3, p=rates / rates.sum()))
        looks = np.append(0, np.sort(random.uniform(0, 6, 5)))
        rows += [
            (subject, t, states[np.searchsorted(times, t, "right") - 1])
            for t in looks[looks < times[-1]]
        ]
        rows += [(subject, times[-1], 2)] if times[-1] < 6 else []
    return map(np.array, zip(*sorted(rows, key=lambda row: row[1]), strict=True))


def test_states_seen_at_irregular_times_with_exact_deaths():
    subject, t, state = patients(60)
    data = {"id": subject, "t": t, "state": np.array(NAMES)[state]}
    found = fit(ILLNESS, "probability", data, subject="id", exact="dead", over=RATES, starts=2)
    order = np.argsort(subject, kind="stable")
    before, after = (x[np.diff(subject[order]) == 0] for x in (order[:-1], order[1:]))

    def height(*rates):
        q = generator(*rates)
        p = linalg.expm(q * (t[after] - t[before])[:, None, None])[range(after.size), state[before]]
        return np.log(
            np.where(state[after] == 2, p @ q[:, 2], p[range(after.size), state[after]])
        ).sum()

    best, top = best_of(height, [0.5, 0.7, 0.3])
    close([found.falls, found.mends, found.dies, found.log_likelihood], [*best, top], 1e-5)
    start = np.array([0.5, 0.5, 0])
    wanted = start @ linalg.expm(generator(*best) * found.share_t[-1].item())
    close(found.expected_share.isel(share_t=-1).sel(share_state=NAMES), wanted, 0.05)
    assert abs(found.seen_share - found.expected_share).max() < 0.25


def test_an_interval_whose_profile_levels_off():
    looks = {"t": [0, 1, 1, 2], "state": [0, 1, 1, 0], "who": [1] * 4}
    keys = {"subject": "who", "over": {"lam": (0, 1e3)}, "grid": {"N": 1}}
    found = fit("erlang", "probability", looks, **keys)
    lam = np.array([found.lam, found.lam_low, found.lam_high])
    heights = np.log(lam * (np.expm1(-lam - 1) / (lam + 1)) ** 2)
    close(heights[0] - heights[1:], HALF_CHI_SQUARE, 1e-5)
    assert lam[1] < lam[0] < lam[2]


def test_a_report_writes_its_powers_of_ten_in_one_way():
    found = fit("erlang", "survival", {"t": [1e-9, 3e-9]}, over={"lam": (0, 1e12)}, grid={"N": 1})
    assert "lam = (5.0 ± 3.5)e8, 95% interval from 8.3e7 to 15.4e8" in found.report
    over = {"lam": (0, 1e3), "mu": (0, 10)}
    found = fit("erlang", "survival", {"t": [0, 0, 0]}, over=over, grid={"N": 1})
    assert "from 530 to the bound 1000" in found.report
    assert "from the bound 0 to the bound 10" in found.report


@pytest.mark.thorough
def test_without_subjects_each_row_is_a_run_from_the_start():
    data = {"t": [1, 1, math.inf, math.inf], "state": [0, 1, 0, 1], "runs": [60, 40, 50, 50]}
    found = fit(
        "erlang",
        "probability",
        data,
        weight="runs",
        over={"lam": (0, 9), "mu": (0, 9)},
        grid={"N": 1},
    )
    rate = optimize.brentq(lambda x: -math.expm1(-2 * x) / 2 - 0.4, 0.1, 9, xtol=1e-14)
    close([found.lam, found.mu], rate, 1e-6)


def test_a_file_as_people_save_it_a_store_a_report_and_an_export(cli, here):
    rows = ["Run;Dauer (min);Offen", "a;1,5;FALSCH", "b;;", "c;4,25;yes", "d;2,25;0", "e;2;No"]
    (here / "runs.csv").write_text("\n".join(rows), "utf-16")
    keys = "fit.output=survival fit.method=likelihood fit.data=runs.csv "
    keys += "fit.observed=Dauer fit.censored=Offen fit.over.lam=[0,100]"
    command = ["model=erlang", "grid.N=1", *keys.split(), "store=f.zarr"]
    said = cli(*command)
    assert "lam = 0.30 ± 0.17 1/min, 95% interval from 0.075 to 0.78" in said
    assert "left out 1" in said and (here / "f.png").exists()
    assert "95% interval" in cli(*command)
    assert "other data" in cli(*command, "fit.truncated=1", status=2)
    cli("export", "f.zarr", "f.csv")
    assert len((here / "f.csv").read_text().splitlines()) == 5
    assert ",low,high," in (here / "f-estimates.csv").read_text()


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t\n1\n-2", {}, "line 3: t must be at least 0, got -2"),
        ("t\n1\ninf", {}, "line 3: t must be finite unless the run is censored"),
        ("t\n1\n0", {"grid": {"N": 3, "lam": 2}}, "line 3: the model must be able .* t=0, .*N=3"),
        ("t,c\n1,no\n2,maybe", {"censored": "c"}, r"line 3: censored \(c\) must be true or false"),
        ("t,c\n1,no\n2,", {"censored": "c"}, "line 3: censored .* got an empty cell"),
        ("t,w\n1,-1", {"weight": "w"}, r"line 2: weight \(w\) must be .* at least 0, got -1"),
        ("t\n1\n0.2", {"truncated": 0.5}, "line 3: t must be above truncated, 0.5, got 0.2"),
        ("t (s),x (ms)\n1,0", {"truncated": "x"}, "truncated must have the unit of t, s, got 'ms'"),
        ("t;w\n1.5;1,200", {"weight": "w"}, "line 2: '1,200' is ambiguous"),
        ("t\n1", {"sigma": 1}, "sigma needs method=least_squares"),
        ("t\n1", {"confidence": 95}, "confidence must be between 0 and 1"),
        ("t,s\n1,a", {"subject": "s"}, "subject is for the output probability"),
        ("t\n1", {"output": "throughput"}, "got 'throughput'; erlang has probability, survival"),
        (
            "s,t,state\na,0,well\na,1,il",
            {"subject": "s"},
            "line 3: state must be one of .* got 'il'",
        ),
        (
            "s,t,state\na,2,well\nb,0,ill\na,1,ill",
            {"subject": "s"},
            "line 4: the times of subject a must be in order, got 1 after 2",
        ),
        (
            "s,t,state\na,0,well\na,1,dead\na,2,ill",
            {"subject": "s"},
            "line 4: the model must be able .* got state ill at t=2",
        ),
        ("t,state\n1,ill", {"exact": ["ded"]}, "exact must list states, .* got 'ded'"),
    ],
)
def test_bad_data_get_one_error_with_the_line_and_no_store(here, text, keys, message):
    (here / "d.csv").write_text(text)
    usual = {"model": "erlang", "output": "survival", "over": RATE, "grid": {"N": 2, "lam": 2}}
    if "state" in text:
        usual = {"model": ILLNESS, "output": "probability", "over": RATES}
    with pytest.raises(ValueError, match=message):
        fit(data="d.csv", store="f.zarr", **usual | keys)
    assert not (here / "f.zarr").exists()


@pytest.mark.thorough
def test_the_intervals_cover_about_as_often_as_they_say():
    covered = []
    for seed in range(150):
        t = clogs(2, 1.4, 3, 60, seed)[0]
        data = {"t": np.minimum(t, 6), "open": t > 6}
        found = fit(
            "circular",
            "survival",
            data,
            censored="open",
            over=RATE,
            grid={"lam": 2, "N": 3},
            starts=2,
        )
        covered.append(found.mu_low < 1.4 < found.mu_high)
    # Three standard deviations of a binomial share.
    assert abs(np.mean(covered) - 0.95) < 3 * math.sqrt(0.95 * 0.05 / 150)
