import pytest
import xarray as xr

import clogsweep

OUTPUTS = ["p_blocked", "probability", "time_to_block"]


def test_the_stores_of_a_multirun_are_the_sweep_over_their_values(cli, here):
    given = "model=circular", "grid.lam=[1,2]", f"outputs=[{','.join(OUTPUTS)}]", "plot=false"
    cli("-m", *given, "grid.N=10,2", "grid.mu_star=0.5,0.25", "store=each.zarr")
    (here / "each-picture.png").touch()
    found = clogsweep.open("each-*")
    grid = {"N": [2, 10], "mu_star": [0.25, 0.5], "lam": [1, 2]}
    wanted = clogsweep.run("circular", grid, OUTPUTS)
    xr.testing.assert_allclose(found.transpose(*wanted.probability.dims), wanted, 1e-12, 0)
    assert found.mu_star.long_name == wanted.mu_star.long_name
    assert "each-all-p_blocked.png" in cli("plot", "each-*.zarr", "output=p_blocked")
    with pytest.raises(ValueError, match="every combination of N, mu_star"):
        clogsweep.open(sorted(here.glob("each-*.zarr"))[1:])


def test_axes_defaults_models_and_outputs_may_differ(here):
    def store(name, model="erlang", outputs="p_blocked", **grid):
        clogsweep.run(model, {"lam": [1, 2], "N": 1} | grid, outputs, name)
        return name

    plain = store("a.zarr")
    assert clogsweep.open([store("b.zarr", mu=3), plain]).p_blocked.sel(lam=1).values.tolist() == [
        0.5,
        0.25,
    ]
    assert clogsweep.open([plain, store("c.zarr", lam=[0.5, 2])]).lam.values.tolist() == [0.5, 1, 2]
    assert set(clogsweep.open([plain, store("d.zarr", outputs="burst_mean")])) == {
        "p_blocked",
        "burst_mean",
    }
    models = clogsweep.open([plain, store("e.zarr", "circular", mu_star=0.5)])
    assert models.p_blocked.sel(model="circular", lam=2) == 0.8
    formulas = [
        store(f"f{i}.zarr", clogsweep.define("erlang", y=f"{i} * lam"), "y") for i in (1, 2)
    ]
    assert clogsweep.open(formulas).y.sel(store="f2.zarr").values.tolist() == [2, 4]
    with pytest.raises(ValueError, match=r"got none for z\*"):
        clogsweep.open("z*")
