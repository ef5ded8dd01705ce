"""The mean and variance of a count from a model's transform, as a checked route.

The variance is a difference, so the route bounds the error of each term, and tests their sum.
"""

import functools
from dataclasses import replace

import jax.numpy as jnp

from ..._core.autodiff import Arguments
from ..._core.offers import CheckedRoute
from ..._core.parameters import ROUTE
from .. import solving
from ..transient.problem import Transient
from .central_moments import PROMISED, Moments
from .dynamics import Dynamics

# A tenth of the promised error, as for any value that is inverted.
_TOLERANCE = PROMISED / 10


def _pose(dynamics: Dynamics, count: str, given: Arguments) -> Transient:
    return replace(dynamics.transient(count, True, (), given), with_error=True)


def routes(
    dynamics: Dynamics, count: str, grid: Arguments, by: tuple[str, ...]
) -> list[CheckedRoute]:
    transform, t = dynamics.transform, grid["t"]
    if by or t.infinite or transform is None or count not in transform.squared:
        return []
    if not transform.from_zero(**grid):
        return []
    return solving.checked_routes(functools.partial(_pose, dynamics, count), grid)


def is_prepared(given: Arguments) -> bool:
    return ROUTE in given and given[ROUTE].data is not None


def moments(dynamics: Dynamics, count: str, given: Arguments) -> Moments:
    """The variance is NaN where its error may be too large."""
    problem = _pose(dynamics, count, given)
    mean, mean_error = jnp.unstack(solving.solve(problem, given[ROUTE]), axis=-1)
    squared = replace(problem, reward=f"{count}_square")
    square, square_error = jnp.unstack(solving.solve(squared, given[ROUTE]), axis=-1)
    variance = square - mean**2
    is_accurate = square_error + 2 * mean * mean_error <= _TOLERANCE * variance
    is_accurate &= mean_error <= _TOLERANCE * mean
    return Moments(mean, jnp.where(is_accurate, variance, jnp.nan))
