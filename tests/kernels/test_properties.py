"""What must hold for any chain, on seeded random ones and at the degenerate points."""

import mpmath as mp
import numpy as np
import pytest
from oracle import close, close_slope, each_point
from random_chains import LARGE, SMALL, Independent

from clogsweep import run

# A rate of 0, equal rates, a slow mode, a weight of 0, and both ends of time.
DEGENERATE = {"a": [0, 1, 1e-3], "b": 1, "w": [0, 0.7], "t": [0, 0.4, 2e3, np.inf]}


@pytest.mark.parametrize(
    ("seed", "sizes", "output", "by"),
    [
        (0, SMALL, "cost", "awt"),
        (1, LARGE, "cost", "a"),
        pytest.param(1, LARGE, "cost", "wt", marks=pytest.mark.thorough),
        pytest.param(2, LARGE, "cumulative_cost", "a", marks=pytest.mark.thorough),
        pytest.param(7, SMALL, "cumulative_cost", "bt", marks=pytest.mark.thorough),
    ],
)
def test_every_derivative_is_a_difference_in_high_precision(seed, sizes, output, by):
    model = Independent(seed, sizes)
    grid = DEGENERATE | ({} if output == "cost" else {"t": DEGENERATE["t"][:-1]})
    result = run(model.chain, grid, [output, *(f"d{output}_d{name}" for name in by)])
    exact = getattr(model, output)
    for found, a, w, t in each_point(result, "a", "w", "t"):
        point = {"a": mp.mpf(a), "b": mp.mpf(1), "w": mp.mpf(w), "t": mp.mpf(t)}
        close(found[output], exact(**point))
        for name in by:
            slope = found[f"d{output}_d{name}"]
            if name == "t" and t == np.inf:
                assert slope == 0
            else:
                close_slope(slope, lambda x: exact(**point | {name: x}), float(point[name]))  # noqa: B023


@pytest.mark.parametrize(
    ("seed", "sizes", "over"),
    [
        (0, SMALL, "a"),
        pytest.param(1, LARGE, "t", marks=pytest.mark.thorough),
        pytest.param(4, SMALL, "w", marks=pytest.mark.thorough),
    ],
)
def test_a_level_is_reached_and_really_crossed(seed, sizes, over):
    model = Independent(seed, sizes)
    grid = {"a": 0.7, "b": 1, "w": 0.3, "t": np.inf}
    del grid[over]

    def cost(x):
        return model.cost(**{key: mp.mpf(value) for key, value in (grid | {over: x}).items()})

    places = 10 ** np.random.default_rng(seed).uniform(-3, 0.5, 8)
    # The last two are the curve's own ends, near which only rounding changes sign.
    levels = [float(cost(x)) for x in [*places, 0, 1e30 if over == "a" else 1e6]]
    name = f"{over}_where_cost"
    found = run(model.chain, grid | {"level": levels}, name)[name].values
    assert (found[:8] <= places * (1 + 1e-8)).all()
    for x, level in zip(found, levels, strict=True):
        if not np.isnan(x):
            close(cost(x), level)
            assert (cost(x * (1 - 1e-6)) - level) * (cost(x * (1 + 1e-6)) - level) < 0
