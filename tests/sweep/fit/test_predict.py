"""Predictions, against the delta method by hand."""

import numpy as np
import pytest
from oracle import close
from scipy import special

from clogsweep import Chain, define, fit, plot, predict, run

Z = special.ndtri(0.975)
WAITS, CLOGS = {"t": [0.4, 1.1, 2.5, 4.0]}, {"t": [1.0, 2, 3, 5, 9, 4, 4, 4, 4]}


def likelihood(model, output, data, over, grid=None):
    return fit(model, output, data, over=over, grid=grid, method="likelihood")


@pytest.fixture(scope="module")
def both():
    """λ = 0.5 ± 0.25 and μ* = 0.25 ± 1/12."""
    waits = likelihood("circular", "survival", WAITS, {"lam": (0, 9)}, {"N": 1})
    return [waits, likelihood("circular", "blockage_survival", CLOGS, {"mu_star": (0, 9)})]


def test_each_output_has_its_interval_on_a_scale_that_suits_it(both):
    model = define("circular", loss="lam - 2 * mu_star", ratio="lam / mu_star")
    found = predict(both, ["time_to_block", "p_blocked", "loss", "ratio"], model=model)
    ends = np.array([-Z, Z])

    def interval(name):
        return [found[f"{name}_low"], found[f"{name}_high"]]

    close([found.time_to_block, found.time_to_block_stderr], [2, 1], 1e-6)
    close(interval("time_to_block"), 2 * np.exp(ends / 2), 1e-6)
    close(interval("ratio"), 2 * np.exp(ends * np.hypot(1 / 2, 1 / 3)), 1e-6)
    close(interval("p_blocked"), special.expit(np.log(2) + ends * np.hypot(1 / 2, 1 / 3)), 1e-6)
    close(interval("loss"), ends * np.hypot(1 / 4, 1 / 6), 1e-6)


def test_a_grid_may_replace_what_was_fitted_or_fixed(both):
    grid = {"N": [2, 3], "lam": [1, 2, 4]}
    found = predict(
        both, ["throughput", "lam_at_max_throughput", "burst_mean"], grid, confidence=0.9
    )
    wanted = run("circular", grid | {"mu_star": 0.25}, "dthroughput_dmu_star")
    close(found.throughput_stderr, wanted.dthroughput_dmu_star / 12, 1e-6)
    assert (found.burst_mean_stderr == 0).all() and (found.burst_mean_low == found.burst_mean).all()
    is_absent = found.lam_at_max_throughput.isnull()
    assert is_absent.any() and (found.lam_at_max_throughput_high.isnull() == is_absent).all()
    assert "90% interval" in [x.get_text() for x in plot(found, x="lam", hue="N").legends[0].texts]


def test_correlated_estimates_of_a_chain_along_an_axis_of_the_fit():
    chain = Chain(
        lambda a=1.0, b=1.0, c=1.0: [(0, 1, a * c), (1, 0, b)],
        rewards={"on": lambda state: state == 1},
    )
    data = {"t": [0.2, 0.5, 1, 3], "on": [0.17, 0.33, 0.42, 0.5]}
    found = fit(chain, "on", data, over={"a": (0, 9), "b": (0, 9)}, grid={"c": [1, 2]}, sigma=0.01)
    with pytest.raises(ValueError, match="model must be given"):
        predict(found, "on")
    steady, one = predict(found, "on", model=chain), found.sel(c=1)
    slopes = np.array([one.b, -one.a]) / (one.a + one.b).item() ** 2
    close(steady.on_stderr, [np.sqrt(slopes @ one.covariance.values @ slopes)] * 2, 1e-6)
    close(special.logit([steady.on_low, steady.on_high]).mean(0), special.logit(steady.on))
    assert predict(found, "on", {"c": 2}, chain).on == steady.on.sel(c=2)
    with pytest.raises(ValueError, match="grid must leave out c"):
        predict(found, "on", {"c": 3}, chain)


def test_a_parameter_that_the_data_do_not_fix_gives_an_endless_error_and_a_warning():
    over = {"lam": (0, 9), "mu": (0.1, 9)}
    found = likelihood("erlang", "survival", WAITS, over, {"N": 1})
    with pytest.warns(UserWarning, match="status 3, not identifiable"):
        guess = predict(found, ["p_blocked", "time_to_block"])
    assert (guess.p_blocked_stderr, guess.p_blocked_low, guess.p_blocked_high) == (np.inf, 0, 1)
    close(guess.time_to_block_stderr, 1, 1e-6)


def test_bad_questions_are_refused(both, compilations):
    for arguments, message in [
        ((both, "phase"), "must have derivatives"),
        ((both[0], "throughput"), "needs mu_star in the grid"),
        (([both[0]] * 2, "time_to_block"), "different parameters, got lam in two"),
        ((both, "throughput", None, "erlang"), "erlang without mu_star"),
        ((both, "throughput", None, None, 95), "confidence must be between"),
        ((both[0].lam, "throughput"), "found must be a result of fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict(*arguments)
    assert not compilations
