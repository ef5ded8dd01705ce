"""The curve of a large chain's expected reward by uniformisation, until it has settled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._search.peaks import Peak, cancellation_noise
from ..._search.roots import Sample, chandrupatla
from ..._special.elementary import safe
from ..chains.batching import map_blocks
from ..chains.graph import SparseProcess
from ..route import Route
from ..transient import poisson_sum, uniformisation
from .problem import PeakSearch
from .search import Trajectory, Window, find_peak

# The times sampled, as numbers of jumps: 5% apart, from well before the first jump to ten times the
# most steps, by when a chain must have settled.
_JUMPS = np.append(0, np.geomspace(1e-2, 1e7, 9 * 48))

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


def _solve(problem: PeakSearch) -> Peak:
    def block(process: SparseProcess, prominence: Array) -> Peak:
        rate = poisson_sum.uniform_rate(process)
        curve = _whole_curve(process, rate, uniformisation.most_steps(problem.chains))
        peak = find_peak(curve, prominence, problem.asks_for)
        return peak._replace(place=peak.place / rate)

    chains, width = problem.chains.as_sparse(), uniformisation.block_size(problem)
    entries = chains.sparse_entries + poisson_sum.STEPS * _JUMPS.size
    peak = map_blocks(chains, block, problem.shape, problem.prominence, most=width, entries=entries)
    return jax.tree.map(lambda x: x.reshape(problem.shape), peak)


def _cost(problem: PeakSearch) -> float:
    return _TYPICAL_STEPS * uniformisation.step_cost(problem.chains)


ROUTE = Route[PeakSearch](
    "uniformisation", uniformisation.is_large, _cost, _solve, may_give_up=True
)
