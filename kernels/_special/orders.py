"""Tests and bounds that hold for a value and for each of its derivatives.

A loop that stops when its value has converged may leave a derivative far from its own limit, and a
value that does not cancel may have a derivative that does. With these functions such a test is
written once, and sees every derivative that is being taken.

Their derivative rules are not linear. So they work only inside a kernel, which is differentiated in
forward mode alone (see `_core/autodiff.py`). And JAX does not differentiate the test of a
`while_loop`, so they belong in its body.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .elementary import Pair, Real


def of_each_order(norm: Callable[..., Array]) -> Callable[..., Array]:
    """The function `norm`, whose derivative is taken to be the norm of the derivative.

    By the product rule, sums and products of such norms bound derivatives as they bound values.
    """
    bound = jax.custom_jvp(norm)
    bound.defjvp(lambda primals, tangents: (bound(*primals), bound(*tangents)))
    return bound


magnitude = of_each_order(lambda x: jnp.abs(x))

# Along the first axis.
largest = of_each_order(lambda x: jnp.abs(x).max(0, initial=0))
spread = of_each_order(lambda x: jnp.ptp(x, 0))


def relative_change(scaled: Array) -> Array:
    """1, with the largest derivative of any of these numbers of order 1 as its own."""
    size = largest(scaled)
    return 1 + (size - lax.stop_gradient(size))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _exceeds(floor: float, size: Real, limit: Real) -> Array:
    return jnp.asarray(size > limit + floor, float)


@_exceeds.defjvp
def _exceeds_jvp(floor: float, primals: Pair, tangents: Pair) -> Pair:
    either = jnp.maximum(_exceeds(floor, *primals), _exceeds(floor, *tangents))
    return either, jnp.zeros_like(either)


def exceeds(size: Real, limit: Real, floor: float = 0.0) -> Array:
    """Whether a norm is above `limit + floor`, in its value or in any of its derivatives."""
    return _exceeds(floor, size, limit) > 0


@jax.custom_jvp
def unless_within(x: Array, error: Array) -> Array:
    """x, or 0 if it is no larger than its error. Each derivative is treated on its own."""
    return jnp.where(abs(x) <= error, 0.0, x)


@unless_within.defjvp
def _unless_within_jvp(primals: Pair, tangents: Pair) -> Pair:
    return unless_within(*primals), unless_within(*tangents)


@jax.custom_jvp
def _is_differentiated(_x: Array) -> Array:
    return jnp.zeros(())


@_is_differentiated.defjvp
def _is_differentiated_jvp(_primals: tuple[Array], _tangents: tuple[Array]) -> Pair:
    return jnp.ones(()), jnp.zeros(())


def is_differentiated(x: Array) -> Array:
    """Whether any derivative of x is being taken, for a bound that holds for values alone."""
    return _is_differentiated(x) > 0
