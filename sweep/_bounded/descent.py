"""Going downhill from many starts of many problems at once, within bounds and constraints.

This is sequential quadratic programming in a trust region (Nocedal and Wright 2006, chapter 18).
Each step is the best one for a quadratic model of the cost and linear ones of the constraints. The
model's curvature is Gauss and Newton's for a sum of squares, and otherwise learnt by BFGS. Nothing
here depends on the scale of the cost. Whether a descent has arrived is for `newton.py` to say.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from .box import Box
from .landscape import ROUNDING, Landscape, Sample
from .quadratic import box_minimum, constrained_minimum, dot, times

# The first trust radius in the unit box, which is a few decades, and in units of a linear scale.
_FAR_RADIUS, _NEAR_RADIUS = 0.2, 10.0

# A shorter step ends a descent. It is a thousandth of the differences that then check it.
_STALLED = 1e-10

# The radius grows after a step that gains this share of what it promised, and shrinks after one
# that gains less than the second.
_GOOD, _POOR = 0.5, 0.1
_GROWTH, _SHRINKAGE = 2.5, 0.35

# A step that goes wrong may raise the curvature along it at most this many times. Powell's damping
# (1978) lets one lower it to this share.
_MOST_RISE, _MOST_FALL = 100.0, 0.2

# A multiplier this many times what the cost could call for means a constraint that cannot be kept.
_ELASTIC = 1e4

# The dual problem needs some curvature in every direction: this share of the slope along it.
_LEAST_CURVATURE = 1e-5

# A constraint is as good as linear over a step if it errs by less than this share of the most that
# it could have changed.
_NEARLY_LINEAR = 0.1


class Chart(Protocol):
    """The coordinates z in which steps are measured. `rows` says which starts are meant."""

    @property
    def radius(self) -> float: ...
    def place(self, x: np.ndarray) -> np.ndarray: ...
    def values(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray: ...
    def slopes(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray: ...


class Far(NamedTuple):
    """The unit box, in which every order of magnitude is within reach."""

    box: Box
    radius: float = _FAR_RADIUS

    def place(self, x: np.ndarray) -> np.ndarray:
        return self.box.place(x)

    def values(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.box.values(z)

    def slopes(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.box.slopes(z)


class Near(NamedTuple):
    """The parameters themselves, each over a scale, in which a bound of 0 is within reach."""

    box: Box
    scales: np.ndarray  # [start, parameter]
    radius: float = _NEAR_RADIUS

    def place(self, x: np.ndarray) -> np.ndarray:
        return x / self.scales

    def values(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.clip(z * self.scales[rows], self.box.low, self.box.high)

    def slopes(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.scales[rows]


class Descended(NamedTuple):
    x: np.ndarray
    sample: Sample
    multipliers: np.ndarray


class _Step(NamedTuple):
    move: np.ndarray
    multipliers: np.ndarray
    is_elastic: np.ndarray  # whether it has had to break a constraint


def _in_chart(sample: Sample, slopes: np.ndarray) -> Sample:
    """With the derivatives by the coordinates, in place of those by the parameters."""
    return sample._replace(
        gradient=sample.gradient * slopes,
        normals=sample.normals * slopes[:, None],
        jacobian=None if sample.jacobian is None else sample.jacobian * slopes[:, None],
    )


def _least_squares_move(
    jacobian: np.ndarray, residuals: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """From the Jacobian itself, since its square would lose half of the digits."""
    norms, size = np.linalg.norm(jacobian, axis=0), np.linalg.norm(residuals)
    free, move = (low < high) & (norms > 0), np.zeros_like(low)
    if size and free.any():
        unit = size / norms[free]
        ends = low[free] / unit, high[free] / unit
        columns = jacobian[:, free] / norms[free]
        found = optimize.lsq_linear(columns, -residuals / size, ends, "bvls", tol=ROUNDING)
        sides = [found.active_mask < 0, found.active_mask > 0]
        move[free] = np.select(sides, [low[free], high[free]], found.x * unit)
    return move


def _best_step(
    landscape: Landscape, here: Sample, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> _Step:
    none, no = here.margins[:, :0], np.zeros(len(low), bool)
    if here.jacobian is not None:
        each = map(_least_squares_move, here.jacobian, here.residuals, low, high)
        return _Step(np.array(list(each)), none, no)
    if not landscape.is_equality.size:
        return _Step(box_minimum(hessian, here.gradient, low, high), none, no)

    # Half of the region is spent on mending a constraint, which leaves the rest for the cost.
    radius, lengths = (high - low).max(1, keepdims=True) / 2, abs(here.normals).sum(2)
    reach = radius * lengths / 2
    margins = np.clip(here.margins, -reach, np.where(landscape.is_equality, reach, np.inf))
    diagonal = np.einsum("rii->ri", hessian)
    pull = (abs(here.gradient) + radius * diagonal).max(1, keepdims=True)
    most = np.where(lengths > 0, _ELASTIC * pull / lengths, 0.0)
    floor = _LEAST_CURVATURE * (abs(here.gradient) + _LEAST_CURVATURE * pull)
    matrices = hessian + np.maximum(floor - diagonal, 0)[:, None] * np.eye(low.shape[1])
    limits = -most * landscape.is_equality, most
    move, y = constrained_minimum(
        matrices, here.gradient, (low, high), margins, here.normals, limits
    )
    return _Step(move, y, np.asarray(((abs(y) >= most) & (most > 0)).any(1)))


def _learnt(
    hessian: np.ndarray, move: np.ndarray, change: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The BFGS update for a change of the gradient. The curvature may rise `most` times."""
    expected = times(hessian, move)
    before, found = dot(move, expected), dot(move, change)
    ratio = found / before
    # Too much curvature makes short steps, and so is slow to unlearn. All of it is scaled down
    # together (Oren and Luenberger 1974).
    scale = np.where(ratio > 0, np.clip(ratio, _MOST_FALL, 1), 1.0)
    share = np.where(ratio > most, (most - 1) / (ratio - 1), 1.0)
    least = _MOST_FALL * scale
    share = np.where(ratio < least, (scale - least) / (scale - ratio), share)[:, None]
    change = share * change + (1 - share) * scale[:, None] * expected
    lost = expected / np.sqrt(before)[:, None]
    gained = change / np.sqrt(dot(move, change))[:, None]
    kept = scale[:, None, None] * (hessian - lost[:, None] * lost[..., None])
    updated = kept + gained[:, None] * gained[..., None]
    is_sound = (np.einsum("rii->ri", updated) > 0).all(1) & np.isfinite(updated).all((1, 2))
    return np.where(is_sound[:, None, None], updated, hessian)


