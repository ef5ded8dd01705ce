"""The smallest whole number at which an output has reached a level: by strides, then by halving.

This is the unbounded search of Bentley and Yao (1976), with strides that grow more slowly than by
doubling, since the output need not be monotone.
"""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.absence import ABSENT
from .._core.parameters import SMALLEST
from .._special.elementary import choose
from .peaks import ROUNDING

# An output that has not changed by here is taken to be constant.
_CONSTANT = 4096

# An output that ties with the level has reached it, unless it was within so many times its error
# one step before. Then it is only tending to the level: this is about the root of the error.
_NEAR = 2e6


class Strides(NamedTuple):
    least: int
    most: int
    divisor: int  # a stride is the value so far over this
    patience: int  # strides without a change, after which an output has settled


class Gallop(NamedTuple):
    low: Array  # the largest value known not to have reached the level
    high: Array  # the smallest that has, or that has no output, or inf
    valid: Array  # whether `high` has an output
    origin: Array  # the first value with an output, and that output
    first: Array
    trend: Array  # 1 if the output rises, -1 if it falls, and 0 until it has changed
    latest: Array  # the output at the last value that was tried
    still: Array  # strides without a change
    low_is_near: Array  # whether the output at `low` is close to the level
    high_ties: Array  # whether that at `high` is within its error of the level

    @classmethod
    def begin(cls, strides: Strides, shape: tuple[int, ...]) -> Self:
        filled: Any = functools.partial(np.full, shape)  # in NumPy, which has nothing to compile
        return cls(
            low=filled(strides.least - 1.0),
            high=filled(np.inf),
            valid=filled(False),
            origin=filled(np.nan),
            first=filled(np.nan),
            trend=filled(0.0),
            latest=filled(np.nan),
            still=filled(0.0),
            low_is_near=filled(False),
            high_ties=filled(False),
        )

    def active(self, strides: Strides) -> Array:
        # Long strides are those of a dear search, which is less patient with a constant too.
        constant = (self.trend == 0) & (self.low >= min(_CONSTANT, 2 ** (strides.patience + 2)))
        settled = (self.trend != 0) & (self.still >= strides.patience)
        onwards = (self.low < strides.most) & ~constant & ~settled
        return jnp.where(self.high < jnp.inf, self.high - self.low > 1, onwards)

    def next(self, strides: Strides) -> Array:
        stride = jnp.where(jnp.isnan(self.first), 1, jnp.maximum(self.low // strides.divisor, 1))
        onwards = jnp.minimum(self.low + stride, strides.most)
        return jnp.where(self.high < jnp.inf, (self.low + self.high) // 2, onwards)

    def take(
        self, strides: Strides, y: Array, noise: Array, level: Array, asked: Array
    ) -> "Gallop":
        """The output at `next` and its noise, for the points that were asked."""
        n = self.next(strides)
        begun, has_output = ~jnp.isnan(self.first), ~jnp.isnan(y)
        origin, first = choose(begun, (self.origin, self.first), (n, y))
        margin = ROUNDING * abs(level) + noise
        ties = abs(y - level) <= margin
        is_near = abs(y - level) < _NEAR * margin + SMALLEST * (level == 0)

        def differs(other: Array) -> Array:
            error = ROUNDING * jnp.minimum(abs(y), abs(other)) + noise
            return (abs(y - other) > error) & (y != other)

        trend = jnp.where((self.trend == 0) & differs(first), jnp.sign(y - first), self.trend)
        reached = (trend != 0) & (ties | (trend * (y - level) > 0))

        # n is the new upper end if it has reached the level, or if the outputs have come to an end.
        is_high = jnp.where(has_output, reached, begun)
        low, low_is_near = choose(is_high, (self.low, self.low_is_near), (n, is_near))
        high, high_ties = choose(is_high, (n, ties), (self.high, self.high_ties))

        # The first value is the answer if it is on the level, or if the trend shows it beyond.
        at_once = (ties & ~begun) | (trend * (first - level) > 0)
        taken = Gallop(
            low=jnp.where(at_once, origin - 1, low),
            high=jnp.where(at_once, origin, high),
            valid=jnp.where(is_high, has_output, self.valid) | at_once,
            origin=origin,
            first=first,
            trend=trend,
            latest=y,
            still=jnp.where(differs(self.latest), 0, self.still + 1),
            low_is_near=low_is_near,
            high_ties=high_ties & ~at_once,
        )
        return choose(asked, taken, self)

    def result(self, beyond: float) -> Array:
        """ABSENT if the level is never reached, and `beyond` if the outputs end before it is."""
        only_tends_to_it = self.high_ties & self.low_is_near
        found = jnp.where(only_tends_to_it, ABSENT, self.high)
        return jnp.where(self.valid, found, jnp.where(self.high < jnp.inf, beyond, ABSENT))
