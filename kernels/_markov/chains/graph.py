"""Chains as lists of edges, the form in which every model states them.

The graph is fixed when a kernel is compiled, and only the rates on its edges are traced.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.sparse only if it is used
from jax import Array, lax

from .generator import Generator, Process, identity, widen

# XLA works out whatever depends only on constants, a thousand times slower than its code would.
_MOST_FOLDED = 512

# An emptier column costs more than adding its few edges one by one.
_LEAST_FILLED = 1 / 8


class Columns(NamedTuple):
    """Edges by the state that owns them (the ELLPACK form), and those left over."""

    edges: np.ndarray  # [move, state]; an unused place holds the number of edges
    others: np.ndarray  # [move, state]: the edge's other end, or else the state itself
    spilled: np.ndarray


@dataclass(frozen=True, eq=False)
class Graph:
    """Edge e leads from sources[e] to targets[e]. Edges may repeat, and loops change nothing."""

    size: int
    sources: np.ndarray
    targets: np.ndarray

    @cached_property
    def moving(self) -> np.ndarray:
        """The edges that are not loops."""
        return np.flatnonzero(self.sources != self.targets)

    def ends(self, incoming: bool) -> tuple[np.ndarray, np.ndarray]:
        """The state that owns each edge, and its other end."""
        return (self.targets, self.sources) if incoming else (self.sources, self.targets)

    def columns(self, incoming: bool = False, some: np.ndarray | None = None) -> Columns:
        """The columns of all the moving edges, or of `some`, of which a hub's may be left over."""
        ends, spill = self.ends(incoming), some is not None
        edges = self.moving if some is None else some
        edges = edges[np.argsort(ends[0][edges], kind="stable")]
        owners = ends[0][edges]
        rank = np.arange(edges.size) - np.searchsorted(owners, owners)
        filled = np.bincount(rank, minlength=1)
        width = int((filled >= (_LEAST_FILLED * self.size if spill else 0)).sum())
        fits = rank < width
        places = np.full((width, self.size), self.sources.size)
        others = np.tile(np.arange(self.size), (width, 1))
        places[rank[fits], owners[fits]] = edges[fits]
        others[rank[fits], owners[fits]] = ends[1][edges[fits]]
        return Columns(places, others, edges[~fits])

    def total_from(self, values: Array, edges: np.ndarray) -> Array:
        """For each state, the sum of the values [edge, chain] on some edges that leave it."""
        return jax.ops.segment_sum(values, constant(self.sources[edges]), self.size)


def adjacency(
    size: int, sources: np.ndarray, targets: np.ndarray, lengths: Any = 1.0
) -> "scipy.sparse.csr_array":
    """A graph for SciPy's searches, some of which take only 32-bit indices in version 1.14."""
    ends = sources.astype(np.int32), targets.astype(np.int32)
    return scipy.sparse.csr_array((np.full(sources.size, lengths), ends), (size, size))


def hidden(values: Any) -> Any:
    """An array, hidden from the compiler if that would take seconds to compute with it."""
    is_large = isinstance(values, np.ndarray) and values.size > _MOST_FOLDED
    return lax.optimization_barrier(values) if is_large else values


def constant(indices: np.ndarray) -> Any:
    return hidden(np.asarray(indices, np.int32))


def take(values: Array, indices: np.ndarray) -> Array:
    """Rows of an array, and 0 for the index after the last."""
    if indices.max(initial=0) >= len(values):
        values = jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]))])
    return jnp.asarray(values).at[constant(indices)].get(mode="promise_in_bounds")


class SparseProcess(NamedTuple):
    """A block of chains, where they start, and a reward, or None for the distribution."""

    graph: Graph
    rates: Array  # [edge, chain]
    start: Array  # [state, chain]
    reward: Array | None  # [state, chain]
    origins: np.ndarray | None = None  # the states where it may start, if those are known

    def broadcast(self, chains: int) -> "SparseProcess":
        by_chain = self.rates, self.start, self.reward
        rates, start, reward = jax.tree.map(lambda x: widen(x, chains), by_chain)
        return self._replace(rates=rates, start=start, reward=reward)

    @property
    def exits(self) -> Array:
        """The total rate out of each state, [state, chain]."""
        return self.graph.total_from(take(self.rates, self.graph.moving), self.graph.moving)

    def dense(self) -> Process:
        """The same chains in the form that the routes with matrices take."""
        graph, (n, chains) = self.graph, self.start.shape
        columns = graph.columns()
        generator = Generator(columns.others, take(self.rates, columns.edges))
        rewards = identity(n, chains) if self.reward is None else self.reward[:, None]
        return Process(generator, self.start, rewards).padded()
