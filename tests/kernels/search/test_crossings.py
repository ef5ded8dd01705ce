"""A level is crossed only by more than the output's own error, and where the model is valid."""

import numpy as np
import pytest
from oracle import close

from clogsweep import Chain, run


def place(model, output, **grid):
    return run(model, grid, output)[output].values


def test_the_sign_of_rounding_is_no_phase_boundary():
    grid = {"N": 2, "channels": 2, "mu_star": [0.1, 0.2, 0.3], "level": 0}
    close(place("bundle", "lam_where_coupling_gain", **grid), [1.27436521, 6.3462388, np.nan], 1e-8)


def test_a_slope_that_only_tends_to_zero_does_not_cross_it():
    found = place("circular", "lam_where_dthroughput_dlam", N=2, mu_star=[0.04, 0.3], level=0)
    close(found, [1 / 3, np.nan], 1e-8)


@pytest.mark.thorough
def test_nor_does_a_slope_in_time():
    assert np.isnan(place("erlang", "t_where_dthroughput_dt", N=5, lam=3, level=0))


def test_a_curve_that_starts_on_the_level_has_not_crossed_it():
    assert np.isnan(place("erlang", "t_where_occupancy", N=6, initial=3, level=3, lam=[1, 8])).all()


def test_a_search_stays_where_the_start_is_a_distribution():
    chain = Chain([(0, 2, 1), (1, 2, 2)], initial=lambda p: [1 - p, p, 0], targets={"done": [2]})
    found = place(chain, "p_where_reached_done", t=1, level=[0.8, 0.95])
    close(found, [(np.exp(-1) - 0.2) / (np.exp(-1) - np.exp(-2)), np.nan], 1e-8)


def test_a_passage_time_far_from_the_scale_of_the_rates():
    """The scan leaves brackets of tens of decades there."""
    decay = Chain(lambda a: [(0, 1, a)], {}, targets={"end": lambda state: state == 1})
    levels = [1e-99, 1e-95, 1e-80, 1e-45, 1e-17, 0.5, 0.999]
    result = run(decay, {"a": [1, 3], "level": levels}, "t_where_reached_end")
    close(result.t_where_reached_end * result.a, [-np.log1p(-np.array(levels))] * 2)
