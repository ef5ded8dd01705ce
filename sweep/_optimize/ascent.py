"""Maximising a function over the unit box, by optax's L-BFGS from several starts."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

STATUSES = ("interior", "on_bound", "not_converged")


class _Climb(NamedTuple):
    step: Array
    angles: Array
    state: Any
    moving: Array


def _spread(starts: int, dims: int) -> np.ndarray:
    """Points that fill the box evenly, the first at its centre (Roberts' additive recurrence)."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dims + 1))
    return (0.5 + np.arange(starts)[:, None] / ratio ** np.arange(1, dims + 1)) % 1


def _climb(f: Callable[[Array], Array], start: Array, scale: Array, steps: int) -> Array:
    """With u = sin²θ no step leaves the box, and a maximum on a face is a smooth one in θ."""

    def loss(angles: Array) -> Array:
        return -f(jnp.sin(angles) ** 2) / scale

    solver = optax.lbfgs(memory_size=min(2 * start.size + 2, 10))
    evaluate = optax.value_and_grad_from_state(loss)

    def advance(climb: _Climb) -> _Climb:
        value, slope = evaluate(climb.angles, state=climb.state)
        move, state = solver.update(
            slope, climb.state, climb.angles, value=value, grad=slope, value_fn=loss
        )
        moving = (jnp.abs(move).max() > 1e-13) & (jnp.abs(slope).max() > 1e-13 * jnp.abs(value))
        moving &= jnp.isfinite(move).all()
        return _Climb(climb.step + 1, climb.angles + jnp.where(moving, move, 0), state, moving)

    angles = jnp.arcsin(jnp.sqrt(start))
    first = _Climb(jnp.zeros((), int), angles, solver.init(angles), jnp.ones((), bool))
    return (
        jnp.sin(lax.while_loop(lambda c: c.moving & (c.step < steps), advance, first).angles) ** 2
    )


def maximise(
    f: Callable[[Array], Array], dims: int, starts: int, steps: int
) -> tuple[Array, Array, Array]:
    """The best place found, the value there, and an index into STATUSES."""

    f = jax.jit(f)  # traced once, however often it is used

    def heights(places: Array) -> Array:
        values = jax.vmap(f)(places)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    origins = jnp.asarray(_spread(starts, dims))
    before = heights(origins)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(before), jnp.abs(before), jnp.nan))
    scale = jnp.where(typical > 0, typical, 1.0)
    # An optimum in a corner can have a basin too small for any start to fall in.
    corners = jnp.array(
        list(itertools.product((0.0, 1.0), repeat=dims)) if dims <= 8 else [[0.5] * dims]
    )
    origins = jnp.vstack([origins, corners[jnp.argmax(heights(corners))].clip(1e-3, 1 - 1e-3)])
    ends = jax.vmap(lambda start: _climb(f, start, scale, steps))(origins)
    place = ends[jnp.argmax(heights(ends))]

    # A face that is no lower wins, so that a plateau short of it is not taken for a maximum.
    def snap(i: int, place: Array) -> Array:
        nearer = jnp.round(place[i])
        options = jnp.stack([place.at[i].set(nearer), place.at[i].set(1 - nearer), place])
        values = heights(options)
        return options[jnp.argmax(values + jnp.array([8e-16, 4e-16, 0]) * jnp.abs(values[2]))]

    place = lax.fori_loop(0, dims, snap, place)
    value, slope = jax.value_and_grad(f)(place)
    held = ((place == 0) & (slope <= 0)) | ((place == 1) & (slope >= 0))
    rise = jnp.nanmedian(jnp.where(jnp.isfinite(before), jnp.abs(value - before), jnp.nan))
    level = jnp.abs(slope) <= 1e-6 * rise + 1e-7 * jnp.abs(value)
    converged = (held | level).all() & jnp.isfinite(value)
    return place, value, jnp.where(converged, ((place == 0) | (place == 1)).any(), 2)
