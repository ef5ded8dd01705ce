"""What every problem about chains has, and what a route to its answer must say of itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from .._core.autodiff import shape_of
from .chains.batching import Chains
from .chains.transform import Phased, Transform


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A question about a family of chains. Its answer is one or more arrays [*shape, ...].

    `chains` is enough to answer it. The other fields are for the routes that can use them.
    """

    chains: Chains
    reward: str | None = None  # the name of the chains' reward, or None for their distribution
    transform: Transform | None = None
    derivatives: tuple[str, ...] = ()  # the parameters by which it will be differentiated
    # Only while a sweep plans, and all arguments are plain numbers: the points that it still wants.
    wanted: np.ndarray | None = None
    # What the route's `prepare` made of those.
    prepared: Any = None

    @cached_property
    def chain_shape(self) -> tuple[int, ...]:
        return shape_of(self.chains.arguments)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.chain_shape

    @property
    def case_shape(self) -> tuple[int, ...]:
        """The shape of the cases that share no work, each of which can fall back alone."""
        return self.shape

    @property
    def phased(self) -> Phased | None:
        return self.transform.phases if self.transform else None

    def where_resolved(self, answer: Any) -> Any:
        """An answer from the chains, with NaN wherever they stand for their model too roughly."""
        return answer

    def one_case(self, pick: Callable[[Any], Array]) -> Self:
        """The problem for one case. `pick` takes that from an array which broadcasts to them."""
        arguments = jax.tree.map(pick, self.chains.arguments)
        return replace(self, chains=self.chains._replace(arguments=arguments))


P = TypeVar("P", bound=Problem)


class Route(NamedTuple, Generic[P]):
    """A way to solve one kind of problem. It keeps the accuracy promise, or else gives NaN.

    `applies` may look at the values of arguments only if `problem.wanted` is set. A route that
    applies only then is a checked route, which sweeps try first.
    """

    name: str
    applies: Callable[[P], bool]
    # Rough nanoseconds a point. A checked route may give them for each chain, and inf to decline.
    cost: Callable[[P], Any]
    solve: Callable[[P], Any]
    may_give_up: bool = False
    # For a checked route: work on the host, which `solve` finds as `problem.prepared`. If that is
    # None, the route is passed over.
    prepare: Callable[[P], Any] = lambda _: ()
    # Whether it is for rates that change in stages. Any other is for constant rates.
    is_staged: bool = False
    # Whether it works on arrays over the states. If not, one program serves chains of any size.
    needs_states: bool = True

    def __repr__(self) -> str:
        """The same in every process, since compiled code is kept under it."""
        return f"<route {self.name} of {self.solve.__module__}>"
