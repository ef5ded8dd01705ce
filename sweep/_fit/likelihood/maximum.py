"""The highest log-likelihood within bounds, and how sharply the data fix it.

SciPy's L-BFGS-B (Byrd et al. 1995) climbs from each start, first in the unit box, where every order
of magnitude is within reach, and then in the parameters themselves, where it can land on a bound.
Newton's steps finish, and show whether anything is left to gain.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._bounded.box import spread
from ..._bounded.problem import Search
from ..findings import Finding
from .evaluation import LogLikelihood

# A gain in the log-likelihood that moves no parameter by 1e-4 of its standard error. The second
# figure is the rounding of a sum of logarithms, relative to itself.
_NEGLIGIBLE, _ROUNDING = 1e-9, 1e-13

# A climb stops at this slope, in units of the standard errors.
_LEVEL = 1e-5

# The longest first step in the unit box, which is a decade or two.
_LONGEST_STEP = 0.1

# Where some row has no chance at a start, this many more places are tried for one where all have.
SCANNED = 128

# The step of the differences of the gradient, in standard errors. Its square is their error.
_DIFFERENCE = 1e-4

# Newton's steps, and how often one that loses is cut to a quarter.
_MOST_NEWTON_STEPS, _SHORTER = 8, 3

# Two maxima are apart if, at one of these shares of the way between them, the log-likelihood is
# lower than at either by more than the second figure, which is the error of a condensed sum.
_BETWEEN, _VALLEY = (0.1, 0.3, 0.5, 0.7, 0.9), 1e-6

# An eigenvalue of the normalised information below this is the error of those differences. A
# parameter takes part in such a direction if its share of it is above the second figure.
_SINGULAR, _FREE_SHARE = 1e-7, 1e-3


def negligible(value: float) -> float:
    return _NEGLIGIBLE + _ROUNDING * abs(value)


def _climb(
    log_likelihood: LogLikelihood,
    start: np.ndarray,
    scale: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    as_parameters: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    steps: int,
) -> np.ndarray:
    """Climb in any coordinates, of which `as_parameters` gives the values and the slopes."""
    low, high = ((bound - start) / scale for bound in bounds)

    def place(z: np.ndarray) -> np.ndarray:
        return np.select([z <= low, z >= high], bounds, np.clip(start + z * scale, *bounds))

    first = log_likelihood(as_parameters(start)[0]).value

    def depth(z: np.ndarray) -> tuple[float, np.ndarray]:
        x, slopes = as_parameters(place(z))
        found = log_likelihood(x)
        return first - found.value, -found.gradient * slopes * scale

    options = {"maxfun": steps, "maxiter": steps, "gtol": _LEVEL, "ftol": _ROUNDING, "maxcor": 30}
    limits = optimize.Bounds(low, high)
    found = optimize.minimize(
        depth, 0 * start, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return as_parameters(place(found.x))[0]


def climb_far(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray, steps: int
) -> np.ndarray:
    """Move the parameters that are `free`, in the unit box."""
    box, start = log_likelihood.box, log_likelihood.box.place(x)
    scale = np.fmin(1 / (np.sqrt(log_likelihood(x).information) * box.slopes(start)), _LONGEST_STEP)

    def as_parameters(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(free, box.values(unit), x), box.slopes(unit) * free

    bounds = np.zeros(x.size), np.ones(x.size)
    return _climb(
        log_likelihood,
        start,
        np.where(scale > 0, scale, _LONGEST_STEP),
        bounds,
        as_parameters,
        steps,
    )


def scales(log_likelihood: LogLikelihood, x: np.ndarray) -> np.ndarray:
    """Roughly the standard error that each parameter would have if the others were known."""
    width = np.subtract(log_likelihood.box.high, log_likelihood.box.low)
    found = np.fmin(1 / np.sqrt(log_likelihood(x).information), width)
    return np.where(found > 0, found, width)


def climb_near(
    log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray, steps: int
) -> np.ndarray:
    """The same in the parameters themselves."""
    bounds = np.array(log_likelihood.box.low), np.array(log_likelihood.box.high)

    def as_parameters(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(free, moved, x), free

    return _climb(log_likelihood, x, scales(log_likelihood, x), bounds, as_parameters, steps)


def information(log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient that stay where the model has values."""
    steps = _DIFFERENCE * np.where(
        x == 0, scales(log_likelihood, x), np.fmin(scales(log_likelihood, x), abs(x))
    )
    rows = np.zeros((x.size, x.size))
    for i in np.flatnonzero(free):
        step = np.diag(steps)[i]
        ends = [
            np.clip(x + sign * step, log_likelihood.box.low, log_likelihood.box.high)
            for sign in (-1, 1)
        ]
        below, above = (end if log_likelihood(end).is_possible else x for end in ends)
        rows[i] = (log_likelihood(below).gradient - log_likelihood(above).gradient) / (
            above - below
        ).sum()
    found = np.nan_to_num(rows) * free
    return (found + found.T) / 2


