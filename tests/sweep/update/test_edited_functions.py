"""A store never passes off the results of one function as those of another."""

import json

import jax.numpy as jnp
import pytest
from oracle import close

from clogsweep import Chain, optimize, run

pytestmark = pytest.mark.usefixtures("here")


def forget_contents(store):
    """Leave a store as one that has only digests of values."""
    for path, keys in ((store / "zarr.json", 1), (store / "tiles-done/zarr.json", 2)):
        attributes = document = json.loads(path.read_text())
        for _ in range(keys):
            attributes = attributes["attributes"]
        provenance = json.loads(attributes["provenance"])
        del provenance["contents"]
        attributes["provenance"] = json.dumps(provenance)
        path.write_text(json.dumps(document))


@pytest.mark.thorough
def test_an_objective_that_differs_only_where_it_was_never_probed(here):
    def best(cap):
        def objective(lam):
            return jnp.minimum(lam, cap) - lam / 2

        return optimize("erlang", objective, {"lam": (1, 1e6)}, store="s.zarr", starts=1)

    close(best(5e4).lam, 5e4, 1e-7)
    with pytest.raises(ValueError, match="may have changed in its objective"):
        best(8e4)
    forget_contents(here / "s.zarr")
    with pytest.raises(ValueError, match="may have changed in its objective"):
        best(8e4)
    close(best(5e4).lam, 5e4, 1e-7)


def test_a_chain_that_differs_only_beyond_the_grid(here, evaluated):
    def highest(up, b=(1,), **options):
        chain = Chain(lambda a, b: [(0, 1, up(a)), (1, 0, b + a)], {"lit": [0, 1]})
        return run(chain, {"b": b}, "a_at_max_lit", "s.zarr", **options).a_at_max_lit

    close(highest(lambda a: jnp.minimum(a, 50)), 50)
    evaluated.clear()
    highest(lambda a: jnp.minimum(a, 50))
    assert not evaluated
    for _ in ("with its contents", "without them"):
        with pytest.raises(ValueError, match="may have changed in its"):
            highest(lambda a: jnp.minimum(a, 80))
        close(highest(lambda a: jnp.minimum(50, a)), 50)  # the same, written another way
        if "contents" in (here / "s.zarr/zarr.json").read_text():
            forget_contents(here / "s.zarr")
    close(highest(lambda a: jnp.minimum(a, 50), b=[1, 2], extend=True), [50, 50])
