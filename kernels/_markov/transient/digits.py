"""Any times, by the binary digits of each.

A time is split into a whole number of short steps and a remainder. The remainders share one
Poisson-weighted series, which makes them a single matrix product. The whole numbers share one
sequence of squarings, each applied only to the times that have its binary digit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import loops
from ..._core.parameters import LARGEST
from ..._special.elementary import power_of_two
from ..chains.generator import Generator, Process, identity, product
from .common_times import dense_route
from .exponential import exponential, square, taylor_degree

Triple = tuple[Array, Array, Array]

# The mean number of jumps in a short step. Twice as many would save one squaring, and cost ten
# more terms of the series.
_JUMPS = 4.0


class Split(NamedTuple):
    """Times as whole short steps and a remainder. Arrays end in the chains, or in 1 for all."""

    step: Array  # the exponential of a short step
    counts: Array  # [time, chain]
    rate: Array  # of the jumps into which the remainder is uniformised
    weights: Array  # [time, jumps, chain]: the chance of so many jumps in the remainder

    @classmethod
    def of(cls, generator: Generator, t: Array) -> "Split":
        fastest = jnp.maximum(lax.stop_gradient(generator.exits.max()), 1 / LARGEST)
        unit = power_of_two(jnp.floor(jnp.log2(_JUMPS / fastest)))
        counts = lax.stop_gradient(jnp.floor(t / unit))
        mean = (t / unit - counts) * _JUMPS
        orders = np.arange(1.0, generator.size + taylor_degree(_JUMPS))
        _, weights = lax.scan(lambda w, k: (w * mean / k, w), jnp.exp(-mean), orders)
        return cls(exponential(generator, unit), counts, _JUMPS / unit, weights.swapaxes(0, 1))


def after_steps(rows: Array, step: Array, counts: Array, accumulates: bool) -> Array:
    """Distributions [time, state, chain] after whole numbers [time, chain or 1] of steps."""

    def climb(state: Triple) -> Triple:
        rows, counts, rung = state
        higher = jnp.floor(counts / 2)
        odd = counts > 2 * higher

        def advance(some: Array, pick: loops.Pick) -> Array:
            moved = product(some, rung)
            return moved if odd.shape[1] == 1 else jnp.where(pick(odd)[:, None], moved, some)

        rows = loops.update_rows(rows, odd.any(1), advance)
        return rows, higher, square(rung, higher.max() > 0, accumulates)

    return lax.while_loop(lambda state: state[1].max() > 0, climb, (rows, counts, step))[0]


def _expected_rewards(process: Process, t: Array) -> Array:
    generator, start, rewards = process
    n, _, chains = rewards.shape
    step, counts, rate, weights = Split.of(generator, t[:, None])
    stay = identity(n, chains) * (rate - generator.exits)[:, None]
    jump = (generator.off_diagonal() + stay) / rate
    _, visited = lax.scan(
        lambda p, _: (product(p, jump), p[0]), start[None], None, weights.shape[1]
    )
    rows = jnp.tensordot(weights[..., 0], visited, 1)
    rows = after_steps(rows, step, counts, generator.accumulates)
    return jnp.moveaxis(product(rows, rewards), -1, 0)


ROUTE = dense_route(
    "digits", lambda t: True, lambda n: 2 * n**2, _expected_rewards, keeps_every_time=True
)
