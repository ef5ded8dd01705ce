"""What the routes have in common that share one chain's matrices among all of its times."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.parameters import Times
from ..._special.elementary import horner, safe
from ..chains.batching import interleave, map_blocks
from ..chains.generator import Process, padded_size, product
from ..route import Route
from .exponential import exponential_cost
from .paired import FEW_TIMES
from .problem import Transient

# How many derivatives by time are right at t = 0.
_ORDERS_AT_ZERO = 3


def dense_route(
    name: str,
    takes: Callable[[Times], bool],
    point_cost: Callable[[int], float],
    each_block: Callable[[Process, Array], Any],
    combine: Callable[[Any], Array] = lambda values: values,
    keeps_every_time: bool = False,
) -> Route[Transient]:
    """A route for the times that it `takes`, at the nanoseconds of `point_cost` for n states.

    `each_block` gets chains and the times, and `combine` joins its results.
    A route that `keeps_every_time` holds a distribution for each.
    """

    def cost(problem: Transient) -> float:
        size = problem.chains.size
        return exponential_cost(
            size, math.prod(problem.chain_shape)
        ) / problem.times_per_chain + point_cost(padded_size(size))

    def solve(problem: Transient) -> Array:
        t, times = problem.t, problem.t.or_zero.ravel()
        fixed = lax.stop_gradient(times)
        # Derivatives stretch all times by one factor, which is the same as scaling the rates.
        longest = safe(fixed.max() > 0, times[jnp.argmax(fixed)])

        def block(process: Process) -> tuple[Any, list[Array]]:
            generator, start, rewards = process
            # A stretch cannot move t = 0, where the first terms of the Taylor series stand in.
            terms = [product(start[None], rewards).transpose(2, 0, 1)]
            if t.differentiated:
                for k in range(1, _ORDERS_AT_ZERO + 1):
                    rewards = generator.times(rewards) / k
                    terms.append(product(start[None], rewards).transpose(2, 0, 1))
                rates = generator.rates * (longest / lax.stop_gradient(longest))
                process = process._replace(generator=generator._replace(rates=rates))
            return each_block(process, fixed), terms

        size = problem.chains.size
        entries = size * max(size, times.size if keeps_every_time else 0)
        found, terms = map_blocks(problem.dense_chains, block, problem.chain_shape, entries=entries)
        values = combine(found).reshape(len(terms[0]), -1, terms[0].shape[2])[:, : times.size]
        if t.differentiated:
            values = jnp.where(fixed[:, None] > 0, values, horner(terms, times[:, None]))
        return interleave(values, problem.chain_shape, problem.time_shape)

    def applies(problem: Transient) -> bool:
        return problem.fits_matrices and problem.times_per_chain > FEW_TIMES and takes(problem.t)

    return Route(name, applies, cost, solve)