class _Trial(NamedTuple):
    """A step with the sample before it, in the chart, and the price of breaking a constraint."""

    landscape: Landscape
    here: Sample
    step: _Step
    penalty: np.ndarray

    def _broken(self, margins: np.ndarray) -> np.ndarray:
        return self.landscape.violations(margins).sum(1)

    @property
    def _foreseen(self) -> np.ndarray:
        return self.here.margins + times(self.here.normals, self.step.move)

    def promised(self, hessian: np.ndarray) -> np.ndarray:
        """The fall of the cost and the penalty, by the models."""
        here, move = self.here, self.step.move
        if here.jacobian is None:
            curved = dot(move, times(hessian, move))
        else:
            curved = (times(here.jacobian, move) ** 2).sum(1)
        fall = -dot(here.gradient, move) - curved / 2
        if not here.margins.size:
            return fall
        return fall + self.penalty * (self._broken(here.margins) - self._broken(self._foreseen))

    def gained(self, there: Sample) -> np.ndarray:
        """The true fall. Where that is lost in the cost's rounding, the slopes still show it."""
        here, (move, y, _) = self.here, self.step
        fall = here.cost - there.cost
        of_lagrangian = fall + dot(y, there.margins - here.margins)
        by_slopes = -dot(here.gradient_with(y) + there.gradient_with(y), move) / 2
        rounding = ROUNDING * (abs(here.cost) + abs(y).sum(1))
        of_lagrangian = np.where(abs(of_lagrangian) <= rounding, by_slopes, of_lagrangian)
        if not y.size:
            return of_lagrangian

        # Along a curved constraint a good step leaves it, and the next comes back. Counting that
        # as a loss would stall (Maratos 1978), so such a constraint is priced by its multiplier.
        foreseen, before = self._foreseen, self._broken(here.margins)
        most = times(abs(here.normals), abs(move))
        is_linear = abs(there.margins - foreseen) <= _NEARLY_LINEAR * most + here.errors
        is_priced = (is_linear | (y == 0)).all(1) & ~self.step.is_elastic
        after = self._broken(np.where(y == 0, there.margins, foreseen))
        priced = of_lagrangian - dot(y, foreseen - here.margins) + self.penalty * (before - after)
        return np.where(
            is_priced, priced, fall + self.penalty * (before - self._broken(there.margins))
        )


