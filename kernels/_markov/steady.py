"""Rewards at infinite time: by dense elimination for a small chain, and in a front for the rest."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import shape_of
from .._special.elementary import TINY, Pair, unbounded
from . import frontal, gth
from .batching import Chains, map_blocks
from .graph import SparseProcess
from .ordering import ordering

T = TypeVar("T")

# Up to this many states, dense elimination is the quicker.
_DENSE = 24


def cost(chains: Chains) -> float:
    """Rough nanoseconds for a chain."""
    n = chains.size
    return 300.0 + 3 * n**3 if n <= _DENSE else n * (600 + ordering(chains.graph()).area / 8)


def memory(chains: Chains) -> float:
    """Rough bytes for a chain: the columns of every front are kept for the way back."""
    return 0 if chains.size <= _DENSE else 8 * chains.size * ordering(chains.graph()).area ** 0.5


def _in_a_front(process: SparseProcess) -> Pair:
    limit, visited, stay = frontal.fate(process)
    if (reward := process.reward) is None:
        return limit.T, stay.T
    rate = (limit * reward).sum(0)
    # A reward that never ends counts, even where its rate underflows.
    lasting = TINY * jnp.sign(jnp.where(visited, reward, 0.0).sum(0))
    earned = (jnp.where((reward == 0) & (stay == jnp.inf), 0.0, stay) * reward).sum(0)
    return rate[:, None], (earned + unbounded(jnp.where(rate == 0, lasting, 0.0)))[:, None]


def occupation(process: SparseProcess) -> Pair:
    """The limit, and the mean time in each state outside the closed classes: [state, chain]."""
    if (n := process.graph.size) > _DENSE:
        limit, _, stay = frontal.fate(process)
        return limit, stay
    limit, stay = gth.rewards(process._replace(reward=None).dense())
    return limit.T[:n], stay.T[:n]


def in_blocks(chains: Chains, solve: Callable[[SparseProcess], T]) -> T:
    """Arrays [chain, ...] for each block become [*shape, ...]."""
    shape, most = shape_of(chains.arguments), max(512 // chains.size, 1) * (chains.size > _DENSE)
    found = map_blocks(chains.as_sparse(), solve, shape, most=most)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


def _solve(chains: Chains) -> Pair:
    """The rewards' limits, and their totals outside the closed classes: [*shape, reward]."""
    small = chains.size <= _DENSE
    return in_blocks(chains, (lambda x: gth.rewards(x.dense())) if small else _in_a_front)


def long_run(chains: Chains) -> Array:
    return _solve(chains)[0]


def long_run_total(chains: Chains) -> Array:
    """The rewards integrated over all time: finite only if they die out."""
    rate, total = _solve(chains)
    return unbounded(rate) + jnp.where(rate == 0, total, 0.0 * rate)
