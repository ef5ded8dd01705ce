"""The highest prominent maximum of a curve, from a stream of its values and slopes.

A `PeakTracker` follows the stream in constant memory. Samples show only roughly how high each peak
is, so it ranks peaks by a bound on their height. `highest_peak` then refines them one by one,
until none is left whose bound is above the best height.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import loops
from .._core.absence import ABSENT
from .._core.parameters import Real
from .._special.elementary import choose
from .roots import Sample

# Ten times the promised error of a value, so that by default no error counts as a maximum.
PROMINENCE = 1e-9

# A thousand units in the last place, which the longest sums and products here stay within. Even at
# prominence 0, a maximum must stand that far clear.
ROUNDING = 2e-13

# The rows of a tracked peak. The first six are the samples on each side of it.
_HEIGHT, _BOUND = 6, 7


def cancellation_noise(reward: Array) -> Array:
    """The error in the mean of a reward [state, chain] that comes from its having both signs."""
    gains, losses = reward.max(0, initial=0), -reward.min(0, initial=0)
    return ROUNDING * jnp.minimum(gains, losses)


def stands_above(height: Array, over: Array, prominence: Real, noise: Real) -> Array:
    """Whether a peak is prominent, as seen from one side."""
    return height - over > jnp.maximum(prominence, ROUNDING) * jnp.abs(height) + noise


def _estimated_height(left: Sample, right: Sample) -> Array:
    """The top of the cubic through two samples that enclose a maximum.

    At the share u of the way, Hermite's cubic is left.value + u rise + u (1 - u) bulge(u). It is
    taken where the straight line between the two slopes is 0.
    """
    share = left.slope / (left.slope - right.slope)
    rise = right.value - left.value
    width = right.x - left.x
    bulge = (1 - share) * (left.slope * width - rise) - share * (right.slope * width - rise)
    top = left.value + share * rise + share * (1 - share) * bulge
    return jnp.fmax(top, jnp.maximum(left.value, right.value))


def height_bound(left: Sample, right: Sample) -> Array:
    """The higher of the two tangents, each followed for twice the distance between the samples.

    Once would do where the curve is concave. Twice also covers a bell whose standard deviation is
    a fifth of that distance, on which both samples may lie beyond the points of inflection.
    """
    reach = 2 * (right.x - left.x)
    return jnp.maximum(left.value + left.slope * reach, right.value - right.slope * reach)


class PeakTracker(NamedTuple):
    """A peak is `pending` once it stands above an earlier sample, and `best` after a later one.

    Each is one array, so that XLA updates it in one pass: the two samples around the peak, its
    estimated height, and the bound on that. The last two are -inf for no peak.
    """

    last: Sample
    lowest: Array  # of all values so far, each with its noise added
    pending: Array
    best: Array
    pending_rival: Array  # the highest bound of any peak but the pending one
    rival: Array  # the same when the best one was last confirmed: how high any other might be

    @classmethod
    def begin(cls, first: Sample) -> Self:
        nothing = jnp.full_like(first.value, -jnp.inf)
        no_peak = jnp.stack([*first, *first, nothing, nothing])
        return cls(first, first.value, no_peak, no_peak, nothing, nothing)

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Self:
        unknown = jnp.full(shape, jnp.nan)
        return cls.begin(Sample(unknown, unknown, unknown))._replace(
            lowest=jnp.full(shape, jnp.inf)
        )

    @property
    def found(self) -> Array:
        return self.height > -jnp.inf

    @property
    def bracket(self) -> tuple[Sample, Sample]:
        return Sample(*self.best[:3]), Sample(*self.best[3:6])

    @property
    def height(self) -> Array:
        return self.best[_HEIGHT]

    @property
    def bound(self) -> Array:
        return self.best[_BOUND]

    def update(
        self, sample: Sample, prominence: Real, noise: Real, ceiling: Real | None
    ) -> "PeakTracker":
        """Take the next sample, in order of x. One that is NaN ends no bracket and starts none.

        A peak must also stand clear of `noise`, the sample's error from cancellation. Peaks whose
        bound is not below `ceiling` are passed over. Without one, peaks are ranked by their
        estimated heights, which is quicker, and enough to tell whether there is any.
        """

        def stands(height: Array, over: Array) -> Array:
            return stands_above(height, over, prominence, noise)

        def weigh() -> tuple[Array, ...]:
            height = _estimated_height(self.last, sample)
            bound, counts = height, turned & stands(height, self.lowest)
            pending_rival = self.pending_rival
            if ceiling is not None:
                bound = height_bound(self.last, sample)
                counts &= bound < ceiling
                loser = jnp.where(counts, jnp.minimum(bound, self.pending[_BOUND]), -jnp.inf)
                pending_rival = jnp.maximum(pending_rival, loser)
            leads = counts & (bound > self.pending[_BOUND])
            pending = jnp.where(
                leads, jnp.stack([*self.last, *sample, height, bound]), self.pending
            )
            has_fallen = stands(pending[_HEIGHT], sample.value)
            best = jnp.where(has_fallen, pending, self.best)
            rival = (
                self.rival if ceiling is None else jnp.where(has_fallen, pending_rival, self.rival)
            )
            return pending, best, pending_rival, rival

        before, after = self.last.slope, sample.slope
        turned = (before >= 0) & (after <= 0) & (before > after)
        has_news = (self.pending[_BOUND] > self.bound) | (self.pending_rival > self.rival)
        confirms = has_news & stands(self.pending[_HEIGHT], sample.value)
        # Most samples change neither peak, which is quicker to see than to work out.
        matters = (turned | confirms).any()
        unchanged: tuple[Array, ...] = self.pending, self.best, self.pending_rival, self.rival
        peaks = loops.unless_idle(matters, weigh, unchanged)
        return PeakTracker(sample, jnp.fmin(self.lowest, sample.value + noise), *peaks)


def track(
    samples: Sample, prominence: Real, noise: Real, ceiling: Real, so_far: PeakTracker | None = None
) -> PeakTracker:
    """Take all the samples along the first axis. `noise` is for all of them, or for each."""
    is_for_each = jnp.ndim(noise) == samples.value.ndim

    def take(tracker: PeakTracker, item: tuple[Sample, Any]) -> tuple[PeakTracker, None]:
        sample, own_noise = item
        error = own_noise if is_for_each else noise
        return tracker.update(sample, prominence, error, ceiling), None

    first = so_far or PeakTracker.empty(samples.value.shape[1:])
    return lax.scan(take, first, (samples, noise if is_for_each else None))[0]


class Peak(NamedTuple):
    """Both are ABSENT where there is no maximum, and NaN where the search gave up."""

    place: Array
    height: Array


# From a ceiling: the tracker that has seen a curve's peaks below it, and where that scan gave up.
Scan: TypeAlias = Callable[[Array], tuple[PeakTracker, Any]]

# From a rising and a falling sample: the top between them wherever it is wanted, or NaN.
Refine: TypeAlias = Callable[[Sample, Sample, Array], Sample]


class _Round(NamedTuple):
    ceiling: Array  # the bound of the peak that was refined last
    best: Peak


def highest_peak(scan: Scan, refine: Refine, shape: tuple[int, ...]) -> Peak:
    """Refine the peaks in the order of their bounds, until no other could be higher.

    One round is enough unless two peaks are nearly as high as each other. A point that needs no
    further round has a ceiling of -inf.
    """

    def refine_next(state: _Round) -> _Round:
        ceiling, best = state
        tracker, scan_gave_up = scan(ceiling)
        wanted = tracker.found & ~(tracker.bound < best.height) & ~scan_gave_up
        top = refine(*tracker.bracket, wanted)
        best = choose(wanted & (top.value > best.height), Peak(top.x, top.value), best)
        has_no_top = jnp.isnan(top.x) | jnp.isnan(top.value)
        gave_up = (scan_gave_up & (ceiling > -jnp.inf)) | (wanted & has_no_top)
        best = jax.tree.map(lambda x: jnp.where(gave_up, jnp.nan, x), best)
        has_rival = wanted & (tracker.rival > best.height)
        return _Round(jnp.where(has_rival, tracker.bound, -jnp.inf), best)

    none = jnp.full(shape, ABSENT)
    first = _Round(jnp.full(shape, jnp.inf), Peak(none, none))
    return lax.while_loop(lambda state: (state.ceiling > -jnp.inf).any(), refine_next, first).best
