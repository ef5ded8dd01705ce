import numpy as np
import pytest
from oracle import close

from clogsweep import run
from clogsweep._plan import tiling
from clogsweep.kernels import _MODELS as MODELS

CASES = {
    "circular": (
        {"mu_star": 0.4, "N": 3, "t": [1.3, "inf"], "initial": 1},
        ["throughput", "probability", "time_to_block"],
    ),
    "erlang": ({"N": 2, "t": [1.3, "inf"]}, ["throughput", "occupancy"]),
    "fixed_time": ({"tau_b": 2.0, "tau": 0.7, "N": [1, 2, 3]}, ["throughput", "p_blocked"]),
    "irreversible": (
        {"t": 3.4, "particles": 1},
        ["throughput", "exited_variance", "exited_pmf_blocked"],
    ),
}


def agree(model, grid, outputs):
    exact, simulated = (
        run(model, grid, outputs),
        run(model, grid, outputs, method="simulate", seed=1),
    )
    for name in outputs:
        error = simulated[f"{name}_stderr"]
        assert (abs(simulated[name] - exact[name]) <= 4 * error + 1e-14).all(), name
        assert (error <= 0.06 * exact[name]).all(), name


@pytest.mark.parametrize("model", CASES)
@pytest.mark.thorough
def test_agrees_with_the_exact_kernels(model):
    grid, outputs = CASES[model]
    agree(model, {"lam": [0.8, 1.6]} | grid, outputs)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [name for name in CASES if name != "erlang"])
def test_every_other_output_agrees_too(model):
    """Those of erlang are observed by the same code as those of circular."""
    grid, tested = CASES[model]
    simulated = MODELS[model].simulated.outputs.keys() & MODELS[model].outputs.keys()
    timed = {"t": 1.3, "particles": 1} if model == "circular" else {}
    agree(model, {"lam": 1.1} | grid | timed, sorted(simulated - set(tested)))


@pytest.mark.thorough
@pytest.mark.optimised
def test_distributions_agree_too():
    grid = {"lam": 1.4, "mu_star": 0.4, "N": 3, "particles": [0, 2]}
    spreads = ["survival", "time_to_block_variance", "burst_mean", "burst_pmf", "exited_variance"]
    agree("circular", grid | {"t": 2.5}, spreads)
    agree("circular", grid | {"t": [2.5, "inf"]}, ["fano"])


@pytest.mark.thorough
@pytest.mark.optimised
def test_fixed_time_in_time():
    agree("fixed_time", {"lam": 1.2, "tau_b": 2.0, "N": 1, "t": [1.0, 2.5, 7.0]}, ["throughput"])


@pytest.mark.thorough
@pytest.mark.optimised
def test_channels_that_come_to_rest():
    grid = {"lam": [0.0, 1.0], "mu_star": [0.0, 1.0], "N": 2}
    agree("circular", grid, ["occupancy"])


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_standard_error_is_the_spread_and_seeds_ignore_tiling(monkeypatch):
    grid = {"lam": 1.0, "tau_b": 4.0, "N": 3, "seed": "int:0:199"}
    result = run("fixed_time", grid, method="simulate", samples=1100)
    close(result.throughput.std(), result.throughput_stderr.mean(), 0.15)
    # The Ciw simulator gives 0.6257 ± 0.0027.
    assert abs(result.throughput.mean() - 0.6257) < 2 * 0.0027
    monkeypatch.setattr(tiling, "_CPU_TILE", (3, 1e18))
    few = run("fixed_time", grid | {"seed": [7, 199, 0, 3]}, method="simulate", samples=1100)
    assert np.array_equal(few.throughput, result.throughput.sel(seed=few.seed))


def test_a_wider_irreversible_channel_lasts_longer():
    result = run(
        "irreversible", {"lam": 1.5, "t": 0.9, "N": [2, 3, 4]}, "survival", method="simulate"
    )
    fewer = np.exp(-1.35) * np.cumsum([1, 1.35, 1.35**2 / 2, 1.35**3 / 6])[1:]
    assert (abs(result.survival - fewer) < 4 * result.survival_stderr).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("bundle", {"method": "simulate"}, "is for the models circular"),
        ("erlang", {"method": "simulate", "outputs": "dthroughput_dlam"}, "without derivatives"),
        ("erlang", {"seed": 3}, "seed needs method=simulate"),
        ("erlang", {"method": "simulate", "samples": 1}, "samples must be at least 2, got 1"),
    ],
)
def test_mistakes(model, options, message):
    with pytest.raises(ValueError, match=message):
        run(model, {"lam": 1, "N": 2}, **options)