def _first_hessian(sample: Sample, slopes: np.ndarray, radius: float) -> np.ndarray:
    """Without a guess from the landscape, the first step is the steepest to the region's edge."""
    steepest = abs(sample.gradient * slopes).max(1, keepdims=True, initial=0)
    diagonal = np.where(steepest > 0, steepest / radius, 1.0) * np.ones_like(slopes)
    if sample.curvatures is not None:
        guess = np.maximum(sample.curvatures * slopes**2, abs(sample.gradient * slopes) / radius)
        diagonal = np.where(guess > 0, guess, diagonal)
    return diagonal[:, None] * np.eye(slopes.shape[1])


@np.errstate(all="ignore")
def descend(
    landscape: Landscape,
    starts: np.ndarray,
    which: np.ndarray,
    steps: int,
    chart: Chart | None = None,
    free: np.ndarray | bool = True,
) -> Descended:
    """Take at most so many steps from each start, moving the parameters that are `free`."""
    box, x, rows = landscape.box, starts.copy(), np.arange(len(starts))
    chart = chart or Far(box)
    z, sample = chart.place(x), landscape.sample(x, which)
    bottom, top = (np.where(free, chart.place(0 * x + end), z) for end in (box.low, box.high))
    slopes, multipliers = chart.slopes(z, rows).copy(), np.zeros_like(sample.margins)
    hessian, radius = _first_hessian(sample, slopes, chart.radius), np.full(len(x), chart.radius)
    penalty = np.einsum("rii->ri", hessian).max(1, initial=0) * chart.radius

    rows = rows[np.isfinite(sample.cost) & (bottom < top).any(1)]
    for _ in range(steps):
        if not rows.size:
            break
        here, own, at = _in_chart(sample.take(rows), slopes[rows]), hessian[rows], z[rows]
        reach, floor, ceiling = radius[rows, None], bottom[rows] - at, top[rows] - at
        step = _best_step(
            landscape, here, own, np.maximum(floor, -reach), np.minimum(ceiling, reach)
        )
        move, y, is_elastic = step
        if y.size:
            multipliers[rows] = np.where(is_elastic[:, None], 0.0, y)
            penalty[rows] = np.maximum(2 * abs(y).max(1), penalty[rows] / 4)
        trial, length = _Trial(landscape, here, step, penalty[rows]), abs(move).max(1)
        promised = trial.promised(own)

        # A bound is met to the last bit, and a parameter that does not move keeps all of its own.
        z_new = np.clip(at + move, bottom[rows], top[rows])
        x_new = np.where(
            move <= floor, box.low, np.where(move >= ceiling, box.high, chart.values(z_new, rows))
        )
        x_new = np.where((move != 0) & np.isfinite(move), x_new, x[rows])
        found, slopes_new = landscape.sample(x_new, which[rows]), chart.slopes(z_new, rows)
        there = _in_chart(found, slopes_new)
        ratio = np.where(
            np.isfinite(there.cost) & (promised > 0), trial.gained(there) / promised, -1
        )
        is_taken = ratio > 0

        if here.jacobian is None:
            change = there.gradient_with(y) - here.gradient_with(y)
            learnt = _learnt(own, move, change, np.where(is_taken, np.inf, _MOST_RISE))
            teaches = np.isfinite(there.cost) & ~is_elastic
            hessian[rows] = np.where(teaches[:, None, None], learnt, own)
        kept = np.where(ratio > _GOOD, np.maximum(reach[:, 0], _GROWTH * length), reach[:, 0])
        radius[rows] = np.where(ratio > _POOR, kept, _SHRINKAGE * length)
        moved = rows[is_taken]
        x[moved], z[moved], slopes[moved] = x_new[is_taken], z_new[is_taken], slopes_new[is_taken]
        sample.put(moved, found.take(is_taken))

        # A step that the region has cut short may gain little, and yet lead on to much.
        is_spent = (promised <= landscape.negligible(here.cost)) & (length < reach[:, 0])
        rows = rows[(length > _STALLED) & ~is_spent]
    return Descended(x, sample, multipliers)
