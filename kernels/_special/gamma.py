"""The logarithms of a gamma law's density and tail, at a rate of 1 and any real shape.

JAX's own incomplete gamma function has only one derivative by the shape, and no logarithm.
"""

import jax.numpy as jnp
from jax import Array, lax

from .elementary import safe


def log_gamma_density(k: Array, x: Array) -> Array:
    return (k - 1) * jnp.log(x) - x - lax.lgamma(k)


def log_gamma_tail(k: Array, x: Array) -> Array:
    """log Q(k, x) for x > 0, by the series and the continued fraction in NIST's DLMF 8.7 and 8.9.

    Both are summed from a fixed depth, since a test of convergence would stop too early for the
    derivative by a whole k. The fraction is slowest at x = 1, and the series at x = k.
    """
    k, x = jnp.broadcast_arrays(k, x)
    is_early = x < k + 1
    early, late = jnp.where(is_early, x, k), jnp.where(is_early, k + 1, x)
    depth = (110 + 9 * jnp.sqrt(jnp.nan_to_num(lax.stop_gradient(k)).max())).astype(int)

    def step_up(count: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (series, fraction), n = sums, depth - count
        return 1 + series * early / (k + n), late + 2 * n - 1 - k - n * (n - k) / fraction

    deepest = jnp.ones_like(x), late + 2 * depth + 1 - k
    series, fraction = lax.fori_loop(0, depth, step_up, deepest)
    log_flow = log_gamma_density(k, x) + jnp.log(x)
    below = safe(is_early, jnp.exp(log_flow) * series / k, 0.0)
    return jnp.where(is_early, jnp.log1p(-below), log_flow - jnp.log(fraction))
