"""Uniformisation on vectors: f(t) = Σ Poisson(k; σt) p P^k r, with P = I + Q/σ.

Nothing is subtracted, so tiny values are as accurate as any. A step costs only the moves, but there
are about σt steps. So this wins at early times, which is where inversion fails a steep reward.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.parameters import value_of
from ..._special.poisson import poisson
from ..batching import interleave, map_blocks, share_an_axis
from ..exponential import exponential_cost
from ..generator import Process
from .route import Route, Transient

# Chains in a block, steps that share a matrix product, and times in that product.
_CHAINS, _STEPS, _TIMES = 64, 32, 32

# Rounding grows with the number of steps. Matrices that cost less than the fewest always win.
_FEWEST_STEPS, _MOST_STEPS = 400, 20_000


def _steps(jumps: Array | np.ndarray, size: int) -> Array | np.ndarray:
    """Enough for a Poisson tail of 1e-13, on top of a path that crosses every state."""
    return jumps + 7.5 * jumps**0.5 + 12 + size


def _step_cost(problem: Transient) -> float:
    return 20 + 1.5 * problem.chains.size


def _affordable_steps(problem: Transient) -> float:
    return min(exponential_cost(problem.chains.size) / _step_cost(problem), _MOST_STEPS)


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
    steps = _steps(fastest * _horizon(problem, wanted), problem.chains.size)
    return np.where(steps <= _affordable_steps(problem), steps * _step_cost(problem), np.inf)


def _cost(problem: Transient) -> float:
    effort = _effort(problem, np.True_).max()  # type: ignore[arg-type]
    return effort / problem.times_per_chain + effort / _step_cost(problem) / 8


def _solve(problem: Transient, horizon: Array) -> Array:
    times = problem.t.or_zero.ravel()
    padded = jnp.pad(times, (0, -times.size % _TIMES)).reshape(-1, _TIMES)

    def block(process: Process, horizon: Array) -> Array:
        generator, start, rewards = process
        rate = lax.stop_gradient(jnp.maximum(generator.exits.max(), 1e-100))
        jump = generator._replace(rates=generator.rates / rate)
        stay = (1 - generator.exits / rate)[:, None]
        last = horizon.max()
        jumps = rate * jnp.where(padded <= last, padded, 0.0)
        factors = jnp.concatenate(
            [jnp.ones((1, *jumps.shape)), jnp.tile(jumps, (_STEPS - 1, 1, 1))]
        )
        powers = jnp.moveaxis(jnp.cumprod(factors, 0), 0, -1)
        groups = jnp.max(jnp.where(times <= last, jnp.arange(times.size), 0)) // _TIMES + 1

        def step(column: Array, _: None) -> tuple[Array, Array]:
            return stay * column + jump.gather(column), (start * column[:, 0]).sum(0)

        def run(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """From k on, Poisson(k + j; x) = Poisson(k; x) x^j / ((k + 1) ... (k + j))."""
            column, means = lax.scan(step, state[0], length=_STEPS)
            k = 1.0 * count * _STEPS
            means *= jnp.cumprod(jnp.append(1.0, 1 / (k + jnp.arange(1, _STEPS))))[:, None]

            def add(i: Array, total: Array) -> Array:
                return total.at[i].add(poisson(k, jumps[i])[:, None] * (powers[i] @ means))

            return column, lax.fori_loop(0, groups, add, state[1])

        runs = jnp.ceil(_steps(rate * last, generator.size) / _STEPS).astype(int)
        _, total = lax.fori_loop(0, runs, run, (rewards, jnp.zeros((*padded.shape, horizon.size))))
        return jnp.where(times <= last, total.reshape(-1, horizon.size)[: times.size].T, jnp.nan)

    shape = jnp.broadcast_shapes(problem.shapes[0], horizon.shape)
    values = map_blocks(problem.chains, block, shape, horizon, most=_CHAINS)
    return interleave(values, shape, problem.shapes[1])


ROUTE = Route(_applies, _cost, _solve, _horizon, _effort)
