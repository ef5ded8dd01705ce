import chains
import pytest
import xarray as xr
from oracle import close

import clogsweep
from clogsweep import Chain, run

GRID = {"c": [1], "kappa": [2.0, 4.0]}


def test_labels_are_stored_and_follow_their_states_when_the_chain_grows(tmp_path):
    store, chain = tmp_path / "s.zarr", chains.tandem()
    first = run(chain, GRID, "probability", store)
    assert list(first.state.values[:2]) == ["(0, 1, 0)", "(0, 1, 1)"]
    assert run(chains.tandem(), GRID, "probability", store).identical(first)
    grown = run(chain, GRID | {"c": [2]}, "probability", store, extend=True)
    fresh = run(chain, GRID | {"c": [1, 2]}, "probability")
    close(grown.probability, fresh.probability, 1e-14)
    for name in ("state", "state_0", "state_2"):
        assert list(clogsweep.open(store)[name].values) == list(fresh[name].values)
        assert name in xr.open_zarr(store).coords


def test_lost_labels_are_noticed_and_restored(tmp_path):
    first = run(chains.tandem(), GRID, "probability", store := tmp_path / "s.zarr")
    (store / "state_1/c/0").unlink()
    with pytest.raises(ValueError, match="lost the values of state_1"):
        clogsweep.open(store)
    assert run(chains.tandem(), GRID, "probability", store).identical(first)


@pytest.mark.parametrize(
    ("state", "target", "message"), [("b", "a", "target x"), ("c", "b", "transitions or start")]
)
def test_a_changed_label_or_target_is_refused(state, target, message, tmp_path):
    def chain(state, target):
        return Chain.explore("a", lambda s, k: [(state, k)], targets={"x": lambda s: s == target})

    run(chain("b", "b"), {"k": 1}, "reached_x", tmp_path / "s.zarr")
    with pytest.raises(ValueError, match=f"has changed in its {message}"):
        run(chain(state, target), {"k": 1}, "reached_x", tmp_path / "s.zarr")
