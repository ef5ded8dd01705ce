import itertools
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.experimental.sparse import BCOO
from oracle import close
from scipy import linalg, sparse

from clogsweep import Chain, run

RATES = np.array([[0, 2, 0], [1, 0, 2], [0, 1, 0]])
UP, DOWN = np.triu(RATES) / 2, np.tril(RATES)


def filled(lam):
    q = np.zeros((3, 3))
    q[0, 1] = q[1, 2] = lam
    q[1, 0] = q[2, 1] = 1
    return q - np.diag(q.sum(1))


@pytest.mark.parametrize(
    "q",
    [
        RATES,
        RATES.tolist(),
        RATES - np.diag(RATES.sum(1)),
        sparse.csc_array(RATES),
        lambda lam: BCOO.fromdense(UP) * lam + BCOO.fromdense(DOWN * 1.0),
        lambda lam: [[-lam, lam, 0], [1, -1 - lam, lam], [0, 1, -1]],
        lambda lam: jnp.array([[0, lam, 0], [1, 0, lam], [0, 1, 0]]),
        lambda lam: lam * UP + DOWN,
        lambda lam: {(0, 1): lam, (1, 2): lam, (1, 0): 1, (2, 1): 1},
        lambda lam: sparse.csr_array(UP) * lam + sparse.csr_array(DOWN),
        filled,
    ],
)
def test_every_form_gives_the_same_chain(q):
    if not callable(q):
        close(run(Chain.from_matrix(q)).probability, np.array([1, 2, 4]) / 7)
        return
    result = run(Chain.from_matrix(q, {"top": [0, 0, 1]}), {"lam": 2.0}, "dtop_dlam")
    close(result.dtop_dlam, 8 / 49)


def test_a_size_as_a_parameter_and_only_the_filled_entries_as_edges():
    chain = Chain.from_matrix(
        lambda lam, K: lam * jnp.eye(K + 1, k=1) + jnp.eye(K + 1, k=-1),
        {"length": lambda state: state},
        targets={"full": lambda K: [K]},
    )
    result = run(chain, {"lam": 1, "K": 60}, ["length", "time_to_full"])
    close([result.length, result.time_to_full], [30, 60 * 61 / 2])


def test_labels_counts_and_targets():
    chain = Chain.from_matrix(
        RATES,
        {"high": {"c": 1}},
        "b",
        counts={"up": [("a", "b"), ("b", "c")], "any": np.ones((3, 3))},
        targets={"end": ["a", "c"], "top": lambda name: name == "c"},
        states="abc",
    )
    result = run(chain, {}, ["probability", "high", "up", "any", "time_to_end", "time_to_top"])
    close([result.probability.sel(state="c"), result.high], 4 / 7)
    close([result.up, result["any"]], [6 / 7, 12 / 7])
    close([result.time_to_end, result.time_to_top], [1 / 3, 3 / 4])


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (np.ones((2, 3)), r"square matrix, got shape \(2, 3\)"),
        ([[0, 1], [1]], r"square matrix, got shape \(2, 1\)"),
        ([[-1, 2], [1, -2]], r"q\[0, 0\] must be 0 or minus .* transpose it\), got -1"),
        ([[0.9, 0.1], [0.5, 0.5]], "rows sum to 1"),
        ([[0, -1], [1, 0]], "rate of 0 -> 1 must be finite and not negative, got -1"),
        ([[0, math.nan], [1, 0]], "rate of 0 -> 1 must be finite"),
        (np.broadcast_to(1.0, (3000, 3000)), "at most 5,000,000 moves, got .* 9,000,000 entries"),
        (np.eye(2) * 1j, "real numbers, got complex128"),
        (lambda a, b: filled(a * b), "must compute with a, b by arithmetic or jax.numpy"),
    ],
)
def test_mistakes(q, message):
    with pytest.raises(ValueError, match=message):
        run(Chain.from_matrix(q), {"a": 0.5, "b": 0.5} if callable(q) else {})


@pytest.mark.parametrize(
    ("initial", "reward", "target"),
    [("b", lambda state: state == "c", ["c"]), (1, lambda state: state == 2, [2])],
)
def test_a_table_keeps_its_labels_and_its_row_numbers(initial, reward, target):
    table = pd.DataFrame(RATES, list("abc"), list("abc"))[list("cab")]
    chain = Chain.from_matrix(table, {"high": reward}, initial, targets={"top": target})
    result = run(chain, {}, ["probability", "high", "time_to_top"])
    close([result.probability.sel(state="c"), result.high], 4 / 7)
    close(result.time_to_top, 3 / 4)


def test_labels_that_look_like_row_numbers_are_not_taken_in_silence():
    table = pd.DataFrame(RATES, [1, 2, 3], [1, 2, 3])
    with pytest.warns(UserWarning, match="pass states=q.index"):
        close(run(Chain.from_matrix(table)).probability.sel(state=2), 4 / 7)


def test_a_dense_matrix_in_time():
    rates = np.random.default_rng(0).random((90, 90)) * (1 - np.eye(90))
    chain = Chain.from_matrix(rates, {"place": lambda state: state})
    result = run(chain, {"t": 0.01}, ["probability", "place"])
    want = linalg.expm(0.01 * (rates - np.diag(rates.sum(1))))[0]
    close(result.probability, want)
    close(result.place, want @ np.arange(90))


def test_a_pivot_table_is_paired_by_label():
    moves = pd.DataFrame({"i": ["healthy", "sick"], "j": ["sick", "dead"], "rate": [2.0, 4.0]})
    table = moves.pivot_table("rate", "i", "j")
    cost = pd.Series({"dead": 0, "sick": 8, "healthy": 1})
    for q in (table, table.convert_dtypes(), xr.DataArray(table)):
        chain = Chain.from_matrix(q, {"cost": cost}, "healthy", targets={"end": cost == 0})
        result = run(chain, {}, ["time_to_end", "cumulative_cost"])
        close([result.time_to_end, result.cumulative_cost], [1 / 2 + 1 / 4, 1 / 2 + 8 / 4])


def test_labels_that_cannot_be_paired_are_not_taken_in_silence():
    with pytest.warns(UserWarning, match="share no label"):
        run(Chain.from_matrix(pd.DataFrame(RATES, list("abc"), list("xyz"))))
    with pytest.warns(UserWarning, match="its label 3 is no state"):
        run(Chain.from_matrix(RATES, {"r": pd.Series([0, 0, 1], [1, 2, 3])}))


def test_a_numpy_function_must_be_linear_on_the_grid_too():
    def gapped(lam):
        return filled(0.0 if 50 < lam < 60 else lam)

    with pytest.raises(ValueError, match=r"must be linear .* lam=55"):
        run(Chain.from_matrix(gapped), {"lam": [1, 55]})


@pytest.mark.parametrize(
    "define",
    [
        lambda: Chain((n, n + 1, 1) for n in itertools.count()),
        lambda: Chain([(0, 1, 1)], {"r": lambda: itertools.count()}),
        lambda: Chain([(0, 1, 1)], targets={"r": lambda: itertools.count()}),
        lambda: Chain([(0, 1, 1)], counts={"r": lambda: itertools.repeat((0, 1))}),
        lambda: Chain.from_matrix(RATES, states=itertools.count()),
    ],
)
def test_an_endless_iterator_is_refused(define, monkeypatch):
    monkeypatch.setattr("clogsweep.kernels._chain.parts.MOST_EDGES", 1000)
    with pytest.raises(ValueError, match="must list at most 1,000"):
        run(define())
