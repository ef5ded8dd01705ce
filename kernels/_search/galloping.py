"""The smallest whole number at which an output has reached a level: by strides, then by halving."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._special.elementary import choose
from .peaks import ROUNDING

# An output that has not changed by here is taken to be constant.
_CONSTANT = 4096


class Pace(NamedTuple):
    least: int
    most: int
    stride: int  # each goes on by this part of the value so far
    patience: int  # strides without a change, after which an output has settled


class Gallop(NamedTuple):
    low: Array  # the largest value known not to have reached the level
    high: Array  # the smallest that has, or that has no output, or inf
    valid: Array  # whether `high` has an output
    origin: Array  # the first value with an output, and that output
    first: Array
    trend: Array  # 1 if the output rises, -1 if it falls, and 0 until it has changed
    latest: Array
    still: Array  # strides without a change

    @classmethod
    def begin(cls, pace: Pace, shape: tuple[int, ...]) -> Self:
        zero = jnp.zeros(shape)
        unknown = zero + jnp.nan
        return cls(
            zero + pace.least - 1, zero + jnp.inf, zero > 0, unknown, unknown, zero, unknown, zero
        )

    def active(self, pace: Pace) -> Array:
        constant = (self.trend == 0) & (self.low >= min(_CONSTANT, 2 ** (pace.patience + 2)))
        settled = (self.trend != 0) & (self.still >= pace.patience)
        onwards = (self.low < pace.most) & ~constant & ~settled
        return jnp.where(self.high < jnp.inf, self.high - self.low > 1, onwards)

    def next(self, pace: Pace) -> Array:
        stride = jnp.where(jnp.isnan(self.first), 1, jnp.maximum(self.low // pace.stride, 1))
        onwards = jnp.minimum(self.low + stride, pace.most)
        return jnp.where(self.high < jnp.inf, (self.low + self.high) // 2, onwards)

    def take(self, pace: Pace, y: Array, level: Array, asked: Array) -> "Gallop":
        """The output at `next`, for the points that were asked."""
        n, begun, valid = self.next(pace), ~jnp.isnan(self.first), ~jnp.isnan(y)
        origin, first = jnp.where(begun, self.origin, n), jnp.where(begun, self.first, y)

        def differs(other: Array) -> Array:
            return (abs(y - other) > ROUNDING * jnp.minimum(abs(y), abs(other))) & (y != other)

        trend = jnp.where((self.trend == 0) & differs(first), jnp.sign(y - first), self.trend)
        at_once = (first == level) | (trend * (first - level) > 0)
        ends = jnp.where(valid, (trend != 0) & (trend * (y - level) >= 0), begun)
        low, high = jnp.where(ends, self.low, n), jnp.where(ends, n, self.high)
        valid = jnp.where(ends, valid, self.valid) | at_once
        low, high = choose(at_once, (origin - 1, origin), (low, high))
        still = jnp.where(differs(self.latest), 0, self.still + 1)
        return choose(asked, Gallop(low, high, valid, origin, first, trend, y, still), self)

    def result(self, beyond: float) -> Array:
        """NaN if the level is never reached, and `beyond` if the outputs end before it is."""
        return jnp.where(self.valid, self.high, jnp.where(self.high < jnp.inf, beyond, jnp.nan))
