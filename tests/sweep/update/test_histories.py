"""Any mix of runs, kills and appends leaves every finished value in the store."""

import contextlib
import random
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from oracle import close
from zarr import Array

import clogsweep
from clogsweep._store.local import LocalFolder

pytestmark = [
    pytest.mark.usefixtures("small_tiles", "here"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at .* is not recog"),
]

STORE = Path("s.zarr")
EXACT = {
    "throughput": lambda ds: ds.lam * ds.mu / (ds.lam + ds.mu),
    "p_blocked": lambda ds: ds.lam / (ds.lam + ds.mu),
}


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(writes):
    """From then on nothing reaches the disk, not even a run's own clearing up."""
    left = [writes]

    def mortal(write):
        def guarded(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return write(*arguments, **options)

        return guarded

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for owner, name in [
            (LocalFolder, "_write"),
            (LocalFolder, "_remove"),
            (Array, "set_block_selection"),
            (Array, "__setitem__"),
        ]:
            patch.setattr(owner, name, mortal(getattr(owner, name)))
        yield


def finished():
    """Each finished value by its output and place, having checked that it is right."""
    ds = clogsweep.open(STORE, partial=True)
    found = {}
    for name in EXACT.keys() & set(ds):
        close(ds[name].fillna(EXACT[name](ds)), EXACT[name](ds).transpose(*ds[name].dims), 1e-14)
        found |= {(name, *at): y for at, y in ds[name].to_series().dropna().items()}
    return found


@pytest.mark.parametrize("seed", range(5, 9))
def test_no_finished_value_is_lost(seed):
    rng, mine = random.Random(seed), {}

    def request():
        first = rng.choice([1, 5, 9])
        lam = [float(x) for x in range(first, first + 8)]
        return {"lam": lam, "mu": rng.choice([[1, 2, 3, 4], [1, 2, 3, 4], [5, 6, 7, 8]]), "N": 1}

    grid, output, option = request(), "throughput", {}
    with killed_after(rng.randrange(14, 20)):
        clogsweep.run("erlang", grid, output, STORE, workers=1)
    for turn in range(14):
        before, action = finished(), rng.choice(["extend", "overwrite", "again", "append"])
        if action == "append":
            ds = clogsweep.open(STORE, partial=True)
            array = xr.DataArray([turn, 1.0], dims="own") if turn < 9 else 2.0 * ds.mu.variable
            with contextlib.suppress(ValueError):  # xarray refuses a store caught halfway
                xr.Dataset({f"mine{turn}": array}).to_zarr(STORE, mode="a")
                mine[f"mine{turn}"] = array.values
        else:
            if action != "again":
                grid, output = request(), rng.choice(list(EXACT))
                option = {action: True}
            ended = False
            try:
                with killed_after(rng.choice([rng.randrange(45), rng.randrange(45), 10**6])):
                    clogsweep.run("erlang", grid, output, STORE, workers=1, **option)
                    ended = True
            except ValueError as error:
                assert "your array" in str(error)
            asked = {(output, lam, mu) for lam in grid["lam"] for mu in grid["mu"]}
            assert not ended or asked <= finished().keys()
            if "overwrite" in option and finished().keys() == asked:
                before = {}  # replaced, and by a whole
        assert before.items() <= finished().items(), (turn, action)
        now = clogsweep.open(STORE, partial=True)
        assert all(np.array_equal(now[name], values) for name, values in mine.items())
