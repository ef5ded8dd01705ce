"""Giving each block of chains its times, for the routes that follow a timetable."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..chains.batching import interleave
from ..chains.timetable import Moment, Timetable, map_timetables
from ..transient.problem import MOST_DENSE, Transient


def times_of_a_chain(problem: Transient) -> int:
    """Here a chain's times share its work even if they differ from those of the next chain."""
    return math.prod(problem.shape) // math.prod(problem.chain_shape)


def at_all_times(
    problem: Transient, solve: Callable[[Timetable, Moment], Array], most: int = 0
) -> Array:
    """`solve` gives the rewards [time, reward, chain] of a block of at `most` so many chains."""
    chains, t, shape = problem.chains, problem.t.or_zero, problem.shape
    chain_shape = (1,) * (len(shape) - len(problem.chain_shape)) + problem.chain_shape
    time_shape = tuple(n if m == 1 else 1 for n, m in zip(shape, chain_shape, strict=True))
    if problem.shares_times:
        columns = t.reshape(-1, 1)
    else:
        chain_axes = [axis for axis, n in enumerate(chain_shape) if n > 1]
        columns = jnp.moveaxis(jnp.broadcast_to(t, shape), chain_axes, range(-len(chain_axes), 0))
        columns = columns.reshape(math.prod(time_shape), -1)

    def block(table: Timetable, numbers: Array) -> Array:
        return solve(table, table.locate(columns if problem.shares_times else columns[:, numbers]))

    numbers = np.arange(math.prod(chain_shape)).reshape(chain_shape)
    entries = chains.size * (min(chains.size, MOST_DENSE) + len(columns))
    found = map_timetables(chains, block, chain_shape, numbers, most=most, entries=entries)
    return interleave(found, chain_shape, time_shape)
