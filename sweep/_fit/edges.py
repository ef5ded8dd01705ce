"""Searching a fit's objective along parameters that move an edge across the data's times.

The objective jumps or has a kink wherever that happens, so a climb by slopes stops at the first
such place. Those places are known. A line search tries both sides of them, the most promising
first, and then the tops of the smooth pieces in between.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from .._bounded.box import Box
from ..kernels._core.kinks import BESIDE, Kinks

# Gives a log-likelihood, or half of minus χ², and its gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A search passes over the stretch between two places that are both this far below the best. The
# teeth of a log-likelihood are a random walk, which climbs back so far about once in a thousand.
_HOPELESS = 7.0

# The places that a line search starts from, and the smooth tops that it refines at most.
_FIRST_PLACES, _MOST_TOPS = 17, 4

# A place is on an edge within this many times the distance at which the sides of one are tried.
_ON_EDGE = 100

# Each round of line searches must gain, so more than these mean a long diagonal ridge.
_MOST_ROUNDS = 6


class Tried(NamedTuple):
    value: float
    slope: float
    x: np.ndarray


class Edges(NamedTuple):
    """`known` has, for each row, its time and any duration that is not sought."""

    kinks: Kinks
    box: Box
    known: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls, kinks: Kinks | None, box: Box, tables: Sequence[Mapping[str, np.ndarray]]
    ) -> Self | None:
        """None unless some parameter that is sought moves an edge across a finite time."""
        if kinks is None or not set(box.names) & set(kinks.movers) or "t" in box.names:
            return None
        keys = [key for key in kinks.parameters if key not in box.names]
        each = [np.stack(np.broadcast_arrays(*(np.ravel(x[key]) for key in keys))) for x in tables]
        rows = np.unique(np.concatenate(each, 1), axis=1)
        rows = rows[:, np.isfinite(rows).all(0)]
        return cls(kinks, box, dict(zip(keys, rows, strict=True))) if rows.size else None

    @property
    def moves_one(self) -> np.ndarray:
        """Whether each parameter that is sought moves an edge."""
        return np.isin(self.box.names, [x for x in self.kinks.movers if x not in self.kinks.curved])

    def directions(self, free: np.ndarray) -> Iterator[np.ndarray]:
        """Each such parameter alone, and then traded against the next, which moves one edge."""
        axes = np.eye(free.size)[free & self.moves_one]
        yield from axes
        yield from (first - second for first, second in itertools.pairwise(axes))

    def met(self, x: np.ndarray, direction: np.ndarray, low: float, high: float) -> np.ndarray:
        """Rows of the steps s just before and after x + s × direction puts an edge on a time.

        They are in order between `low` and `high`. If one time meets an edge in many periods, only
        the middle one is given, and the others are found by asking for a narrower range.
        """
        origin = {**self.known, **self.box.named(x)}
        line = self.kinks.along(self.box.named(direction), origin, np)
        t, period, period_slope = line.t, line.edges[-1], line.edge_slopes[-1]
        found = [np.empty((0, 2))]
        for edge, slope in zip(line.edges, line.edge_slopes, strict=True):
            slope = slope - line.t_slope
            count = 0 * t
            if line.repeat:
                ends = [(t - edge - s * slope) / (period + s * period_slope) for s in (low, high)]
                count = np.round(np.clip(np.nan_to_num(ends), 0, 1 / BESIDE).mean(0))
            rate = count * period_slope + slope
            steps = (t - count * period - edge) / rate
            sides = steps[:, None] + np.outer(BESIDE * t / abs(rate), [-1, 1])
            found.append(sides[(sides[:, 1] > low) & (sides[:, 0] < high)])
        every = np.concatenate(found)
        return every[np.argsort(every[:, 0])]

    def is_on_one(self, x: np.ndarray) -> np.ndarray:
        """For each parameter, whether the objective has a kink along it at x."""
        found = np.zeros(x.size, bool)
        for i in np.flatnonzero(self.moves_one):
            reach = 1e-6 * abs(x[i])  # which is under a period, up to a million of them
            before, after = self.met(x, np.eye(x.size)[i], -reach, reach).T
            found[i] = (abs(before + after) <= _ON_EDGE * (after - before)).any()
        return found

    def search_line(
        self, objective: Objective, x: np.ndarray, direction: np.ndarray, budget: int
    ) -> list[Tried]:
        """What was tried along a line across the bounds, the highest first."""
        bounds, moved = np.array([self.box.low, self.box.high]), direction != 0
        room = np.sort((bounds - x)[:, moved] / direction[moved], 0)
        low, high = room[0].max(), room[1].min()
        tried: dict[float, Tried] = {}

        def at(step: float) -> Tried:
            if step not in tried:
                place = np.clip(x + step * direction, *bounds)
                value, gradient = objective(place)
                tried[step] = Tried(value, gradient @ direction, place)
            return tried[step]

        def stretch(left: float, right: float) -> tuple[float, float, float]:
            return -max(at(left).value, at(right).value), left, right

        axis = direction.argmax()
        spread = [
            self.box.values(u + 0 * x)[axis] - x[axis] for u in np.linspace(0, 1, _FIRST_PLACES)
        ]
        first = np.unique(np.clip([0.0, *spread], low, high))
        waiting = sorted(itertools.starmap(stretch, itertools.pairwise(first)))
        best, smooth = max(at(step).value for step in first), []
        while waiting and len(tried) < budget and -waiting[0][0] > best - _HOPELESS:
            _, left, right = heapq.heappop(waiting)
            sides = self.met(x, direction, left, right)
            sides = sides[(sides.mean(1) > left) & (sides.mean(1) < right)]
            if not sides.size:
                smooth.append((left, right))
                continue
            before, after = np.clip(sides[len(sides) // 2], left, right)
            for piece in stretch(left, before), stretch(after, right):
                heapq.heappush(waiting, piece)
                best = max(best, -piece[0])
        tops = [(a, b) for a, b in smooth if at(a).slope > 0 > at(b).slope]
        for left, right in sorted(tops, key=lambda ends: stretch(*ends))[:_MOST_TOPS]:
            at(optimize.brentq(lambda step: at(step).slope, left, right, rtol=1e-10, disp=False))
        return sorted(tried.values(), key=lambda found: -found.value)

    def ascend(
        self,
        objective: Objective,
        climb: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        free: np.ndarray,
        budget: int,
    ) -> np.ndarray:
        """Take turns at line searches and at a `climb` by slopes, for as long as they gain."""
        for _ in range(_MOST_ROUNDS):
            start = x
            for direction in self.directions(free):
                top = self.search_line(objective, x, direction, budget)[0]
                x = top.x if top.value > objective(x)[0] else x
            gain = objective(x)[0] - objective(start)[0]
            x = climb(x)
            if gain <= 1e-9 * (1 + abs(objective(x)[0])):  # which is rounding
                break
        return x
