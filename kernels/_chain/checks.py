"""Checking a chain's numbers at every point of a grid, before any of it is solved."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # which loads scipy.sparse only if it is used

from .._core.autodiff import Arguments, shape_of
from .._core.parameters import LARGEST
from .._markov.chains.description import START_TOLERANCE
from .network import FROM_MATRIX, Network
from .table import Table

_VALUES_AT_ONCE = 2**20

# How far a generator's row may sum from 0, relative to its rates: the rounding of 32-bit floats.
_ROW_TOLERANCE = 1e-6

# A function in NumPy is called at up to so many points of a grid, to see that it is linear there.
# The second values stand for a parameter that is searched.
_MOST_CALLS, _SEARCHED = 256, np.logspace(-6, 6, 97)

Points = dict[str, np.ndarray]


class _Rule(NamedTuple):
    says: Callable[[int], str]  # of a row
    numbers: np.ndarray  # [row, point]
    kept: np.ndarray


def _sums(table: Table, groups: np.ndarray, count: int, distinct: np.ndarray) -> np.ndarray:
    """The sum of the table's entries in each group."""
    ones = np.ones(len(table))
    return scipy.sparse.csr_array((ones, (groups, table.index)), (count, table.rows)) @ distinct


def _first(table: Table, row: int) -> int:
    return int(np.argmax(table.index == row))


def _matrix_rules(network: Network, points: Points, rates: np.ndarray) -> Iterator[_Rule]:
    graph = network.graph
    if network.diagonal and len(network.diagonal[1]):
        states, table = network.diagonal
        given = _sums(table, states, graph.size, table.on_host(points))
        out, into = (_sums(network.rates, x, graph.size, rates) for x in graph.ends(False))
        kept = abs(given + out) <= _ROW_TOLERANCE * out
        hint = ""
        if np.allclose(given, -into, _ROW_TOLERANCE, 0):
            hint = " (its columns sum to 0: transpose it)"
        elif np.allclose(given + out, 1):
            hint = " (its rows sum to 1, like probabilities of jumps: pass rates)"
        rule = "q[{0}, {0}] must be 0 or minus the sum of the other rates in its row" + hint
        yield _Rule(rule.format, given, kept | (given == 0))
    if network.blanks and len(network.blanks):
        blanks = network.blanks.on_host(points)
        rule = "an entry of q that is 0 for most parameters must stay 0, unless q is a dict"
        yield _Rule(lambda _: rule, blanks, blanks == 0)


def is_the_matrix(network: Network, rates: Any, real: Arguments) -> Any:
    """`_matrix_rules` for each chain, where the parameters are traced, as they are in a search."""
    keeps_rules: Any = True
    if network.diagonal and not (network.rates.is_constant and network.diagonal[1].is_constant):
        states, table = network.diagonal
        graph = network.graph
        given = jax.ops.segment_sum(table.values(real), states, graph.size)
        out = graph.total_from(rates, np.arange(len(rates)))
        keeps_rules &= ((abs(given + out) <= _ROW_TOLERANCE * out) | (given == 0)).all(0)
    if network.blanks and len(network.blanks):
        keeps_rules &= (network.blanks.distinct(real) == 0).all(0)
    return keeps_rules


def _rules(network: Network, measure: tuple[str, Table] | None, points: Points) -> Iterator[_Rule]:
    rates, start = network.rates.on_host(points), network.start.on_host(points)
    rule = "the rate of {} must be finite and not negative"
    valid = (rates >= 0) & (rates <= LARGEST)
    yield _Rule(lambda row: rule.format(network.edge(_first(network.rates, row))), rates, valid)
    yield from _matrix_rules(network, points, rates)
    first = "initial" if isinstance(network.states, range) else "the start"
    yield _Rule(lambda _: f"{first} must hold probabilities", start, start >= 0)
    total = np.bincount(network.start.index, minlength=len(start))[None] @ start
    yield _Rule(lambda _: f"{first} must sum to 1", total, abs(total - 1) < START_TOLERANCE)
    if measure:
        values = measure[1].on_host(points)
        yield _Rule(lambda _: f"{measure[0]} must be finite", values, np.isfinite(values))
    doubt = _doubt(network, rates, start)
    if doubt and doubt not in network.warned:
        network.warned.add(doubt)
        warnings.warn(doubt, stacklevel=2)


def _check_linear(network: Network, real: Arguments) -> None:
    """Each parameter runs through its values, while the others go through theirs in turn."""
    if network.is_linear_at is None:
        return
    values = {key: _SEARCHED if np.isnan(x).any() else np.unique(x) for key, x in real.items()}
    count = min(max(x.size for x in values.values()), _MOST_CALLS)
    for share in np.linspace(0, 1, count):
        point = {key: x[round(share * (x.size - 1))].item() for key, x in values.items()}
        if not network.is_linear_at(point):
            at = ", ".join(f"{key}={x:g}" for key, x in point.items())
            raise ValueError(
                f"q must be linear in its parameters if it is written in NumPy or SciPy, and is "
                f"not at {at}; write it with jax.numpy"
            )


def check(
    network: Network, measure: tuple[str, Table] | None, real: Arguments, whole: dict[str, int]
) -> None:
    """`measure` is a title and a table."""
    _check_linear(network, real)
    shape, tables = (1, *shape_of(real)), [network.rates, network.start, network.blanks]
    rows = max(table.rows for table in (*tables, measure and measure[1]) if table is not None)
    rows = max(rows, network.graph.size) if network.diagonal else rows
    count, step = math.prod(shape), 1 << max((_VALUES_AT_ONCE // max(rows, 1)).bit_length() - 1, 0)
    # A parameter that is NaN here is being searched for a maximum, and has no value yet.
    searched = any(np.isnan(x).any() for x in real.values())
    for first in range(0, count, step):
        index = np.unravel_index(np.arange(first, min(first + step, count)), shape)
        points = {key: np.broadcast_to(x, shape)[index] for key, x in real.items()}
        for says, numbers, kept in _rules(network, measure, points):
            broken = ~(kept | (searched & np.isnan(numbers)))
            if broken.any():
                row, point = np.argwhere(broken)[0]
                given = {key: x[point] for key, x in points.items()} | whole
                at = ", ".join(f"{key}={x:g}" for key, x in given.items())
                raise ValueError(f"{says(row)}, got {numbers[row, point]:g}{at and ' at '}{at}")


def _doubt(network: Network, rates: np.ndarray, start: np.ndarray) -> str | None:
    """What suggests that a valid list of transitions is not the one that was meant."""
    graph = network.graph
    if network.diagonal or not isinstance(network.states, range):
        return None
    if len(network.rates) == 3:
        square = np.column_stack([graph.sources, graph.targets, rates[network.rates.index, 0]])
        if not square.diagonal().any() or (square.sum(1) == 1).all():
            return (
                "transitions looks like a 3 × 3 matrix, but is read as three (source, target, "
                f"rate) triples; {FROM_MATRIX}"
            )
    named = np.bincount(np.append(graph.sources, graph.targets), minlength=graph.size) > 0
    stranded = np.flatnonzero((start.max(1) > 0)[network.start.index] & ~named)
    if stranded.size:
        return (
            f"the chain starts in state {stranded[0]}, which no transition names, and so stays "
            "there; states are numbered from 0, and `initial` sets the start"
        )
    return None
