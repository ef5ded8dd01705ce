"""Logs of every move and groups of states, against a forward recursion with SciPy's expm."""

import numpy as np
import oracle
import pandas as pd
import pytest
from experiments import clog_log
from oracle import close
from scipy import linalg, optimize, stats

from clogsweep import Chain, Schedule, define, fit, plot, predict
from clogsweep._fit.methods import ask

CLOGS = {"flowing": "open", "clogged": "blocked"}
LOG = {"method": "likelihood", "groups": CLOGS, "every_move": True}
RATES = {"mu": (0.01, 100), "mu_star": (0.001, 100)}
KNOWN = {"lam": 2, "N": 3}


def channel(mu, mu_star, lam=2):
    return np.array(oracle.channel(lam, mu_star, 3, mu)[0].tolist(), float)


def forward(q_at, t, sets, every_move, entered=(), edges=()):
    """`q_at` gives the generator from a time on, and changes only at the edges."""
    p, total = 1.0 * (np.arange(len(q_at(0))) == min(sets[0])), 0.0
    for row in range(1, len(t)):
        before, seen = (np.isin(range(p.size), sets[i]) for i in (row - 1, row))
        kept = np.outer(before, before) if every_move else 1
        cuts = [t[row - 1], *(x for x in edges if t[row - 1] < x < t[row]), t[row]]
        for start, length in zip(cuts, np.diff(cuts), strict=False):
            p = p @ linalg.expm(q_at(start) * kept * length)
        if (every_move and sets[row] != sets[row - 1]) or sets[row] in entered:
            p = (p * ~seen) @ q_at(t[row])
        total, p = total + np.log(p @ seen), p * seen / (p @ seen)
    return total


def sets_of(log, groups=None):
    return [(groups or {"flowing": [0, 1, 2], "clogged": [3]})[state] for state in log["state"]]


def is_the_top_of(log_likelihood, found, names):
    x = np.array([found[name].item() for name in names])
    close(found.log_likelihood, log_likelihood(*x))
    errors = np.array([found[f"{name}_stderr"].item() for name in names])
    slope = optimize.approx_fprime(0 * x, lambda u: log_likelihood(*(x + u * errors)), 1e-5)
    assert found.status == 0 and abs(slope).max() < 1e-3


@pytest.fixture(scope="module")
def log():
    """With rows that only say that a spell goes on, the last among them."""
    found = clog_log(np.random.default_rng(0), 120)
    rows = [5, 5, 8, 119]
    later = found["t"][rows] + [1e-3, 2e-3, 1e-3, 0.5]
    order = np.argsort(np.append(found["t"], later))
    return {
        "t": np.append(found["t"], later)[order],
        "state": np.append(found["state"], found["state"][rows])[order],
    }


@pytest.fixture(scope="module")
def found(log):
    return fit("circular", "probability", log, over=RATES, grid=KNOWN, **LOG)


def test_a_log_of_flowing_and_clogged_spells(log, found):
    is_the_top_of(
        lambda *x: forward(lambda _: channel(*x), log["t"], sets_of(log), True), found, RATES
    )
    assert found.mu_low < 1.4 < found.mu_high and found.mu_star_low < 0.3 < found.mu_star_high
    assert "124 rows, 119 moves" in found.report
    close(found.fitted[2], np.exp(-found.mu_star * (log["t"][2] - log["t"][1])))
    assert [x.get_text() for x in plot(found).legends[0].texts][1:] == [
        "fitted, clogged",
        "fitted, flowing",
    ]


def test_a_chain_whose_groups_have_several_entrances(log):
    def moves(mu, mu_star):
        q = channel(mu, mu_star)
        q[3, :2] = mu_star / 2
        return q

    def transitions(mu=1.0, mu_star=1.0):
        inside = [(k, k + 1, 2.0) for k in range(3)] + [(k, k - 1, k * mu) for k in (1, 2)]
        return [*inside, (3, 0, mu_star / 2), (3, 1, mu_star / 2)]

    keys = LOG | {"groups": {"flowing": range(3), "clogged": 3}}
    found = fit(Chain(transitions), "probability", log, over=RATES, **keys)

    def exact(*x):
        return forward(lambda _: moves(*x), log["t"], sets_of(log), True)

    is_the_top_of(exact, found, RATES)
    q, spell = moves(found.mu.item(), found.mu_star.item()), log["t"][3] - log["t"][2]
    close(found.fitted[3], linalg.expm(q[:3, :3] * spell)[:2].sum() / 2)


def test_looks_at_groups_and_at_states_with_exact_entries(log):
    t = np.sort(np.append(np.arange(0, 150, 1.5), log["t"][[1, 3, 7]]))
    seen = log["state"][np.searchsorted(log["t"], t, "right") - 1].astype(object)
    seen[np.isin(t, log["t"][[1, 3]])] = "jam"
    seen[np.flatnonzero(seen == "flowing")[9]] = 1
    groups = {"flowing": [0, 1, 2], "clogged": [3], "jam": [3], 1: [1]}
    table = {"t": t, "state": seen, "subject": 7}
    keys = {"groups": CLOGS | {"jam": 3}, "exact": ["jam"], "subject": "subject"}
    found = fit(
        "circular", "probability", table, over=RATES, grid=KNOWN, method="likelihood", **keys
    )
    sets = [(3, 3) if state == "jam" else groups[state] for state in seen]
    is_the_top_of(lambda *x: forward(lambda _: channel(*x), t, sets, False, [(3, 3)]), found, RATES)
    close(found.expected_share.sel(share_state=["flowing", "clogged"]).sum("share_state"), 1)


