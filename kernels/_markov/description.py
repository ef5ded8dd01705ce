"""How a model states a block of chains."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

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
