"""Checking a chain's numbers at every point of a grid, before any of it is solved."""

import math
import warnings

import jax
import numpy as np

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import standard_settings
from .._core.parameters import LARGEST, is_traced, value_of
from .definition import FROM_MATRIX, Definition

_VALUES_AT_ONCE = 2**20


def check(definition: Definition, reward: str | None, size: int, arguments: Arguments) -> None:
    given = {key: arguments[key] for key in definition.names(reward)}
    if is_traced(given):
        return
    shape = (1, *shape_of(given))
    count, step = math.prod(shape), _VALUES_AT_ONCE // size
    for first in range(0, count, step):
        index = np.unravel_index(np.arange(first, min(first + step, count)), shape)
        some = jax.tree.map(lambda x, index=index: np.broadcast_to(x, shape)[index], given)
        with standard_settings():
            _check_points(definition, reward, some)


def _check_points(definition: Definition, reward: str | None, given: Arguments) -> None:
    edges, found = definition.batch(reward, given)
    rates, start = np.asarray(found["rates"]), np.asarray(found["initial"])
    total, values = start.sum(0)[None], np.asarray(found.get("reward", start))
    rules = [
        (
            "the rate of {} must be finite and not negative",
            rates,
            (rates >= 0) & (rates <= LARGEST),
        ),
        ("initial must hold probabilities", start, start >= 0),
        ("initial must sum to 1", total, abs(total - 1) < 1e-12),
        (f"the reward {reward!r} must be finite", values, np.isfinite(values)),
    ]
    # A parameter that is NaN here is being searched for a maximum, and has no value yet.
    searched = any(np.isnan(value_of(x)).any() for x in given.values())
    for rule, numbers, kept in rules:
        broken = ~(kept | (searched & np.isnan(numbers)))
        if broken.any():
            row, point = np.argwhere(broken)[0]
            edge = "{} -> {}".format(*edges[row]) if numbers is rates else ""
            at = ", ".join(f"{key}={value_of(x)[point]:g}" for key, x in given.items())
            raise ValueError(f"{rule.format(edge)}, got {numbers[row, point]:g}{at and ' at '}{at}")
    if (doubt := _doubt(edges, rates, start)) and doubt not in definition.warned:
        definition.warned.add(doubt)
        warnings.warn(doubt, stacklevel=2)


def _doubt(edges: np.ndarray, rates: np.ndarray, start: np.ndarray) -> str | None:
    """What suggests that a valid chain is not the one that was meant."""
    if len(edges) == 3:
        square = np.column_stack([edges, rates[:, 0]])
        if not square.diagonal().any() or (square.sum(1) == 1).all():
            return (
                "transitions looks like a 3 × 3 matrix, but is read as three (source, target, "
                f"rate) triples; {FROM_MATRIX}"
            )
    stranded = np.setdiff1d(np.flatnonzero((start > 0).any(1)), edges)
    if stranded.size:
        return (
            f"the chain starts in state {stranded[0]}, which no transition names, and so stays "
            "there; states are numbered from 0, and `initial` sets the start"
        )
    return None
