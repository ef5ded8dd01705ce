"""Finishing a descent with Newton's steps, and the one test of whether it has converged.

A place has converged if the conditions of Karush, Kuhn and Tucker hold there. It keeps the
constraints. Those that bind, and the bounds that hold a parameter, push the right way. Along them
the cost is convex, Newton's step is short or gains nothing, and any flat direction is level.

Hessians are differences of gradients, so a kink counts as a sharp minimum like any other. The steps
are in the parameters themselves, and so land exactly on a bound.
"""

from typing import NamedTuple

import numpy as np

from .curvature import Curvature
from .landscape import ROUNDING, Landscape, Sample
from .quadratic import constrained_minimum, dot, finite, times

# Newton's steps double the digits, so more than these mean that the cost is not smooth.
MOST_STEPS = 12

# How often a step that loses is cut to a quarter.
_SHORTER = 4

# In differences: a step up to the first length is no distance, and one up to the second is not
# worth taking. A constraint within the third may bind.
_SHORT, _NOT_WORTH_IT, _NEAR = 10, 1e-5, 100

# The error in the direction of a flat valley lets it have this share of the slope across it.
_LEAK = 1e-6

# What a bound is given as if it is out of the way, in units in which a step is about 1.
_FAR = 1e6


class Finished(NamedTuple):
    x: np.ndarray
    sample: Sample
    converged: np.ndarray
    at_edge: np.ndarray  # it would gain by going where there is no value
    multipliers: np.ndarray
    is_held: np.ndarray  # [row, parameter]: by a bound
    hessian: np.ndarray
    curvature: Curvature  # along whatever could move


