"""Intervals from the profile likelihood, as Venzon and Moolgavkar (1988) define them.

A parameter's profile is the highest log-likelihood with that parameter held. Its interval ends
where the root of twice the drop from the maximum reaches the normal quantile. That root is nearly
linear in the parameter, so it is what is searched and interpolated.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize

from .evaluation import LogLikelihood
from .maximum import Maximum, climb_far, climb_near, scales

# An end is placed to this share of a standard error.
_CLOSE_ENOUGH = 1e-6

# A root this many times the quantile says no more than "far beyond", and would slow the search.
_FAR_BEYOND = 10

# A stride aims this far beyond the end, so that it is likely to be the last.
_OVERSHOOT = 1.05

# The most by which a stride multiplies the distance. Its square is still a float.
_LONGEST = 1e100

# The points of a profile that are kept for its picture.
KEPT_POINTS = 33


class Profile(NamedTuple):
    low: np.ndarray  # all the parameters at each end of the interval
    high: np.ndarray
    places: np.ndarray  # of the parameter, from one end to the other
    drops: np.ndarray
    highest: np.ndarray  # the best place that was met, which should be the maximum


class _Tracer:
    """Follows one parameter's profile. Each climb starts from the nearest place already solved."""

    def __init__(self, height: LogLikelihood, best: Maximum, index: int, steps: int) -> None:
        self.height, self.index, self.steps = height, index, steps
        self.top, self.middle = height(best.x).value, float(best.x[index])
        self.solved = {self.middle: (best.x, 0.0)}
        self.free = np.arange(best.x.size) != index
        errors = np.sqrt(best.covariance.diagonal())
        self.error = errors[index] if errors[index] < np.inf else scales(height, best.x)[index]
        # Another parameter that is so vague may have to move by decades.
        self.has_vague_others = (errors >= abs(best.x))[self.free].any()

    def root(self, value: float) -> float:
        if value not in self.solved:
            nearest = min(self.solved, key=lambda known: abs(known - value))
            x = np.where(self.free, self.solved[nearest][0], value)
            if self.has_vague_others:
                x = climb_far(self.height, x, self.free, self.steps)
            if self.free.any():
                x = climb_near(self.height, x, self.free, self.steps)
            self.solved[value] = x, self.top - self.height(x).value
        return float(np.sqrt(2 * max(self.solved[value][1], 0)))

    def end(self, bound: float, quantile: float) -> float:
        """The first place towards a bound at which the root reaches the quantile, or the bound."""

        def excess(value: float) -> float:
            found = min(self.root(value), _FAR_BEYOND * quantile) - quantile
            return 0.0 if abs(found) < _CLOSE_ENOUGH else found

        inside, distance = self.middle, self.error * quantile / 2
        shortest, longest = 1.0, 4.0
        while inside != bound:
            reaches = distance >= abs(bound - self.middle)
            value = bound if reaches else self.middle + np.copysign(distance, bound - self.middle)
            if excess(value) >= 0:
                return optimize.brentq(excess, inside, value, xtol=1e-300, rtol=1e-12, disp=False)
            aim = _OVERSHOOT * quantile / max(self.root(value), 1e-300)
            inside, distance = float(value), distance * min(max(aim, shortest), longest)
            # An aim that fell short shows a profile that levels off, and would fall short again.
            # Where it is flat, ever longer strides cross a hundred decades in eight.
            shortest, longest = 2.0, min(longest**2, _LONGEST)
        return bound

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


def profile(
    height: LogLikelihood, best: Maximum, index: int, quantile: float, steps: int
) -> Profile:
    tracer = _Tracer(height, best, index, steps)
    low, high = (tracer.end(bounds[index], quantile) for bounds in height.box[1:])
    highest = min(tracer.solved.values(), key=lambda found: found[1])[0]
    return Profile(tracer.solved[low][0], tracer.solved[high][0], *tracer.curve(low, high), highest)
