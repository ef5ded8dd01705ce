import pandas as pd
import pytest
import xarray as xr

from clogsweep import run
from clogsweep._results import export

GRID = {"lam": "log:0.1:10:5", "mu_star": [0.1, 0.4], "N": [2, 3], "t": "inf"}
OUTPUTS = ["throughput", "probability", "lam_at_max_throughput", "steady_regime"]


def read(path):
    return pd.read_csv(path, dtype=object).map(float)


@pytest.fixture
def stored(here, monkeypatch):
    blocks = export._blocks
    monkeypatch.setattr(export, "_blocks", lambda sizes, _: blocks(sizes, 17))
    return run("circular", GRID, OUTPUTS, "s.zarr")


def test_csv_reads_back_exactly(stored, cli):
    cli("export", "s.zarr", "all.csv")
    table = read("all.csv")
    want = stored.to_dataframe(["lam", "mu_star", "N", "state"]).reset_index()
    pd.testing.assert_frame_equal(table, want[table.columns], check_exact=True, check_dtype=False)
    assert set(table) == set(want)


def test_netcdf_reads_back_exactly(stored, cli):
    cli("export", "s.zarr", "all.nc")
    with xr.open_dataset("all.nc") as back:
        xr.testing.assert_identical(back, stored)


def test_a_selection(stored, cli):
    cli("export", "s.zarr", "part.csv", "outputs=[throughput]", "n=3", "λ=0.1..1", "mu_star=[0.4]")
    table = read("part.csv")
    assert list(table) == ["lam", "mu_star", "N", "t", "throughput"]
    assert table.throughput.tolist() == stored.throughput[:3, 1, 1].values.tolist()


def test_mistakes(stored, cli, here):
    (here / "mine.csv").write_text("mine")
    assert "exists" in cli("export", "s.zarr", "mine.csv", status=2)
    assert (here / "mine.csv").read_text() == "mine"
    assert ".csv or .nc" in cli("export", "s.zarr", "a.xlsx", status=2)
    assert "[2, 3], got 7" in cli("export", "s.zarr", "a.csv", "N=7", status=2)
    cli("export", "s.zarr", "mine.csv", "--overwrite")
    assert (here / "mine.csv").read_text().startswith("lam,")
