"""The question of where an expected reward is highest in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from jax import Array

from ..route import Problem


@dataclass(frozen=True, kw_only=True)
class PeakSearch(Problem):
    """The answer is a `Peak`. If only its existence is asked for, one that exists is at inf."""

    prominence: Array
    asks_for: Literal["existence", "height", "time"]  # each includes those before it
    limit: Callable[..., Array] | None = None  # the reward at infinite time, from the parameters
    # The fastest rate that shapes the curve, if some phases of the chains are far faster.
    pace: Callable[..., Array] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.chain_shape, np.shape(self.prominence))

    def one_case(self, pick: Callable[[Any], Array]) -> Self:
        return replace(super().one_case(pick), prominence=pick(self.prominence))
