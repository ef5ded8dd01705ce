"""The highest maximum of a curve that has known kinks, and may ripple once a period.

Within one period the curve is sampled on both sides of each kink, and its smooth tops are refined.
That gives the period's height. A million periods are too many to visit, but their heights change
smoothly from one to the next. So only the periods that hold a node of the usual scan are visited,
and then those between, by bisection, wherever a higher one could be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.absence import ABSENT
from .._core.kinks import MOST_PERIODS, Line
from .._core.parameters import Real
from .._special.elementary import choose
from .peaks import ROUNDING, Peak, height_bound, stands_above
from .roots import Sample, chandrupatla

# Gives the samples of the curve at places [node, ...] or [...], and their noise.
Sampler = Callable[[Array], tuple[Sample, Array]]

# Bisection takes about forty periods for each hump of the heights. The search gives up at more
# than these, which only heights that are mere noise would need.
_MOST_BISECTED = 256


def _pick(values: Array, index: Array) -> Array:
    return jnp.take_along_axis(values, index[None], 0)[0]


class _Refining(NamedTuple):
    bounds: (
        Array  # on the height between each two samples, or ABSENT for no top or one that is done
    )
    best: Peak


def _highest_in_period(
    sampler: Sampler, nodes: Array, scan: Sample, scan_noise: Array, inside: Array, prominence: Real
) -> Peak:
    """`nodes` are the period's own. Those of the `scan` that are not `inside` it serve as floors.

    A sample that stands above a lower one on each side shows a maximum that is at least as high.
    """
    scan_x = scan.x
    exists = (nodes >= scan_x[0]) & (nodes <= scan_x[-1])
    own, own_noise = sampler(jnp.where(exists, nodes, scan_x[0]))
    x = jnp.concatenate([scan_x, own.x])
    order = jnp.argsort(x, 0)

    def merged(of_scan: Array, of_period: Array) -> Array:
        both = jnp.broadcast_to(of_scan, scan_x.shape), jnp.broadcast_to(of_period, own.x.shape)
        return jnp.take_along_axis(jnp.concatenate(both), order, 0)

    samples = jax.tree.map(merged, scan, own)
    counts = merged(inside, exists)
    noise = merged(scan_noise, own_noise)
    levels = jnp.where(jnp.isnan(samples.value), jnp.inf, samples.value + noise)
    floor_before, floor_after = lax.cummin(levels), lax.cummin(levels, reverse=True)

    floor = jnp.maximum(floor_before, floor_after)
    is_prominent = counts & stands_above(samples.value, floor, prominence, noise)
    heights = jnp.where(is_prominent, samples.value, ABSENT)
    sampled = Peak(_pick(samples.x, heights.argmax(0)), heights.max(0))

    left = jax.tree.map(lambda y: y[:-1], samples)
    right = jax.tree.map(lambda y: y[1:], samples)
    floor = jnp.maximum(floor_before[:-1], floor_after[1:])
    bounds = height_bound(left, right)
    turns = counts[:-1] & counts[1:] & (left.slope >= 0) & (right.slope <= 0)
    turns &= (left.slope > right.slope) & stands_above(bounds, floor, prominence, noise[1:])

    def could_be_higher(state: _Refining) -> Array:
        bounds, best = state
        least = jnp.maximum(best.height + ROUNDING * abs(best.height), sampled.height)
        return (bounds.max(0) > ABSENT) & ~(bounds.max(0) < least)

    def refine_next(state: _Refining) -> _Refining:
        bounds, best = state
        index = bounds.argmax(0)
        low, high = jax.tree.map(lambda y: _pick(y, index), (left, right))
        top = chandrupatla(lambda x: sampler(x)[0], low, high, could_be_higher(state))
        stands = stands_above(top.value, _pick(floor, index), prominence, _pick(noise, index))
        best = choose(stands & (top.value > best.height), Peak(top.x, top.value), best)
        return _Refining(jnp.put_along_axis(bounds, index[None], ABSENT, 0, inplace=False), best)

    none = jnp.full_like(sampled.height, ABSENT)
    first = _Refining(jnp.where(turns, bounds, ABSENT), Peak(none, none))
    refined = lax.while_loop(lambda state: could_be_higher(state).any(), refine_next, first).best
    # A sample beats every refined top only at a jump.
    is_at_a_jump = sampled.height - ROUNDING * abs(sampled.height) > refined.height
    return choose(is_at_a_jump, sampled, refined)


class _Visits(NamedTuple):
    """Arrays [slot, ...] in the order of the periods, which are inf in the slots that are free."""

    periods: Array
    heights: Array  # NaN until the period has been visited
    places: Array

    def next_period(self) -> Array:
        """One that is listed, or else the middle of the most promising gap, or inf for none."""
        is_listed = self.periods < jnp.inf
        listed = jnp.where(jnp.isnan(self.heights), self.periods, jnp.inf).min(0)
        heights = jnp.where(is_listed, self.heights, ABSENT)
        gaps = jnp.where(is_listed[1:], jnp.diff(self.periods, axis=0), 1.0)
        none, one = jnp.full_like(heights[:1], ABSENT), jnp.ones_like(gaps[:1])
        rise = heights - jnp.concatenate([none, heights[:-1]])
        fall = heights - jnp.concatenate([heights[1:], none])
        before, after = jnp.concatenate([one, gaps]), jnp.concatenate([gaps, one])
        # Beside a top, the heights stay below the steeper of the two chords, followed twice as far.
        steepest = jnp.maximum(rise / before, fall / after)
        bounds = heights + 2 * steepest * jnp.maximum(before, after)
        bounds = jnp.where((rise >= 0) & (fall >= 0), bounds, ABSENT)
        bounds = jnp.where(gaps > 1, jnp.maximum(bounds[:-1], bounds[1:]), ABSENT)
        best, index = heights.max(0), bounds.argmax(0)
        middle = _pick(self.periods, index) + jnp.floor(_pick(gaps, index) / 2)
        between = jnp.where(bounds.max(0) > best + ROUNDING * abs(best), middle, jnp.inf)
        return jnp.where(listed < jnp.inf, listed, between)

    def with_peak(self, period: Array, peak: Peak) -> "_Visits":
        is_new = (period < jnp.inf) & (self.periods != period).all(0)
        periods = self.periods.at[-1].set(jnp.where(is_new, period, self.periods[-1]))
        is_here = (periods == period) & (period < jnp.inf)
        heights, places = choose(is_here, (peak.height, peak.place), (self.heights, self.places))
        return _Visits(*lax.sort((periods, heights, places), 0))


class _Tour(NamedTuple):
    period: Array  # the one to visit next, or inf for none
    visits: _Visits

    @property
    def goes_on(self) -> Array:
        has_a_free_slot = self.visits.periods[-1] == jnp.inf
        return (self.period < jnp.inf) & has_a_free_slot


def highest_ripple(sampler: Sampler, line: Line, nodes: Array, prominence: Real) -> Peak:
    """The highest maximum between the ends of the usual scan's `nodes` [node, ...].

    It gives up if that is among ripples too fine for rounding.
    """
    samples, noise = sampler(nodes)
    shape = jnp.broadcast_shapes(samples.value.shape[1:], jnp.shape(prominence))
    samples = jax.tree.map(lambda y: jnp.broadcast_to(y, (len(y), *shape)), samples)
    of_nodes = line.period_at(samples.x)
    is_repeated = jnp.diff(of_nodes, axis=0, prepend=-1.0) == 0
    free = jnp.full((_MOST_BISECTED, *shape), jnp.inf)
    periods = jnp.sort(jnp.concatenate([jnp.where(is_repeated, jnp.inf, of_nodes), free]), 0)

    def visit(tour: _Tour) -> _Tour:
        period = jnp.where(tour.goes_on, tour.period, jnp.inf)
        own = line.nodes(jnp.where(period < jnp.inf, period, 0.0))
        own = jnp.where(period < jnp.inf, own, jnp.inf)
        peak = _highest_in_period(sampler, own, samples, noise, of_nodes == period, prominence)
        visits = tour.visits.with_peak(period, peak)
        return _Tour(visits.next_period(), visits)

    unknown = jnp.full_like(periods, jnp.nan)
    first = _Tour(periods[0], _Visits(periods, unknown, unknown))
    unvisited, visits = lax.while_loop(lambda tour: tour.goes_on.any(), visit, first)
    heights = jnp.where(visits.periods < jnp.inf, visits.heights, ABSENT)
    index, height = heights.argmax(0), heights.max(0)
    is_too_fine = (height > ABSENT) & (_pick(visits.periods, index) >= MOST_PERIODS - 1)
    found = Peak(jnp.where(height > ABSENT, _pick(visits.places, index), ABSENT), height)
    return choose(is_too_fine | (unvisited < jnp.inf), Peak(jnp.nan, jnp.nan), found)  # type: ignore[arg-type]
