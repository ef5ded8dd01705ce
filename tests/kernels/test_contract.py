"""What every registered model must do."""

import math

import pytest
from oracle import close

from clogsweep import run
from clogsweep.kernels import _MODELS as MODELS

VALUES = {"mu_star": 0.3, "tau_b": 1.7, "N": 2, "channels": 2, "particles": 1, "level": 0.5}
VALUES |= {"alpha": 6.0, "blockage_shape": 2.5}

SLOW_TO_COMPILE = ("bundle", "power_law", "gamma_time")

# A chain's variance is slow to compile, and the tests of distributions have those of other models.
VARIANCES, WITH_VARIANCES = ("exited_variance", "fano"), ("circular", "irreversible")
LAM, STEP = 0.8, 1e-5


def base(model):
    values = VALUES | ({"N": 1} if model.name == "fixed_time" else {})
    return {key: value for key, value in values.items() if key in model.parameters}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=pytest.mark.thorough if name in SLOW_TO_COMPILE else ())
        for name in MODELS
    ],
)
def swept(request):
    model = MODELS[request.param]
    timed = [name for name, kernel in model.outputs.items() if {"t", "lam"} <= {*kernel.parameters}]
    timed = [name for name in timed if model.name in WITH_VARIANCES or name not in VARIANCES]
    grid = base(model) | {"lam": [LAM - STEP, LAM, LAM + STEP], "t": [2.4, 1e6, math.inf]}
    result = run(model.name, grid, [*timed, *(f"d{name}_dlam" for name in timed[:2])])
    return model, timed, result


def test_labels(swept):
    model, _, result = swept
    assert all({"long_name", "units"} <= x.attrs.keys() for x in result.variables.values())
    assert all(kernel.label.long_name and kernel.__doc__ for kernel in model.outputs.values())


def test_probabilities_sum_to_one(swept):
    model, _, result = swept
    for name in {"p_blocked", "survival", "probability"} & set(result):
        assert ((result[name] >= 0) & (result[name] <= 1 + 1e-14)).all()
    if "probability" in result:
        close(result.probability.sum("state"), 1, 1e-13)
    for name in {"exited_pmf", "burst_pmf"} & set(model.outputs):
        grid = base(model) | {"lam": LAM, "particles": "int:0:70"}
        grid |= {"t": [2.4, math.inf]} if name == "exited_pmf" else {}
        close(run(model.name, grid, name)[name].sum("particles"), 1, 1e-13)


def test_a_grid_equals_a_single_point(swept):
    model, timed, result = swept
    single = run(model.name, base(model) | {"lam": LAM, "t": 2.4}, timed[0])
    close(single[timed[0]], result[timed[0]].sel(lam=LAM, t=2.4), 1e-12)


def test_derivatives_match_differences(swept):
    _, timed, result = swept
    for name in timed[:2]:
        y, slope = result[name].sel(t=2.4), result[f"d{name}_dlam"].sel(t=2.4, lam=LAM)
        close(slope, (y[2].values - y[0].values) / (2 * STEP), 1e-6)


def test_long_times_reach_the_steady_state(swept):
    _, timed, result = swept
    for name in timed:
        late, steady = result[name].sel(t=1e6), result[name].sel(t=math.inf)
        grows = name.startswith("cumulative_") or (name == "exited_variance" and "fano" in timed)
        if grows:
            assert (steady == math.inf).all()
            rate = result.throughput * (result.fano if name == "exited_variance" else 1)
            late, steady = late / 1e6, rate.sel(t=math.inf)
        close(late, steady, 1e-5 if grows or name == "fano" else 1e-10)
