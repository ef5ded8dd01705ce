"""Uniformisation on vectors: f(t) = Σ Poisson(k; σt) p P^k r, with P = I + Q/σ.

Nothing is subtracted, so tiny values are as accurate as any. A step costs only the moves, but there
are about σt steps. So this wins at early times, which is where inversion fails a steep reward.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.parameters import value_of
from ..._special.elementary import Pair
from ..._special.poisson import poisson
from ..batching import interleave, map_blocks, share_an_axis
from ..exponential import exponential_cost
from ..generator import Process
from .route import PeakSearch, Route, Transient

# Chains in a block, steps that share a matrix product, and times in that product.
CHAINS, _STEPS, _TIMES = 64, 32, 32

# Rounding grows with the number of steps. Matrices that cost less than the fewest always win.
_FEWEST_STEPS, _MOST_STEPS = 400, 20_000


def steps(jumps: Any, size: int) -> Any:
    """Enough for a Poisson tail of 1e-13, on top of a path that crosses every state."""
    return jumps + 7.5 * jumps**0.5 + 12 + size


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


def poisson_mixture(process: Process, rate: Array, jumps: Array, last: Array) -> Array:
    """f as [time, chain], at the times when a chain uniformised at `rate` expects so many jumps.

    It is NaN after the `last` number of jumps.
    """
    generator, start, rewards = process
    jump = generator._replace(rates=generator.rates / rate)
    stay = (1 - generator.exits / rate)[:, None]
    wanted = jumps <= last
    means = jnp.pad(jnp.where(wanted, jumps, 0.0), (0, -jumps.size % _TIMES)).reshape(-1, _TIMES)
    factors = jnp.concatenate([jnp.ones((1, *means.shape)), jnp.tile(means, (_STEPS - 1, 1, 1))])
    powers = jnp.moveaxis(jnp.cumprod(factors, 0), 0, -1)
    groups = jnp.max(jnp.where(wanted, jnp.arange(jumps.size), 0)) // _TIMES + 1

    def step(column: Array, _: None) -> Pair:
        return stay * column + jump.gather(column), (start * column[:, 0]).sum(0)

    def run(count: Array, state: Pair) -> Pair:
        """From k on, Poisson(k + j; x) = Poisson(k; x) x^j / ((k + 1) ... (k + j))."""
        column, terms = lax.scan(step, state[0], length=_STEPS)
        k = 1.0 * count * _STEPS
        terms *= jnp.cumprod(jnp.append(1.0, 1 / (k + jnp.arange(1, _STEPS))))[:, None]

        def add(i: Array, total: Array) -> Array:
            return total.at[i].add(poisson(k, means[i])[:, None] * (powers[i] @ terms))

        return column, lax.fori_loop(0, groups, add, state[1])

    runs, chains = jnp.ceil(steps(last, generator.size) / _STEPS).astype(int), start.shape[1]
    _, total = lax.fori_loop(0, runs, run, (rewards, jnp.zeros((*means.shape, chains))))
    return jnp.where(wanted[:, None], total.reshape(-1, chains)[: jumps.size], jnp.nan)


def _solve(problem: Transient, horizon: Array) -> Array:
    def block(process: Process, horizon: Array) -> Array:
        rate = lax.stop_gradient(jnp.maximum(process.generator.exits.max(), 1e-100))
        # Both products are rounded alike, so the horizon itself is among the times.
        return poisson_mixture(
            process, rate, rate * problem.t.or_zero.ravel(), rate * horizon.max()
        ).T

    shape = jnp.broadcast_shapes(problem.shapes[0], horizon.shape)
    values = map_blocks(problem.chains, block, shape, horizon, most=CHAINS)
    return interleave(values, shape, problem.shapes[1])


ROUTE = Route(_applies, _cost, _solve, _horizon, _effort)
