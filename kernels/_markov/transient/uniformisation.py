"""Uniformisation, which costs the edges for each jump at the fastest rate. See `poisson_sum`.

It is the first route for any large chain, and gives up on one that is too stiff. For a small chain
with a transform it is a checked route to the early times, where inversion fails a steep reward.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..chains.batching import Chains, interleave, map_blocks
from ..chains.graph import SparseProcess
from ..route import Problem, Route
from . import digits, paired, poisson_sum, stepping
from .exponential import exponential_cost
from .jump import layout
from .problem import CHEAP_DENSE, MOST_DENSE, Transient

# Up to this many states matrices are as quick. With a transform, its routes are up to CHEAP_DENSE.
_FEWEST_STATES = 48

# Rounding grows with the steps, to the promised 1e-10 at this many. The wait grows with steps ×
# edges, to about a minute a chain.
_MOST_STEPS, _MOST_WORK = 1e6, 1e11

# A large chain is followed for this share of what matrices would cost, which is then lost if it
# turns out to need them.
_STAKE = 1 / 16

# A search over a rate meets hundreds of stiff chains, and passes over those that take more steps.
# No small chain is followed further either.
SEARCH_STEPS = 20_000

# Matrices that cost less than this many steps always win.
_FEWEST_STEPS = 400

# Small chains go this many to a block, which share one set of Poisson weights.
_SMALL_BLOCK = 64

# Adding one term to one sum takes about this many nanoseconds, in a matrix product.
_TERM = 1 / 8


# The routes that take a large chain if this one gives up.
_BY_MATRICES = (paired.ROUTE, stepping.ROUTE, digits.ROUTE)


def is_large(problem: Problem) -> bool:
    return problem.chains.size > (CHEAP_DENSE if problem.transform else _FEWEST_STATES)


def step_cost(chains: Chains) -> float:
    """Nanoseconds for a step of a large chain: a turn of the loop, and the product."""
    return 50 + layout(chains.graph(), False).cost


def small_step_cost(size: int, chains: float = _SMALL_BLOCK) -> float:
    """The same for one of a block of small chains, which are banded, and share the loop."""
    return 1300 / min(chains, _SMALL_BLOCK) + 1.5 * size


def small_steps(jumps: Any, size: int) -> Any:
    """The most steps that a small chain needs, since a rare path may have to cross every state."""
    return poisson_sum.steps(jumps) + size


def most_steps(chains: Chains) -> float:
    """How far a large chain is followed."""
    if chains.size <= MOST_DENSE:
        return min(_STAKE * exponential_cost(chains.size) / step_cost(chains), _MOST_STEPS)
    return min(_MOST_WORK / max(chains.graph().sources.size, 1), _MOST_STEPS)


def block_size(problem: Problem) -> int:
    if not is_large(problem):
        return _SMALL_BLOCK
    return 1 if problem.reward is None else layout(problem.chains.graph(), False).chains


def _most_small_steps(size: int) -> float:
    return min(exponential_cost(size) / small_step_cost(size), SEARCH_STEPS)


def _applies(problem: Transient) -> bool:
    if is_large(problem):
        return True
    if problem.wanted is None or problem.transform is None or problem.reward is None:
        return False
    if problem.with_error:
        return False
    is_simple = len(problem.derivatives) <= 1 and problem.t.finite
    return is_simple and _most_small_steps(problem.chains.size) >= _FEWEST_STEPS


def _last_wanted_times(problem: Transient) -> np.ndarray:
    t = problem.t.value
    times = np.where(problem.wanted & (t < np.inf), t, 0.0)
    shared = [axis for axis, n in enumerate(t.shape) if n > 1 and problem.shares_times]
    return times.max(tuple(shared), keepdims=True) + np.zeros(problem.chain_shape)


def _cost_of_each_small_chain(problem: Transient) -> np.ndarray:
    size, fastest = problem.chains.size, problem.chains.fastest_at(problem.chains.arguments)
    steps = small_steps(fastest * _last_wanted_times(problem), size)
    step = small_step_cost(size, math.prod(problem.case_shape))
    cost = steps * (step / problem.times_per_chain + _TERM)
    return np.where(steps <= _most_small_steps(size), cost, np.inf)


def _cost(problem: Transient) -> Any:
    if not is_large(problem):
        return _cost_of_each_small_chain(problem)
    chains, times, t = problem.chains, problem.times_per_chain, problem.t.value
    jumps = chains.fastest() * t.max(where=t < math.inf, initial=0)
    needed, most = poisson_sum.steps(jumps, problem.reward is None), most_steps(chains)
    # A block that is not full is slower for each chain, by about the root of the shortfall.
    idle = max(block_size(problem) * times / math.prod(problem.shape), 1) ** 0.5
    sums = _TERM * chains.size if problem.reward is None else 1
    cost = min(needed, most) * (idle * step_cost(chains) / times + sums)
    if needed <= most or not problem.fits_matrices:
        return cost
    matrices = (route for route in _BY_MATRICES if route.applies(problem))
    return cost + min(route.cost(problem) for route in matrices)


def _solve(problem: Transient) -> Array:
    t, large = problem.t.or_zero, is_large(problem)
    most = most_steps(problem.chains) if large else math.inf
    if problem.t.searched or not large:
        most = min(most, 2 * SEARCH_STEPS)  # which leaves room for the tail of the sum

    def block(process: SparseProcess, last: Array) -> Array:
        """`last` is each chain's last wanted time, which is its only one unless they are shared."""
        rate = poisson_sum.uniform_rate(process)
        rate = rate if large else rate.max()
        times = t.reshape(-1, 1) if problem.shares_times else last[None]
        jumps = rate * times
        if not large:
            jumps = jnp.where(times <= last.max(), jumps, jnp.nan)
        elif problem.t.searched:
            jumps = jnp.where(jumps <= SEARCH_STEPS, jumps, jnp.nan)
        if problem.reward is None:
            return jnp.moveaxis(poisson_sum.distribution(process, rate, jumps, most), -1, 0)
        has_fallback = large and problem.fits_matrices and not problem.t.searched
        return poisson_sum.expected_reward(
            process, rate, jumps, most, problem.integrated, has_fallback
        ).T

    chains, width = problem.chains.as_sparse(), block_size(problem)
    kept = problem.times_per_chain * (chains.size if problem.reward is None else 1)
    each_block = functools.partial(
        map_blocks, most=width, entries=chains.sparse_entries + kept * poisson_sum.STEPS
    )
    if not problem.shares_times:
        return each_block(chains, block, problem.shape, t).reshape(*problem.shape, -1)
    last = jnp.inf if large else problem.prepared
    shape = jnp.broadcast_shapes(problem.chain_shape, jnp.shape(last))
    values = each_block(chains, block, shape, jnp.asarray(last))
    return interleave(values, shape, problem.time_shape)


ROUTE = Route(
    "uniformisation", _applies, _cost, _solve, may_give_up=True, prepare=_last_wanted_times
)
