"""The least sum of squares within bounds, from several starts.

From each start SciPy's trust-region reflective method (Branch, Coleman and Li 1999) descends in the
unit box, where every order of magnitude is within reach. Gauss-Newton steps in the parameters
themselves then finish. They do not depend on the width of the bounds, land exactly on a bound, and
show whether anything is left to gain.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..._bounded.box import Box, spread
from ..._bounded.problem import Search
from ..curve import Prediction
from ..edges import Edges

Pair = tuple[np.ndarray, np.ndarray]

# A singular value this far below the largest is the error of the derivatives, which is 1e-8.
_SINGULAR = 1e-7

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


class Residuals:
    """The model less the data, over sigma, and in units of the data's own `size`."""

    def __init__(self, curve: Prediction, observed: np.ndarray, sigma: np.ndarray | None) -> None:
        self.curve, self.observed, self.has_sigma = curve, observed, sigma is not None
        weights = np.ones_like(observed) if sigma is None else 1 / sigma
        self.size = float(np.linalg.norm(observed * weights)) or 1.0
        self.weights = weights / self.size
        self._at = functools.lru_cache(maxsize=2)(self._compute)

    def _compute(self, x: bytes) -> Pair:
        values, slopes = self.curve(np.frombuffer(x))
        values, slopes = (values - self.observed) * self.weights, slopes * self.weights[:, None]
        is_usable = (abs(values) < _HUGE).all() and (abs(slopes) < _HUGE).all()
        return values if is_usable else values * np.nan, slopes

    def __call__(self, x: np.ndarray) -> Pair:
        """The residuals and their Jacobian. They are NaN if any value or slope is missing."""
        return self._at(x.tobytes())

    def variance(self, least_squares: float) -> float:
        """That of a residual: from sigma, or else estimated from the best fit."""
        freedom = max(self.observed.size - len(self.curve.box.names), 1)
        return 1 / self.size**2 if self.has_sigma else least_squares / freedom

    def squares(self, x: np.ndarray) -> float:
        return float((self(x)[0] ** 2).sum())


def as_good(squares: float) -> float:
    """The largest sum of squares that rounding could have made of this one."""
    return (np.sqrt(squares) + _ROUNDING) ** 2


class Linearised(NamedTuple):
    """The Jacobian at a place, as left @ diag(singular) @ right @ diag(norms)."""

    has_effect: np.ndarray  # for each parameter
    norms: np.ndarray
    left: np.ndarray
    singular: np.ndarray  # only those that are not rounding
    right: np.ndarray
    free: np.ndarray  # rows: the directions in which the values do not change

    @classmethod
    def at(cls, x: np.ndarray, residuals: Residuals, box: Box, held: Any = False) -> "Linearised":
        """Parameters that are `held` count as having no effect."""
        jacobian, low, high = residuals(x)[1], np.array(box.low), np.array(box.high)
        reach = np.where(low * high > 0, abs(x * np.log(high / low)), high - low)
        norms = np.linalg.norm(jacobian, axis=0)
        has_effect = (norms * reach > _NO_EFFECT) & ~np.asarray(held)
        jacobian, norms = jacobian * has_effect, np.where(has_effect, norms, 1.0)
        left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        # One very precise point makes the columns look alike, though the other points part them.
        rank = max(_rank(jacobian), _rank(jacobian / residuals.weights[:, None]))
        return cls(has_effect, norms, left[:, :rank], singular[:rank], right[:rank], right[rank:])


def _rank(jacobian: np.ndarray) -> int:
    norms = np.linalg.norm(jacobian, axis=0)
    singular = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1.0), compute_uv=False)
    return int((singular > _SINGULAR * singular[0]).sum())


def _gauss_newton(
    x: np.ndarray, residuals: Residuals, box: Box, held: Any
) -> tuple[np.ndarray, float]:
    """The best place within the bounds if the model were linear, and the gain that it promises."""
    linear, low, high = (
        Linearised.at(x, residuals, box, held),
        np.array(box.low),
        np.array(box.high),
    )
    removable = linear.left.T @ residuals(x)[0]
    scale = np.linalg.norm(removable)
    if scale == 0:
        return x, 0.0
    # The last rows keep the step out of the directions that make no difference.
    matrix = np.vstack([linear.singular[:, None] * linear.right, linear.free])
    target = np.pad(-removable / scale, (0, len(linear.free)))
    unit = scale / linear.norms
    found = optimize.lsq_linear(
        matrix, target, ((low - x) / unit, (high - x) / unit), method="bvls", tol=_ROUNDING
    )
    sides = [found.active_mask < 0, found.active_mask > 0]
    place = np.select(sides, [low, high], np.clip(x + found.x * unit, low, high))
    return place, scale**2 * (1 - 2 * found.cost)


