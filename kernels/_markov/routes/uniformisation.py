"""Uniformisation for a model's early times, which is where inversion fails a steep reward."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.parameters import value_of
from .. import mixture
from ..batching import interleave, map_blocks, share_an_axis
from ..exponential import exponential_cost
from ..graph import SparseProcess
from .route import PeakSearch, Route, Transient

CHAINS = 64  # in a block

# Matrices that cost less than the fewest steps always win.
_FEWEST_STEPS, _MOST_STEPS = 400, 20_000


def steps(jumps: Any, size: int) -> Any:
    """At most, since a rare path may have to cross every state."""
    return mixture.steps(jumps) + size


def step_cost(problem: Transient | PeakSearch) -> float:
    return 20 + 1.5 * problem.chains.size


def _affordable_steps(problem: Transient) -> float:
    return min(exponential_cost(problem.chains.size) / step_cost(problem), _MOST_STEPS)


def _applies(problem: Transient) -> bool:
    simple = len(problem.derivatives) <= 1 and not share_an_axis(*problem.shapes)
    known = problem.transform is not None and problem.reward is not None and problem.t.finite
    return known and simple and _affordable_steps(problem) >= _FEWEST_STEPS


def _horizon(problem: Transient, wanted: np.ndarray) -> np.ndarray:
    """Each chain's last wanted time."""
    t = problem.t.value
    times = np.where(wanted & (t < np.inf), t, 0.0)
    return times.max(tuple(i for i, n in enumerate(t.shape) if n > 1), keepdims=True)


def _effort(problem: Transient, wanted: np.ndarray) -> np.ndarray:
    assert problem.transform is not None
    fastest = problem.transform.fastest(
        **{k: value_of(x) for k, x in problem.chains.arguments.items()}
    )
    needed = steps(fastest * _horizon(problem, wanted), problem.chains.size)
    return np.where(needed <= _affordable_steps(problem), needed * step_cost(problem), np.inf)


def _cost(problem: Transient) -> float:
    effort = _effort(problem, np.True_).max()  # type: ignore[arg-type]
    return effort / problem.times_per_chain + effort / step_cost(problem) / 8


def _solve(problem: Transient, horizon: Array) -> Array:
    def block(process: SparseProcess, horizon: Array) -> Array:
        rate, t = mixture.uniform_rate(process).max(), problem.t.or_zero.reshape(-1, 1)
        jumps = jnp.where(t <= horizon.max(), rate * t, jnp.nan)
        return mixture.expected_reward(process, rate, jumps, 2 * _MOST_STEPS, problem.integrated).T

    shape = jnp.broadcast_shapes(problem.shapes[0], horizon.shape)
    values = map_blocks(problem.chains.as_sparse(), block, shape, horizon, most=CHAINS)
    return interleave(values, shape, problem.shapes[1])


ROUTE = Route(_applies, _cost, _solve, _horizon, _effort)
