"""Batched root finding inside a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import loops
from .._core.hardware import accelerator_memory
from .._core.parameters import Real
from .._special.elementary import TINY, choose, safe

# The relative width at which a bracket is closed: a few hundred units in the last place.
TOLERANCE = 1e-13

# A slope below this, relative to value / x, is the rounding of the value.
_FLAT = 4e-16

# A bracket whose ends differ by more than this factor is halved on a log scale. Bisection alone
# then closes one of 200 decades in under 70 steps.
_WIDE, _MOST_STEPS = 8, 100

# Halvings that take the logarithm of a bracket of 200 decades down to its last digit.
_BISECTIONS = 62

# An accelerator tests 511 places as quickly as one, if it has room for the arrays of their test.
_HALVINGS_AT_ONCE, _BYTES_FOR_A_PLACE = 9, 1024

# The error after a secant step is about its length times that of the step before. So a step of this
# relative length is the last. More steps than _MOST_SECANTS mean that the slope is not smooth.
_LAST_SECANT, _MOST_SECANTS = 2e-6, 8


def bisect(is_left: Callable[[Array], Array], low: Array, high: Real) -> Array:
    """Where a test turns false between two positive ends, which may be 200 decades apart."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        left = is_left(middle)
        return jnp.where(left, middle, ends[0]), jnp.where(left, ends[1], middle)

    def cut(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """The same for several halvings at once, by testing all the places that they might."""
        places = jnp.stack(ends)
        for _ in range(_HALVINGS_AT_ONCE):
            middles = jnp.sqrt(places[:-1]) * jnp.sqrt(places[1:])
            pairs = jnp.stack([places[:-1], middles], 1).reshape(-1, *low.shape)
            places = jnp.concatenate([pairs, places[-1:]])
        last_left = jax.vmap(is_left)(places[1:-1]).sum(0, keepdims=True)
        below, above = (jnp.take_along_axis(places, last_left + i, 0)[0] for i in (0, 1))
        return below, above

    ends = low, jnp.zeros_like(low) + high
    if low.size * 2**_HALVINGS_AT_ONCE * _BYTES_FOR_A_PLACE < accelerator_memory():
        return lax.fori_loop(0, -(-_BISECTIONS // _HALVINGS_AT_ONCE), cut, ends)[0]
    return lax.fori_loop(0, _BISECTIONS, halve, ends)[0]


class Sample(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    """The newest sample, and the two ends between which it was taken.

    Which end it replaces is decided in the next turn of the loop, from the slope as it was stored.
    Within one turn XLA may compute a slope once for each use, and round each differently. Two uses
    could then disagree on its sign, and the bracket would lose the zero.
    """

    newest: Sample
    ends: tuple[Sample, Sample]
    best: Sample
    done: Array


def _kept_and_dropped(newest: Sample, ends: tuple[Sample, Sample]) -> tuple[Sample, Sample]:
    """A new sample replaces the end whose slope has the same sign."""
    replaces_first = (newest.slope > 0) == (ends[0].slope > 0)
    return choose(replaces_first, (ends[1], ends[0]), ends)


def _halfway(a: Array, b: Array) -> Array:
    """The fraction of the way from a to b that halves their bracket."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    is_wide = (low > 0) & (high > _WIDE * low)
    return jnp.where(is_wide, jnp.sqrt(a) / (jnp.sqrt(a) + jnp.sqrt(b)), 0.5)


def _next_fraction(a: Sample, b: Sample, c: Sample) -> Array:
    """Interpolate inverse quadratically if the slopes pass Chandrupatla's test, or else halve.

    a is the newest sample, b the bracket's other end, and c the sample that was dropped. The
    parabola x(slope) through them is monotone over the bracket if 1 - √(1 - ξ) < Φ < √ξ.
    """
    xi = (a.x - b.x) / (c.x - b.x)
    phi = (a.slope - b.slope) / (c.slope - b.slope)
    smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    # Lagrange's weights of b and of c at slope 0, which give (x - a) / (b - a).
    towards_b = a.slope / (b.slope - a.slope) * c.slope / (b.slope - c.slope)
    towards_c = a.slope / (c.slope - a.slope) * b.slope / (c.slope - b.slope)
    interpolated = towards_b + (c.x - a.x) / (b.x - a.x) * towards_c
    return jnp.where(smooth, interpolated, _halfway(a.x, b.x))


def chandrupatla(
    sample: Callable[[Array], Sample], left: Sample, right: Sample, wanted: Array
) -> Sample:
    """The zero of the slope between a rising and a falling sample (Chandrupatla 1997).

    Inverse quadratic interpolation is used where the slope is smooth and bisection elsewhere, so
    a maximum at a kink or a jump is found too. The result is NaN where it is not `wanted`, where
    the curve turns out to have no slope inside the bracket, and where that does not close.
    """
    # A flat stretch belongs to whichever side of the bracket was not strictly sloping.
    flat = jnp.where(left.slope > 0, -TINY, TINY)

    # A zero at x = 0 has no relative width, so there the first bracket sets the scale.
    least_scale = jnp.where((left.x <= 0) & (right.x >= 0), right.x - left.x, 0.0)

    def signed(s: Sample) -> Sample:
        return s._replace(slope=jnp.where(s.slope == 0, flat, s.slope))

    by_secant = left.slope / (left.slope - right.slope)
    first_fraction = jnp.where(left.slope * right.slope < 0, by_secant, 0.5)

    def step(state: _Bracket) -> _Bracket:
        a, (b, c) = state.newest, _kept_and_dropped(state.newest, state.ends)
        fraction = jnp.where(a.x == c.x, first_fraction, _next_fraction(a, b, c))
        # Staying this far from the ends makes the last step close the bracket.
        width, scale = b.x - a.x, jnp.maximum(abs(a.x), abs(b.x)) + least_scale
        least = jnp.minimum(0.5, 0.4 * TOLERANCE * scale / jnp.abs(width))
        raw = sample(a.x + jnp.clip(fraction, least, 1 - least) * width)

        new = signed(raw)
        other, _ = _kept_and_dropped(new, (a, b))
        is_rounding = (raw.slope != 0) & (jnp.abs(new.slope * new.x) < _FLAT * jnp.abs(new.value))
        is_closed = jnp.abs(other.x - new.x) <= TOLERANCE * (abs(new.x) + least_scale)
        narrower = _Bracket(
            newest=new,
            ends=(a, b),
            # Across a jump the two ends differ in value, and the maximum is the higher one.
            best=choose(is_closed & (other.value > new.value), other, new),
            done=is_rounding | is_closed | jnp.isnan(raw.slope),
        )
        return choose(state.done, state, narrower)

    first = _Bracket(signed(left), (signed(left), signed(right)), best=left, done=~wanted)
    final = loops.at_most(_MOST_STEPS, lambda state: ~state.done.all(), step, first)
    known = wanted & final.done & ~jnp.isnan(final.best.slope)
    return jax.tree.map(lambda x: jnp.where(known, x, jnp.nan), final.best)


class _Secant(NamedTuple):
    steps: Any
    x: Array  # where to sample next
    last: Sample
    curvature: Array
    moving: Array


def secant(sample: Callable[[Array], Sample], left: Sample, right: Sample, wanted: Array) -> Sample:
    """The zero of a smooth slope, in about two samples. It is NaN where that does not converge."""
    width = safe(wanted, right.x - left.x)

    def step(state: _Secant) -> _Secant:
        x, last, moving = state.x, state.last, state.moving
        new = sample(x)
        # Newton's step x - f' / f", with f" from the last two slopes once there are two.
        has_two_samples = moving & (state.steps > 0)
        chord = (new.slope - last.slope) / (x - last.x)
        curvature = jnp.where(has_two_samples, chord, state.curvature)
        move = jnp.where(moving & (new.slope != 0), -new.slope / curvature, 0.0)
        after = jnp.clip(x + move, left.x - width, right.x + width)
        has_arrived = (has_two_samples & (abs(move) < _LAST_SECANT * x)) | (move == 0)
        return _Secant(
            steps=state.steps + 1,
            x=jnp.where(moving & (after > 0), after, x),
            last=choose(moving, new, last),
            curvature=curvature,
            moving=moving & ~has_arrived,
        )

    # The first guess is the top of the cubic through both samples. At the share u of the way, its
    # slope is left.slope + 2 linear u + square u².
    rise = (right.value - left.value) / width
    square = 3 * (left.slope + right.slope - 2 * rise)
    linear = 3 * rise - 2 * left.slope - right.slope
    root = jnp.sqrt(linear**2 - square * left.slope)
    guess = left.x + width * left.slope / (root - linear)
    curvature = -2 * root / width
    first = _Secant(0, safe(wanted, guess), left, safe(wanted, curvature), moving=wanted)
    final = lax.while_loop(lambda s: (s.steps < _MOST_SECANTS) & s.moving.any(), step, first)
    converged = wanted & ~final.moving
    return jax.tree.map(lambda y: jnp.where(converged, y, jnp.nan), final.last._replace(x=final.x))
