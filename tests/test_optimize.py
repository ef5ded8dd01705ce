import math

import numpy as np
import pytest
from oracle import close, steady_throughput

from clogsweep import Chain, optimize


def test_matches_the_closed_form_and_reports_bounds(tmp_path):
    arguments = "circular", "throughput", {"lam": (0, 1e3)}, {"mu_star": [0.01, 0.2, 0.4], "N": 2}
    result = optimize(*arguments, store=tmp_path / "s.zarr")
    root = np.sqrt([0.01, 0.2])
    close(result.lam, [*root / (1 - 2 * root), 1e3], 1e-7)
    close(result.objective[:2], root / (2 * (1 - root)))
    assert result.status.values.tolist() == [0, 0, 1]
    assert result.status.flag_meanings == "interior on_bound not_converged"
    with pytest.raises(ValueError, match="changed in its objective"):
        optimize(*arguments, store=tmp_path / "s.zarr", minimize=True)


def test_several_starts_find_the_deeper_of_two_wells():
    def wells(x, y, tilt):
        return (x**2 - 1) ** 2 + tilt * x + (y - x) ** 2

    chain = Chain(lambda x, y: [(0, 1, 1.0)])
    over = {"x": (-2, 2), "y": (-3, 3)}
    result = optimize(chain, wells, over, {"tilt": [-0.3, 0.3, math.pi * 20]}, minimize=True)
    deepest = np.roots([4, 0, -4, 0.3]).min()
    close(result.x, [-deepest, deepest, -2], 1e-7)
    close(result.y, result.x, 1e-7)
    assert result.status.values.tolist() == [0, 0, 1]


@pytest.mark.slow
def test_a_narrow_optimum_in_a_corner():
    price, over = np.linspace(3.4, 4.1, 8), {"lam": (0.001, 100), "mu_star": (1e-6, 1)}
    objective = {"throughput": 1, "mu_star": "-price"}
    result = optimize("circular", objective, over, {"N": 5, "price": price})
    close(result.objective, float(steady_throughput(100, 1, 5)) - price)


@pytest.mark.slow
def test_too_few_steps_are_reported():
    result = optimize(
        "circular", "throughput", {"lam": (0.01, 30)}, {"mu_star": 0.1, "N": 2}, starts=1, steps=1
    )
    assert result.status == 2


@pytest.mark.parametrize(
    ("objective", "over", "message"),
    [
        ("thruput", {"lam": (1, 2)}, "did you mean 'throughput'"),
        ("throughput", {"lam": (2, 1)}, r"over.lam must be finite bounds"),
        ("throughput", {"lam": (-1, 1)}, "over.lam must be at least 0, got -1"),
        ("throughput", {"N": (1, 2)}, "got the whole number N"),
        ("throughput", {"mu_star": (1, 2)}, "both over and the grid"),
        ("throughput", {"mu": (1, 2)}, "needs lam in the grid"),
        ("probability", {"lam": (1, 2)}, r"one number, got shape \(3,\)"),
        (lambda throughput: math.log(throughput), {"lam": (1, 2)}, "jax.numpy"),
    ],
)
def test_mistakes(objective, over, message):
    with pytest.raises(ValueError, match=message):
        optimize("circular", objective, over, {"mu_star": 0.1, "N": 2})
