"""The estimate of a survival curve from intervals and from truncation at both ends (Turnbull 1976).

All the probability lies in the innermost intervals, which hold no end of any other. Each run is a
range of those, so a step of the iteration is a few running sums.
"""

from typing import NamedTuple

import numpy as np

# The iteration ends once no value of the curve moves by more than a thousandth of a pixel.
_SETTLED, _MOST_STEPS = 1e-6, 5000


class Estimate(NamedTuple):
    """The curve is level outside the innermost intervals, and unknown within them."""

    lower: np.ndarray
    upper: np.ndarray
    chances: np.ndarray


def estimate(
    lower: np.ndarray, upper: np.ndarray, limit: np.ndarray, ceiling: np.ndarray, weight: np.ndarray
) -> Estimate:
    """An event is in (lower, upper], and could only have been seen in (limit, ceiling]."""
    limit = np.minimum(limit, lower)
    starts = np.unique(np.append(lower, ceiling[ceiling < np.inf]))
    ends = np.unique(np.append(upper, limit[limit > lower.min()]))
    # The last start before an end, if no other end lies between them.
    last = np.searchsorted(starts, ends) - 1
    is_innermost = (last >= 0) & (np.diff(last, prepend=-1) > 0)
    starts, ends = starts[last[is_innermost]], ends[is_innermost]

    def ranges(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.stack([np.searchsorted(starts, low), np.searchsorted(ends, high, "right")])

    both = np.vstack([ranges(lower, upper), ranges(limit, ceiling)])[:, weight > 0]
    both, which = np.unique(both, axis=1, return_inverse=True)
    weight = np.bincount(which.ravel(), weight[weight > 0])

    def spread(first: np.ndarray, stop: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """For each innermost interval, the sum of weight / chance over the ranges that hold it."""
        below = np.append(0, np.cumsum(chances))
        shares = weight / np.maximum(below[stop] - below[first], 1e-12)
        steps = (np.bincount(x, shares, chances.size + 1) for x in (first, stop))
        return np.cumsum(np.subtract(*steps))[:-1].clip(0)

    chances = np.full(ends.size, 1 / ends.size)
    for _ in range(_MOST_STEPS):
        seen, visible = spread(both[0], both[1], chances), spread(both[2], both[3], chances)
        before, chances = chances, chances * seen / np.maximum(visible, 1e-12)
        chances /= chances.sum()
        if abs(np.cumsum(chances - before)).max() < _SETTLED:
            break
    return Estimate(starts, ends, chances)
