"""The ways through time, and the choice among them. docs/methods.md has their mathematics."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import CheckedRoute
from ..._core.parameters import ROUTE, Prepared
from . import digits, laplace, paired, stepping
from .route import Route, Transient

ROUTES = (paired.ROUTE, stepping.ROUTE, digits.ROUTE, laplace.ROUTE)

# A route that may fail is tried on at least so many nanoseconds of work, if so many times cheaper.
_WORTH_TRYING = 2e7, 1.5


def cheapest(problem: Transient) -> Route:
    """Of the routes that cannot fail."""
    able = (route for route in ROUTES if not route.prepare and route.applies(problem))
    return min(able, key=lambda route: route.cost(problem))


def worth_trying(pose: Callable[[Arguments], Transient], grid: Arguments) -> list[CheckedRoute]:
    """The routes that a sweep should try before that one, in order."""
    problem, (work, gain) = pose(grid), _WORTH_TRYING
    cost, slopes = cheapest(problem).cost(problem), 3 ** len(problem.derivatives)
    if slopes * cost * math.prod(jnp.broadcast_shapes(*problem.shapes)) <= work:
        return []
    able = [route for route in ROUTES if route.prepare and route.applies(problem)]

    def prepare(route: Route, given: Arguments) -> Arguments:
        assert route.prepare is not None
        return given | {ROUTE: Prepared(route.solve, route.prepare(pose(given)))}

    return [
        CheckedRoute(lambda x, route=route: slopes * route.cost(pose(x)), partial(prepare, route))  # type: ignore[misc]
        for route in sorted(able, key=lambda route: route.cost(problem))
        if gain * route.cost(problem) < cost
    ]


def solve(problem: Transient, prepared: Prepared | None) -> Array:
    if prepared and prepared.data is not None:
        return prepared.solve(problem, prepared.data)
    values = cheapest(problem).solve(problem)
    if problem.t.infinite:  # only times that the host has not seen can be negative or NaN
        values = jnp.where(jnp.expand_dims(problem.t.value >= 0, -1), values, jnp.nan)
    return values
