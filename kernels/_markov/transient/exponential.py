"""exp(Q t) for generators, with every entry accurate relative to itself.

Shifting Q by its largest exit rate makes every entry non-negative, so neither the Taylor series
nor the squarings subtract anything (Xue and Ye 2013). Rescaling the rows to sum to 1 undoes the
shift, and stops rounding errors from doubling with each squaring.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ..._special.elementary import power_of_two
from ..chains.generator import MATMUL_FROM, Generator, add, identity, padded_size, product

# Squarings between rescalings. Rounding errors grow by 2 to this power.
_RUN = 6

# The series ends at a term of ten units in the last place, which is what a run of squarings adds.
_LAST_TERM = 2e-15


def taylor_degree(jumps: float) -> int:
    """The degree at which the series for a step with this mean number of jumps can stop."""
    degree, term = 0, jumps
    while term > _LAST_TERM:
        degree += 1
        term *= jumps / (degree + 1)
    return degree


def exponential_cost(size: int, chains: float = math.inf) -> float:
    """Rough nanoseconds for each of so many chains.

    That is a fixed part, about twenty squarings at a quarter for each product, and a share of what
    the loops cost however few chains they hold.
    """
    return 600.0 + 5 * padded_size(size) ** 3 + 3000 / chains


def _mass(p: Array, accumulates: bool) -> Array:
    """The sum that each row of p should hold at 1, as [row, 1, chain]."""
    n = p.shape[0] - accumulates
    sums = p[:, :n].sum(1) if n >= MATMUL_FROM else add(p[:, k] for k in range(n))
    return (sums.at[n].set(p[n, n]) if accumulates else sums)[:, None]


def square(p: Array, count: Array | int, accumulates: bool) -> Array:
    """p to the power 2 ** count. Rescaling once in a run of squarings is enough, and cheaper.

    Give a traced count even for one squaring: without the loop's boundary XLA fuses the product
    into the rescaling, and computes it once for every term of a row's sum.
    """

    def run(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, p = state
        p = lax.fori_loop(0, jnp.minimum(left, _RUN), lambda _, p: product(p, p), p)
        return left - _RUN, p * (1 / _mass(p, accumulates))

    return lax.while_loop(lambda state: state[0] > 0, run, (jnp.asarray(count, int), p))[1]


def exponential(generator: Generator, t: Array) -> Array:
    """exp(Q t) as [row, column, chain], for finite t, one per chain or one for all."""
    n, chains = generator.size, generator.rates.shape[-1]
    exits = generator.exits
    shift = lax.stop_gradient(exits.max(0))
    # A term of the series costs n² per move and a squaring n³, so larger chains take longer steps.
    jumps = 0.25 if n < 8 else 0.5 if n < MATMUL_FROM else 2.0
    # The n counts the jumps that a rare path needs to cross the chain, however short t is.
    expected = jnp.nan_to_num(shift * lax.stop_gradient(t), posinf=0.0).max()
    squarings = jnp.ceil(jnp.log2((expected + n) / jumps))
    step = t * power_of_two(-squarings)
    moves = generator._replace(rates=generator.rates * step)
    stay = ((shift - exits) * step)[:, None]
    degree = taylor_degree(jumps)
    eye = jnp.eye(n)[..., None]

    def horner(k: Array, p: Array) -> Array:
        return eye + (stay * p + moves.gather(p)) * (1.0 / (degree - k).astype(jnp.float64))

    p = lax.fori_loop(0, degree, horner, identity(n, chains))
    return square(p, squarings, generator.accumulates)
