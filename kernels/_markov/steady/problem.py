"""The question of where chains end up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from ..._core.autodiff import shape_of
from ..chains.batching import Chains, map_blocks
from ..chains.graph import SparseProcess
from ..route import Problem

T = TypeVar("T")

# Up to this many states, dense elimination is the quicker.
MOST_FOR_GTH = 24

# Larger chains go in blocks of about this many states in all, whose fronts then stay in cache.
_BLOCK_STATES = 512


@dataclass(frozen=True, kw_only=True)
class LongRun(Problem):
    """The answer is a `Limit`. Unless it is `with_total`, only its mean need be right."""

    with_total: bool = False


class Limit(NamedTuple):
    """Arrays are [*shape, reward]. Without a reward, that axis has each state's probability."""

    mean: Array  # at infinite time
    transient_total: Array  # the integral over the time spent outside the closed classes


def in_blocks(chains: Chains, solve: Callable[[SparseProcess], T], entries: float = 0) -> T:
    """Solve blocks of a size that suits elimination. Arrays [chain, ...] become [*shape, ...]."""
    shape = shape_of(chains.arguments)
    most = max(_BLOCK_STATES // chains.size, 1) if chains.size > MOST_FOR_GTH else 0
    found = map_blocks(chains.as_sparse(), solve, shape, most=most, entries=entries)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)
