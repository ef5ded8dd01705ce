"""Maximising a function over the unit box, and deciding whether a maximum was found.

L-BFGS (Liu and Nocedal 1989) from several starts does most of the work. But it judges by the size
of slopes, and so stops on plateaus. The line searches after it, and the test of the result, go by
their signs and ratios, which do not depend on the function's scale.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._bounded.box import spread
from .._bounded.problem import Status
from ..kernels._special.elementary import choose

Function = Callable[[Array], Array]

# A line search samples this many points, and bisects the highest few brackets among them down to
# the last digit.
_SAMPLES, _BRACKETS, _BISECTIONS = 49, 3, 50

# In the unit box: the step of the differences of slopes, and how near a maximum must be.
_STEP, _NEAR = 1e-7, 1e-6

# Samples this far to each side of the best place bracket its peak, however narrow that is.
_BESIDE = 1e-4

# Values that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-15

# A step this short, or a slope this small a share of the value, is rounding too.
_STALLED = 1e-13

# Differences of slopes give curvatures, scaled to 1, to about the first number. One that is
# negative by more than the second is no error, and shows a saddle.
_LEAST_CURVATURE, _SADDLE = 1e-7, 1e-4

# Every corner is tried up to this many parameters, which is 256 corners. The best one is moved this
# far inside, since a climb cannot leave a face that it starts on.
_MOST_FOR_CORNERS, _INSIDE = 8, 1e-3

# With several parameters, climbs and line searches take this many turns.
_TURNS = 3

# Newton's steps double the digits, so more than these mean that the top is not smooth.
_MOST_NEWTON_STEPS = 12


class _Climb(NamedTuple):
    step: Array
    angles: Array
    state: Any
    moving: Array


def _sample(f: Function, places: Array) -> tuple[Array, Array]:
    """Values and gradients at [place, axis]. Where there is no value it is -inf, and flat."""
    values, slopes = jax.vmap(jax.value_and_grad(f))(places)
    known = ~jnp.isnan(values)
    slopes = jnp.where(known[:, None] & ~jnp.isnan(slopes), slopes, 0)
    return jnp.where(known, values, -jnp.inf), slopes


def _no_lower(value: Array, than: Array) -> Array:
    return (value >= than) | (value >= than - _ROUNDING * jnp.abs(than))


def _climb(f: Function, start: Array, slope: Array, steps: int) -> Array:
    """With u = sin²θ no step leaves the box, and a maximum on a face is a smooth one in θ."""
    # The first step then goes about a quarter of the way across.
    steepest = jnp.abs(slope).max()
    scale = jnp.where((steepest > 0) & (steepest < jnp.inf), 4 * steepest, 1.0)

    def loss(angles: Array) -> Array:
        return -f(jnp.sin(angles) ** 2) / scale

    solver = optax.lbfgs(memory_size=min(2 * start.size + 2, 10))
    evaluate = optax.value_and_grad_from_state(loss)

    def advance(climb: _Climb) -> _Climb:
        value, slope = evaluate(climb.angles, state=climb.state)
        move, state = solver.update(
            slope, climb.state, climb.angles, value=value, grad=slope, value_fn=loss
        )
        moving = jnp.abs(move).max() > _STALLED
        moving &= jnp.abs(slope).max() > _STALLED * jnp.abs(value)
        moving &= jnp.isfinite(move).all()
        return _Climb(climb.step + 1, climb.angles + jnp.where(moving, move, 0), state, moving)

    angles = jnp.arcsin(jnp.sqrt(start))
    first = _Climb(jnp.zeros((), int), angles, solver.init(angles), jnp.ones((), bool))
    last = lax.while_loop(lambda c: c.moving & (c.step < steps), advance, first)
    return jnp.sin(last.angles) ** 2


def _search_line(f: Function, place: Array, axis: Array, steps: int) -> tuple[Array, Array, Array]:
    """The highest point along one axis, its value, and whether anything there is lower."""

    def along(x: Array) -> tuple[Array, Array]:
        values, slopes = _sample(f, jnp.where(jnp.arange(place.size) == axis, x[:, None], place))
        return values, slopes[:, axis]

    own = jnp.clip(place[axis] + jnp.array([-_BESIDE, 0, _BESIDE]), 0, 1)
    x = jnp.sort(jnp.concatenate([jnp.linspace(0, 1, _SAMPLES), own]))
    values, slopes = along(x)
    # A flat stretch may hide a peak at its edge, so one that ends in a fall is a bracket too.
    rising, falling = slopes[:-1] > 0, slopes[1:] < 0
    rising |= (slopes[:-1] == 0) & (values[1:] > values[:-1])
    sloping = rising | falling | (values[1:] < values[:-1])
    holds_peak = (slopes[:-1] >= 0) & (slopes[1:] <= 0) & sloping
    heights = jnp.where(holds_peak, jnp.maximum(values[:-1], values[1:]), -jnp.inf)
    chosen = jnp.argsort(-heights)[:_BRACKETS]

    def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, low_value, high_value = state
        middle = (low + high) / 2
        value, slope = along(middle)
        level = jnp.where(rising[chosen], value < high_value, value >= low_value)
        onward = (slope > 0) | ((slope == 0) & level)
        moved = (middle, high, value, high_value), (low, middle, low_value, value)
        return tuple(jnp.where(onward, a, b) for a, b in zip(*moved, strict=True))

    ends = x[chosen], x[chosen + 1], values[chosen], values[chosen + 1]
    low, high, low_value, high_value = lax.fori_loop(0, min(steps, _BISECTIONS), halve, ends)
    # Among equals a peak comes first, then a face that the slope leads to, and then the rest.
    faces = jnp.array([0, -1])
    places = jnp.concatenate([jnp.where(high_value > low_value, high, low), x[faces], x])
    found = jnp.concatenate([jnp.maximum(low_value, high_value), values[faces], values])
    strict = holds_peak[chosen] & (slopes[chosen] > 0) & falling[chosen]
    outward = slopes[faces] * jnp.array([-1, 1]) >= 0
    merit = jnp.concatenate([3.0 * strict, 2.0 * outward, 1.0 * (x == place[axis])])
    best = jnp.argmax(jnp.where(_no_lower(found, found.max()), merit, -1))
    return place.at[axis].set(places[best]), found[best], ~_no_lower(values, found[best]).all()


def _newton(f: Function, place: Array) -> tuple[Array, Array, Array]:
    """The value, Newton's step along the free axes, and whether that leads to a maximum.

    The Hessian is from differences of slopes, which makes a kink a sharp maximum like any other.
    """
    eye = jnp.eye(place.size)
    before, after = (jnp.clip(place + side * _STEP * eye, 0, 1) for side in (-1, 1))
    values, slopes = _sample(f, jnp.vstack([place, before, after]))
    slope, (earlier, later) = slopes[0], jnp.split(slopes[1:], 2)
    held = ((place == 0) & (slope < 0)) | ((place == 1) & (slope > 0))
    curvature = (earlier - later) / jnp.diagonal(after - before)[:, None]
    # An axis on which the slope neither is nor becomes anything but 0 has nothing to offer.
    free = ~held & ((slope != 0) | (jnp.diagonal(curvature) != 0))
    width = jnp.where(free, jnp.sqrt(jnp.abs(jnp.diagonal(curvature))), 1.0)
    scaled = jnp.where(
        free & free[:, None], (curvature + curvature.T) / 2 / width / width[:, None], eye
    )
    curvatures, directions = jnp.linalg.eigh(jnp.nan_to_num(scaled))
    pull = jnp.where(free, slope / width, 0.0) @ directions
    step = jnp.where(
        free, directions @ (pull / jnp.maximum(curvatures, _LEAST_CURVATURE)) / width, 0.0
    )
    # Along a ridge the curvature is lost in its error, so the step says nothing. The ridge must be
    # level: across the box its slope is rounding, of the value or of the ridge's direction.
    reach = jnp.abs(directions / width[:, None]).max(0)
    is_level = abs(pull) <= _STALLED * abs(values[0]) * reach + _NEAR * abs(pull).max()
    is_known = (curvatures >= _LEAST_CURVATURE) | is_level
    return values[0], step, (is_known & (curvatures > -_SADDLE)).all()


class _Iterate(NamedTuple):
    place: Array
    value: Array
    is_near: Array  # whether it is concave there, and Newton's step is short


class _Polishing(NamedTuple):
    taken: Array  # steps
    trial: Array
    best: _Iterate
    goes_on: Array


def maximise(
    f: Function, dims: int, starts: int, steps: int, over_ripples: Function | None = None
) -> tuple[Array, Array, Array]:
    """The best place found, the value there, and its `Status`.

    `over_ripples` moves a place to the highest ripple along the axes that have any. It gives NaN if
    they cannot be resolved.
    """
    f = jax.jit(f)  # traced once, however often it is used

    # An optimum in a corner can have a basin too small for any start to fall in.
    corners = (
        list(itertools.product((0.0, 1.0), repeat=dims))
        if dims <= _MOST_FOR_CORNERS
        else [[0.5] * dims]
    )
    heights = jnp.nan_to_num(jax.vmap(f)(jnp.array(corners)), nan=-jnp.inf)
    corner = jnp.array(corners)[jnp.argmax(heights)]
    origins = jnp.vstack([corner.clip(_INSIDE, 1 - _INSIDE), spread(starts, dims)])

    def search(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Climb from every start, or on later turns from the best so far, and search each axis."""
        places = jnp.where(turn == 0, origins, state[0])
        ends = jax.vmap(functools.partial(_climb, f, steps=steps))(places, _sample(f, places)[1])
        places = jnp.vstack([places, ends])
        values = jax.vmap(f)(places)
        best = places[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))]

        def line(axis: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            place, _, varies = _search_line(f, state[0], axis, steps)
            return place, state[1] | varies

        best, varies = lax.fori_loop(0, dims, line, (best, state[1]))
        moved = best if over_ripples is None else over_ripples(best)
        is_resolved = ~jnp.isnan(moved).any()
        return jnp.where(is_resolved, moved, best), varies, is_resolved

    turns = 1 if dims == 1 else _TURNS
    no = jnp.zeros((), bool)
    place, varies, is_resolved = lax.fori_loop(0, turns, search, (origins[0], no, no))

    def polish(state: _Polishing) -> _Polishing:
        value, step, concave = _newton(f, state.trial)
        improved = (state.taken == 0) | _no_lower(value, state.best.value)
        candidate = _Iterate(state.trial, value, concave & (jnp.abs(step).max() <= _NEAR))
        goes_on = improved & concave & (jnp.abs(step).max() > _NEAR**2)
        return _Polishing(
            taken=state.taken + 1,
            trial=jnp.clip(state.trial + step, 0, 1),
            best=choose(improved, candidate, state.best),
            goes_on=goes_on & (state.taken < min(steps // 4, _MOST_NEWTON_STEPS)),
        )

    unchecked = _Iterate(place, jnp.zeros(()), is_near=varies)
    first = _Polishing(jnp.zeros((), int), place, unchecked, goes_on=jnp.ones((), bool))
    place, value, is_near = lax.while_loop(lambda state: state.goes_on, polish, first).best
    converged = is_near & varies & is_resolved & jnp.isfinite(value)
    is_on_bound = ((place == 0) | (place == 1)).any()
    status = jnp.where(is_on_bound, Status.ON_BOUND.value, Status.INTERIOR.value)
    return place, value, jnp.where(converged, status, Status.NOT_CONVERGED.value)
