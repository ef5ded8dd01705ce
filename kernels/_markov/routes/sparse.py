"""Large chains: uniformisation, and then matrices for any chain that is too stiff for it.

A chain that is also too large for matrices gets NaN, which `limits` tries to foresee.
"""

import math

import jax.numpy as jnp
from jax import Array

from ..._special.elementary import if_needed
from .. import mixture
from ..batching import Chains, interleave, map_blocks
from ..exponential import exponential_cost
from ..graph import SparseProcess
from ..jump import layout
from . import digits, paired, stepping
from .route import Route, Transient

# A dense matrix of this order takes 32 MB, and a squaring half a second.
MOST_DENSE = 2048

# Below the first size matrices are as quick. Up to the second, a model's transform is quicker, and
# a search over a rate turns to matrices where it must.
_FEWEST_STATES, SMALL = 48, 1024

# Rounding grows with the steps, and the wait with steps × edges.
_MOST_STEPS, _MOST_WORK = 1e6, 1e11

# A search over a rate meets hundreds of stiff chains, and passes over those that take more.
SEARCH_STEPS = 20_000


def step_cost(chains: Chains) -> float:
    return 50 + layout(chains.graph(), False).cost


def most_steps(chains: Chains) -> float:
    if chains.size <= MOST_DENSE:
        return min(exponential_cost(chains.size) / step_cost(chains) / 16, _MOST_STEPS)
    return min(_MOST_WORK / max(chains.graph().sources.size, 1), _MOST_STEPS)


def _by_matrices(problem: Transient) -> Route[Transient] | None:
    if problem.chains.size > (SMALL if problem.t.searched else MOST_DENSE):
        return None
    able = (r for r in (paired.ROUTE, stepping.ROUTE, digits.ROUTE) if r.applies(problem))
    return min(able, key=lambda route: route.cost(problem))


def _width(problem: Transient) -> int:
    return 1 if problem.reward is None else layout(problem.chains.graph(), False).chains


def _cost(problem: Transient) -> float:
    chains, times, t = problem.chains, problem.times_per_chain, problem.t.value
    jumps = chains.fastest() * t.max(where=t < math.inf, initial=0)
    needed, most = mixture.steps(jumps, problem.reward is None), most_steps(chains)
    values = chains.size if problem.reward is None else 8
    count, width = math.prod(problem.shape) // times, _width(problem)
    idle = max(width / count, 1) ** 0.5  # a narrow block is slower
    cost = min(needed, most) * (idle * step_cost(chains) / times + values / 8)
    return cost + (dense.cost(problem) if needed > most and (dense := _by_matrices(problem)) else 0)


def _uniformised(problem: Transient) -> Array:
    chains, t, shared = problem.chains, problem.t.or_zero, problem.times_per_chain > 1
    most = min(most_steps(chains), 2 * SEARCH_STEPS if problem.t.searched else math.inf)

    def block(process: SparseProcess, *own: Array) -> Array:
        rate = mixture.uniform_rate(process)
        jumps = rate * (t.reshape(-1, 1) if shared else own[0][None])
        if problem.t.searched:
            jumps = jnp.where(jumps <= SEARCH_STEPS, jumps, jnp.nan)
        if problem.reward is None:
            return jnp.moveaxis(mixture.distribution(process, rate, jumps, most), -1, 0)
        return mixture.expected_reward(process, rate, jumps, most, problem.integrated).T

    width = _width(problem)
    if shared:
        values = map_blocks(chains.as_sparse(), block, problem.shapes[0], most=width)
        return interleave(values, *problem.shapes)
    values = map_blocks(chains.as_sparse(), block, problem.shape, t, most=width)
    return values.reshape(*problem.shape, -1)


def _solve(problem: Transient) -> Array:
    values = _uniformised(problem)
    if (dense := _by_matrices(problem)) is None:
        return values
    failed = jnp.isnan(values)
    again = if_needed(failed.any(), lambda: dense.solve(problem), values)
    return jnp.where(failed, again, values)


def takes(chains: Chains, has_transform: bool) -> bool:
    return chains.size > (SMALL if has_transform else _FEWEST_STATES)


ROUTE = Route(lambda x: takes(x.chains, x.transform is not None), _cost, _solve, only=True)
