"""A chain is what its functions give now, however they have come to give it."""

import json
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close

from clogsweep import Chain, fit, optimize, run


def lamp(back, **options):
    """It is lit for the share a / (a + back()) of the time."""
    return Chain(lambda a: [(0, 1, a), (1, 0, back())], {"lit": [0, 1]}, **options)


def test_an_edit_is_seen_wherever_it_is_made(tmp_path, monkeypatch):
    rates, file = [2.0, 1.0], tmp_path / "rate.json"
    monkeypatch.setitem(sys.modules, "lamp_settings", module := types.ModuleType("lamp_settings"))
    module.named = module.imported = 1.0
    file.write_text("1")

    def back(name="named"):
        from lamp_settings import imported

        rates.sort()
        return rates[0] * getattr(module, name) * imported * json.loads(file.read_text())

    chain = lamp(back)
    edits = [
        lambda: None,
        lambda: rates.append(0.5),
        lambda: setattr(module, "named", 6.0),
        lambda: setattr(module, "imported", 5.0),
        lambda: file.write_text("0.1"),
    ]
    for edit, rate in zip(edits, [1, 0.5, 3, 15, 1.5], strict=True):
        edit()
        close(run(chain, {"a": 1}).lit, 1 / (1 + rate))


def test_fits_and_kernels_see_an_edit_too(x64):
    back = [1.0]
    chain = lamp(lambda: back[0])
    kernel = chain.kernel("lit")
    for back[0] in (1.0, 4.0):
        close(kernel(1.0), 1 / (1 + back[0]))
        found = fit(chain, "lit", {"t": [np.inf], "lit": [0.5]}, over={"a": (0.1, 10)})
        close(found.a, back[0], 1e-8)


@pytest.mark.thorough
def test_an_optimum_follows_an_edit():
    back = [1.0]
    chain = lamp(lambda: back[0])
    for back[0] in (1.0, 4.0):
        best = optimize(chain, {"lit": 1, "a": -0.01}, {"a": (0.1, 100)})
        close(best.a, 10 * back[0] ** 0.5 - back[0], 1e-7)


def test_an_edit_at_a_size_that_only_a_search_reaches():
    slow = {}
    chain = Chain(
        lambda K: [(k, k + 1, slow.get(K, 1.0)) for k in range(K + 1)],
        targets={"end": lambda K: [K]},
    )
    assert run(chain, {"K": 1, "level": 2.5}, "K_where_time_to_end").K_where_time_to_end == 3
    slow[2] = 0.1
    assert run(chain, {"K": 1, "level": 2.5}, "K_where_time_to_end").K_where_time_to_end == 2


def test_an_unchanged_chain_is_not_compiled_again(compilations):
    def back(a):
        return jax.lax.cond(a > 1, lambda: jax.nn.relu(a), lambda: jnp.exp(a))

    chain = Chain(lambda a: [(0, 1, 1.0), (1, 0, back(a))], {"lit": [0, 1]})
    run(chain, {"a": 2})
    compilations.clear()
    close(run(chain, {"a": 3}).lit, 0.25)
    assert not compilations


def test_a_fixed_chain_is_called_only_once():
    calls = []
    chain = lamp(lambda: calls.append(1) or 1.0, fixed=True)
    run(chain, {"a": 1})
    calls.clear()
    close(run(chain, {"a": 3}).lit, 0.75)
    assert not calls


def weighted(weights, slope):
    total = jax.jit(lambda x: (x * weights).sum())
    rate = jax.custom_jvp(lambda x: total(x))
    rate.defjvps(lambda step, *_: step * slope.sum())
    return rate


@pytest.mark.parametrize("second", [np.arange(20.0), np.ones(20)])
def test_rates_that_print_alike_stay_apart(second):
    ones = np.ones(20)
    up, down = weighted(ones, ones), weighted(second, 3 * ones)
    chain = Chain(lambda a: [(0, 1, up(a)), (1, 0, down(a))], {"lit": [0, 1]})
    result, back = run(chain, {"a": 1}, ["lit", "dlit_da"]), second.sum()
    close(result.lit, 20 / (20 + back))
    close(result.dlit_da, (20 * back - 20 * 60) / (20 + back) ** 2)
