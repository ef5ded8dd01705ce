import math

import mpmath as mp
import numpy as np
import pytest
from oracle import close, each_point, steady_throughput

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


def test_a_narrow_optimum_in_a_corner():
    price, over = np.linspace(3.4, 4.1, 8), {"lam": (0.001, 100), "mu_star": (1e-6, 1)}
    objective = {"throughput": 1, "mu_star": "-price"}
    result = optimize("circular", objective, over, {"N": 5, "price": price})
    close(result.objective, float(steady_throughput(100, 1, 5)) - price)


@pytest.mark.parametrize(
    ("objective", "more", "best"),
    [
        ("-throughput", {}, -steady_throughput(0.1, 1, 2)),
        ("− throughput", {}, -steady_throughput(0.1, 1, 2)),
        ("throughput - limit", {"limit": 5}, steady_throughput(1, 1, 2) - 5),
        ("P-Open", {}, 1 - 0.01 / 1.21),
    ],
)
def test_a_minus_sign_is_not_taken_for_a_hyphen(objective, more, best):
    result = optimize("circular", objective, {"lam": (0.1, 1)}, {"mu_star": 1, "N": 2} | more)
    close(result.objective, best)


def test_a_name_with_a_minus_sign_has_no_weight():
    with pytest.raises(ValueError, match="-throughput"):
        optimize("circular", {"-throughput": 1}, {"lam": (0.1, 1)}, {"mu_star": 1, "N": 2})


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
        ("throughput", {"initial": (0.5, 2)}, "over.initial must be a whole number"),
        ("throughput", {"mu_star": (1, 2)}, "both over and the grid"),
        ("throughput", {"mu": (1, 2)}, "needs lam in the grid"),
        ("probability", {"lam": (1, 2)}, r"one number, got probability for each state"),
        (lambda throughput: math.log(throughput), {"lam": (1, 2)}, "jax.numpy"),
    ],
)
def test_mistakes(objective, over, message):
    with pytest.raises(ValueError, match=message):
        optimize("circular", objective, over, {"mu_star": 0.1, "N": 2})


def test_erlang_loads_beside_a_plateau_at_any_scale():
    def miss(p_blocked, target, scale):
        return scale * (p_blocked - target) ** 2

    grid = {"N": [30, 900], "target": [0.002, 1e-9], "scale": [1e-100, 1, 1e50]}
    result = optimize("erlang", miss, {"lam": (1e-6, 1000)}, grid, minimize=True)
    assert (result.status == 0).all()
    close(result.lam[0, 0], 17.606, 1e-4)
    for point, N, target in each_point(result, "N", "target"):
        for lam in point.lam.values:
            terms = [mp.mpf(lam) ** k / mp.factorial(k) for k in range(N + 1)]
            close(terms[-1] / sum(terms), target, 1e-8)


SHAPES = {  # each with the place of its maximum, or NaN, and the status
    "kink": ("-abs(x - 0.3)", 0.3, 0),
    "quartic": ("-(x - 0.3)**4", 0.3, 0),
    "offset": ("1e12 - (x - 0.3)**2", 0.3, 0),
    "narrow": ("exp(-1e4 * (x - 0.3137)**2)", 0.3137, 0),
    "undefined in part": ("sqrt(x) - x", 0.25, 0),
    "inflection": ("x**3", 2, 1),
    "saturating": ("1 - exp(-100 * x)", 2, 1),
    "unseen needle": ("exp(-1e12 * (x - 0.3137)**2)", math.nan, 2),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_status_does_not_depend_on_the_shape(shape):
    objective, place, status = SHAPES[shape]
    best = optimize("erlang", objective, {"x": (-2, 2)})
    assert best.status == status
    close(best.x if status < 2 else math.nan, place, 1e-7)


def test_a_steep_ridge_is_climbed_or_not_called_converged():
    def ridge(lam, mu_star):
        return -1e12 * (lam - 2 * mu_star) ** 2 - (lam - 1) ** 2

    best = optimize("circular", ridge, {"lam": (0.1, 10), "mu_star": (0.01, 10)})
    assert best.status == 2 or abs(best.lam - 1) < 1e-6
