import math

import chains
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, close_slope, each_point

from clogsweep import Chain, run

QUEUE = chains.queue()


def moves(lam, K):
    return [(k, min(k + 1, K), lam) for k in range(K + 1)] + [(k + 1, k, 1) for k in range(K)]


def test_first_passage_in_a_queue():
    grid = {"lam": [1e-6, 3.0], "mu": 1, "K": 4, "t": [1e-9, 2.0, 1e14, math.inf]}
    result = run(
        QUEUE, grid, ["dreached_full_dlam", "reached_full", "dtime_to_full_dlam", "time_to_full"]
    )

    def mean(lam):
        return sum((4 - k) * mp.mpf(lam) ** -(k + 1) for k in range(4))

    for point, lam, t in each_point(result, "lam", "t"):

        def reached(lam, t=t):
            q = oracle.generator([move for move in moves(lam, 4) if move[0] < 4], 5)
            return oracle.distribution(q, t)[4] if t < math.inf else 1

        close([point.reached_full, point.time_to_full], [reached(lam), mean(lam)])
        close_slope(point.dreached_full_dlam, reached, lam)
        close_slope(point.dtime_to_full_dlam, mean, lam)


def test_targets_that_may_never_come_or_hold_the_start():
    chain = Chain(
        lambda a: [(0, 1, 1.0), (0, 2, a)],
        targets={"one": 1, "start": [0], "none": lambda s: s > 5},
    )
    outputs = [f"{form}_{x}" for form in ("reached", "time_to") for x in ("one", "start", "none")]
    result = run(chain, {"a": [0, 1e-200, 3], "t": [1e3, math.inf]}, outputs)
    close(result.reached_one, [[1, 1], [1, 1], [0.25, 0.25]])
    close(result.time_to_one, [1, math.inf, math.inf])
    close([result.reached_start, 1 + result.reached_none], 1)
    close([result.time_to_start, 1 / result.time_to_none], 0)


@pytest.mark.parametrize(
    ("name", "step"), [("served", -1), pytest.param("lost", 0, marks=pytest.mark.thorough)]
)
def test_counts_in_a_queue(name, step):
    grid = {"lam": [0.01, 3.0], "mu": 1, "K": 2, "t": [0, 1e-7, 2.0, 1e4, 1e15, math.inf]}
    outputs = [name, f"cumulative_{name}", f"{name}_variance", f"d{name}_variance_dlam"]
    result = run(QUEUE, grid, outputs)
    assert np.isinf(result[outputs[2]].sel(t=math.inf)).all()
    for point, lam, t in each_point(result.isel(t=slice(-1)), "lam", "t"):

        def moments(lam, t=t):
            return oracle.count([(*m, m[1] - m[0] == step) for m in moves(lam, 2)], 3, t)

        p = oracle.distribution(oracle.generator(moves(lam, 2), 3), t)
        close(point[name], p[1] + p[2] if step else lam * p[2])
        close(point[outputs[1]], moments(lam)[0])
        close(point[outputs[2]], moments(lam)[1], 1e-8)
        close_slope(point[outputs[3]], lambda lam: moments(lam)[1], lam)


def test_weights_may_be_negative_or_parameters():
    walk = Chain.explore(
        0,
        lambda x: [((x + 1) % 3, 2), ((x - 1) % 3, 0.5)],
        counts={"gain": lambda x, y, prize: prize if y == (x + 1) % 3 else -3},
    )
    result = run(walk, {"prize": [-1, 4], "t": [0.3, 1e12]}, ["gain", "gain_variance"])
    close(result.gain, 2 * result.prize - 1.5 + 0 * result.t)
    close(result.gain_variance, (2 * result.prize**2 + 4.5) * result.t, 1e-8)


def test_a_count_that_ends():
    chain = Chain([(0, 0, 3.0), (0, 1, 1.0)], counts={"tries": [(0, 0)], "ends": [(0, 1)]})
    result = run(
        chain, {"t": [15, math.inf]}, ["cumulative_tries", "tries_variance", "ends_variance"]
    )
    close([result.cumulative_tries[1], result.tries_variance[1]], [3, 12])
    close(result.ends_variance, [math.exp(-15) - math.exp(-30), 0], 1e-8)


def test_maxima_of_a_count_and_of_a_passage():
    chain = Chain(
        lambda a: [(0, 1, a), (0, 3, 1.0), (1, 2, 1.0), (1, 3, a)],
        counts={"done": [(1, 2)]},
        targets={"goal": [2]},
    )
    close(run(chain, {"a": 3}, "t_at_max_done").t_at_max_done, 0.25, 1e-7)
    close(run(chain, {}, "a_at_max_reached_goal").a_at_max_reached_goal, 1, 1e-7)


def test_the_density_and_the_variance_of_a_passage_time():
    stages = Chain(lambda a: [(0, 1, a), (1, 2, a), (2, 3, a), (3, 0, 5)], targets={"end": [3]})
    t = np.array([0, 1e-9, 1, 60, math.inf])
    found = run(stages, {"a": 2, "t": t}, ["time_to_end_pdf", "time_to_end_variance"])
    close(found.time_to_end_pdf, [*(4 * t[:-1] ** 2 * np.exp(-2 * t[:-1])), 0])
    close(found.time_to_end_variance, 3 / 4)


def test_a_users_own_name_goes_before_that_of_a_density():
    chain = Chain([(0, 1, 1.0)], {"time_to_end_pdf": [0, 7]}, targets={"end": [1]})
    close(run(chain, {}, "time_to_end_pdf").time_to_end_pdf, 7)


def test_the_fano_factor_of_a_count_from_the_start_to_the_long_run():
    """From state 1 a move adds 1 or 3. With `back` = 0 that happens once."""

    def transitions(back=1.0):
        return [(0, 1, 2.0), (1, 2, 1.0), (1, 3, 0.5), (2, 0, back), (3, 0, back)]

    chain = Chain(transitions, counts={"sold": {(1, 2): 1, (1, 3): 3}})
    found = run(chain, {"back": [0, 1], "t": [0, 2, math.inf]}, "sold_fano").sold_fano

    def ratio(back, t, since=0):
        weights = [0, 1, 3, 0, 0]
        moves = [(*move, weight) for move, weight in zip(transitions(back), weights, strict=True)]
        mean, variance = np.subtract(*(oracle.count(moves, 4, x) for x in (t, since)))
        return variance / mean

    close(found.sel(t=0), (1 + 0.5 * 9) / (1 + 0.5 * 3))
    close(found.sel(t=2), [ratio(0, 2), ratio(1, 2)], 1e-8)
    close(found.sel(t=math.inf), [ratio(0, 64), ratio(1, 128, 64)], 1e-8)