def _multipliers(
    landscape: Landscape, x: np.ndarray, here: Sample, steps: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Those of the right signs that cancel the most of the gradient, with the bounds' help."""
    if not here.margins.size or not x.size:
        return np.zeros_like(here.margins)
    gradient, normals = here.gradient * steps, here.normals * steps[:, None]
    size, lengths = abs(gradient).max(1, keepdims=True), abs(normals).sum(2)
    is_near = (landscape.is_equality | (here.margins <= _NEAR * lengths)) & (lengths > 0)
    size, lengths = np.where(size > 0, size, 1.0), np.where(is_near, lengths, np.inf)
    low = np.where(free & (x > landscape.box.low), -_FAR, 0.0)
    high = np.where(free & (x < landscape.box.high), _FAR, 0.0)
    most = np.where(is_near, np.inf, 0.0)
    limits = np.where(landscape.is_equality, -most, 0.0), most
    eye = np.broadcast_to(np.eye(x.shape[1]), (*x.shape, x.shape[1]))
    unit = normals / lengths[..., None]
    _, y = constrained_minimum(eye, gradient / size, (low, high), 0 * here.margins, unit, limits)
    return y * size / lengths


def _hessian(
    landscape: Landscape,
    x: np.ndarray,
    which: np.ndarray,
    here: Sample,
    y: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """That of the Lagrangian, by differences that stay where there are values. A step may be 0."""
    hessian = np.zeros((*x.shape, x.shape[1]))
    rows, axes = np.nonzero(steps)
    if not rows.size:
        return hessian
    moves = np.eye(x.shape[1])[axes] * steps[rows]
    ends = np.clip([x[rows] - moves, x[rows] + moves], landscape.box.low, landscape.box.high)
    both = np.tile(rows, 2)
    found = landscape.sample(ends.reshape(-1, x.shape[1]), which[both])
    is_usable = found.has_value[:, None]
    below, above = np.split(np.where(is_usable, ends.reshape(both.size, -1), x[both]), 2)
    gradients = np.where(is_usable, found.gradient_with(y[both]), here.gradient_with(y)[both])
    before, after = np.split(gradients, 2)
    rounding = ROUNDING * abs(here.gradient[rows])
    rise = np.where(abs(after - before) > rounding, after - before, 0.0)
    hessian[rows, axes] = np.nan_to_num(rise / (above - below).sum(1, keepdims=True))
    return (
        (hessian + hessian.transpose(0, 2, 1)) / 2 * ((steps > 0)[:, None] & (steps > 0)[..., None])
    )


class _Model(NamedTuple):
    """All that is known about a batch of places, to second order."""

    landscape: Landscape
    x: np.ndarray
    here: Sample
    y: np.ndarray
    steps: np.ndarray
    hessian: np.ndarray
    by_jacobian: bool

    @property
    def binds(self) -> np.ndarray:
        is_broken = self.landscape.violations(self.here.margins) > self.here.errors
        return self.landscape.is_equality | (self.y != 0) | is_broken

    def newton(
        self, among: np.ndarray, given: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Curvature]:
        """The step, its gain and the curvature. Those not `among` the free ones move as `given`."""
        here, normals = self.here, self.here.normals * self.binds[..., None]
        if self.by_jacobian:
            curvature = Curvature.of_jacobian(here.jacobian, self.landscape.weights, among)
        else:
            curvature = Curvature.of_hessian(self.hessian, self.steps, among, normals)
        gradient = here.gradient_with(self.y)
        gain = abs(dot(gradient, given))
        if normals.size:  # first back to the constraints, by the shortest way
            short = -(here.margins * self.binds + times(normals, given))
            scaled = normals * (self.steps * among)[:, None]
            lengths = np.linalg.norm(scaled, axis=2)
            lengths = np.where(lengths > 0, lengths, 1.0)
            inverse = np.linalg.pinv(finite(scaled / lengths[..., None]), 1e-10)
            given = given + self.steps * among * times(inverse, short / lengths)
        pulls = curvature.pulls(gradient + times(self.hessian, given))
        return given - times(curvature.root, pulls), gain + dot(pulls, pulls) / 2, curvature


def _examined(
    landscape: Landscape,
    x: np.ndarray,
    which: np.ndarray,
    here: Sample,
    free: np.ndarray,
    by_jacobian: bool,
) -> tuple[Finished, np.ndarray, np.ndarray]:
    """The verdict on some places, where Newton's step leads from them, and its length."""
    low, high = np.array(landscape.box.low), np.array(landscape.box.high)
    steps, free = landscape.differences(x, here), free & landscape.has_effect(x, here)
    y = _multipliers(landscape, x, here, steps, free)
    if by_jacobian:
        hessian = here.jacobian.transpose(0, 2, 1) @ here.jacobian
    else:
        hessian = _hessian(landscape, x, which, here, y, steps * free)
    model, gradient = (
        _Model(landscape, x, here, y, steps, hessian, by_jacobian),
        here.gradient_with(y),
    )
    # What the multipliers have cancelled is 0 only to their own error.
    gradient = np.where(abs(gradient) > _LEAK**2 * abs(here.gradient), gradient, 0.0)
    is_held = ((x == low) & (gradient >= 0)) | ((x == high) & (gradient <= 0))
    step, gain, curvature = model.newton(free & ~is_held, 0 * x)

    # A parameter that would go beyond the bound that it is pushed towards stops there.
    bound = np.where(gradient > 0, low, high)
    stops = (step * gradient < 0) & (abs(step) >= abs(bound - x))
    if stops.any():
        step, gain, _ = model.newton(free & ~is_held & ~stops, (bound - x) * stops)
    target = np.where(stops, bound, np.clip(x + step, low, high))
    length = (abs(step) / steps).max(1, initial=0)

    moving = gradient * (free & ~is_held)
    across = abs(np.where(model.y.any(1, keepdims=True), _LEAK * here.gradient, 0) + moving)
    leak = _LEAK * (across / curvature.norms).max(1, keepdims=True, initial=0) * curvature.norms
    is_level = abs(curvature.flat_part(moving)) <= landscape.level_slopes(x, here) + leak
    is_close = (gain <= landscape.negligible(here.cost)) | ((length <= _SHORT) & (not by_jacobian))
    converged = is_close & (is_level.all(1) | by_jacobian) & ~curvature.is_saddle
    converged &= landscape.is_feasible(here) & np.isfinite(here.cost)
    at_edge = np.zeros(len(x), bool)
    return Finished(x, here, converged, at_edge, y, is_held, hessian, curvature), target, length


def _put(whole: Finished, rows: np.ndarray, part: Finished) -> None:
    for into, new in zip(
        (*whole[2:-1], *whole.curvature), (*part[2:-1], *part.curvature), strict=True
    ):
        into[rows] = new


def _advance(
    landscape: Landscape, found: Finished, which: np.ndarray, rows: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Move some rows to their targets, or part of the way if that is better. Gives those moved."""
    moved = np.zeros(len(found.x), bool)
    for attempt in range(_SHORTER + 1):
        if not rows.size:
            break
        here, there = found.sample.take(rows), landscape.sample(target, which[rows])
        y, converged = found.multipliers[rows], found.converged[rows]
        loss = there.cost - here.cost - dot(y, there.margins - here.margins)
        allowed = landscape.negligible(here.cost) + ROUNDING * (abs(here.cost) + abs(y).sum(1))
        # Getting back to the constraints may cost something.
        is_mending = ~landscape.is_feasible(here)
        broken = [landscape.violations(x.margins).sum(1) for x in (here, there)]
        is_better = there.has_value & (
            (loss <= allowed) | (is_mending & (broken[1] < broken[0] / 2))
        )
        is_better &= landscape.is_feasible(there) | ~converged
        found.x[rows[is_better]], moved[rows[is_better]] = target[is_better], True
        found.sample.put(rows[is_better], there.take(is_better))
        if attempt == 0:
            found.at_edge[rows] = ~converged & ~there.has_value
        again = ~is_better & ~converged
        rows, target = rows[again], (target[again] + 3 * found.x[rows[again]]) / 4
    return moved


@np.errstate(all="ignore")
def finish(
    landscape: Landscape,
    x: np.ndarray,
    which: np.ndarray,
    steps: int = MOST_STEPS,
    free: np.ndarray | bool = True,
    by_jacobian: bool = False,
) -> Finished:
    """Take at most so many steps in the parameters that are `free`, and give the verdict.

    A sum of squares may go `by_jacobian`, which needs no differences but cannot see a kink.
    """
    free, rows = np.broadcast_to(free, x.shape), np.arange(len(x))
    found, target, length = _examined(
        landscape, x.copy(), which, landscape.sample(x, which), free, by_jacobian
    )
    for _ in range(steps):
        # A step onto a bound, or onto a constraint that binds, is worth taking however short.
        lands = _lands(landscape, found.x[rows], target) | found.multipliers[rows].any(1)
        is_settled = found.converged[rows] & (length <= _NOT_WORTH_IT) & ~lands
        goes = (
            ~is_settled & (length > 0) & np.isfinite(target).all(1) & found.sample.has_value[rows]
        )
        moved = _advance(landscape, found, which, rows[goes], target[goes])
        # The last step from a place that has converged changes no verdict.
        rows = np.flatnonzero(moved & ~found.converged)
        if not rows.size:
            break
        at = found.x[rows], which[rows], found.sample.take(rows), free[rows]
        part, target, length = _examined(landscape, *at, by_jacobian)
        _put(found, rows, part._replace(at_edge=found.at_edge[rows] & ~part.converged))
    return found


def _lands(landscape: Landscape, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    return (landscape.box.is_on_bound(target) & (target != x)).any(1)


@np.errstate(all="ignore")
def onto_bounds(
    landscape: Landscape, x: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move to any bound that is as good, which a descent only nears. Say what has no effect."""
    x, has_no_effect = x.copy(), np.zeros(x.shape, bool)
    cost = landscape.sample(x, which).cost
    for index, bounds in enumerate(zip(landscape.box.low, landscape.box.high, strict=True)):
        places = np.stack([x, x])
        places[..., index] = np.array(bounds)[:, None]
        there = landscape.sample(places.reshape(-1, x.shape[1]), np.tile(which, 2))
        costs = np.where(landscape.is_feasible(there), there.cost, np.inf).reshape(2, -1)
        allowed = landscape.negligible(cost) + ROUNDING / 10 * abs(cost)
        has_no_effect[:, index] = (abs(costs - cost) <= allowed).all(0)
        moves = ~has_no_effect[:, index] & (costs.min(0) <= cost + allowed) & np.isfinite(cost)
        x[moves, index] = np.array(bounds)[costs.argmin(0)[moves]]
        cost = np.where(moves, costs.min(0), cost)
    return x, has_no_effect