@pytest.mark.thorough
def test_under_a_schedule_and_with_a_formula(log):
    stages = [{"duration": 40}, {"duration": 1, "lam": 3}]
    model = define(Schedule("circular", stages), mu_star="1 / wait")
    over = {"mu": (0.01, 100), "wait": (0.01, 100)}
    found = fit(model, "probability", log, over=over, grid=KNOWN, **LOG)

    def exact(mu, wait):
        def q_at(t):
            return channel(mu, 1 / wait, 2.0 + (t >= 40))

        return forward(q_at, log["t"], sets_of(log), True, edges=[40])

    is_the_top_of(exact, found, over)


def test_a_rate_that_changes_within_a_spell_and_subjects_that_take_turns(log):
    t, lam = log["t"][:30], np.where(np.arange(30) < 10, 2.0, 3.0)
    assert log["state"][10] == log["state"][11] == "flowing"
    lam[10] = 2.5
    table = {key: np.repeat(x[:30], 2) for key, x in (log | {"lam": lam}).items()}
    table["id"] = np.tile(["a", "b"], 30)
    found = fit("circular", "probability", table, over=RATES, grid={"N": 3}, subject="id", **LOG)

    def exact(*x):
        def q_at(time):
            return channel(*x, lam[np.searchsorted(t, time, "right") - 1])

        # The rate of a move is that in the row before it.
        return 2 * forward(q_at, t, sets_of(log), True)

    x = found.mu.item(), found.mu_star.item()
    blocks = [row for row in range(1, 30) if list(log["state"][row - 1 : row + 1]) == list(CLOGS)]
    close(found.log_likelihood, exact(*x) + 2 * sum(np.log(lam[i - 1] / lam[i]) for i in blocks))


def test_every_move_of_single_states_gives_moves_over_time():
    chain = Chain.explore(
        "on", lambda state, up, down: [("off", down)] if state == "on" else [("on", up)]
    )
    table = {"t": [0, 1, 4, 6, 7, 9], "state": ["on", "off", "on", "on", "off", "off"]}
    over = {"up": (0, 10), "down": (0, 10)}
    found = fit(chain, "probability", table, over=over, method="likelihood", every_move=True)
    close([found.up, found.down], [1 / 5, 2 / 4], 1e-7)
    close(found.fitted, np.exp([0, -0.5, -0.6, -1, -1.5, -0.4]), 1e-7)
    entries = {"subject": "id", "exact": ["on", "off"], "dry_run": True}
    table = {"t": [0, 1, 4, 6], "state": ["on", "off", "on", "off"], "id": 1}
    with pytest.warns(UserWarning, match="every_move=True"):
        fit(chain, "probability", table, over=over, method="likelihood", starts=1, **entries)


@pytest.mark.thorough
def test_a_long_log_does_not_underflow():
    """The two hidden states of a group are alike, so its spells are exponential."""

    def transitions(rate=1.0):
        return [(0, 1, 1.0), (0, 2, rate), (1, 2, rate), (2, 0, 0.5), (2, 1, 0.5)]

    spells = np.random.default_rng(1).integers(1, 50, 100_000) / 8
    table = {"t": np.append(0, spells.cumsum()), "state": np.resize(["a", "b"], 100_001)}
    keys = LOG | {"groups": {"a": [0, 1], "b": [2]}, "starts": 1}
    found = fit(Chain(transitions), "probability", table, over={"rate": (0.01, 10)}, **keys)
    close(found.rate, 1 / spells[::2].mean(), 1e-8)
    close(found.log_likelihood, 50_000 * (np.log(found.rate) - 1) - spells[1::2].sum())


def test_a_log_of_gamma_blockages():
    log = clog_log(np.random.default_rng(2), 401, shape=2.5)
    over = RATES | {"blockage_shape": (0.1, 50)}
    found = fit("gamma_time", "probability", log, over=over, grid=KNOWN, **LOG)
    shape, _, scale = stats.gamma.fit(np.diff(log["t"])[1::2], floc=0)
    close([found.blockage_shape, found.mu_star], [shape, 1 / shape / scale], 1e-6)
    assert found.status == 0 and found.mu_low < 1.4 < found.mu_high


