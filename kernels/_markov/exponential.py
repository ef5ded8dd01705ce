"""exp(Q t) for generators, with every entry accurate relative to itself.

Shifting Q by its largest exit rate makes every entry non-negative, so neither the Taylor series
nor the squarings subtract anything. Rescaling the rows to sum to 1 undoes the shift, and stops
rounding errors from doubling with each squaring.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .generator import MATMUL_FROM, Generator, add, identity, product


def power_of_two(exponent: Array) -> Array:
    """2 ** exponent exactly, which exp2 does not promise."""
    return lax.bitcast_convert_type((exponent.astype(jnp.int64) + 1023) << 52, jnp.float64)


def taylor_degree(jumps: float) -> int:
    """The degree at which the series for a step with this mean number of jumps can stop."""
    degree, term = 0, jumps
    while term > 2e-15:
        degree += 1
        term *= jumps / (degree + 1)
    return degree


def normalise(p: Array, tallies: bool) -> Array:
    n = p.shape[0] - tallies
    sums = p[:, :n].sum(1) if n >= MATMUL_FROM else add(p[:, k] for k in range(n))
    if tallies:
        sums = sums.at[n].set(p[n, n])
    return p * (1 / sums)[:, None]


def square(p: Array, tallies: bool) -> Array:
    return normalise(product(p, p), tallies)


def exponential(generator: Generator, t: Array) -> Array:
    """exp(Q t) as [row, column, chain], for finite t, one per chain or one for all."""
    n, chains = generator.size, generator.rates.shape[-1]
    exits = generator.exits
    shift = lax.stop_gradient(exits.max(0))
    # A term of the series costs n² per move and a squaring n³, so larger chains take longer steps.
    jumps = 0.25 if n < 8 else 0.5 if n < MATMUL_FROM else 2.0
    # The n counts the jumps that a rare path needs to cross the chain, however short t is.
    squarings = jnp.ceil(jnp.log2((shift * lax.stop_gradient(t) + n) / jumps)).astype(jnp.int32)
    step = t * power_of_two(-squarings)
    moves = generator._replace(rates=generator.rates * step)
    stay = ((shift - exits) * step)[:, None]
    degree = taylor_degree(jumps)
    eye = np.eye(n)[..., None]

    def horner(k: Array, p: Array) -> Array:
        return eye + (stay * p + moves.gather(p)) * (1.0 / (degree - k).astype(jnp.float64))

    def double(k: Array, p: Array) -> Array:
        return jnp.where(k < squarings, square(p, generator.tallies), p)

    p = lax.fori_loop(0, degree, horner, identity(n, chains))
    return lax.fori_loop(0, squarings.max(), double, normalise(p, generator.tallies))
