"""The ways through time, and the choice among them. docs/methods.md has their mathematics."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.autodiff import Arguments
from ..._core.kernel import CheckedRoute
from ..._core.parameters import ROUTE, Prepared
from . import (
    digits,
    laplace,
    laplace_peak,
    paired,
    sparse,
    sparse_peak,
    squaring_peak,
    stepping,
    uniformisation,
    uniformisation_peak,
)
from .route import PeakSearch, Problem, Route, Transient

ROUTES: dict[type, list[Route[Any]]] = {
    Transient: [
        paired.ROUTE,
        stepping.ROUTE,
        digits.ROUTE,
        sparse.ROUTE,
        laplace.ROUTE,
        uniformisation.ROUTE,
    ],
    PeakSearch: [
        squaring_peak.ROUTE,
        sparse_peak.ROUTE,
        laplace_peak.ROUTE,
        uniformisation_peak.ROUTE,
    ],
}

# A route that may fail is tried on at least so many nanoseconds of work, if so many times cheaper.
_WORTH_TRYING = 2e7, 1.5


def cheapest(problem: Problem) -> Route[Problem]:
    """Of the routes that cannot fail."""
    able = [r for r in ROUTES[type(problem)] if not r.prepare and r.applies(problem)]
    only = [route for route in able if route.only]
    return only[0] if only else min(able, key=lambda route: route.cost(problem))


def worth_trying(pose: Callable[[Arguments], Problem], grid: Arguments) -> list[CheckedRoute]:
    """The routes that a sweep should try before that one, in order."""
    problem, (work, gain) = pose(grid), _WORTH_TRYING
    if problem.transform is None:
        return []
    cost, slopes = cheapest(problem).cost(problem), 2 ** len(problem.derivatives)
    if slopes * cost * math.prod(problem.shape) <= work:
        return []

    def checked(route: Route[Any]) -> CheckedRoute:
        prepare, effort = route.prepare, route.effort
        assert prepare is not None

        def prepared(given: Arguments, wanted: np.ndarray) -> Arguments:
            return given | {ROUTE: Prepared(route.solve, prepare(pose(given), wanted))}

        def efforts(given: Arguments, wanted: np.ndarray) -> np.ndarray:
            """A few chains are declined, since they would not repay another compilation."""
            assert effort is not None
            few = slopes * cheapest(part := pose(given)).cost(part) * wanted.size <= work / 4
            return effort(part, wanted) + (np.inf if few else 0)

        return CheckedRoute(
            lambda given: slopes * route.cost(pose(given)), prepared, efforts if effort else None
        )

    able = [route for route in ROUTES[type(problem)] if route.prepare and route.applies(problem)]
    able.sort(key=lambda route: (not route.first, route.cost(problem)))
    least = able[0].cost(problem) if able else math.inf
    if least == math.inf or gain * least >= cost:
        return []
    return [checked(route) for route in able if route.effort or gain * route.cost(problem) < cost]


def solve(problem: Problem, prepared: Prepared | None) -> Any:
    if prepared and prepared.data is not None:
        return prepared.solve(problem, prepared.data)
    return cheapest(problem).solve(problem)
