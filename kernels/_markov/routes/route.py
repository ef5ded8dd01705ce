"""The problem that every route solves, and the record that describes a route."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.autodiff import shape_of
from ..._core.parameters import Times
from ..batching import Chains, share_an_axis
from ..transform import Transform


class Transient(NamedTuple):
    """The expected rewards of a family of chains at the finite times among `t`.

    `chains` is enough to solve it. The other fields say what it is, for routes that can use that.
    """

    chains: Chains
    t: Times
    reward: str | None  # None for the distribution
    integrated: bool
    transform: Transform | None
    derivatives: tuple[str, ...] = ()  # the parameters by which it will be differentiated

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the chains, and of the times."""
        return shape_of(self.chains.arguments), np.shape(self.t.value)

    @property
    def times_per_chain(self) -> int:
        return 1 if share_an_axis(*self.shapes) else math.prod(self.shapes[1])


class Route(NamedTuple):
    """`cost` is in nanoseconds a point. `solve` gives [*broadcast shape, reward], 0 for t = inf.

    How it knows its error: one without `prepare` subtracts nothing, so it is always accurate and
    works on traced arguments. One with `prepare` bounds its error as it goes, and gives NaN where
    that is too large. It runs only in sweeps, and `solve` then receives what the host prepared.
    """

    applies: Callable[[Transient], bool]
    cost: Callable[[Transient], float]
    solve: Callable[..., Array]
    prepare: Callable[[Transient], Any] | None = None