class Curvature(NamedTuple):
    covariance: np.ndarray  # within the directions that the data fix
    is_free: np.ndarray  # whether each parameter takes part in any other direction

    @classmethod
    def of(cls, information: np.ndarray, among: np.ndarray) -> "Curvature":
        """The parameters that are not `among` those to be looked at count as fixed."""
        is_curved = among & (information.diagonal() > 0)
        norms = np.where(is_curved, 1 / np.sqrt(information.diagonal()), 0.0)
        values, vectors = np.linalg.eigh(information * norms * norms[:, None])
        is_fixed = values > _SINGULAR
        root = vectors[:, is_fixed] / np.sqrt(values[is_fixed]) * norms[:, None]
        is_free = np.linalg.norm(vectors[:, ~is_fixed], axis=1) > _FREE_SHARE
        return cls(root @ root.T, is_free & among)


class Maximum(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    findings: dict[Finding, np.ndarray | bool]


def _moved(x: np.ndarray, index: int, value: float) -> np.ndarray:
    return np.where(np.arange(x.size) == index, value, x)


def _onto_bounds(log_likelihood: LogLikelihood, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move to any bound that is as good, which a climb only nears. Also say what has no effect."""
    has_no_effect = np.zeros(x.size, bool)
    for index, bounds in enumerate(
        zip(log_likelihood.box.low, log_likelihood.box.high, strict=True)
    ):
        here = log_likelihood(x).value
        gains = np.array([log_likelihood(_moved(x, index, bound)).value - here for bound in bounds])
        has_no_effect[index] = (abs(gains) <= negligible(here)).all()
        if not has_no_effect[index] and gains.max() >= -negligible(here):
            x = _moved(x, index, bounds[gains.argmax()])
    return x, has_no_effect


class Top(NamedTuple):
    """Where Newton's steps end."""

    x: np.ndarray
    converged: bool
    at_edge: bool  # they would gain by going where the model has no value
    information: np.ndarray
    is_held: np.ndarray  # by a bound
    inner: Curvature  # along the parameters that could move


def is_on_kink(log_likelihood: LogLikelihood, x: np.ndarray) -> np.ndarray:
    return log_likelihood.edges.is_on_one(x) if log_likelihood.edges else np.zeros(x.size, bool)


def newton(log_likelihood: LogLikelihood, x: np.ndarray, free: np.ndarray) -> Top:
    """Move the parameters that are `free`, and find out whether anything is left to gain."""
    low, high = np.array(log_likelihood.box.low), np.array(log_likelihood.box.high)
    for steps_left in reversed(range(_MOST_NEWTON_STEPS)):
        here, curvature = log_likelihood(x), information(log_likelihood, x, free)
        is_held = ((x == low) & (here.gradient <= 0)) | ((x == high) & (here.gradient >= 0))
        inner = Curvature.of(curvature, ~is_held & free)
        step = inner.covariance @ here.gradient
        # A slope may be left in a direction that has no curvature, too.
        slopes = np.where(inner.is_free, here.gradient * scales(log_likelihood, x), 0.0)
        converged = step @ here.gradient + slopes @ slopes <= 100 * negligible(here.value)
        at_edge = not converged and not log_likelihood(np.clip(x + step, low, high)).is_possible
        trials = (np.clip(x + step / 4**i, low, high) for i in range(1 if at_edge else _SHORTER))
        least = here.value - negligible(here.value)
        better = next((trial for trial in trials if log_likelihood(trial).value >= least), None)
        x = x if better is None else better
        if better is None or converged or not steps_left:
            break
    return Top(x, converged, at_edge, curvature, is_held, inner)


def finish(log_likelihood: LogLikelihood, x: np.ndarray) -> Maximum:
    x, has_no_effect = _onto_bounds(log_likelihood, x)
    on_kink = is_on_kink(log_likelihood, x) & ~has_no_effect
    is_smooth = ~has_no_effect & ~on_kink
    x, converged, at_edge, curvature, is_held, inner = newton(log_likelihood, x, is_smooth)
    on_bound = (x == log_likelihood.box.low) | (x == log_likelihood.box.high)
    whole = Curvature.of(curvature, is_smooth)
    # At a bound the log-likelihood need not be concave, and the others are then taken alone.
    is_concave = not whole.is_free.any()
    covariance = whole.covariance if is_concave else inner.covariance
    is_unknown = has_no_effect | inner.is_free | (is_held & (not is_concave) & ~on_kink)
    covariance = np.where(is_unknown | is_unknown[:, None], np.inf, covariance)
    findings: dict[Finding, np.ndarray | bool] = {
        Finding.NOT_CONVERGED: not converged and not at_edge,
        Finding.NO_EFFECT: has_no_effect,
        Finding.TRADES_OFF: inner.is_free & ~on_bound,
        Finding.ON_BOUND: on_bound,
        Finding.AT_EDGE_OF_MODEL: at_edge,
        Finding.ON_KINK: on_kink,
    }
    return Maximum(x, covariance, findings)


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
            found = newton(log_likelihood, x, ~is_on_kink(log_likelihood, x))
            is_top = found.converged or found.at_edge
            if is_top and all(is_apart(found.x, mode) for mode in modes):
                modes.append(found.x)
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
