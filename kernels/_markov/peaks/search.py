"""The search for the highest maximum in time, over whatever gives values and slopes.

A route gives its curve as one window of samples after another, from t = 0. The search stops as soon
as every chain is decided. If the samples have errors, two trackers follow each chain, with the
prominence raised and lowered by those, and the search gives up where they disagree.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import loops
from ..._core.absence import ABSENT
from ..._search.peaks import Peak, PeakTracker, Refine, highest_peak
from ..._search.roots import Sample
from ..._special.elementary import Real, safe

# The factors on the prominence, for the strict tracker and the lenient one. The gap covers the
# error of a height between samples, and what is left of a transient that counts as over.
_STRICT, _LENIENT = 1.1, 0.85

# A transient, or an error, is negligible below this share of the prominence.
_NEGLIGIBLE = 0.1


class Window(NamedTuple):
    samples: Sample  # [time, chain]
    # How far the curve can be from its limit at any later time: 0 once it has settled, or else inf
    # if that is not known.
    transient: Array
    error: Real = 0.0  # a bound on that of the values
    ceiling: Real = jnp.inf  # a value that the curve is known not to reach again


class Trajectory(NamedTuple):
    """The expected reward of a block of chains, as a route gives it."""

    start: Sample  # at t = 0
    # From the number of a window and the route's state, the next state and that window.
    next_window: Callable[[Array, Any], tuple[Any, Window]]
    refine: Refine
    state: Any = ()
    most_windows: int = 1
    has_errors: bool = False
    noise: Real = 0.0  # from cancellation, which a peak must stand clear of
    limit: Real = jnp.nan  # at infinite time; given only for a curve that rises from 0
    # Takes a level, and says where the curve is known to exceed it without any window.
    exceeds: Callable[[Array], Array] | None = None


class _Scan(NamedTuple):
    windows: Array  # how many have been seen
    state: Any
    trackers: PeakTracker  # [tracker, chain], the strict one first
    exceeds_limit: Array  # some value surely stands above the limit, so there is a maximum
    decided: Array
    gave_up: Array


def _track(
    trackers: PeakTracker,
    window: Window,
    curve: Trajectory,
    prominence: Array,
    ceiling: Array | None,
) -> PeakTracker:
    def take(trackers: PeakTracker, sample: Sample) -> tuple[PeakTracker, None]:
        least = prominence
        if curve.has_errors:  # which a peak and a trough may both have
            doubt = 2 * window.error / safe(sample.value > 0, sample.value)
            least = prominence * np.array([[_STRICT], [_LENIENT]]) + doubt * np.array([[1], [-1]])
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, trackers.lowest.shape), sample)
        return trackers.update(each, least, curve.noise, ceiling), None

    return lax.scan(take, trackers, window.samples, unroll=loops.unrolled(long_turns=True))[0]


def _scan(curve: Trajectory, prominence: Array, ceiling: Array | None) -> _Scan:
    """Track the peaks below a ceiling. Without one, stop at the first proof of any peak."""
    limit, only_existence = curve.limit, ceiling is None

    def take_window(scan: _Scan) -> _Scan:
        state, window = curve.next_window(scan.windows, scan.state)
        is_open = ~scan.decided & ~scan.gave_up
        x, values, slopes = window.samples
        values, slopes = (jnp.where(is_open, y, jnp.nan) for y in (values, slopes))
        window = window._replace(samples=Sample(x, values, slopes))
        trackers = _track(scan.trackers, window, curve, prominence, ceiling)

        top = values.max(0)
        exceeds_limit = top - window.error - limit > _STRICT * prominence * top
        decided = (window.transient == 0) | (window.transient <= _NEGLIGIBLE * prominence * limit)
        if only_existence:
            decided |= exceeds_limit | trackers.found[0]
        else:  # no later peak can be as high as the best one
            decided |= window.transient < (trackers.height[0] - limit) / 2
            decided |= trackers.found[0] & (window.ceiling < trackers.height[0])

        gave_up = scan.gave_up
        if curve.has_errors:
            size = jnp.fmax(jnp.fmax(top, limit), scan.trackers.height[0])
            is_too_rough = ~(window.error <= _NEGLIGIBLE * prominence * size)
            gave_up |= is_open & is_too_rough & ~(exceeds_limit & only_existence)
        exceeds_limit |= scan.exceeds_limit
        decided = scan.decided | (decided & is_open)
        return _Scan(scan.windows + 1, state, trackers, exceeds_limit, decided, gave_up)

    def goes_on(scan: _Scan) -> Array:
        return (scan.windows < curve.most_windows) & ~(scan.decided | scan.gave_up).all()

    shape, no = (2 if curve.has_errors else 1, *prominence.shape), jnp.zeros(prominence.shape, bool)
    trackers = PeakTracker.begin(jax.tree.map(lambda x: jnp.broadcast_to(x, shape), curve.start))
    is_proven = no
    if only_existence and curve.exceeds:
        is_proven = curve.exceeds(limit / (1 - jnp.minimum(_STRICT * prominence, 1)))
    needs_no_scan = is_proven if ceiling is None else ceiling == -jnp.inf
    first = _Scan(jnp.zeros((), int), curve.state, trackers, is_proven, needs_no_scan, no)
    scan = lax.while_loop(goes_on, take_window, first)
    return scan._replace(gave_up=scan.gave_up | ~scan.decided)


def _existence(curve: Trajectory, prominence: Array) -> Peak:
    scan = _scan(curve, prominence, None)
    found = scan.trackers.found[0] | scan.exceeds_limit
    is_in_doubt = ~found & scan.trackers.found[-1]
    answer = jnp.where(scan.gave_up | is_in_doubt, jnp.nan, jnp.where(found, jnp.inf, ABSENT))
    return Peak(answer, answer)


def _best_below(curve: Trajectory, prominence: Array, ceiling: Array) -> tuple[PeakTracker, Array]:
    scan = _scan(curve, prominence, ceiling)
    strict, lenient = (jax.tree.map(lambda x, i=i: x[..., i, :], scan.trackers) for i in (0, -1))
    trackers_disagree = strict.bracket[1].x != lenient.bracket[1].x
    return strict, scan.gave_up | trackers_disagree


def find_peak(curve: Trajectory, prominence: Array, asks_for: str) -> Peak:
    """The answer to a `PeakSearch` for a block, whose `prominence` is [chain]."""
    if asks_for == "existence":
        return _existence(curve, prominence)
    scan = functools.partial(_best_below, curve, prominence)
    return highest_peak(scan, curve.refine, prominence.shape)
