"""The curve of an expected reward by uniformisation.

A large chain is followed until it has settled. A small one with a transform is followed only past
its first peak, as a checked route: one value above the limit proves that there is a maximum. That
decides the chains that ring, whose poles the Laplace route cannot enclose.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.offers import EVERY_POINT
from ..._core.parameters import value_of
from ..._search.peaks import Peak, cancellation_noise
from ..._search.roots import Sample, chandrupatla
from ..._special.elementary import safe
from ..chains.batching import map_blocks
from ..chains.graph import SparseProcess
from ..route import Route
from ..transient import poisson_sum, uniformisation
from . import laplace
from .problem import PeakSearch
from .search import Trajectory, Window, find_peak

# The times sampled, as numbers of jumps: 5% apart, from well before the first jump to ten times the
# most steps, by when a chain must have settled.
_JUMPS = np.append(0, np.geomspace(1e-2, 1e7, 9 * 48))

# The early times, as numbers of jumps for each state. A first peak comes after one or two if the
# channel fills straight away, and the second window is for those that do not.
_EARLY_JUMPS = np.geomspace([0.4, 2], [2, 8], 16, axis=1)

# The route goes first if this share of the chains ring. Each of the others then costs a chain's
# whole transform, which the first route would have shared among many.
_NEARLY_ALL = 0.98

# About how many steps a large chain takes in all, to settle and to have its peak refined.
_TYPICAL_STEPS = 1e4


def _whole_curve(process: SparseProcess, rate: Array, most: float) -> Trajectory:
    """Its times are numbers of jumps."""

    def samples(jumps: Array) -> Sample:
        stretch = safe(jumps > 0, jumps)
        mean = functools.partial(poisson_sum.expected_reward, process, rate, most=most)
        value, change = jax.jvp(mean, (jumps,), (stretch,))
        return Sample(jnp.broadcast_to(jumps, value.shape), value, change / stretch)

    def sample(jumps: Array) -> Sample:
        return jax.tree.map(lambda x: x[0], samples(safe(jumps > 0, jumps, 0.0)[None]))

    scanned = samples(jnp.asarray(_JUMPS)[:, None])
    has_settled = ~jnp.isnan(scanned.value).any(0)
    window = Window(jax.tree.map(lambda x: x[1:], scanned), jnp.where(has_settled, 0.0, jnp.inf))
    return Trajectory(
        jax.tree.map(lambda x: x[0], scanned),
        lambda _, state: (state, window),
        functools.partial(chandrupatla, sample),
        noise=cancellation_noise(jnp.asarray(process.reward)),
    )


def _early_curve(process: SparseProcess, rate: Array, limit: Array) -> Trajectory:
    """It has no slopes, and nothing to refine."""

    def next_window(number: Array, state: Any) -> tuple[Any, Window]:
        jumps = jnp.asarray(_EARLY_JUMPS * process.graph.size)[number, :, None]
        values = poisson_sum.expected_reward(process, rate, jumps, math.inf)
        samples = Sample(jnp.broadcast_to(jumps, values.shape), values, values * jnp.nan)
        return state, Window(samples, jnp.array(jnp.inf))

    start = Sample(*(jnp.zeros_like(limit) for _ in Sample._fields))
    return Trajectory(
        start, next_window, lambda *x: x[0], most_windows=len(_EARLY_JUMPS), limit=limit
    )


def _solve(problem: PeakSearch) -> Peak:
    large = uniformisation.is_large(problem)

    def block(process: SparseProcess, prominence: Array, limit: Array) -> Peak:
        rate = poisson_sum.uniform_rate(process)
        if large:
            curve = _whole_curve(process, rate, uniformisation.most_steps(problem.chains))
        else:
            curve = _early_curve(process, rate, limit)
        peak = find_peak(curve, prominence, problem.asks_for)
        return peak._replace(place=peak.place / rate)

    limit: Any = (
        jnp.nan if large or not problem.limit else problem.limit(**problem.chains.arguments)
    )
    chains, width = problem.chains.as_sparse(), uniformisation.block_size(problem)
    entries = chains.sparse_entries + poisson_sum.STEPS * (_JUMPS if large else _EARLY_JUMPS).size
    peak = map_blocks(
        chains, block, problem.shape, problem.prominence, limit, most=width, entries=entries
    )
    return jax.tree.map(lambda x: x.reshape(problem.shape), peak)


def _applies(problem: PeakSearch) -> bool:
    is_proof_enough = problem.asks_for == "existence" and laplace.ROUTE.applies(problem)
    return uniformisation.is_large(problem) or is_proof_enough


def _cost(problem: PeakSearch) -> float:
    size = problem.chains.size
    if uniformisation.is_large(problem):
        return _TYPICAL_STEPS * uniformisation.step_cost(problem.chains)
    assert problem.transform is not None
    chain = {key: value_of(x) for key, x in problem.chains.arguments.items()}
    steps = uniformisation.small_steps(_EARLY_JUMPS[0, -1] * size, size)
    cost = steps * uniformisation.small_step_cost(size)
    if problem.wanted is not EVERY_POINT:
        return cost
    # It cannot show that there is no maximum, so it is placed by what is likely.
    inverting = laplace.ROUTE.cost(problem)
    if np.mean(problem.transform.rings(**chain)) >= _NEARLY_ALL:
        return min(cost, inverting / 2)
    return max(cost, 2 * inverting)


ROUTE = Route("uniformisation", _applies, _cost, _solve, may_give_up=True)
