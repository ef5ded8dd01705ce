"""The one place that chooses among the routes.

A problem goes down a list of routes, each of which takes the cases where those before it gave NaN:

1. the checked routes, which need plain arguments, and so are tried only by a sweep;
2. any other route that applies and may give up;
3. the cheapest of those that never give up.

A sweep falls back from the first kind between its calls of a kernel, so that the rest need not
be compiled unless they are needed. `solve` goes through the rest within the kernel's own program.
"""

import importlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from .._core.autodiff import Arguments
from .._core.offers import EVERY_POINT, CheckedRoute
from .._core.parameters import ROUTE, Prepared, Times
from .chains.batching import Chains
from .fallback import fall_back
from .peaks.problem import PeakSearch
from .route import Problem, Route
from .steady.problem import LongRun
from .transient.problem import Transient

# For each kind of problem, the modules that have a ROUTE to it, in the order of trying.
_MODULES = {
    Transient: [
        "transient.paired",
        "transient.stepping",
        "transient.digits",
        "transient.laplace",
        "transient.ringing",
        "transient.each_point",
        "transient.uniformisation",
        "transient.first_pass",
        "transient.left_over",
        "staged.marching",
        "staged.matrices",
        "staged.uniformisation",
    ],
    LongRun: [
        "steady.gth",
        "steady.frontal",
        "steady.bicgstab",
        "steady.uniformisation",
        "steady.power",
        "staged.period",
        "staged.last_stage",
    ],
    PeakSearch: [
        "peaks.squaring",
        "peaks.laplace",
        "peaks.ringing",
        "peaks.uniformisation",
    ],
}
ROUTES: dict[type, list[Route[Any]]] = {
    kind: [importlib.import_module(f".{name}", __package__).ROUTE for name in names]
    for kind, names in _MODULES.items()
}


def routes_for(problem: Problem) -> list[Route[Any]]:
    """All those for its kind of problem and its kind of rates, whether or not they apply."""
    is_staged = problem.chains.stages is not None
    return [route for route in ROUTES[type(problem)] if route.is_staged == is_staged]


def own_routes(problem: Problem) -> list[Route[Any]]:
    """The routes within the kernel's own program, in order."""
    able = [route for route in routes_for(problem) if route.applies(problem)]
    sure = sorted((r for r in able if not r.may_give_up), key=lambda route: route.cost(problem))
    return [route for route in able if route.may_give_up] + sure[:1]


def cost(problem: Problem) -> float:
    """Rough nanoseconds a point, without any checked route."""
    return own_routes(problem)[0].cost(problem)


def _within_the_chains_range(route: Route[Any]) -> Route[Any]:
    if not route.needs_states:
        return route
    return route._replace(solve=lambda problem: problem.where_resolved(route.solve(problem)))


def solve(problem: Problem, prepared: Prepared | None = None) -> Any:
    """The answer by the route that a sweep has prepared, or else by the kernel's own."""
    if prepared and prepared.data is not None:
        return prepared.route.solve(replace(problem, prepared=prepared.data))
    first, *others = map(_within_the_chains_range, own_routes(problem))
    answer = first.solve(problem)
    for route in others:
        answer = fall_back(problem, answer, route)
    return answer


def advance(chains: Chains, distribution: Array, t: Times) -> Array:
    """The distribution [..., state] that a given one has become after a finite time."""
    return solve(Transient(chains=chains.starting_from(distribution), t=t))


def _as_checked(route: Route[Any], pose: Callable[[Arguments], Problem]) -> CheckedRoute:
    def route_cost(given: Arguments, wanted: np.ndarray) -> Any:
        problem = pose(given)
        passes = 2 ** len(problem.derivatives)  # each derivative doubles the work
        return passes * route.cost(replace(problem, wanted=wanted))

    def prepare(given: Arguments, wanted: np.ndarray) -> Arguments:
        data = route.prepare(replace(pose(given), wanted=wanted))
        return given | {ROUTE: Prepared(route, data)}

    return CheckedRoute(route.name, route_cost, prepare, route.needs_states)


def checked_routes(pose: Callable[[Arguments], Problem], grid: Arguments) -> list[CheckedRoute]:
    """The routes that a sweep should try on a grid before the kernel's own, in order."""
    problem = pose(grid)
    swept = replace(problem, wanted=EVERY_POINT)
    able = [r for r in routes_for(problem) if not r.applies(problem) and r.applies(swept)]
    return [_as_checked(route, pose) for route in able]
