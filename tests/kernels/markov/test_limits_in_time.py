"""Slopes at t = inf, and levels at the edge of what can be resolved."""

import math

import numpy as np
import pytest
from oracle import close

from clogsweep import Chain, run
from clogsweep.kernels import irreversible_forms


def test_a_variance_grows_at_the_fano_factor_times_the_throughput():
    grid = {"N": 3, "lam": [0, 1e-6, 1, 1e6], "mu_star": [0, 0.1]}
    result = run("circular", grid, ["dexited_variance_dt", "fano", "throughput"])
    close(result.dexited_variance_dt, result.fano * result.throughput, 1e-8)
    close(result.dexited_variance_dt.sel(lam=1, mu_star=0.1), 1.507545, 1e-6)


def test_a_variance_that_is_bounded_linear_or_quadratic_in_time():
    def moves(a, b):
        return [(0, 1, 1), (0, 2, 1), (1, 1, a), (2, 2, b), (1, 3, 1), (3, 1, 1), (3, 3, a)]

    weights = {(1, 1): 1, (2, 2): 1, (3, 3): 1, (1, 3): 1, (3, 1): -1}
    chain, points = Chain(moves, counts={"net": weights}), {"a": [0, 2, 2], "b": [0, 2, 3]}
    result = run(chain, {}, "dnet_variance_dt", points=points)
    close(result.dnet_variance_dt, [0, 2, math.inf], 1e-8)


def test_a_quantile_beyond_the_range_is_not_called_never():
    grid = {"N": 20, "level": 0.5}
    assert np.isnan(run("circular", grid | {"lam": 0}, "t_where_survival").t_where_survival)
    with pytest.raises(ValueError, match="reaches the level only after t=1e98"):
        run("circular", grid | {"lam": 1e-6}, "t_where_survival")


@pytest.mark.thorough
def test_the_overshoot_begins_on_the_kinetic_boundary():
    mu_star = np.array([0.1, 0.47, 0.48, 0.499])
    grid = {"N": 2, "level": 0, "prominence": 0, "mu_star": mu_star}
    found = run("circular", grid, "lam_where_overshoot").lam_where_overshoot
    close(found, ((1 - 2 * mu_star) ** -2 - 1) / 2, 1e-8)


def test_closed_forms_widen_narrow_floats(x64):
    narrow = irreversible_forms.laplace_survival(np.float32(0.5), np.float32(2))
    assert narrow.dtype == np.float64 and narrow == irreversible_forms.laplace_survival(0.5, 2.0)