class Minimum(NamedTuple):
    x: np.ndarray
    squares: float
    converged: bool
    at_edge: bool  # the fit would gain by going where the model has no value


def _finish(
    x: np.ndarray, stalled: bool, residuals: Residuals, box: Box, steps: int, held: Any = False
) -> Minimum:
    """`stalled` says that the descent could get no further, as is so at a kink."""
    squares = residuals.squares(x)
    while True:
        target, gain = _gauss_newton(x, residuals, box, held)
        target = np.where(held, x, target)
        is_done = gain <= _NEGLIGIBLE_GAIN * squares + _ROUNDING**2
        if is_done:
            # This last step matters only where it lands on a bound.
            if steps and residuals.squares(target) <= as_good(squares):
                x = target
            return Minimum(x, residuals.squares(x), True, False)
        has_value = True
        while steps and not (target == x).all():
            steps -= 1
            found = residuals.squares(target)
            if found < squares:
                break
            has_value, target = not np.isnan(found), x + (target - x) / 4
        else:
            return Minimum(x, squares, stalled or steps > 0, not has_value)
        stalled &= found > squares * (1 - _NEGLIGIBLE_GAIN) or not has_value
        x, squares = target, found


def _descend(start: np.ndarray, residuals: Residuals, search: Search) -> Minimum | None:
    """None if the model has no value at the start. Any other such place is a step too far."""
    box, finishing = search.box, search.steps // 4
    if np.isnan(residuals.squares(box.values(start))):
        return None
    found = optimize.least_squares(
        lambda unit: residuals(box.values(unit))[0],
        start,
        lambda unit: residuals(box.values(unit))[1] * box.slopes(unit),
        bounds=(0, 1),
        ftol=_NEGLIGIBLE_GAIN,
        xtol=_ROUNDING,
        gtol=np.finfo(float).eps,
        max_nfev=search.steps - finishing,
    )
    return _finish(box.values(found.x), found.status > 0, residuals, box, finishing)


def _starts_off_the_plateau(
    best: Minimum, residuals: Residuals, search: Search
) -> list[np.ndarray]:
    """The most promising places at which the data depend on more parameters than at the best."""
    box = search.box
    count = Linearised.at(best.x, residuals, box).has_effect.sum()
    if count == len(box.names):
        return []
    promising = []
    for unit in spread(search.starts + _SCANNED, len(box.names))[search.starts :]:
        x = box.values(unit)
        squares = residuals.squares(x)
        if not np.isnan(squares) and Linearised.at(x, residuals, box).has_effect.sum() > count:
            promising.append((squares, unit))
    return [unit for _, unit in sorted(promising, key=lambda place: place[0])[: search.starts]]


def _across_kinks(best: Minimum, residuals: Residuals, search: Search, edges: Edges) -> Minimum:
    """A descent stops at the first kink, and there may be a lower place beyond."""
    variance = max(residuals.variance(best.squares), _ROUNDING**2)

    def objective(x: np.ndarray) -> Pair:
        values, slopes = residuals(x)
        squares = np.nan_to_num(residuals.squares(x), nan=np.inf)
        return -squares / variance / 2, np.nan_to_num(-values @ slopes / variance)

    def descend(x: np.ndarray) -> np.ndarray:
        nonlocal best
        found = _finish(x, True, residuals, search.box, search.steps // 4, edges.is_on_one(x))
        best = found if found.squares <= best.squares else best
        return found.x

    edges.ascend(objective, descend, best.x, edges.moves_one, search.steps)  # type: ignore[arg-type]
    return best


def best_minima(residuals: Residuals, search: Search, edges: Edges | None) -> list[Minimum]:
    """The lowest minimum, and then any within an interval's reach of it.

    There is none if no start has a value.
    """

    def descend(starts: list[np.ndarray]) -> list[Minimum]:
        return list(filter(None, (_descend(start, residuals, search) for start in starts)))

    minima = descend(list(spread(search.starts, len(search.box.names))))
    if not minima:
        return []
    best = min(minima, key=lambda minimum: minimum.squares)
    minima += descend(_starts_off_the_plateau(best, residuals, search))
    minima.sort(key=lambda minimum: minimum.squares)
    if edges:  # the teeth between kinks are no rivals worth a word
        teeth = (_across_kinks(minimum, residuals, search, edges) for minimum in minima)
        return [min(teeth, key=lambda minimum: minimum.squares)]
    limit = as_good(minima[0].squares * (1 + 10 * _NEGLIGIBLE_GAIN))
    tied = [minimum for minimum in minima if minimum.squares <= limit]
    reach = limit + _WITHIN_INTERVAL * residuals.variance(minima[0].squares)
    near = [minimum for minimum in minima if limit < minimum.squares <= reach]
    return sorted(tied, key=lambda minimum: not minimum.converged) + near