START = pd.Timestamp("2026-03-13 23:59:00")
WRITERS = {
    "timestamps": lambda x: START + x,
    "with a zone": lambda x: (START + x).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "durations": lambda x: x,
    "ISO": lambda x: (START + x).dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day first": lambda x: (START + x).dt.strftime("%d/%m/%Y %H:%M:%S.%f"),
    "American": lambda x: (START + x).dt.strftime("%m/%d/%y %I:%M:%S.%f %p"),
    "German": lambda x: (START + x).dt.strftime("%d.%m.%Y %H:%M:%S,%f"),
    "by name": lambda x: (START + x).dt.strftime("%d %b %Y %H:%M:%S.%f"),
    "Python's durations": lambda x: [str(each.to_pytimedelta()) for each in x],
}


@pytest.mark.parametrize("writer", WRITERS)
def test_times_as_loggers_write_them(writer, log, here):
    seconds = log["t"].round(3)
    times = WRITERS[writer](pd.Series(pd.to_timedelta(seconds, "s")).dt.round("ms"))
    table = pd.DataFrame({"timestamp": times, "state": log["state"]})
    table.to_csv("log.csv", index=False)
    for data in table, "log.csv":
        asked = ask("circular", "probability", data, RATES, KNOWN, time_unit="min", **LOG)
        close(asked.records.columns["t"], seconds / 60, 1e-15)
        assert asked.time_unit == "min"


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["03/04/2026 10:00", "03/04/2026 11:00"], {}, "line 2: time .* ambiguous, day first or"),
        (["13/04/2026 10:00", "04/13/2026 11:00"], {}, "line 3: .* in one order"),
        (["2026-03-04 10:00Z", "2026-03-04 11:00"], {}, "line 3: .* time zone"),
        (["2026-03-04 10:00", "2026-03-04 61:00"], {}, "line 3: time must be timestamps"),
        (["10:00", "10:30"], {}, "ambiguous, since it may be h:mm or m:ss"),
        (["23:59:00", "00:01:00"], {}, "line 3: the times of a log must be in order"),
        (["0:00:05", "9"], {}, "all plain numbers, or all durations"),
        (["0:00:05", "0:00:09"], {"time_unit": None}, "time_unit must be given"),
        (["2026-03-04", "2026-03-05"], {"every_move": False}, "timestamps need subject"),
        ([0, 1], {"time_unit": "Hz"}, "time_unit must be one of ns"),
        ([0, 1], {"exact": [3]}, "exact must be left out with every_move"),
        ([0, 1], {"groups": {"flowing": "open"}}, "line 3: state must be one of .*'clogged'"),
        ([0, 1], {"groups": CLOGS | {"flowing": [0, 7]}}, "groups.flowing must list states"),
        ([0, 1], {"groups": CLOGS | {"clogged": [2, 3]}}, "line 3: .* share no state"),
        ([0, 1], {"groups": CLOGS | {"2": [0]}}, "must not be named like another state"),
        ([0, 1], {"event": "time"}, "event is for times or sizes"),
    ],
)
def test_a_bad_log_is_refused(times, keys, message, here, compilations):
    pd.DataFrame({"time": times, "state": list(CLOGS)}).to_csv("log.csv", index=False)
    keys = LOG | {"time_unit": "s"} | keys
    with pytest.raises(ValueError, match=message):
        fit("circular", "probability", "log.csv", over=RATES, grid=KNOWN, **keys)
    assert not compilations


def test_the_dates_of_a_spreadsheet_are_not_taken_for_minutes_in_silence():
    log = {"t": [46094.375, 46094.5], "state": list(CLOGS)}
    with pytest.warns(UserWarning, match="need time_unit=d"):
        ask("circular", "probability", log, RATES, KNOWN, time_unit="min", **LOG)


def test_a_date_joins_the_time_of_day(here):
    (here / "log.csv").write_text(
        "date;time;state\n1.3.2026;23:00:00;open\n3.3.2026;1:00:00;blocked"
    )
    asked = ask("circular", "probability", "log.csv", RATES, KNOWN, time_unit="h", **LOG)
    close(asked.records.columns["t"], [0, 26])


def test_from_a_config_to_a_store_a_prediction_and_an_export(log, found, cli, here):
    pd.DataFrame(log).to_csv("log.csv", index=False)
    (here / "log.yaml").write_text(
        """
        model: circular
        grid: {lam: 2, N: 3}
        fit:
          method: likelihood
          output: probability
          data: log.csv
          every_move: true
          groups: {flowing: open, clogged: [3]}
          over: {mu: [0.01, 100], mu_star: [0.001, 100]}
        predict:
          outputs: [throughput]
          grid: {lam: "log:0.1:10:9"}
        """
    )
    assert "unknown output" in cli("run", "log.yaml", "predict.outputs=[flow]", status=2)
    assert not (here / "results").exists()
    assert "throughput: 9 points" in cli("run", "log.yaml")
    (table,) = here.glob("results/log-predicted-*.csv")
    wanted = predict(found, "throughput", {"lam": "log:0.1:10:9"})
    close(pd.read_csv(table).throughput_high, wanted.throughput_high, 1e-6)
    close(predict("results/log.zarr", "p_open").p_open, predict(found, "p_open").p_open, 1e-6)
    assert table.with_suffix(".png").exists()
    cli("export", "results/log.zarr", "rows.csv")
    assert list(pd.read_csv("rows.csv").seen) == list(log["state"])
