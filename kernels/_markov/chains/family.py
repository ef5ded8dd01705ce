"""From a model's description to the chains that the solvers take."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Support
from ..._core.memory import Recent
from ..._core.parameters import Count, value_of
from ..._core.precision import standard_settings
from ..._core.program import Program
from .batching import Chains
from .description import Description
from .graph import Graph, SparseProcess, hidden

# More would not leave room in a few gigabytes for exploring a chain, or for its vectors.
MOST_STATES = 500_000

# How many are remembered. A plan tries fewer sizes and tiles, and an outline holds a whole graph.
_MOST_OUTLINES, _MOST_FASTEST = 32, 256


def sizes_in_words(arguments: Arguments) -> str:
    """Such as " (N=3, channels=2)", to follow a number of states."""
    found = [f"{key}={x.bound}" for key, x in arguments.items() if isinstance(x, Count)]
    return f" ({', '.join(found)})" if found else ""


def check_size(size: int, arguments: Arguments) -> None:
    if size > MOST_STATES:
        raise ValueError(
            f"a chain must have at most {MOST_STATES:,} states, got "
            f"{size:,}{sizes_in_words(arguments)}"
        )


class Outline(NamedTuple):
    """What is known of a chain before its real parameters are."""

    graph: Graph
    may_cancel: frozenset[str]  # the measures that may have both signs
    supports: dict[str, Support]


class Family:
    """`describe` takes the parameters in `names`. The others are as for a `Dynamics`."""

    def __init__(
        self,
        describe: Callable[..., Description],
        names: tuple[str, ...],
        size: Callable[[Arguments], int] | None,
        fastest: Callable[..., np.ndarray] | None = None,
    ) -> None:
        self.describe, self.names, self.size, self.fastest = describe, names, size, fastest
        self._fastest = Recent[np.ndarray](_MOST_FASTEST)
        self._outlines = Recent[Outline](_MOST_OUTLINES)

    def outline(self, arguments: Arguments) -> Outline:
        """The outline depends only on the bounds of the whole numbers."""
        own = {key: arguments[key] for key in self.names}
        key = jax.tree.structure(own)
        known = self._outlines.get(key)
        if known is not None:
            return known
        found = []

        def note(block: Arguments) -> None:
            described = self.describe(**block)
            supports = {x: described.support(x) for x in (*described.rewards, *described.counts)}
            signed = frozenset(filter(described.may_cancel, supports))
            found.append(Outline(described.graph, signed, supports))

        block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1,), x.dtype), own)
        with standard_settings():
            jax.eval_shape(note, block)
        return self._outlines.keep(key, found[0])

    def _graph(self, arguments: Arguments) -> Graph:
        return self.outline(arguments).graph

    def states(self, arguments: Arguments) -> int:
        if self.size:
            return self.size(arguments)
        return self._graph(arguments).size

    def description(self, block: Arguments) -> Description:
        return self.describe(**{key: block[key] for key in self.names})

    def _build(self, reward: str | None, block: Arguments) -> SparseProcess:
        graph, rates, start, *_ = described = self.description(block)
        origins = np.flatnonzero(start.any(1)) if isinstance(start, np.ndarray) else None
        valid = described.is_valid()
        start = jnp.where(valid, start, jnp.nan)
        column = None if reward is None else jnp.asarray(described.reward(reward))
        process = SparseProcess(graph, jnp.where(valid, hidden(rates), 0.0), start, column, origins)
        return process.broadcast(max(x.shape[1] for x in jax.tree.leaves((start, column))))

    @functools.cached_property
    def _largest_exits(self) -> Program:
        def one(point: tuple[Arguments, Array]) -> Array:
            return self._build(None, jax.tree.map(lambda x: x[None], point[0])).exits.max()

        return Program(lambda *points: lax.map(one, points))

    def _fastest_at(self, points: Arguments) -> np.ndarray:
        """Planning asks for the same points again and again."""
        if self.fastest:
            return self.fastest(**{key: value_of(x) for key, x in points.items()})
        leaves, structure = jax.tree.flatten(points)
        key = structure, *(x.tobytes() for x in leaves)
        known = self._fastest.get(key)
        if known is not None:
            return known
        with standard_settings(), jax.core.eval_context():
            found = self._largest_exits(points, np.zeros(shape_of(points) or 1))
        return self._fastest.keep(key, np.asarray(found))

    def chains(self, reward: str | None, arguments: Arguments) -> Chains:
        own = {key: arguments[key] for key in self.names}
        sparse = functools.partial(self._build, reward)

        @functools.cache
        def size() -> int:
            check_size(self.states(own), own)
            return self.states(own)

        graph = functools.partial(self._graph, own)
        return Chains(lambda x: sparse(x).dense(), sparse, size, own, graph, self._fastest_at)
