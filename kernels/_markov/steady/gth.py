"""Where a small chain ends up, by eliminating states (Grassmann, Taksar and Heyman 1985).

Nothing is subtracted, so each probability is accurate relative to itself (O'Cinneide 1993).
The state with the largest exit rate goes first. What remains at the end, with no exit at all, is
one state from each closed class, so absorbing and reducible chains need no analysis beforehand.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._special.elementary import Pair, safe
from ..chains.generator import product
from ..chains.graph import SparseProcess
from ..route import Route
from .problem import MOST_FOR_GTH, Limit, LongRun, in_blocks


def eliminate(rates: Array, start: Array) -> Pair:
    """The limiting distribution, and the mean time spent in each state on the way to a class."""
    n = start.size
    states = jnp.arange(n)
    apart = states[:, None] != states

    def remove(carry: Pair, _: None) -> tuple[Pair, tuple[Array, Array, Array]]:
        rates, mass = carry
        exits = rates.sum(1)
        k = jnp.argmax(exits)
        gone = (states == k) & (exits[k] > 0)
        wait = jnp.where(exits[k] > 0, 1 / safe(exits[k] > 0, exits[k]), 0.0)
        onward, inflow = rates[k] * wait, rates[:, k]
        kept = apart & ~gone[:, None] & ~gone
        rates = jnp.where(kept, rates + inflow[:, None] * onward, 0.0)
        after = jnp.where(gone, 0.0, mass + mass[k] * onward)
        return (rates, after), (gone, inflow * wait, mass[k] * wait)

    def restore(carry: Pair, removal: tuple[Array, Array, Array]) -> tuple[Pair, None]:
        (weights, stay), (gone, inflow, first_stay) = carry, removal
        weights = jnp.where(gone, (weights @ inflow)[:, None], weights)
        return (weights, jnp.where(gone, first_stay + stay @ inflow, stay)), None

    (_, mass), removals = lax.scan(remove, (jnp.where(apart, rates, 0.0), start), length=n - 1)
    (weights, stay), _ = lax.scan(restore, (jnp.eye(n), jnp.zeros(n)), removals, reverse=True)
    # Row r of the weights describes the class of r. Only the surviving states hold any mass.
    totals = weights.sum(1)
    return (mass / safe(totals > 0, totals)) @ weights, stay


def _solve_block(chains: SparseProcess) -> Limit:
    generator, start, rewards = chains.dense()
    limit, stay = jax.vmap(eliminate, in_axes=-1, out_axes=-1)(generator.off_diagonal(), start)
    return Limit(*(product(x[None], rewards)[0].T for x in (limit, stay)))


ROUTE = Route[LongRun](
    "gth",
    applies=lambda problem: problem.chains.size <= MOST_FOR_GTH,
    cost=lambda problem: 300.0 + 3 * problem.chains.size**3,  # each pivot updates the whole matrix
    solve=lambda problem: in_blocks(problem.chains, _solve_block),
)
