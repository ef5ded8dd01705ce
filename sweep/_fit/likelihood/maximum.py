"""The highest log-likelihood within bounds, and how sharply the data fix it.

A climb goes first through the unit box, where every order of magnitude is within reach, and then in
the parameters themselves, where it can land on a bound.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._bounded.box import spread
from ..._bounded.curvature import Curvature
from ..._bounded.descent import Near, descend
from ..._bounded.newton import Finished, finish, onto_bounds
from ..._bounded.problem import Search
from ..findings import Finding
from .evaluation import LogLikelihood

# Where some row has no chance at a start, this many more places are tried for one where all have.
SCANNED = 128

# Two maxima are apart if, at one of these shares of the way between them, the log-likelihood is
# lower than at either by more than the second figure, which is the error of a condensed sum.
_BETWEEN, _VALLEY = (0.1, 0.3, 0.5, 0.7, 0.9), 1e-6

# A likelihood is one problem, and is climbed from one place at a time.
_ONE = np.zeros(1, int)


def climb_far(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray, steps: int
) -> np.ndarray:
    """Move the parameters that are `free`, in the unit box."""
    return descend(log_likelihood, x[None], _ONE, steps, free=free).x[0]


def scales(log_likelihood: LogLikelihood, x: np.ndarray) -> np.ndarray:
    return log_likelihood.scales(log_likelihood(x).information)


def climb_near(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray, steps: int
) -> np.ndarray:
    """The same in the parameters themselves."""
    chart = Near(log_likelihood.box, scales(log_likelihood, x)[None])
    return descend(log_likelihood, x[None], _ONE, steps, chart, free).x[0]


class Maximum(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    findings: dict[Finding, np.ndarray | bool]


def is_on_kink(log_likelihood: LogLikelihood, x: np.ndarray) -> np.ndarray:
    return log_likelihood.edges.is_on_one(x) if log_likelihood.edges else np.zeros(x.size, bool)


def newton(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Finish a climb in the parameters that are `free`, and say whether it has converged."""
    top = finish(log_likelihood, x[None], _ONE, free=free)
    return top.x[0], top.converged[0] or top.at_edge[0]


def _covariance(log_likelihood: LogLikelihood, top: Finished, is_smooth: np.ndarray) -> np.ndarray:
    """It is inf for a parameter that the data do not fix."""
    steps = log_likelihood.differences(top.x, top.sample)
    whole = Curvature.of_hessian(top.hessian, steps, is_smooth[None])
    # At a bound the log-likelihood need not be concave, and the others are then taken alone.
    is_concave = not whole.is_flat.any()
    is_unknown = top.curvature.is_flat[0] | (top.is_held[0] & is_smooth & (not is_concave))
    (covariance,) = (whole if is_concave else top.curvature).covariance
    return np.where(is_unknown | is_unknown[:, None], np.inf, covariance)


def assess(log_likelihood: LogLikelihood, x: np.ndarray) -> Maximum:
    """Finish the highest climb, and find how sharply the data fix its end."""
    (x,), (has_no_effect,) = onto_bounds(log_likelihood, x[None], _ONE)
    on_kink = is_on_kink(log_likelihood, x) & ~has_no_effect
    is_smooth = ~has_no_effect & ~on_kink
    top = finish(log_likelihood, x[None], _ONE, free=is_smooth)
    on_bound = log_likelihood.box.is_on_bound(top.x[0])
    covariance = _covariance(log_likelihood, top, is_smooth)
    findings: dict[Finding, np.ndarray | bool] = {
        Finding.NOT_CONVERGED: not (top.converged[0] or top.at_edge[0]),
        Finding.NO_EFFECT: has_no_effect,
        Finding.TRADES_OFF: top.curvature.is_flat[0] & ~on_bound,
        Finding.ON_BOUND: on_bound,
        Finding.AT_EDGE_OF_MODEL: bool(top.at_edge[0]),
        Finding.ON_KINK: on_kink,
    }
    covariance = np.where(has_no_effect | has_no_effect[:, None], np.inf, covariance)
    return Maximum(top.x[0], covariance, findings)


def other_modes(
    log_likelihood: LogLikelihood, best: np.ndarray, rivals: list[np.ndarray], drop: float
) -> list[np.ndarray]:
    """The ends of other climbs that are within a drop of the best, and beyond a valley from it."""
    modes, top = [best], log_likelihood(best).value

    def is_apart(x: np.ndarray, mode: np.ndarray) -> bool:
        lowest = min(log_likelihood(x + share * (mode - x)).value for share in _BETWEEN)
        return lowest < min(log_likelihood(x).value, log_likelihood(mode).value) - _VALLEY

    for x in rivals:
        if log_likelihood(x).value >= top - drop and all(is_apart(x, mode) for mode in modes):
            # A climb that stopped on a curved ridge is apart too, but is no maximum.
            found, is_top = newton(log_likelihood, x, ~is_on_kink(log_likelihood, x))
            if is_top and all(is_apart(found, mode) for mode in modes):
                modes.append(found)
    return modes[1:]


def climb_on(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray, steps: int, budget: int
) -> np.ndarray:
    """`climb_near`, and across any kinks with so many evaluations for each line search."""

    def by_slopes(x: np.ndarray) -> np.ndarray:
        smooth = free & ~is_on_kink(log_likelihood, x)
        moved = climb_near(log_likelihood, x, smooth, steps) if smooth.any() and steps else x
        return moved if log_likelihood(moved).value >= log_likelihood(x).value else x

    if log_likelihood.edges is None or not (free & log_likelihood.edges.moves_one).any():
        return by_slopes(x)
    return log_likelihood.edges.ascend(log_likelihood.with_gradient, by_slopes, x, free, budget)


def climb(log_likelihood: LogLikelihood, x: np.ndarray, steps: int) -> np.ndarray:
    every, near_steps = np.ones(x.size, bool), steps // 4
    x = climb_far(log_likelihood, x, every, steps - near_steps)
    return climb_on(log_likelihood, x, every, near_steps, budget=steps)


def climbs(log_likelihood: LogLikelihood, search: Search) -> list[np.ndarray]:
    """The end of the climb from each start, the highest first."""
    places = list(map(search.box.values, spread(search.starts + SCANNED, len(search.box.names))))
    possible = (x for x in places if log_likelihood(x).is_possible)
    starts = list(itertools.islice(possible, search.starts))
    if len(starts) < search.starts:
        starts = sorted(places, key=lambda x: -log_likelihood(x).value)[: search.starts]
    return sorted(
        (climb(log_likelihood, x, search.steps) for x in starts),
        key=lambda x: -log_likelihood(x).value,
    )
