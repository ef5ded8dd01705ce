import math

import numpy as np
import pytest
import xarray as xr

from clogsweep import run

pytestmark = pytest.mark.usefixtures("small_tiles", "here")

GRID = {"lam": [1.0, 2.0, 4.0, 8.0], "mu_star": [0.1, 0.2, 0.3], "N": 2}


def grow(grid, outputs="throughput", **options):
    return run("circular", grid, outputs, "s.zarr", extend=True, **options)


def same_as_fresh(got, grid, outputs="throughput", **options):
    want = run("circular", grid, outputs, **options)
    xr.testing.assert_allclose(got, want, rtol=1e-13, atol=0)
    assert xr.open_zarr("s.zarr", consolidated=False).identical(got)


def test_new_values_on_two_axes_compute_only_new_points(evaluated):
    old = grow(GRID)
    evaluated.clear()
    grid = {"lam": [0.5, 1.0, 2.0, 3.0, 4.0, 8.0], "mu_star": [0.3, 0.2, 0.1, 0.05], "N": 2}
    grown = grow(grid)
    points = {p for call in evaluated for p in np.broadcast(call["lam"], call["mu_star"])}
    assert len(points) == 6 * 4 - 4 * 3
    assert not any(lam in GRID["lam"] and flush in GRID["mu_star"] for lam, flush in points)
    assert grown.sel(lam=old.lam, mu_star=old.mu_star).equals(old)
    same_as_fresh(grown, grid)


def test_a_new_output_leaves_the_others_alone_and_nothing_is_dropped(evaluated, here):
    grow(GRID)
    written = {path: path.stat().st_mtime_ns for path in here.glob("s.zarr/throughput/c/*/*")}
    evaluated.clear()
    grow(GRID | {"lam": [2.0]}, "dthroughput_dlam")
    assert {call["outputs"] for call in evaluated} == {("dthroughput_dlam",)}
    assert written and all(path.stat().st_mtime_ns == at for path, at in written.items())
    grown = grow(GRID | {"lam": [3.0]})
    evaluated.clear()
    assert grow(GRID | {"lam": [3.0]}).identical(grown) and not evaluated
    same_as_fresh(grown, GRID | {"lam": [1, 2, 3, 4, 8]}, ["throughput", "dthroughput_dlam"])


def test_a_scalar_or_a_default_becomes_a_dimension():
    grid = {"lam": [1.0, 2.0], "mu_star": 0.1, "N": 2}
    grow(grid, "probability")
    grown = grow(grid | {"N": [2, 3], "t": [1.0]}, "probability")
    assert grown.probability.dims == ("lam", "N", "t", "state")
    same_as_fresh(grown, grid | {"N": [2, 3], "t": [1.0, math.inf]}, "probability")


def test_a_refined_log_axis_reuses_values_that_differ_by_rounding():
    grow(GRID | {"lam": "log:0.01:100:7"})
    assert grow(GRID | {"lam": "log:0.01:1000:31"}).sizes["lam"] == 31


def test_more_points():
    grow({"N": 2}, points={"lam": [1, 2], "mu_star": [0.1, 0.2]})
    grown = grow({"N": 2}, points={"mu_star": [0.2, 0.1], "lam": [2, 2]})
    same_as_fresh(grown, {"N": 2}, points={"lam": [1, 2, 2], "mu_star": [0.1, 0.2, 0.1]})


def test_what_cannot_be_extended():
    grow(GRID)
    with pytest.raises(ValueError, match="needs a list to add a value to N"):
        grow(GRID | {"N": 3})
    with pytest.raises(ValueError, match="model is circular in the store and erlang here"):
        run("erlang", {"lam": 1, "N": 2}, store="s.zarr", extend=True)
    with pytest.raises(ValueError, match="must not both be true"):
        grow(GRID, overwrite=True)
