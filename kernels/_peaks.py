"""Picking the highest prominent maximum from a stream of samples, in constant memory."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ._parameters import Real
from ._roots import Sample, choose

PROMINENCE = 1e-9

# Even at prominence 0 a maximum must stand clear of rounding.
ROUNDING = 2e-13


class Peak(NamedTuple):
    left: Sample
    right: Sample
    height: Array  # -inf for no peak


def _height(a: Sample, b: Sample) -> Array:
    """The top of the cubic through two samples that enclose a maximum."""
    u = a.slope / (a.slope - b.slope)
    rise, width = b.value - a.value, b.x - a.x
    bend = (1 - u) * (a.slope * width - rise) - u * (b.slope * width - rise)
    return jnp.fmax(a.value + u * rise + u * (1 - u) * bend, jnp.maximum(a.value, b.value))


class Watch(NamedTuple):
    """A peak is `pending` once it stands above an earlier sample, and `best` after a later one."""

    last: Sample
    lowest: Array
    pending: Peak
    best: Peak

    @classmethod
    def begin(cls, first: Sample) -> Self:
        none = Peak(first, first, jnp.full_like(first.value, -jnp.inf))
        return cls(first, first.value, none, none)

    @property
    def found(self) -> Array:
        return self.best.height > -jnp.inf

    def see(self, sample: Sample, prominence: Real) -> "Watch":
        """Take the next sample, in order of x. One that is NaN ends no bracket and starts none."""

        def stands(height: Array, over: Array) -> Array:
            return height - over > jnp.maximum(prominence, ROUNDING) * jnp.abs(height)

        before, after = self.last.slope, sample.slope
        turned = (before >= 0) & (after <= 0) & (before > after)
        peak = Peak(self.last, sample, _height(self.last, sample))
        rival = jnp.maximum(self.pending.height, self.best.height)
        leads = turned & stands(peak.height, self.lowest) & (peak.height > rival)
        pending = choose(leads, peak, self.pending)
        best = choose(stands(pending.height, sample.value), pending, self.best)
        return Watch(sample, jnp.fmin(self.lowest, sample.value), pending, best)
