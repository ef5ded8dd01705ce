"""Batched root finding inside a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import Real
from .._special.elementary import TINY, choose, safe

TOLERANCE = 1e-13


def bisect(is_left: Callable[[Array], Array], low: Array, high: Real) -> Array:
    """Where a test turns false between two positive ends, which may be 200 decades apart."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        left = is_left(middle)
        return jnp.where(left, middle, ends[0]), jnp.where(left, ends[1], middle)

    return lax.fori_loop(0, 62, halve, (low, jnp.zeros_like(low) + high))[0]


class Sample(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    newest: Sample
    other: Sample
    fraction: Array  # of the way from newest to other at which to sample next
    best: Array
    done: Array


def chandrupatla(
    sample: Callable[[Array], Sample], left: Sample, right: Sample, wanted: Array
) -> Array:
    """Close in on the maximum between a rising and a falling sample, by Chandrupatla's method.

    Inverse quadratic interpolation is used where the slope is smooth and bisection elsewhere, so
    a maximum at a kink or a jump is found too.
    """
    # A flat stretch belongs to whichever side of the bracket was not strictly sloping.
    flat = jnp.where(left.slope > 0, -TINY, TINY)

    def signed(s: Sample) -> Sample:
        return s._replace(slope=jnp.where(s.slope == 0, flat, s.slope))

    def step(state: _Bracket) -> _Bracket:
        a, b = state.newest, state.other
        least = jnp.minimum(0.5, 0.4 * TOLERANCE * jnp.maximum(a.x, b.x) / jnp.abs(b.x - a.x))
        raw = sample(a.x + jnp.clip(state.fraction, least, 1 - least) * (b.x - a.x))
        same = (signed(raw).slope > 0) == (a.slope > 0)
        a, b, c = signed(raw), choose(same, b, a), choose(same, a, b)
        fa, fb, fc = a.slope, b.slope, c.slope
        xi, phi = (a.x - b.x) / (c.x - b.x), (fa - fb) / (fc - fb)
        smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        fraction = fa / (fb - fa) * fc / (fb - fc)
        fraction += (c.x - a.x) / (b.x - a.x) * fa / (fc - fa) * fb / (fc - fb)
        level = (raw.slope != 0) & (jnp.abs(a.slope * a.x) < 4e-16 * jnp.abs(a.value))
        narrow = jnp.abs(b.x - a.x) <= TOLERANCE * a.x
        # Across a jump the two ends differ in value, and the maximum is the higher one.
        best = jnp.where(narrow & (b.value > a.value), b.x, a.x)
        moved = _Bracket(a, b, jnp.where(smooth, fraction, 0.5), best, level | narrow)
        return choose(state.done, state, moved)

    secant = jnp.where(left.slope * right.slope < 0, left.slope / (left.slope - right.slope), 0.5)
    _, final = lax.while_loop(
        lambda carry: (carry[0] < 100) & ~carry[1].done.all(),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (0, _Bracket(signed(left), signed(right), secant, left.x, ~wanted)),
    )
    return jnp.where(wanted, final.best, jnp.nan)


def secant(sample: Callable[[Array], Sample], left: Sample, right: Sample, wanted: Array) -> Sample:
    """The same for a smooth slope, in about two samples. NaN where it does not converge."""
    width = safe(wanted, right.x - left.x)

    def step(state: Any) -> Any:
        count, x, last, bend, moving = state
        new = sample(x)
        bend = jnp.where(moving & (count > 0), (new.slope - last.slope) / (x - last.x), bend)
        move = jnp.where(moving & (new.slope != 0), -new.slope / bend, 0.0)
        after = jnp.clip(x + move, left.x - width, right.x + width)
        # The error after a step is about its length times that of the one before.
        still = moving & ~((abs(move) < 2e-6 * x) & (count > 0) | (move == 0))
        return (
            count + 1,
            jnp.where(moving & (after > 0), after, x),
            choose(moving, new, last),
            bend,
            still,
        )

    # The first guess is the top of the cubic through both samples.
    rise = (right.value - left.value) / width
    square, linear = (
        3 * (left.slope + right.slope - 2 * rise),
        3 * rise - 2 * left.slope - right.slope,
    )
    root = jnp.sqrt(linear**2 - square * left.slope)
    guess = left.x + width * left.slope / (root - linear)
    first: Any = 0, safe(wanted, guess), left, safe(wanted, -2 * root / width), wanted
    _, x, last, _, moving = lax.while_loop(lambda s: (s[0] < 8) & s[-1].any(), step, first)
    return jax.tree.map(lambda y: jnp.where(wanted & ~moving, y, jnp.nan), last._replace(x=x))
