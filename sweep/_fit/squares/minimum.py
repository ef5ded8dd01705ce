"""The least sum of squares within bounds, from several starts."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._bounded.box import spread
from ..._bounded.descent import descend
from ..._bounded.landscape import Landscape, Sample
from ..._bounded.newton import finish
from ..._bounded.problem import Search
from ..curve import Prediction
from ..edges import Edges

Pair = tuple[np.ndarray, np.ndarray]

# A parameter has no effect if all of its range changes the values by less than a tenth of their
# promised error.
_NO_EFFECT = 1e-11

# The rounding of the model's values, relative to the data: a few hundred units in the last place.
_ROUNDING = 1e-13

# A gain of this share of the sum of squares moves no parameter by 1e-5 of its standard error times
# the root of the number of points.
_NEGLIGIBLE_GAIN = 1e-10

# The rise in χ² at the ends of a 95% interval.
_WITHIN_INTERVAL = 3.84

# Squares of anything larger could overflow.
_HUGE = 1e100

# Where the data do not feel a parameter, this many places are tried for one where they do. That is
# more than one to a decade for any bounds of up to a hundred decades.
_SCANNED = 128


class Residuals(Landscape):
    """The model less the data, over sigma, and in units of the data's own `size`."""

    def __init__(self, curve: Prediction, observed: np.ndarray, sigma: np.ndarray | None) -> None:
        self.curve, self.observed, self.has_sigma = curve, observed, sigma is not None
        weights = np.ones_like(observed) if sigma is None else 1 / sigma
        self.size = float(np.linalg.norm(observed * weights)) or 1.0
        self.weights = weights / self.size
        self.box = curve.box
        self._at = functools.lru_cache(maxsize=4)(self._compute)

    def _compute(self, x: bytes) -> Pair:
        values, slopes = self.curve(np.frombuffer(x))
        values, slopes = (values - self.observed) * self.weights, slopes * self.weights[:, None]
        is_usable = (abs(values) < _HUGE).all() and (abs(slopes) < _HUGE).all()
        return values if is_usable else values * np.nan, slopes

    def __call__(self, x: np.ndarray) -> Pair:
        """The residuals and their Jacobian. They are NaN if any value or slope is missing."""
        return self._at(x.tobytes())

    def sample(self, x: np.ndarray, which: np.ndarray) -> Sample:
        residuals, jacobian = map(np.array, zip(*map(self, x), strict=True))
        has_value = ~np.isnan(residuals).any(1)
        residuals[~has_value], jacobian[~has_value] = 0, 0
        cost = np.where(has_value, (residuals**2).sum(1) / 2, np.inf)
        gradient = np.einsum("rt,rtp->rp", residuals, jacobian)
        return Sample.unconstrained(
            cost, gradient, has_value, residuals=residuals, jacobian=jacobian
        )

    def negligible(self, cost: np.ndarray) -> np.ndarray:
        return _NEGLIGIBLE_GAIN * cost + _ROUNDING**2 / 2

    def has_effect(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        low, high = np.array(self.box.low), np.array(self.box.high)
        reach = np.where(low * high > 0, abs(x * np.log(high / low)), high - low)
        return np.linalg.norm(sample.jacobian, axis=1) * reach > _NO_EFFECT

    def variance(self, least_squares: float) -> float:
        """That of a residual: from sigma, or else estimated from the best fit."""
        freedom = max(self.observed.size - len(self.curve.box.names), 1)
        return 1 / self.size**2 if self.has_sigma else least_squares / freedom

    def squares(self, x: np.ndarray) -> float:
        return float((self(x)[0] ** 2).sum())


def as_good(squares: float) -> float:
    """The largest sum of squares that rounding could have made of this one."""
    return (np.sqrt(squares) + _ROUNDING) ** 2


class Minimum(NamedTuple):
    x: np.ndarray
    squares: float
    converged: bool
    at_edge: bool  # the fit would gain by going where the model has no value


def _finished(
    residuals: Residuals, places: np.ndarray, steps: int, free: Any = True
) -> list[Minimum]:
    """Where Gauss and Newton's steps do not converge, as at a kink, differences get a say."""
    which = np.zeros(len(places), int)
    x, sample, converged, at_edge, *_ = finish(
        residuals, places, which, steps, free, by_jacobian=True
    )
    minima = list(map(Minimum, x, 2 * sample.cost, converged | at_edge, at_edge))
    for row in np.flatnonzero(~converged & ~at_edge):
        again = finish(residuals, x[[row]], which[:1], steps, free)
        is_over = again.converged[0] or again.at_edge[0]
        minima[row] = Minimum(again.x[0], 2 * again.sample.cost[0], is_over, again.at_edge[0])
    return minima


def _descended(residuals: Residuals, starts: np.ndarray, steps: int) -> list[Minimum]:
    """From each start at which the model has a value. Any other such place is a step too far."""
    if not starts.size:
        return []
    x, sample, _ = descend(residuals, starts, np.zeros(len(starts), int), steps - steps // 4)
    return _finished(residuals, x[sample.has_value], steps // 4) if sample.has_value.any() else []


def _starts_off_the_plateau(best: Minimum, residuals: Residuals, search: Search) -> np.ndarray:
    """The most promising places at which the data depend on more parameters than at the best."""

    def tried(x: np.ndarray) -> tuple[float, int]:
        sample = residuals.sample(x[None], np.zeros(1, int))
        return sample.cost[0], residuals.has_effect(x[None], sample).sum()

    count, places = tried(best.x)[1], np.empty((0, best.x.size))
    if count == best.x.size:
        return places
    places = search.box.values(spread(search.starts + _SCANNED, best.x.size)[search.starts :])
    costs, counts = np.array(list(map(tried, places))).T
    order = np.argsort(costs, kind="stable")
    return places[order[counts[order] > count][: search.starts]]


def _across_kinks(best: Minimum, residuals: Residuals, search: Search, edges: Edges) -> Minimum:
    """A descent stops at the first kink, and there may be a lower place beyond."""
    variance = max(residuals.variance(best.squares), _ROUNDING**2)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = residuals(x)
        squares = np.nan_to_num(residuals.squares(x), nan=np.inf)
        return -squares / variance / 2, np.nan_to_num(-values @ slopes / variance)

    def by_slopes(x: np.ndarray) -> np.ndarray:
        nonlocal best
        (found,) = _finished(residuals, x[None], search.steps // 4, ~edges.is_on_one(x))
        best = found if found.squares <= best.squares else best
        return found.x

    edges.ascend(objective, by_slopes, best.x, edges.moves_one, search.steps)
    return best


def best_minima(residuals: Residuals, search: Search, edges: Edges | None) -> list[Minimum]:
    """The lowest minimum, and then any within an interval's reach of it.

    There is none if no start has a value.
    """
    starts = search.box.values(spread(search.starts, len(search.box.names)))
    minima = _descended(residuals, starts, search.steps)
    if not minima:
        return []
    best = min(minima, key=lambda minimum: minimum.squares)
    minima += _descended(residuals, _starts_off_the_plateau(best, residuals, search), search.steps)
    minima.sort(key=lambda minimum: minimum.squares)
    if edges:  # the teeth between kinks are no rivals worth a word
        teeth = (_across_kinks(minimum, residuals, search, edges) for minimum in minima)
        return [min(teeth, key=lambda minimum: minimum.squares)]
    limit = as_good(minima[0].squares * (1 + 10 * _NEGLIGIBLE_GAIN))
    tied = [minimum for minimum in minima if minimum.squares <= limit]
    reach = limit + _WITHIN_INTERVAL * residuals.variance(minima[0].squares)
    near = [minimum for minimum in minima if limit < minimum.squares <= reach]
    return sorted(tied, key=lambda minimum: not minimum.converged) + near
