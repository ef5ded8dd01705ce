"""Limits of chains that are too wide for elimination, against their product forms."""

import math

import mpmath as mp
import numpy as np
import pytest
from oracle import close, close_slope, each_point

from clogsweep import Chain, run

# These tests spend their time computing, not compiling.
pytestmark = pytest.mark.optimised

BITS = 15


def flips(x, up, bits):
    """Independent switches, which go off at the rate 1. The first is the stiff one."""
    for bit in range(bits):
        speed = 1e4 if bit == 0 else 1
        yield x ^ 1 << bit, speed * (1 if x >> bit & 1 else up)


def alike(x, up):
    for bit in range(BITS):
        yield x ^ 1 << bit, 1 if x >> bit & 1 else up


SWITCHES = Chain.explore(
    0,
    flips,
    {"on": lambda x: x.bit_count(), "all": lambda x, bits: x == 2**bits - 1},
    fixed=True,
)


@pytest.mark.thorough
def test_a_mean_and_its_derivative():
    result = run(SWITCHES, {"up": [0, 1e-3, 1, 30], "bits": BITS}, ["on", "don_dup"])
    for point, up in each_point(result, "up"):
        close(point.on, BITS * up / (1 + up))
        close_slope(point.don_dup, lambda up: BITS * up / (1 + up), up)


@pytest.mark.thorough
def test_a_tiny_mean_is_right_relative_to_itself():
    result = run(SWITCHES, {"up": [1, 0.2, 1e-2, 1e-5], "bits": BITS}, "all")
    close(result["all"], (result.up / (1 + result.up)) ** BITS)


@pytest.mark.thorough
def test_probabilities_are_bounded_one_by_one_or_else_refused():
    on = np.array([x.bit_count() for x in range(2**BITS)])
    chain = Chain.explore(0, alike, fixed=True)
    for point, up in each_point(run(chain, {"up": [0, 1e-4, 0.3]}), "up"):
        close(point.probability, up**on / (1 + up) ** BITS)
    with pytest.raises(ValueError, match=r"at up=0\.3, .* no iteration can bound it"):
        run(chain, {"up": 0.3}, "dprobability_dup")


@pytest.mark.thorough
def test_a_mean_passage_time_however_long():
    def wait(up):
        """The number that are on is a chain of births and deaths."""
        total = climb = 0
        for k in range(BITS):
            climb = (1 + k * climb) / ((BITS - k) * mp.mpf(up))
            total += climb
        return total

    chain = Chain.explore(0, alike, targets={"all": lambda x: x == 2**BITS - 1}, fixed=True)
    result = run(chain, {"up": [20, 1, 0.02, 0]}, ["time_to_all", "reached_all"])
    close(result.time_to_all, [wait(20), wait(1), wait(0.02), math.inf])
    close(result.reached_all, [1, 1, 1, 0])


@pytest.mark.thorough
def test_two_ends_share_the_chance_and_the_total():
    def moves(x, up, fails):
        if x >= 0:
            yield from alike(x, up)
            yield from ((-1, fails), (-2, 3 * fails))

    rewards = {"first": lambda x: x == -1, "on": lambda x: x.bit_count() * (x >= 0)}
    chain = Chain.explore(0, moves, rewards, fixed=True)
    result = run(chain, {"up": 2, "fails": 0.25}, ["first", "cumulative_on"])
    close(result["first"], 0.25)
    close(result.cumulative_on, BITS * 2 / 4)
