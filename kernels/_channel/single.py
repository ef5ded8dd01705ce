"""What the Markov models of a single channel share: states 0..N, filled one particle at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Label
from .._core.parameters import Count, Real, is_traced
from .._markov.chains.description import Description
from .._markov.chains.graph import Graph
from .._markov.outputs.dynamics import Dynamics
from .transform import TRANSFORM

OCCUPANCY = Label("mean number of particles inside", 0, r"$\sum_k k\,p_k(t)$.")


def size(arguments: Arguments) -> int:
    return arguments["N"].largest + 1


def recurrence_cost(arguments: Arguments) -> float:
    """A steady state takes one pass over the states for each λ, μ and N, whatever else varies."""
    passes = math.prod(shape_of({key: arguments[key] for key in ("lam", "mu", "N")}))
    return 1 + 3 * size(arguments) * passes / math.prod(shape_of(arguments))


def check_start(arguments: Arguments) -> None:
    initial, N = arguments["initial"], arguments["N"].value
    if not is_traced(initial, N) and np.max(initial) > np.min(N):
        beyond = np.asarray(initial > N)
        if beyond.any():
            start, capacity = (np.broadcast_to(x, beyond.shape)[beyond][0] for x in (initial, N))
            raise ValueError(f"initial must be at most N, got {start} with N={capacity}")


@functools.lru_cache(maxsize=64)
def _graph(size: int, flushes: bool) -> Graph:
    """Each state has an edge up, one down, and with flushing one to the empty channel."""
    k = np.arange(size)
    targets = [np.minimum(k + 1, size - 1), np.maximum(k - 1, 0)]
    if flushes:
        targets.append(0 * k)
    return Graph(size, np.tile(k, len(targets)), np.concatenate(targets))


def describe(lam: Real, mu: Real, N: Count, initial: Array, flush: Real | None) -> Description:
    """A full channel empties at the rate `flush`, or particle by particle if that is None.

    States above a chain's own N are padding, which nothing enters.
    """
    state = np.arange(N.largest + 1.0)[:, None]
    full, is_open = state == N.value, state < N.value
    rates = [jnp.where(is_open, lam, 0.0)]
    leaving = jnp.where(is_open | (full & (flush is None)), state * mu, 0.0)
    rates.append(leaving)
    if flush is not None:
        rates.append(jnp.where(full, flush, 0.0))
        leaving = leaving + state * rates[-1]
    exits = [0 * state, 1 + 0 * state, state][: len(rates)]
    return Description(
        _graph(len(state), flush is not None),
        jnp.concatenate(rates),
        jnp.where(initial <= N.value, state == initial, jnp.nan),
        {
            "throughput": leaving,
            "p_blocked": full * 1.0,
            "occupancy": state,
            "survival": is_open * 1.0,
        },
        {"exited": np.concatenate(exits)},
    )


def _fastest(
    lam: np.ndarray, mu: np.ndarray, N: np.ndarray, mu_star: Any = 0, **_: Any
) -> np.ndarray:
    return np.maximum(lam + N * mu, mu_star)


def dynamics(describe: Callable[..., Description]) -> Dynamics:
    return Dynamics(describe, size, check_start, recurrence_cost, TRANSFORM, _fastest)


def from_ratios(ratios: Array) -> Array:
    """The distribution with p[k + 1] = ratios[k] p[k], with the states moved to the last axis.

    Ratios below 1 are multiplied upwards and the others divided downwards, so that the most likely
    state has weight 1 and nothing overflows.
    """

    def multiply(total: Array, factor: Array) -> tuple[Array, Array]:
        return total * factor, total * factor

    one = jnp.ones_like(ratios, shape=ratios.shape[1:])
    small = ratios < 1
    _, above = lax.scan(multiply, one, jnp.where(small, ratios, 1.0))
    _, below = lax.scan(multiply, one, 1 / jnp.where(small, 1.0, ratios), reverse=True)
    weights = jnp.concatenate([one[None], above]) * jnp.concatenate([below, one[None]])
    return jnp.moveaxis(weights / weights.sum(0), 0, -1)


def first_exit(given: Arguments) -> Array:
    """How many leave at first, if a full channel is flushed."""
    return jnp.where(given["initial"] == given["N"].value, given["N"].value, 1.0)
