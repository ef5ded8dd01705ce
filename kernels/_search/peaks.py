"""Picking the highest prominent maximum from a stream of samples, in constant memory."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import Real
from .roots import Sample

PROMINENCE = 1e-9

# Even at prominence 0 a maximum must stand clear of rounding.
ROUNDING = 2e-13


def _height(a: Sample, b: Sample) -> Array:
    """The top of the cubic through two samples that enclose a maximum."""
    u = a.slope / (a.slope - b.slope)
    rise, width = b.value - a.value, b.x - a.x
    bend = (1 - u) * (a.slope * width - rise) - u * (b.slope * width - rise)
    return jnp.fmax(a.value + u * rise + u * (1 - u) * bend, jnp.maximum(a.value, b.value))


class PeakTracker(NamedTuple):
    """A peak is `pending` once it stands above an earlier sample, and `best` after a later one.

    Each is one array, so that XLA updates it in one pass: the two samples around the peak, and
    then its height, which is -inf for no peak.
    """

    last: Sample
    lowest: Array
    pending: Array
    best: Array

    @classmethod
    def begin(cls, first: Sample) -> Self:
        none = jnp.stack([*first, *first, jnp.full_like(first.value, -jnp.inf)])
        return cls(first, first.value, none, none)

    @property
    def found(self) -> Array:
        return self.best[-1] > -jnp.inf

    @property
    def bracket(self) -> tuple[Sample, Sample]:
        return Sample(*self.best[:3]), Sample(*self.best[3:6])

    def update(self, sample: Sample, prominence: Real) -> "PeakTracker":
        """Take the next sample, in order of x. One that is NaN ends no bracket and starts none."""

        def stands(height: Array, over: Array) -> Array:
            return height - over > jnp.maximum(prominence, ROUNDING) * jnp.abs(height)

        def weigh(pending: Array, best: Array) -> tuple[Array, Array]:
            height = _height(self.last, sample)
            leads = turned & stands(height, self.lowest) & (height > pending[-1])
            pending = jnp.where(leads, jnp.stack([*self.last, *sample, height]), pending)
            return pending, jnp.where(stands(pending[-1], sample.value), pending, best)

        before, after = self.last.slope, sample.slope
        turned = (before >= 0) & (after <= 0) & (before > after)
        confirms = (self.pending[-1] > self.best[-1]) & stands(self.pending[-1], sample.value)
        due = (turned | confirms).any()
        peaks = lax.cond(due, weigh, lambda *same: same, self.pending, self.best)
        return PeakTracker(sample, jnp.fmin(self.lowest, sample.value), *peaks)


def track(samples: Sample, prominence: Array) -> PeakTracker:
    """Take all the samples along the first axis."""
    first = PeakTracker.begin(jax.tree.map(lambda x: x[0], samples))
    return lax.scan(lambda tracker, x: (tracker.update(x, prominence), None), first, samples)[0]
