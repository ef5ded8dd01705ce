"""Slow modes that the value does not see, ties, and signs that cancel."""

import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close

from clogsweep import Chain, run


@pytest.mark.thorough
def test_a_derivative_goes_on_after_its_value_has_settled():
    def moves(state, switch):
        mode, n = state
        yield (1 - mode, n), switch
        if n < 60:
            yield (mode, n + 1), 2.0
        if n:
            yield (mode, n - 1), n * 1.0

    chain = Chain.explore((0, 0), moves, {"cost": lambda state, w: state[1] + w * state[0]})
    result = run(chain, {"switch": 1e-3, "w": 0, "t": 1e3}, ["dcost_dw", "dcumulative_cost_dw"])
    switched = -np.expm1(-2) / 2
    close(result.dcost_dw, switched, 1e-8)
    close(result.dcumulative_cost_dw, 500 - switched / 2e-3, 1e-8)


def exits(lam, t):
    """The mean and the variance for the circular channel with N = 2 and mu_star = 0.5."""
    moves = [(0, 1, lam, 0), (1, 2, lam, 0), (1, 0, 1, 1), (2, 0, mp.mpf(0.5), 2)]
    return oracle.count(moves, 3, t)


@pytest.mark.thorough
def test_slopes_of_the_variance_and_the_fano_factor_where_nothing_has_left():
    grid = {"lam": [0, 2], "mu_star": 0.5, "N": 2, "t": [0, 3]}
    result = run("circular", grid, ["dexited_variance_dlam", "dfano_dlam"])
    step = mp.mpf(10) ** -20
    mean, variance = exits(step, 3)
    close(result.dexited_variance_dlam.sel(lam=0, t=3), variance / step, 1e-8)
    close(result.dfano_dlam.sel(lam=0, t=3), (variance / mean - 1) / step, 1e-8)


@pytest.mark.thorough
def test_slopes_of_variances_at_the_start():
    close(run("circular", {"lam": 2, "mu_star": 0.5, "N": 2, "t": 0}, "dfano_dt").dfano_dt, 2 / 3)
    poisson = Chain(lambda lam: [(0, 0, lam)], counts={"n": [(0, 0)]})
    close(run(poisson, {"lam": 3, "t": [0, 1]}, "dn_variance_dt").dn_variance_dt, [3, 3])


def flipping(**measures):
    return Chain(lambda a: [(0, 1, a), (1, 0, 1)], **measures)


@pytest.mark.thorough
def test_a_count_whose_gains_and_losses_balance():
    chain = flipping(counts={"net": {(0, 1): 1, (1, 0): -1}})
    result = run(chain, {"a": 0.3, "t": [1e9, np.inf]}, ["cumulative_net", "net_variance"])
    up = 0.3 / 1.3  # the net count is the state itself
    close(result.cumulative_net, [up, up])
    close(result.net_variance, [up * (1 - up)] * 2, 1e-8)


def test_a_reward_whose_gains_and_losses_balance():
    chain = flipping(rewards={"sign": [1, -1]})
    total = run(chain, {"a": [0.5, 1, 2]}, "cumulative_sign").cumulative_sign
    assert total[0] == np.inf and total[2] == -np.inf
    close(total[1], 0.5)


@pytest.mark.thorough
def test_signs_that_cancel_beyond_what_can_be_resolved_are_an_error():
    ring = [(k, (k + step) % 1100, 1.0) for k in range(1100) for step in (1, 549)]
    chain = Chain(ring, {"sign": [(-1) ** k for k in range(1100)]})
    with pytest.raises(ValueError, match="gains and losses cancel"):
        run(chain, {}, "cumulative_sign")


@pytest.mark.thorough
def test_the_highest_of_two_nearly_equal_peaks():
    rewards = np.zeros(121)
    rewards[[2, 100]] = 1, 6.79104
    chain = Chain([(k, k + 1, 1.0) for k in range(120)], {"r": rewards})
    close(run(chain, {}, "t_at_max_r").t_at_max_r, 100, 1e-7)
