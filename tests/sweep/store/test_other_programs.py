"""What people do to a store with xarray and Zarr leaves it fit to open, resume and extend."""

import functools
import http.server
import json
import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import clogsweep
from clogsweep import run
from clogsweep._store.local import LocalFolder

pytestmark = [
    pytest.mark.usefixtures("small_tiles", "here"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

GRID = {"lam": "log:0.1:10:8", "mu_star": [0.05, 0.1, 0.2, 0.4], "N": 3, "initial": 0}
MORE = GRID | {"lam": [20.0]}
STORE = Path("s.zarr")


def sweep(grid=GRID, outputs="throughput", store=STORE, **options):
    return run("circular", grid, outputs, store, **options)


def append(array, name="twice"):
    array.rename(name).to_dataset().to_zarr(STORE, mode="a")


def without_record():
    """As format 1 allows: the root document alone describes the store."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    (STORE / "tiles-done/zarr.json").write_text(json.dumps(group))


@pytest.mark.parametrize("prepare", [lambda: None, without_record])
def test_an_appended_array_is_kept_through_resuming_and_extending(prepare, cli):
    first = sweep()
    prepare()
    append(2 * first.throughput)
    assert clogsweep.open(STORE).twice.equals(2 * first.throughput)
    assert "finished" in cli("info", STORE, "--verify")
    kept = (STORE / "throughput/c/0/0").stat().st_mtime_ns
    (STORE / "throughput/c/1/0").unlink()
    assert sweep().throughput.identical(first.throughput)
    assert (STORE / "throughput/c/0/0").stat().st_mtime_ns == kept
    sweep(outputs="p_blocked", extend=True)
    assert set(xr.open_zarr(STORE)) == {"throughput", "p_blocked", "twice"}
    assert json.loads(xr.open_zarr(STORE).provenance)["request"]["model"] == "circular"
    for change in ("extend", "overwrite"):
        with pytest.raises(ValueError, match="your array 'twice' along lam, and lam would change"):
            sweep(MORE, **{change: True})
    assert xr.open_zarr(STORE).twice.equals(2 * first.throughput)


def test_a_released_store_survives_an_append():
    shutil.copytree(Path(__file__).parents[2] / "data" / "format1.zarr", STORE)
    old = clogsweep.open(STORE)
    append(2 * old.lam_at_max_throughput)
    assert clogsweep.open(STORE)[list(old)].equals(old)
    grid = {"mu_star": [0.1, 0.3], "N": 2, "t": "inf"}
    grown = sweep(grid, list(old), points={"lam": [3.0]}, extend=True)
    assert grown[list(old)].isel(point=[0, 1]).equals(old) and "twice" in grown


def test_without_a_record_another_model_is_not_let_in():
    first = sweep({"lam": [1.0, 2.0], "mu_star": 0.1, "N": 3, "mu": 2}, "time_to_block")
    without_record()
    append(first.time_to_block * 2)
    zarr.open_array(STORE / "mu")[...] = 1.0
    with pytest.raises(ValueError, match="time_to_block is not that of circular"):
        sweep({"lam": [1.0, 2.0], "mu_star": 0.1, "N": 3, "mu": 1}, "time_to_block")


def test_edited_attributes_and_groups_survive_an_extension():
    append(sweep().throughput.max("lam"), "best")
    group = zarr.open_group(STORE, use_consolidated=False)
    group.attrs.update({"title": "mine", "by": {"who": 1}})
    group["throughput"].attrs["units"] = "1/s"
    group.create_group("notes").create_array("x", data=np.arange(3))
    assert clogsweep.open(STORE).throughput.units == "1/s"
    sweep(MORE, extend=True)
    grown = xr.open_zarr(STORE)
    assert (grown.title, grown.by, grown.throughput.units) == ("mine", {"who": 1}, "1/s")
    assert "best" in grown and zarr.open_consolidated(STORE)["notes/x"][2] == 2
    zarr.consolidate_metadata(STORE)
    assert sweep(MORE, extend=True).sizes["lam"] == 9


def test_an_append_that_rewrites_a_coordinate_is_undone():
    first = sweep()
    append(sweep(GRID | {"N": 2}, store=None).throughput, "j2")
    with pytest.raises(ValueError, match="lost the values of N"):
        clogsweep.open(STORE)
    assert sweep().throughput.identical(first.throughput)


def test_appending_along_a_dimension():
    sweep()
    sweep(MORE, store=None).to_zarr(STORE, append_dim="lam")
    appended = clogsweep.open(STORE)
    grown = sweep(GRID | {"lam": [30.0]}, extend=True)
    assert appended.sizes["lam"] == 9 and grown.isel(lam=slice(9)).equals(appended)


@pytest.mark.parametrize("part", [{}, {"lam": slice(2, 5), "mu_star": 1}])
def test_a_copy_is_read_as_a_plain_dataset_and_can_be_extended(part, cli):
    copy = sweep().isel(part)
    copy.to_zarr("copy.zarr")
    assert clogsweep.open("copy.zarr").equals(copy)
    assert "a plain dataset" in cli("info", "copy.zarr", "--verify")
    assert cli("plot", "copy.zarr").strip() == "copy-throughput.png"
    grown = sweep(GRID, ["throughput", "p_blocked"], "copy.zarr", extend=True)
    xr.testing.assert_allclose(grown, sweep(GRID, list(grown), None), rtol=1e-13, atol=0)


def test_a_copy_with_other_values_is_not_extended():
    (sweep() * 2).assign_attrs(clogsweep.open(STORE).attrs).to_zarr("copy.zarr")
    with pytest.raises(ValueError, match="rewritten by another program"):
        sweep(MORE, store="copy.zarr", extend=True)


def test_an_array_is_whole_for_zarr_at_every_step_of_a_change(monkeypatch):
    sweep()
    remove, seen = LocalFolder.remove, []

    def read_after(folder, keys):
        remove(folder, keys)
        seen.append(np.isfinite(zarr.open_array(STORE / "throughput", mode="r")[:]).all())

    monkeypatch.setattr(LocalFolder, "remove", read_after)
    sweep(MORE, extend=True)
    assert len(seen) > 5 and all(seen)


def test_a_lazy_dataset_gives_its_own_values_or_an_error(monkeypatch):
    monkeypatch.setattr("clogsweep._store.reading._EAGER_BYTES", 0)
    lazy, want = sweep(), sweep(store=None).throughput
    sweep(outputs="p_blocked", extend=True)
    assert pickle.loads(pickle.dumps(lazy)).throughput.equals(want)
    for N in (4, 5):
        sweep(GRID | {"N": N}, overwrite=True)
        with pytest.raises(ValueError, match="has changed since it was opened"):
            lazy.throughput[:2].load()


@pytest.mark.parametrize("name", ["s.zip", "zip://s.zarr::s.zip", "zip://::flat.zip"])
def test_a_store_in_a_zip_is_read_and_never_written(name):
    first = sweep()
    shutil.make_archive("s", "zip", base_dir=STORE)
    shutil.make_archive("flat", "zip", STORE)
    assert clogsweep.open(name).identical(first)
    with pytest.raises(ValueError, match="can only be read"):
        sweep(MORE, store=name, extend=True)


def test_a_store_on_a_web_server_without_listings():
    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    first = sweep()
    handler = functools.partial(Handler, directory=Path.cwd())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/s.zarr"
        try:
            assert clogsweep.open(url).identical(first)
            (STORE / "throughput/c/1/0").unlink()
            with pytest.raises(ValueError, match="unfinished, with 1 of 2"):
                clogsweep.open(url)
        finally:
            server.shutdown()


@pytest.mark.parametrize("host", ["", "localhost"])
def test_file_urls(host, here):
    sweep(store=f"file://{host}{here}/a%20b.zarr")
    assert [path.name for path in here.iterdir()] == ["a b.zarr"]
