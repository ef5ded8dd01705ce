"""Line searches along the durations of a schedule, on which an objective ripples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._bounded.box import Box
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kinks import Kinks
from ..kernels._search.ripples import highest_ripple
from ..kernels._search.roots import Sample

# Nodes between the bounds: as close as those of a maximum, for bounds eight decades apart.
_NODES = 257


def over_ripples(
    objective: Callable[[Array], Array], box: Box, kinks: Kinks, point: Arguments, unit: Array
) -> Array:
    """The place in the unit box after one search along each axis that has kinks, or NaN.

    `objective` takes the parameters themselves, and `point` has all the others.
    """
    axes = jnp.array([i for i, name in enumerate(box.names) if name in kinks.parameters])
    lattice = jax.vmap(lambda u: box.values(jnp.full_like(unit, u), jnp))(
        jnp.linspace(0, 1, _NODES)
    )

    def search(turn: Array, unit: Array) -> Array:
        is_moved = jnp.arange(unit.size) == axes[turn]
        origin, step = jnp.where(is_moved, 0.0, box.values(unit, jnp)), is_moved * 1.0

        def sample(x: Array) -> tuple[Sample, Array]:
            def with_slope(x: Array) -> tuple[Array, Array]:
                value, gradient = jax.value_and_grad(objective)(origin + x * step)
                return value, gradient[axes[turn]]

            return Sample(x, *jnp.vectorize(with_slope)(x)), jnp.zeros(())

        line = kinks.along(box.named(step), point | box.named(origin))
        top = highest_ripple(sample, line, lattice[:, axes[turn]], prominence=0.0)
        found = jnp.where(is_moved, box.place(jnp.full_like(unit, top.place), jnp), unit)
        before, after = jax.vmap(lambda u: objective(box.values(u, jnp)))(jnp.stack([unit, found]))
        better = jnp.where(after > before, found, unit)
        return jnp.where(jnp.isnan(top.place), jnp.nan, better)

    return lax.fori_loop(0, axes.size, search, unit)
