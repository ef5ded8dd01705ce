"""An exponential for each point: p exp(Q t) r. It wins where a chain has only a few times."""

import math

import jax.numpy as jnp
from jax import Array

from ..chains.batching import map_blocks
from ..chains.generator import Process, product
from ..route import Route
from .exponential import exponential, exponential_cost
from .problem import Transient

# Sharing costs about as much as this many exponentials, and takes twice as long to compile.
FEW_TIMES = 3


def expected_rewards(process: Process, t: Array) -> Array:
    """The expected rewards at one time for each chain, as [chain, 1, reward]."""
    generator, start, rewards = process
    reached = product(start[None], exponential(generator, t))
    return jnp.moveaxis(product(reached, rewards), -1, 0)


def _solve(problem: Transient) -> Array:
    values = map_blocks(problem.dense_chains, expected_rewards, problem.shape, problem.t.or_zero)
    return values.reshape(*problem.shape, -1)


ROUTE = Route[Transient](
    "paired",
    applies=lambda problem: problem.fits_matrices and problem.times_per_chain <= FEW_TIMES,
    cost=lambda problem: exponential_cost(problem.chains.size, math.prod(problem.shape)),
    solve=_solve,
)
