"""The question of where chains are at given times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.parameters import Times
from ..chains.batching import Chains, share_an_axis
from ..route import Problem

# A dense matrix of this order takes 32 MB, and a squaring half a second.
MOST_DENSE = 2048

# Up to this order, matrices are affordable even at each of a search's hundreds of samples.
CHEAP_DENSE = 1024


@dataclass(frozen=True, kw_only=True)
class Transient(Problem):
    """The expected rewards at the finite times among `t`, or their integrals from 0.

    The answer is [*shape, reward]. Without a reward, that axis has the probability of each state.
    """

    t: Times
    integrated: bool = False
    # Only for the Laplace route, which then gives the bound on its error as a last reward.
    with_error: bool = False

    @property
    def time_shape(self) -> tuple[int, ...]:
        return np.shape(self.t.value)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.chain_shape, self.time_shape)

    @cached_property
    def shares_times(self) -> bool:
        """Whether all chains have the same times. If not, each point is a chain of its own."""
        return not share_an_axis(self.chain_shape, self.time_shape)

    @property
    def times_per_chain(self) -> int:
        return math.prod(self.time_shape) if self.shares_times else 1

    @property
    def case_shape(self) -> tuple[int, ...]:
        return self.chain_shape if self.shares_times else self.shape

    def one_case(self, pick: Callable[[Any], Array]) -> Self:
        t = self.t if self.shares_times else jax.tree.map(pick, self.t)
        return replace(super().one_case(pick), t=t)

    def where_resolved(self, answer: Array) -> Array:
        if self.phased is None:
            return answer
        is_late = self.t.or_zero > self.phased.latest(**self.chains.arguments)
        return jnp.where(is_late[..., None], jnp.nan, answer)

    @property
    def fits_matrices(self) -> bool:
        return self.chains.size <= (CHEAP_DENSE if self.t.searched else MOST_DENSE)

    @property
    def dense_chains(self) -> Chains:
        """The chains as matrices, with a state that accumulates the reward if it is integrated."""
        if not self.integrated:
            return self.chains
        return self.chains._replace(build=lambda block: self.chains.build(block).integrated())
