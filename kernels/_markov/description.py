"""How a model states a block of chains."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .graph import Graph


class Description(NamedTuple):
    """The last axis of each array is the block, or has length 1.

    What does not depend on the parameters should be a NumPy array, of which the solvers make use.
    """

    graph: Graph
    rates: Any  # [edge, chain]
    start: Any  # [state, chain]
    rewards: Mapping[str, Any]  # each [state, chain]
    counts: Mapping[str, Any] = MappingProxyType({})  # what each move adds, [edge, chain]
    targets: Mapping[str, np.ndarray] = MappingProxyType({})  # 1 for the states in each

    def rate_of(self, weights: Any) -> Array:
        """The rate at which each state adds to a count."""
        return self.graph.total_from(self.rates * weights, np.arange(len(weights)))

    def reward(self, name: str) -> Any:
        """The reward of this name, or else the rate of the count."""
        return self.rewards[name] if name in self.rewards else self.rate_of(self.counts[name])
