"""Events that were seen only between two looks, or only below a limit, against mpmath."""

import math

import mpmath as mp
import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import close
from scipy import stats

from clogsweep import Schedule, fit, plot
from clogsweep._pictures.fits import kaplan_meier, turnbull

INF = math.inf


def likelihood(model, output, data, over, grid=None, **keys):
    return fit(model, output, data, over=over, grid=grid, method="likelihood", **keys)


def survival(mu, t):
    return 0 if t == INF else 1 - oracle.distribution(oracle.channel(2, 0, 3, mu)[0], t)[3]


def density(mu, t):
    return 2 * oracle.distribution(oracle.channel(2, 0, 3, mu)[0], t)[2]


ROWS = [(0.5, 1.5), (2, 2), (3, INF), (1, 1 + 1e-12), (0, 1e-7), (1e-9, 2e-9), (90, 91), (0, 0.7)]
COUNTS = [30, 30, 10, 1, 1, 1, 1, 10]


@pytest.mark.parametrize("limits", [(None, None), (1e-10, 100)])
def test_wide_narrow_early_and_late_intervals(limits):
    data = dict(zip(("a", "b"), np.transpose(ROWS), strict=True)) | {"n": COUNTS}
    keys = dict(zip(("truncated", "truncated_above"), limits, strict=True)) | {"weight": "n"}
    grid = {"lam": 2, "N": 3}
    found = likelihood(
        "circular", "survival", data, {"mu": (0.01, 5)}, grid, between=["a", "b"], **keys
    )
    low, high = limits[0] or 0, limits[1] or INF

    def exact(mu):
        def within(a, b):
            return survival(mu, max(a, low)) - survival(mu, min(b, high))

        chances = (density(mu, a) if a == b else within(a, b) for a, b in ROWS)
        return mp.fdot([mp.log(x / within(0, INF)) for x in chances], COUNTS)

    best, step = found.mu.item(), found.mu_stderr.item() * 1e-4
    below, top, above = (exact(best + k * step) for k in (-1, 0, 1))
    close(found.log_likelihood, top, 1e-12)
    assert found.status == 0 and abs(above - below) < 1e-8
    close(2 * top - above - below, 1e-8, 1e-3)
    assert "Turnbull" in plot(found).legends[0].texts[0].get_text()


def test_an_interval_where_the_chances_underflow():
    data = {"a": [1000, 1001, 1002], "b": [1001, 1001 + 1e-9, None]}
    found = likelihood(
        "circular",
        "blockage_survival",
        data,
        {"mu_star": (0.8, 5)},
        between=("a", "b"),
        truncated=1e3,
    )
    mu, width = found.mu_star.item(), data["b"][1] - 1001
    close(found.log_likelihood, np.log(np.expm1(-mu) * np.expm1(-mu * width)) - 3 * mu)


@pytest.mark.thorough
def test_a_narrow_interval_across_the_edge_of_a_stage():
    model = Schedule("erlang", [{"duration": 1}, {"duration": 1, "lam": 5}])
    a, b = 1 - 1e-7, 1 + 2e-7
    data = {"a": [a, 0.5], "b": [b, 0.5]}
    found = likelihood(model, "survival", data, {"lam": (0.01, 50)}, {"N": 1}, between=["a", "b"])
    lam = found.lam.item()
    across = -lam * a + np.log(-np.expm1(-lam * (1 - a) - 5 * (b - 1)))
    close(
        found.log_likelihood, across + np.log(lam) - lam / 2, 1e-9
    )  # a time is only good to 1e-15


def test_sizes_in_ranges():
    """With N = 2 a burst is geometric."""
    data = {"a": [None, 1, 3, 4], "b": [0, 3, 3, None], "n": [5, 3, 2, 1]}
    keys = {"between": ["a", "b"], "weight": "n", "truncated_above": 9}
    found = likelihood("circular", "burst_pmf", data, {"lam": (0.01, 50)}, {"N": 2}, **keys)
    law = stats.geom(found.lam.item() / (1 + found.lam.item()), loc=-1)
    chances = np.diff(law.cdf([[-1, 0], [1, 3], [2, 3], [4, 9]]))[:, 0] / law.cdf(9)
    close(found.log_likelihood, np.log(chances) @ data["n"])
    close(found.fitted, law.pmf([0, 3, 3, 4]) / law.cdf(9))
    assert plot(found).axes[0].patches


def test_event_is_the_opposite_of_censored_and_times_may_be_durations(here):
    table = pd.DataFrame({"t": pd.to_timedelta([30, 90, 120], "s"), "clogged": [1, 0, 1]})
    table.to_csv("runs.csv", index=False)
    for data in table, "runs.csv":
        keys = {"event": "clogged", "time_unit": "min"}
        found = likelihood("circular", "blockage_survival", data, {"mu_star": (0, 9)}, **keys)
        close(found.mu_star, 2 / 4, 1e-7)
        assert "1/min" in found.report and "2 events, 1 censored run" in found.report


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"between": ["b", "a"]}, "row 0: between must have its ends in order, got 2 and 1"),
        ({"between": "a"}, "between must name two columns"),
        ({"between": ["a", "c"]}, "between must name one column"),
        ({"between": ["a", "a"]}, "between must be different columns"),
        ({"between": ["a", "b"], "event": "a"}, "event must be left out with between"),
        ({"between": ["a", "b"], "truncated": 2}, "row 0: t must be above truncated"),
        ({"between": ["a", "b"], "truncated_above": 3}, "row 1: .* 3, got more than 3"),
        ({"observed": "b", "truncated_above": "a"}, "row 0: t must be at most truncated_above"),
        ({"observed": "b", "every_move": True}, "every_move is for the output probability"),
    ],
)
def test_bad_intervals_are_refused(keys, message, compilations):
    data = {"a": [1, 3], "b": [2, 4]}
    with pytest.raises(ValueError, match=message):
        likelihood("circular", "blockage_survival", data, {"mu_star": (0, 9)}, **keys)
    assert not compilations


def test_turnbull_is_the_maximum_and_for_exact_times_is_kaplan_and_meier():
    lower, upper, ones = np.array([0.0, 1, 2, 2, 4]), np.array([3.0, 2, 5, INF, 6]), np.ones(5)
    found = turnbull.estimate(lower, upper, -ones, INF * ones, ones)
    close(found.upper, [2, 3, 5])
    p, q, r = found.chances
    # At the top of (p + q) p (q + r)² r, each slope of its logarithm is the number of runs.
    shared = 1 / (p + q), 2 / (q + r)
    close([shared[0] + 1 / p, sum(shared), shared[1] + 1 / r], 5, 1e-4)

    x, censored = np.array([1.0, 2, 3, 4, 5]), np.array([0, 1, 0, 0, 0], bool)
    limit = np.array([-1, -1, -1, 2.5, 0.5])
    lower, upper = np.where(censored, x, x - 1e-9), np.where(censored, INF, x)
    found = turnbull.estimate(lower, upper, limit, INF * ones, ones)
    steps = kaplan_meier.estimate(x, censored, limit, ones, 0.95)
    left = 1 - np.cumsum(found.chances)[np.isin(found.upper, steps.times)]
    close(left, steps.survival, 1e-3, 1e-4)
