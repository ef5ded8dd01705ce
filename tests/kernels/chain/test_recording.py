"""Chains can still be read if JAX no longer supports the quick way."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close

from clogsweep import Chain, run
from clogsweep.kernels._chain import recording
from clogsweep.kernels._chain.recording.interpreter import Interpreter


def test_this_jax_supports_the_quick_way():
    assert isinstance(recording.new_recorder(), Interpreter)


@pytest.fixture
def changed_jax(monkeypatch):
    monkeypatch.setattr(Interpreter, "process_primitive", lambda *_: 1 / 0)
    recording._working_recorder.cache_clear()
    with pytest.warns(UserWarning, match="slower method.*ZeroDivisionError"):
        recording.new_recorder()
    yield
    recording._working_recorder.cache_clear()


def moves(n, a, K):
    if n < K:
        yield n + 1, jnp.exp(a)
    yield n - 1, n * a


@pytest.mark.parametrize(
    ("chain", "grid"),
    [
        (Chain(lambda a: [(0, 1, jnp.exp(a)), (1, 0, a)], {"on": [0, 1]}), {}),
        (Chain.explore(0, moves, {"on": lambda n: n}), {"K": 1}),
        (Chain.from_matrix(lambda a: jnp.array([[0, jnp.exp(a)], [a, 0]]), {"on": [0, 1]}), {}),
    ],
)
def test_every_kind_of_chain_is_read_the_plain_way(changed_jax, chain, grid):
    a = np.array([0.5, 2])
    found = run(chain, grid | {"a": a}, "don_da")
    close(found.don_da, (a - 1) * np.exp(a) / (a + np.exp(a)) ** 2, 1e-9)
