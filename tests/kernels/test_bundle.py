import itertools

import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, each_point

from clogsweep import run


def labelled_channels(lam, flush, N, channels):
    """The chain that tells the channels apart, and so has (N + 1) ** channels states."""
    states, moves = list(itertools.product(range(N + 1), repeat=channels)), []
    for i, state in enumerate(states):
        opened = sum(k < N for k in state)
        for c, k in enumerate(state):
            steps = [(0, flush)] if k == N else [(k + 1, mp.mpf(lam) / opened), (max(k - 1, 0), k)]
            moves += [(i, states.index((*state[:c], to, *state[c + 1 :])), r) for to, r in steps]
    return states, oracle.generator(moves, len(states))


def test_against_labelled_channels():
    grid = {"lam": [0.2, 9.0], "mu_star": 0.125, "N": 2, "channels": 2, "t": [0.7, "inf"]}
    result = run(
        "bundle", grid, ["throughput", "p_blocked", "open_channels", "throughput_uncoupled"]
    )
    for point, lam, t in each_point(result, "lam", "t"):
        states, q = labelled_channels(lam, 0.125, 2, 2)
        p = oracle.distribution(q, t)
        close(point.throughput, mp.fdot(p, [sum(k if k < 2 else 0.25 for k in s) for s in states]))
        close(point.p_blocked, p[-1])
        close(point.open_channels, mp.fdot(p, [sum(k < 2 for k in s) for s in states]))
        close(point.throughput_uncoupled, 2 * oracle.throughput(lam / 2, 0.125, 2, t))


def test_coupling_wins_everywhere_only_above_a_quarter():
    grid = {"mu_star": [0.245, 0.255], "lam": "log:0.1:1e4:30", "N": 2, "channels": 2}
    below, above = run("bundle", grid, "coupling_gain").coupling_gain.values
    assert np.all(above > 0)
    assert below[0] > 0 > below[-1]


def test_too_many_states():
    with pytest.raises(
        ValueError, match=r"at most 500,000 states, got 30,045,015 \(N=10, channels=20\)"
    ):
        run("bundle", {"lam": 1, "mu_star": 1, "N": [2, 10], "channels": 20})
