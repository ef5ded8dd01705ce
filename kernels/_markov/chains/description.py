"""How a model states a block of chains."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.kernel import Support
from ..._special import orders
from .graph import Graph

# How far the chances of the start may sum from 1: rounding, in a sum of thousands.
START_TOLERANCE = 1e-12

# The chance of a move into a copy of the states, which keeps a tally and is too rare to be missed.
# About 1e-39: far below the rounding of any rate that it is added to, and yet so large that values
# of 1e-100 on this scale do not underflow. A power of two scales them exactly.
CHANCE = 2.0**-130


def stacked(arrays: list[Any]) -> Any:
    """Arrays [row, chain or 1] one below another, in NumPy if they all are."""
    xp = np if all(isinstance(x, np.ndarray) for x in arrays) else jnp
    chains = max(x.shape[1] for x in arrays)
    return xp.concatenate([xp.broadcast_to(x, (len(x), chains)) for x in arrays])


class Description(NamedTuple):
    """The last axis of each array is the block, or has length 1.

    What does not depend on the parameters should be a NumPy array, of which the solvers make use.
    A reward or a count is called a measure.
    """

    graph: Graph
    rates: Any  # [edge, chain]
    start: Any  # [state, chain]
    rewards: Mapping[str, Any]  # each [state, chain]
    counts: Mapping[str, Any] = MappingProxyType({})  # what each move adds, [edge, chain]
    targets: Mapping[str, np.ndarray] = MappingProxyType({})  # 1 for the states in each
    keeps_rules: Any = True  # [chain]: whether it keeps any further rules of its model's
    has_no_losses: bool = False  # whether the model vouches that no measure is ever negative

    def is_valid(self) -> Array:
        """Whether each chain is valid. Traced parameters cannot be refused, so others give NaN."""
        rates, start = self.rates, self.start
        has_rates = ((rates >= 0) & (rates < jnp.inf)).all(0)
        has_start = (start >= 0).all(0) & (abs(start.sum(0) - 1) < START_TOLERANCE)
        return has_rates & has_start & self.keeps_rules

    def rate_of(self, weights: Any) -> Array:
        """The rate at which each state adds to a count."""
        return self.graph.total_from(self.rates * weights, np.arange(len(weights)))

    def reward(self, name: str) -> Any:
        """The reward of this name, or else the rate of the count."""
        return self.rewards[name] if name in self.rewards else self.rate_of(self.counts[name])

    def weights(self, measure: str) -> Any:
        return self.rewards[measure] if measure in self.rewards else self.counts[measure]

    def turnover(self, measure: str) -> Array:
        """The same as `reward`, with losses counted as gains."""
        sizes = orders.magnitude(jnp.asarray(self.weights(measure), float))
        if measure in self.rewards:
            return sizes
        return self._replace(rates=orders.magnitude(jnp.asarray(self.rates))).rate_of(sizes)

    def support(self, measure: str) -> Support:
        """The values that its mean, or its rate, can take whatever the parameters are."""
        weights = self.weights(measure)
        if not isinstance(weights, np.ndarray):
            return Support.NOT_NEGATIVE if self.has_no_losses else Support.REAL
        if measure in self.rewards and np.isin(weights, (0, 1)).all():
            return Support.PROBABILITY
        return Support.REAL if (weights < 0).any() else Support.NOT_NEGATIVE

    def may_cancel(self, measure: str) -> bool:
        """False if the measure has one sign whatever the parameters are."""
        weights = self.weights(measure)
        if not isinstance(weights, np.ndarray):
            return not self.has_no_losses
        return bool((weights > 0).any() and (weights < 0).any())
