"""Intervals from the profile likelihood, as Venzon and Moolgavkar (1988) define them.

A parameter's profile is the highest log-likelihood with that parameter held. Its interval ends
where the root of twice the drop from the maximum reaches the normal quantile. That root is nearly
linear in the parameter, so it is what is searched and interpolated.

Where the likelihood has several modes, or teeth between kinks, the values within that drop need
not lie together. The interval then spans them all.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize

from .evaluation import LogLikelihood
from .maximum import Maximum, climb_far, climb_on, is_on_kink, newton, scales

# An end is placed to this share of a standard error.
_CLOSE_ENOUGH = 1e-6

# A root this many times the quantile says no more than "far beyond", and would slow the search.
_FAR_BEYOND = 10

# A stride aims this far beyond the end, so that it is likely to be the last.
_OVERSHOOT = 1.05

# The most by which a stride multiplies the distance. Its square is still a float.
_LONGEST = 1e100

# How often an end may turn out to lie further out, once it has been climbed to with more care.
# A gain below the second figure moves it by under 1e-5 of a standard error.
_MOST_CORRECTIONS, _CORRECTION = 20, 1e-5

# The evaluations of a profile along a parameter with kinks, and of each line search within one.
_ALONG_KINKS, _WITHIN_PROFILE = 400, 40

# Of the places that are known to be good, so many of the most promising are climbed from.
_MOST_SEEDS = 3

# The points of a profile that are kept for its picture.
KEPT_POINTS = 33

# And those that are solved for it, to show the valley between two modes.
_BETWEEN_MODES = 13


class Profile(NamedTuple):
    low: np.ndarray  # all the parameters at each end of the interval
    high: np.ndarray
    places: np.ndarray  # of the parameter, from one end to the other
    drops: np.ndarray
    highest: np.ndarray  # the best place that was met, which should be the maximum
    converged: bool  # whether the climbs at both ends have


class _Tracer:
    """Follows one parameter's profile, through the places that it has solved."""

    def __init__(
        self, log_likelihood: LogLikelihood, best: Maximum, index: int, steps: int
    ) -> None:
        self.log_likelihood, self.index, self.steps = log_likelihood, index, steps
        self.top, self.middle = log_likelihood(best.x).value, float(best.x[index])
        self.solved = {self.middle: (best.x, 0.0)}
        self.free = np.arange(best.x.size) != index
        errors = np.sqrt(best.covariance.diagonal())
        has_error = 0 < errors[index] < np.inf
        self.error = errors[index] if has_error else scales(log_likelihood, best.x)[index]
        # Another parameter that is so vague may have to move by decades.
        self.has_vague_others = (errors >= abs(best.x))[self.free].any()
        # How the others follow this one along the ridge, near the maximum.
        self.ridge = np.nan_to_num(best.covariance[index] / errors[index] ** 2, posinf=0, neginf=0)

    def _climbed(self, x: np.ndarray) -> np.ndarray:
        if self.has_vague_others:
            far = climb_far(self.log_likelihood, x, self.free, self.steps)
            x = max(x, far, key=lambda x: self.log_likelihood(x).value)
        return climb_on(self.log_likelihood, x, self.free, self.steps, _WITHIN_PROFILE)

    def take(self, x: np.ndarray) -> float:
        """Note a place. Returns how much higher that makes the profile at its value."""
        value, drop = float(x[self.index]), self.top - self.log_likelihood(x).value
        gain = self.solved.get(value, (x, np.inf))[1] - drop
        if gain > 0:
            self.solved[value] = x, drop
        return gain

    def _guesses(self, value: float) -> Iterator[np.ndarray]:
        """The nearest place that is solved: as it is, and moved along the ridge."""
        nearest, *others = sorted(self.solved, key=lambda known: abs(known - value))
        x = self.solved[nearest][0]
        yield from (x, x + (value - nearest) * self.ridge)
        if others:
            yield x + (value - nearest) * (self.solved[others[0]][0] - x) / (others[0] - nearest)

    def _ranked(self, places: Iterable[np.ndarray], value: float) -> list[np.ndarray]:
        """The places with the parameter at this value, the highest first."""
        box = self.log_likelihood.box
        moved = (np.where(self.free, np.clip(x, box.low, box.high), value) for x in places)
        return sorted(moved, key=lambda x: -self.log_likelihood(x).value)

    def root(self, value: float) -> float:
        if value not in self.solved:
            self.take(self._climbed(self._ranked(self._guesses(value), value)[0]))
        return float(np.sqrt(2 * max(self.solved[value][1], 0)))

    def sample_kinks(self) -> None:
        """Solve the profile on both sides of each kink near which it is high."""
        edges, x = self.log_likelihood.edges, self.solved[self.middle][0]

        def profile_at(place: np.ndarray) -> tuple[float, np.ndarray]:
            self.root(float(place[self.index]))
            return self.log_likelihood.with_gradient(self.solved[float(place[self.index])][0])

        if edges and edges.moves_one[self.index]:
            edges.search_line(
                profile_at, x, 1.0 * ~self.free, _ALONG_KINKS // edges.moves_one.sum()
            )

    def within(self, quantile: float) -> list[float]:
        return [value for value in self.solved if self.root(value) < quantile - _CLOSE_ENOUGH]

    def _crossing(self, inside: float, bound: float, quantile: float) -> float:
        """The first place towards a bound at which the root reaches the quantile, or the bound."""

        def excess(value: float) -> float:
            found = min(self.root(value), _FAR_BEYOND * quantile) - quantile
            return 0.0 if abs(found) < _CLOSE_ENOUGH else found

        start, distance = inside, self.error * quantile / 2
        shortest, longest = 1.0, 4.0
        while inside != bound:
            reaches = distance >= abs(bound - start)
            value = bound if reaches else start + np.copysign(distance, bound - start)
            if excess(value) >= 0:
                end = optimize.brentq(excess, inside, value, xtol=1e-300, rtol=1e-12, disp=False)
                # At a jump, the end is the last value on this side of it.
                kept = (x for x in self.solved if excess(x) <= 0)
                return min(kept, key=lambda x: abs(x - end))
            aim = _OVERSHOOT * quantile / max(self.root(value), 1e-300)
            inside, distance = float(value), distance * min(max(aim, shortest), longest)
            # An aim that fell short shows a profile that levels off, and would fall short again.
            # Where it is flat, ever longer strides cross a hundred decades in eight.
            shortest, longest = 2.0, min(longest**2, _LONGEST)
        return bound

    def end(self, bound: float, quantile: float, seeds: list[np.ndarray]) -> tuple[float, bool]:
        """The end of the interval towards a bound, and whether the climb there has converged.

        A climb that stops short makes the interval too narrow. So Newton's steps check each end,
        and climbs from the `seeds` look for a higher ridge there.
        """
        for _ in range(_MOST_CORRECTIONS):
            outermost = min([self.middle, *self.within(quantile)], key=lambda x: abs(bound - x))
            end = self._crossing(outermost, bound, quantile)
            if end == bound or not self.free.any():
                return end, True
            others = map(self._climbed, self._ranked(seeds, end)[:_MOST_SEEDS])
            x = max([self.solved[end][0], *others], key=lambda x: self.log_likelihood(x).value)
            smooth = self.free & ~is_on_kink(self.log_likelihood, x)
            top, converged = newton(self.log_likelihood, x, smooth)
            if self.take(top) < _CORRECTION:
                return end, converged
            # What lies further out was climbed to in the same way, and is in doubt too.
            beyond = (x for x in list(self.solved) if (x - end) * (bound - end) > 0)
            for value in beyond:
                del self.solved[value]
        return end, False

    def curve(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Places between the ends, and the drops there, by interpolating the signed root."""
        values = np.array(sorted(x for x in self.solved if low <= x <= high))
        roots = np.sign(values - self.middle) * [self.root(x) for x in values]
        # On this scale an interval that spans decades is resolved as well as a narrow one.
        unit = max(abs(self.middle), min(self.error, high - low), 1e-300)
        known, firsts = np.unique(np.arcsinh(values / unit), return_index=True)
        places = np.linspace(known[0], known[-1], KEPT_POINTS)
        if known.size == 1:
            return unit * np.sinh(places), 0 * places
        if self.middle in (low, high):  # from a bound it is the drop itself that rises linearly
            drops = interpolate.pchip_interpolate(values, roots**2 / 2, unit * np.sinh(places))
        else:
            drops = interpolate.pchip_interpolate(known, roots[firsts], places) ** 2 / 2
        return unit * np.sinh(places), drops


def profiles(
    log_likelihood: LogLikelihood,
    best: Maximum,
    modes: list[np.ndarray],
    quantile: float,
    steps: int,
) -> list[Profile]:
    """That of each parameter. `modes` are the other maxima that the intervals must span."""
    tracers = [_Tracer(log_likelihood, best, index, steps) for index in range(best.x.size)]
    seeds = list(modes)
    for tracer in tracers:
        tracer.sample_kinks()
        seeds += [tracer.solved[x][0] for x in tracer.within(quantile) if x != tracer.middle]
    seeds += [best.x] if seeds else []
    found = []
    for tracer, low_bound, high_bound in zip(tracers, *log_likelihood.box[1:], strict=True):
        for x in seeds:
            tracer.take(x)
        low, has_low = tracer.end(low_bound, quantile, seeds)
        high, has_high = tracer.end(high_bound, quantile, seeds)
        for value in np.linspace(low, high, _BETWEEN_MODES) if modes else ():
            tracer.root(float(value))
        highest = min(tracer.solved.values(), key=lambda place: place[1])[0]
        ends = tracer.solved[low][0], tracer.solved[high][0]
        found.append(Profile(*ends, *tracer.curve(low, high), highest, has_low and has_high))
    return found
