import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from oracle import close

import clogsweep
from clogsweep import run
from clogsweep._execute.tasks import Work
from clogsweep._store import journal
from clogsweep._store.address import find_folder
from clogsweep._store.layout import Layout
from clogsweep._store.locks import locked

pytestmark = pytest.mark.usefixtures("small_tiles", "here")

GRID = {"lam": "lin:1:8:8", "mu_star": [0.1, 0.2, 0.3, 0.4], "N": 2}
STORE = Path("s.zarr")


def sweep(grid=GRID, outputs="throughput", **options):
    return run("circular", grid, outputs, STORE, **options)


def files(folder=STORE):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_plain_xarray_and_zarr_open_it_without_warnings():
    outputs = ["throughput", "probability", "r_critical_local", "steady_regime"]
    stored = sweep(outputs=outputs)
    assert stored.identical(run("circular", GRID, outputs))
    assert xr.open_zarr(STORE).identical(stored)
    assert xr.open_zarr(STORE, consolidated=False).identical(stored)
    assert zarr.open_array(STORE / "throughput", mode="r").shape == (8, 4)
    provenance = json.loads(stored.provenance)
    assert provenance["format"] == stored.clogsweep_format == 1
    assert provenance["environments"][0]["device"] == "cpu"
    assert provenance["environments"][0]["versions"]["clogsweep"] == clogsweep.__version__


def test_a_store_of_format_1_opens_and_can_be_continued():
    shutil.copytree(Path(__file__).parents[2] / "data" / "format1.zarr", STORE)
    grid = {"mu_star": [0.1, 0.3], "N": 2, "t": "inf"}
    old = clogsweep.open(STORE)
    close(old.throughput[:, 0], [3 / 13, 5 / 45 * 2])
    close(old.lam_at_max_throughput, [0.1**0.5 / (1 - 2 * 0.1**0.5), np.nan], 1e-7)
    grown = run("circular", grid, list(old), STORE, points={"lam": [3.0]}, extend=True)
    assert grown.isel(point=[0, 1]).equals(old)


def test_repeating_a_finished_run_computes_and_writes_nothing(evaluated):
    first, before = sweep(), files()
    evaluated.clear()
    assert sweep(GRID | {"lam": np.arange(1, 9)}).identical(first)
    assert not evaluated and files() == before


def test_unfinished_points_are_nan_and_open_refuses_them(evaluated):
    whole = sweep()
    for name in ("throughput", "tiles-done/throughput"):
        (STORE / name / "c/1/0").unlink()
    assert xr.open_zarr(STORE).throughput.isnull().sum() == 16
    assert clogsweep.open(STORE, partial=True).throughput.isnull().sum() == 16
    with pytest.raises(ValueError, match="unfinished, with 1 of 2 tiles"):
        clogsweep.open(STORE)
    evaluated.clear()
    assert sweep().identical(whole) and len(evaluated) == 1


def test_no_maximum_is_not_unfinished():
    sweep({"mu_star": [0.5, 0.6], "N": 2}, "lam_at_max_throughput")
    assert clogsweep.open(STORE).lam_at_max_throughput.isnull().all()


@pytest.mark.parametrize("key", ["throughput/c/1/0", "lam/c/0"])
@pytest.mark.parametrize("damage", ["flipped", "emptied", "removed"])
def test_verify_finds_damage_and_the_next_run_mends_it(key, damage, cli):
    whole, chunk = sweep(), STORE / key
    assert "all good" in cli("info", STORE, "--verify")
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.unlink()
    if damage != "removed":
        chunk.write_bytes(data if damage == "flipped" else b"")
    with pytest.raises(ValueError, match=r"damaged|lost|unfinished"):
        clogsweep.open(STORE)
    assert "1 bad" in cli("info", STORE, "--verify", status=1)
    assert sweep().identical(whole)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"grid": GRID | {"N": 3}}, "N is 2 in the store and 3 here"),
        ({"grid": GRID | {"mu": 2}}, "mu is absent in the store and 2.0 here"),
        ({"grid": dict(reversed(GRID.items()))}, "order of dimensions"),
        ({"outputs": "p_blocked"}, r"outputs is \['throughput'\] in the store"),
        ({"method": "simulate"}, "method is exact in the store and simulate here"),
    ],
)
def test_a_different_request_is_refused(change, shown):
    sweep()
    before = files()
    with pytest.raises(ValueError, match=shown):
        sweep(**change)
    assert files() == before


