"""Means and totals at infinite time."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.parameters import Times
from ..._special.elementary import Pair, unbounded
from .. import solving
from ..chains.batching import Chains
from ..chains.graph import SparseProcess
from ..steady.problem import LongRun


def mean(problem: LongRun) -> Array:
    return solving.solve(problem).mean


def total(problem: LongRun) -> Array:
    """The rewards integrated over all time, which is finite only if they die out."""
    rate, earned = solving.solve(replace(problem, with_total=True))
    return unbounded(rate) + jnp.where(rate == 0, earned, 0.0 * rate)


@jax.custom_jvp
def _rate_times_displacement(t: Array, rate: Array) -> Array:
    return jnp.zeros(jnp.broadcast_shapes(t.shape, rate.shape))


@_rate_times_displacement.defjvp
def _rate_times_displacement_jvp(primals: Pair, tangents: Pair) -> Pair:
    (t, rate), (step, rate_step) = primals, tangents
    slope = jnp.where((t == jnp.inf) & (step != 0), rate * step, 0.0)
    return _rate_times_displacement(t, rate), slope + _rate_times_displacement(t, rate_step)


def growth(t: Times, rate: Callable[[], Array]) -> Array:
    """0, with a slope by t of `rate` where t is infinite. Add it to an output that may grow."""
    if not (t.differentiated and t.infinite):
        return jnp.zeros(())
    return _rate_times_displacement(jnp.asarray(t.value), rate())


def of_occupation(chains: Chains) -> LongRun:
    """The problem that `occupation` poses, for its cost and its limits."""
    return LongRun(chains=chains, with_total=True)


def occupation(process: SparseProcess) -> Pair:
    """The limit, and the mean time in each state outside the closed classes: [state, chain]."""
    limit, stay = solving.solve(of_occupation(Chains.of(process._replace(reward=None))))
    return limit.T, stay.T
