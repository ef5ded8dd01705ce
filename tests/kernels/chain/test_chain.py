import itertools
import json
import math

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, close_slope, each_point

from clogsweep import Chain, run


def queue_moves(lam, mu, K):
    return [(k, k + 1, lam) for k in range(K)] + [(k + 1, k, mu) for k in range(K)]


def test_a_queue_whose_size_is_a_parameter():
    queue = Chain(queue_moves, {"length": lambda K: range(K + 1)})
    grid = {"lam": [0.3, 5.0], "mu": 1.1, "K": [1, 3], "t": [1e-12, 2.0, 1e13]}
    result = run(queue, grid, ["probability", "length", "cumulative_length", "dlength_dlam"])
    for point, lam, K, t in each_point(result, "lam", "K", "t"):

        def state(lam, K=K, t=t):
            return oracle.distribution(oracle.generator(queue_moves(lam, 1.1, K), K + 1), t)

        close(point.probability, state(lam) + [0] * (3 - K))
        close_slope(point.dlength_dlam, lambda x, K=K: mp.fdot(state(x), range(K + 1)), lam)
        q = oracle.generator(queue_moves(lam, 1.1, K), K + 1)
        close(point.cumulative_length, oracle.integral(q, list(range(K + 1)), t))


def test_a_reducible_chain_ends_where_its_start_leads():
    chain = Chain(
        lambda a: [(0, 1, a), (0, 2, 1.0), (2, 3, 1e-9), (3, 2, 1e9), (4, 0, 2.0), (4, 4, 7.0)],
        {"waiting": [1, 0, 0, 0, 1]},
        initial=[0.5, 0, 0, 0, 0.5],
    )
    result = run(
        chain, {"a": [3.0, 1e-30]}, ["probability", "cumulative_waiting", "dprobability_da"]
    )
    for point, a in each_point(result, "a"):
        close(point.probability, np.array([0, a, 1, 1e-18, 0]) / (1 + a))
        close(point.dprobability_da[1], 1 / (1 + a) ** 2)
        close(point.cumulative_waiting, 0.25 + 1 / (1 + a))


def test_a_dense_chain():
    rates = np.random.default_rng(1).lognormal(0, 3, (10, 10))
    moves = [(i, j, rates[i, j]) for i in range(10) for j in range(10) if i != j]
    result = run(Chain(moves, initial=4), {"t": [1e-3, math.inf]})
    for point, t in each_point(result, "t"):
        close(point.probability, oracle.distribution(oracle.generator(moves, 10), t, 4))


def test_maximum_in_time_defaults_and_parameters_of_a_reward_alone():
    decay = Chain(lambda a, b=2.0: [(0, 1, a), (1, 2, b)], {"middle": lambda worth: [0, worth, 0]})
    result = run(decay, {"a": [0.5, 3.0], "worth": [1.0, 4.0]}, ["t_at_max_middle", "probability"])
    assert result.probability.dims == ("a", "state")
    close(result.t_at_max_middle[:, 1], np.log(2 / result.a) / (2 - result.a), 1e-7)


def test_a_changed_chain_is_noticed_in_memory_and_in_a_store(tmp_path):
    back = 1.0
    chain = Chain(lambda energy: [(0, 1, jnp.exp(-energy)), (1, 0, back)], {"up": [0, 1]})
    grid = {"energy": [-1.0, 2.0]}
    first = run(chain, grid, "up", tmp_path / "s.zarr")
    close(first.up, 1 / (1 + np.exp(first.energy)))
    assert run(chain, grid, "up", tmp_path / "s.zarr").identical(first)
    back = 1.0 + 1e-9
    close(run(chain, grid, "up").up, 1 / (1 + back * np.exp(first.energy)), 1e-13)
    for option in ({}, {"extend": True}):
        with pytest.raises(ValueError, match="chain has changed in its transitions or start"):
            run(chain, grid, "up", tmp_path / "s.zarr", **option)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            (lambda a: [(0, 1, 1 - a)],),
            r"rate of 0 -> 1 must be .* not negative, got -1\.5 at a=2\.5",
        ),
        ((lambda a: [(0, -1, a)],), "state must be from 0 to 499999.* got -1"),
        ((lambda a: [(0, 10**6, a)],), "at most 500,000 states, got 1000000"),
        ((lambda a: [(0, 1.5, a)],), "state must be an integer, got 1.5"),
        ((lambda a: [(0, a)],), r"must be \(source, target, rate\)"),
        ((lambda a: [(0, 2, a)], {"r": [1, 2]}), "one value for each of the 3 states.* got 2"),
        ((lambda a: [(0, 1, a)], None, 2), "initial must be a state from 0 to 1, got 2"),
        ((lambda a: [(0, 1, a)], None, [0.5, 0.4]), "initial must sum to 1, got 0.9"),
        ((lambda a: [(0, 1, math.exp(a))],), "a must be a whole number .*jax.numpy.* got 0.5"),
        ((lambda a, t: [(0, 1, a)],), "name of its own.* got 't'"),
        ((lambda a: [(0, 1, a)], {"=x": [0, 1]}), "named like a variable"),
    ],
)
def test_mistakes(parts, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(Chain(*parts), {"a": [0.5, 2.5]}, store=tmp_path / "s.zarr")
    assert not any(tmp_path.iterdir())


def test_iterators_are_read_once_and_kept():
    rows, columns = zip(*itertools.permutations(range(3), 2), strict=True)
    moves = zip(rows, columns, [1] * 6, strict=True)
    chain = Chain(moves, {"first": iter([1, 0, 0])}, (x for x in [1, 0, 0]))
    result = run(chain, {"t": 1}, ["probability", "first"])
    close(result.probability, (1 + np.array([2, -1, -1]) * math.exp(-3)) / 3)
    close(result["first"], result.probability[0])
    pairs = zip(rows, columns, strict=True)
    chain = Chain(lambda a: [(i, j, a) for i, j in pairs])
    for _ in range(2):
        with pytest.raises(ValueError, match="same on every call, got 6 items and then 0"):
            run(chain, {"a": 1})


@pytest.mark.parametrize(
    ("moves", "message", "want"),
    [
        ([[0, 1, 1], [1, 0, 1], [1, 1, 0]], "looks like a 3 × 3 matrix", [0.5, 0.5]),
        ([(1, 2, 1.0), (2, 1, 1.0)], "starts in state 0, which no transition names", [1, 0, 0]),
    ],
)
def test_a_likely_slip_is_pointed_out(moves, message, want):
    with pytest.warns(UserWarning, match=message):
        close(run(Chain(moves)).probability, want)


def test_the_digests_that_stores_hold_never_change():
    def moves(lam, K, mu=1.0):
        ups = [(k, k + 1, lam / 2**k) for k in range(K)]
        return ups + [(k, k - 1, k * mu / 8 + 0 * lam) for k in range(1, K + 1)] + [(0, 0, 0 * mu)]

    rewards = {
        "length": lambda K: range(K + 1),
        "cost": lambda K, price: price * jnp.arange(K + 1),
    }
    result = run(Chain(moves, rewards), {"lam": [0.1, 0.75, 7], "K": [2, 5], "price": 1.3})
    assert json.loads(result.provenance)["request"]["definition"] == {
        "transitions or start": "2d7128f2cc3fbea9",
        "reward length": "96c9127be935503f",
        "reward cost": "3a940cea10362089",
    }