def test_overwrite_replaces_only_what_clogsweep_made():
    sweep(outputs=["throughput", "p_blocked"])
    (STORE / "notes.txt").write_text("mine")
    (STORE / "p_blocked" / "notes.txt").write_text("mine")
    grid = {"lam": [1.0, 3.0], "N": 2}
    assert sweep(grid, "time_to_block", overwrite=True).identical(
        run("circular", grid, "time_to_block")
    )
    assert {path.parts[1] for path in files()} == {
        *("zarr.json", "notes.txt", "p_blocked", "tiles-done", "lam", "N", "time_to_block")
    }
    assert list(files(STORE / "p_blocked").values()) == [b"mine"]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "newer"])
def test_anything_else_at_the_path_is_left_alone(kind, overwrite, here):
    if kind == "zarr":
        zarr.create_group(STORE)
    elif kind == "newer":
        sweep()
        root = STORE / "zarr.json"
        root.write_text(root.read_text().replace('"clogsweep_format": 1', '"clogsweep_format": 2'))
    else:
        path = STORE if kind == "file" else STORE / "thesis.tex"
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = files(here)
    with pytest.raises(ValueError, match=r"left as it is|is a file|upgrade clogsweep"):
        sweep(overwrite=overwrite)
    assert files(here) == before


def test_a_mistyped_path_is_not_created(here):
    with pytest.raises(ValueError, match="no clogsweep store"):
        clogsweep.open("typo.zarr")
    assert not any(here.iterdir())


def test_a_store_in_use_is_refused():
    with (
        locked(find_folder(STORE).claimed()),
        pytest.raises(ValueError, match="in use by another run"),
    ):
        sweep()
    assert sweep().throughput.notnull().all()


def test_a_run_whose_store_is_replaced_under_it_stops(monkeypatch):
    produce = Work.produce

    def intrude(*arguments):
        monkeypatch.setattr(Work, "produce", produce)
        shutil.rmtree(store)
        run("circular", GRID | {"N": 3}, None, store)
        return produce(*arguments)

    store = STORE.resolve()
    monkeypatch.setattr(Work, "produce", intrude)
    with pytest.raises(OSError, match="no longer holds the lock"):
        sweep(workers=1)
    assert clogsweep.open(store).identical(run("circular", GRID | {"N": 3}))


@pytest.mark.parametrize("change", ["extend", "overwrite"])
def test_old_results_stay_until_the_new_ones_read_back(change, monkeypatch):
    first, put = sweep(), Layout.put

    def rot(layout, name, index, values):
        put(layout, name, index, values)
        (STORE / layout.key(name, index)).write_bytes(b"rubbish")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="old results are kept"):
        patch.setattr(Layout, "put", rot)
        sweep(GRID | {"lam": [9.0]}, **{change: True})
    assert clogsweep.open(STORE).identical(first)
    assert sweep(GRID | {"lam": [9.0]}, **{change: True}).throughput.notnull().all()


def test_a_chunk_that_vanishes_during_an_extension_is_computed_again(monkeypatch):
    grid, begin = {"mu_star": [0.1, 0.2], "N": 2}, journal.begin
    first = sweep(grid, "lam_at_max_throughput")

    def lose(*layouts):
        (STORE / "lam_at_max_throughput/c/0").unlink()
        begin(*layouts)

    monkeypatch.setattr(journal, "begin", lose)
    grown = sweep(grid | {"mu_star": [0.3]}, "lam_at_max_throughput", extend=True)
    close(grown.lam_at_max_throughput, [*first.lam_at_max_throughput.values, np.nan])
