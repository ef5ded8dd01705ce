"""The best place of each of a batch of problems: where to start descents, and which to keep.

A descent is local. So it starts from places all over the bounds and from the best corner. Then each
parameter's whole range is scanned through the best place, and any other valley is descended too.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._bounded.box import spread
from .._bounded.descent import Chart, Descended, Far, Near, descend
from .._bounded.landscape import ROUNDING, Landscape
from .._bounded.newton import MOST_STEPS, Finished, finish, onto_bounds
from .._bounded.problem import Status
from .design import Design, Feasibility

# From places, their problems and their multipliers: where the highest ripples are, or NaN.
Ripples: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# Every corner is tried up to this many parameters, which is 256 corners.
_MOST_FOR_CORNERS = 8

# A scan has this many samples, and the lowest few valleys of a problem's scans are descended.
_SAMPLES, _VALLEYS = 49, 3

# Scans and descents take turns while they gain, at most this often.
_TURNS = 3

# The end of a descent counts as feasible within this many times the rounding, which is about 1e-5.
# Newton's steps do the rest.
_NEARLY = 1e6

# A descent must gain this share to count as having found another valley.
_ANOTHER = 1e-12


class Best(NamedTuple):
    """For each problem. A place that is not feasible has a cost of inf."""

    x: np.ndarray
    cost: np.ndarray
    shortfall: np.ndarray  # by how much it breaks the constraints, if it is not feasible
    multipliers: np.ndarray

    @classmethod
    def at(cls, landscape: Landscape, found: Descended) -> "Best":
        """The cost is what it would be with the constraints kept exactly."""
        x, sample, multipliers = found
        broken = landscape.violations(sample.margins)
        is_feasible = landscape.is_feasible(sample, _NEARLY)
        cost = np.where(is_feasible, sample.cost + (abs(multipliers) * broken).sum(1), np.inf)
        shortfall = np.where(is_feasible, 0.0, np.where(sample.has_value, broken.sum(1), np.inf))
        return cls(x, cost, shortfall, multipliers)

    def improve(self, others: "Best", which: np.ndarray) -> np.ndarray:
        """Take the best of the others for each problem, if it is better. Gives where by much."""
        order = np.lexsort((others.cost, others.shortfall, which))
        problems, firsts = np.unique(which[order], return_index=True)
        rivals = Best(*(field[order[firsts]] for field in others))
        cost, shortfall = self.cost[problems], self.shortfall[problems]
        is_closer = rivals.shortfall < shortfall
        is_better = is_closer | (rivals.cost < cost)
        for field, new in zip(self, rivals, strict=True):
            field[problems[is_better]] = new[is_better]
        return problems[is_closer | (rivals.cost < cost - _ANOTHER * abs(cost))]


class Solved(NamedTuple):
    x: np.ndarray
    cost: np.ndarray
    multipliers: np.ndarray
    status: np.ndarray


def _each_with(places: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same places for each of some problems, as rows, and the problem of each row."""
    return np.tile(places, (problems.size, 1)), np.repeat(problems, len(places))


