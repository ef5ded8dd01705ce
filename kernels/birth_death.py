"""Mean hitting times of a birth-death chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ._core.parameters import Parameter, is_traced
from ._core.precision import formula_of
from ._special.elementary import safe

__all__ = ["hitting_time"]


def _detour(rate: Array, time: Array) -> Array:
    """rate × time, where a detour that is never taken costs nothing even if it is endless."""
    return rate * safe((rate > 0) | (time < jnp.inf), time, 0.0)


def _steps(forward: Array, backward: Array) -> Array:
    """The mean time from each state to the next one forward: m = (1 + backward m') / forward."""

    def step(behind: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = (rates[0] > 0) & ((rates[1] == 0) | (behind < jnp.inf))
        time = (1 + _detour(rates[1], safe(moves, behind))) / safe(moves, rates[0])
        return (jnp.where(moves, time, jnp.inf),) * 2

    return lax.scan(step, jnp.zeros(()), (forward, backward))[1]


def _one(births: Array, deaths: Array, start: Array, end: Array) -> Array:
    births, deaths = births.at[-1].set(0.0), deaths.at[0].set(0.0)
    up, down = _steps(births, deaths), _steps(deaths[::-1], births[::-1])[::-1]
    k = jnp.arange(births.size)
    climb = jnp.where((start <= k) & (k < end), up, 0.0).sum()
    descent = jnp.where((end < k) & (k <= start), down, 0.0).sum()
    away = _detour(births, jnp.roll(down, -1)) + _detour(deaths, jnp.roll(up, 1))
    back = (1 + away[end]) / safe(start == end, births[end] + deaths[end])
    inside = (jnp.minimum(start, end) >= 0) & (jnp.maximum(start, end) < births.size)
    return jnp.where(inside, jnp.where(start == end, back, climb + descent), jnp.nan)


@formula_of(
    births="The rate up from each state, along the last axis. The last one is ignored.",
    deaths="The rate down from each state. The first one is ignored.",
    start="The state at time 0.",
    end="The state to reach.",
)
def hitting_time(births: ArrayLike, deaths: ArrayLike, start: ArrayLike, end: ArrayLike) -> Array:
    """The mean time from `start` to the first visit to `end`, or to the first return if equal.

    A step up from n takes m[n] = (1 + deaths[n] m[n-1]) / births[n], and a step down likewise. The
    time is inf where the visit is not certain. Leading axes broadcast with `start` and `end`.
    """
    births, deaths = jnp.broadcast_arrays(jnp.asarray(births, float), jnp.asarray(deaths, float))
    rate, state = Parameter("rate"), Parameter("state", 0, "whole", maximum=births.shape[-1] - 1)
    given = {"births": births, "deaths": deaths, "start": start, "end": end}
    for (name, value), rule in zip(given.items(), (rate, rate, state, state), strict=True):
        if not is_traced(value):
            rule.check(name, np.asarray(value))
    solve = jnp.vectorize(jax.jit(_one), signature="(n),(n),(),()->()")
    return solve(births, deaths, jnp.asarray(start, int), jnp.asarray(end, int))