class _Search:
    def __init__(self, design: Design, starts: int, steps: int, ripples: Ripples | None) -> None:
        self.design, self.box, self.steps, self.ripples = design, design.box, steps, ripples
        self.everyone, size = np.arange(design.evaluator.count), len(design.box.names)
        self.starts = self.box.values(spread(starts, size))
        count, limits = self.everyone.size, len(design.limits)
        nothing = np.full(count, np.inf)
        x = np.tile(self.starts[0], (count, 1))
        self.best = Best(x, nothing, nothing.copy(), np.zeros((count, limits)))
        # The least and the greatest cost that were met.
        self.lowest, self.highest = nothing.copy(), -nothing
        self.is_resolved = np.ones(count, bool)

    def descend_from(
        self, x: np.ndarray, which: np.ndarray, chart: Chart | None = None
    ) -> np.ndarray:
        """Gives the problems for which that has found another valley."""
        if not which.size:
            return which
        found = descend(self.design, x, which, self.steps, chart)
        self._note(found.sample.cost, which)
        return self.best.improve(Best.at(self.design, found), which)

    def _note(self, costs: np.ndarray, which: np.ndarray) -> None:
        np.minimum.at(self.lowest, which, costs)
        np.maximum.at(self.highest, which, np.where(costs < np.inf, costs, -np.inf))

    def _best_corners(self) -> np.ndarray:
        """An optimum in a corner can have a basin too small for any start to fall in."""
        size = len(self.box.names)
        ends = (
            itertools.product((0.0, 1.0), repeat=size)
            if size <= _MOST_FOR_CORNERS
            else [[0.5] * size]
        )
        x, which = _each_with(self.box.values(np.array(list(ends))), self.everyone)
        sample = self.design.sample(x, which)
        self._note(sample.cost, which)
        corners = Best.at(self.design, Descended(x, sample, np.zeros_like(sample.margins)))
        order = np.lexsort((corners.cost, corners.shortfall, which))
        return x[order[:: len(x) // self.everyone.size]]

    def begin(self) -> None:
        x, which = _each_with(self.starts, self.everyone)
        self.descend_from(np.vstack([x, self._best_corners()]), np.append(which, self.everyone))
        lacking = np.flatnonzero(self.best.shortfall > 0)
        if lacking.size and self.design.limits:
            x, which = _each_with(self.starts, lacking)
            x, which = np.vstack([x, self.best.x[lacking]]), np.append(which, lacking)
            feasibility = Feasibility(self.design)
            x, sample, _ = descend(feasibility, x, which, self.steps)
            is_near = feasibility.is_feasible(sample, _NEARLY)
            self.descend_from(x[is_near], which[is_near])

    def _valleys(self, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest places of the other valleys along each axis through the best places."""
        size, units = len(self.box.names), np.linspace(0, 1, _SAMPLES)
        lattice, best = self.box.values(np.outer(units, np.ones(size))).T, self.best.x[problems]
        x = np.where(np.eye(size, dtype=bool)[:, None], lattice[..., None], best[:, None, None])
        which = np.repeat(problems, size * _SAMPLES)
        sample = self.design.sample(x.reshape(-1, size), which)
        self._note(sample.cost, which)

        # Arrays are [problem, axis, sample]. An equality is broken by nearly any such move.
        is_kept = (sample.margins >= -sample.errors)[:, ~self.design.is_equality].all(1)
        costs = np.where(is_kept, sample.cost, np.inf).reshape(x.shape[:-1])
        slopes = np.einsum("pasa->pas", sample.gradient.reshape(x.shape))
        edge = ((0, 0), (0, 0), (1, 1))
        beside, turning = np.pad(costs, edge, constant_values=np.inf), np.pad(slopes, edge)
        before, after = beside[..., :-2], beside[..., 2:]
        is_valley = (costs <= before) & (costs <= after) & ((costs < before) | (costs < after))
        # A narrow one may show only in the slopes, and one beside a plateau only in those of its
        # other side.
        is_valley |= (slopes > 0) & (turning[..., :-2] <= 0) & (before < np.inf)
        is_valley |= (slopes < 0) & (turning[..., 2:] >= 0) & (after < np.inf)
        is_own = abs(units - self.box.place(best)[..., None]) <= units[1] * (1 + _ANOTHER)
        least = self.best.cost[problems, None, None]
        is_valley &= ~is_own | (costs < least - _ANOTHER * abs(least))

        ranked = np.where(is_valley, costs, np.inf).reshape(problems.size, -1)
        chosen = np.argsort(ranked, 1, kind="stable")[:, :_VALLEYS]
        rows, ranks = np.nonzero(np.take_along_axis(ranked, chosen, 1) < np.inf)
        return x.reshape(problems.size, -1, size)[rows, chosen[rows, ranks]], problems[rows]

    def look_further(self, problems: np.ndarray) -> np.ndarray:
        """Gives the problems for which that has gained."""
        gained = self.descend_from(*self._valleys(problems))
        if self.ripples is None:
            return gained
        moved = self.ripples(self.best.x[problems], problems, self.best.multipliers[problems])
        self.is_resolved[problems] = is_found = ~np.isnan(moved).any(1)
        # A first step of the usual length would cross many ripples.
        chart = Far(self.box, radius=1e-6)
        return np.union1d(gained, self.descend_from(moved[is_found], problems[is_found], chart))

    def finished(self, problems: np.ndarray) -> Finished:
        x, _ = onto_bounds(self.design, self.best.x[problems], problems)
        found = finish(self.design, x, problems, min(self.steps // 4, MOST_STEPS))
        self.best.improve(Best.at(self.design, Descended(*found[:2], found.multipliers)), problems)
        return found

    def try_again(self, problems: np.ndarray) -> None:
        """In the unit box a parameter can stick just above 0, where its slope looks like none."""
        widths = np.subtract(self.box.high, self.box.low) / 100
        x = self.best.x[problems]
        self.descend_from(x, problems, Near(self.box, np.broadcast_to(widths, x.shape)))
        self.descend_from(self.best.x[problems], problems)


def _by_trying(design: Design) -> Solved:
    """Without any real parameter to choose."""
    everyone = np.arange(design.evaluator.count)
    x = np.empty((everyone.size, 0))
    sample = design.sample(x, everyone)
    status = np.where(np.isfinite(sample.cost), Status.INTERIOR, Status.NOT_CONVERGED)
    if design.limits:
        status = np.where(design.is_feasible(sample), status, Status.INFEASIBLE)
    return Solved(x, sample.cost, np.zeros_like(sample.margins), status)


@np.errstate(all="ignore")
def solve(design: Design, starts: int, steps: int, ripples: Ripples | None = None) -> Solved:
    """`steps` is the most for each descent."""
    if not design.box.names:
        return _by_trying(design)
    search = _Search(design, starts, steps, ripples)
    search.begin()
    problems = search.everyone
    for _ in range(_TURNS):
        problems = search.look_further(problems) if problems.size else problems

    found = search.finished(search.everyone)
    x, cost, multipliers, converged = found.x, found.sample.cost, found.multipliers, found.converged
    is_feasible = design.is_feasible(found.sample)
    stuck = np.flatnonzero(~converged & (search.best.cost < np.inf))
    if stuck.size and steps >= MOST_STEPS:
        search.try_again(stuck)
        again = search.finished(stuck)
        x[stuck], cost[stuck], multipliers[stuck] = again.x, again.sample.cost, again.multipliers
        converged[stuck], is_feasible[stuck] = again.converged, design.is_feasible(again.sample)

    # An objective that was the same wherever it was tried may have a peak that was never seen.
    is_moved = design.objective.parameters.keys() & set(design.box.names)
    varies = search.highest - search.lowest > ROUNDING / 10 * abs(search.lowest)
    converged &= search.is_resolved & (varies | (not is_moved))
    status = np.where(design.box.is_on_bound(x).any(1), Status.ON_BOUND, Status.INTERIOR)
    status = np.where(converged, status, Status.NOT_CONVERGED)
    if design.limits:
        status = np.where(is_feasible, status, Status.INFEASIBLE)
    return Solved(x, cost, multipliers, status)
