"""One jump of a uniformised chain: the product of its sparse matrix P with a block of vectors.

The edges of a lattice lie on a few diagonals of P, where the product needs no indices. Other edges
go in padded columns, and the few that would lengthen those are added one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.memory import kept_with_first_argument
from ..chains.generator import add
from ..chains.graph import Columns, Graph, SparseProcess, constant, take

# Rough nanoseconds for an entry of a diagonal, of a column, and of the rest.
_DIAGONAL, _COLUMN, _SPILLED = 0.3, 0.6, 3.0

# Each diagonal and each column is a term of its own, which is the quickest to run but adds to the
# compile time. Any further columns are summed as one array.
_MOST_DIAGONALS, _MOST_COLUMNS = 32, 16

# The chains in a block, and the most states with which those fit in a core's cache. A product with
# indices has more to share. Larger chains go one at a time.
_BANDED_BLOCK, _INDEXED_BLOCK = (8, 3000), (16, 12_000)

# Diagonals take longer to compile, and so must be cheaper by this factor.
_LEAST_GAIN = 1.5


class Layout(NamedTuple):
    diagonals: dict[int, np.ndarray]  # the edges whose other end is so far from their owner
    columns: Columns
    cost: float  # nanoseconds for one chain
    chains: int  # in a block: few enough for the cache, but enough to share any indices


@kept_with_first_argument(most=8)
def layout(graph: Graph, incoming: bool) -> Layout:
    owners, others = (x[graph.moving] for x in graph.ends(incoming))
    offsets, which, counts = np.unique(others - owners, return_inverse=True, return_counts=True)

    def with_diagonals(chosen: np.ndarray) -> Layout:
        diagonals = {int(offsets[i]): graph.moving[which == i] for i in chosen}
        columns = graph.columns(incoming, graph.moving[~np.isin(which, chosen)])
        cost = _DIAGONAL * chosen.size * graph.size + _COLUMN * columns.edges.size
        chains, most_states = _INDEXED_BLOCK if columns.edges.size else _BANDED_BLOCK
        chains = chains if graph.size <= most_states else 1
        return Layout(diagonals, columns, cost + _SPILLED * columns.spilled.size, chains)

    fullest = np.argsort(-counts)[:_MOST_DIAGONALS]
    fullest = fullest[counts[fullest] * _SPILLED > _DIAGONAL * graph.size]
    banded, general = with_diagonals(fullest), with_diagonals(fullest[:0])
    return banded if _LEAST_GAIN * banded.cost < general.cost else general


class Jump(NamedTuple):
    """x P, or P x, for x [state, chain]. The second adds differences, so keeps a constant exact.

    It works on x as one long row, since XLA vectorises only the last axis, and a block has few
    chains. With a margin of zeros at each end, a diagonal's product takes a plain slice of that.
    """

    margin: int
    of_padded: Callable[[Array], Array]  # gives a row without margins

    def __call__(self, x: Array) -> Array:
        return self.of_padded(jnp.pad(x.ravel(), self.margin)).reshape(x.shape)


def jump(process: SparseProcess, rate: Array, forwards: bool) -> Jump:
    graph, (n, chains) = process.graph, process.start.shape
    diagonals, columns, *_ = layout(graph, forwards)
    owners, others = graph.ends(forwards)

    def chances(edges: np.ndarray) -> Array:
        return take(process.rates, edges) / rate

    banded = [jax.ops.segment_sum(chances(x), constant(owners[x]), n) for x in diagonals.values()]
    narrow, wide = np.split(columns.edges, [_MOST_COLUMNS])
    narrow_ends, wide_ends = np.split(columns.others, [_MOST_COLUMNS])
    arrays = [*banded, *map(chances, narrow)], chances(wide), chances(columns.spilled)
    (full, stacked, rare), leaves = lax.optimization_barrier((arrays, process.exits / rate))

    margin = chains * max(map(abs, diagonals), default=0)

    def of_padded(padded: Array) -> Array:
        def shifted(offset: int) -> Array:
            return padded[margin + offset * chains :][: n * chains]

        row = shifted(0)
        x = row.reshape(n, chains)
        ends = [*map(shifted, diagonals), *(take(x, other).ravel() for other in narrow_ends)]
        terms = [p.ravel() * (y if forwards else y - row) for p, y in zip(full, ends, strict=True)]
        if wide.size:
            terms.append((stacked * (take(x, wide_ends) - (0 if forwards else x))).sum(0).ravel())
        after = add([*terms, (1 - leaves.ravel()) * row if forwards else row]).reshape(n, chains)
        edges = columns.spilled
        if edges.size:
            moved = take(x, others[edges]) - (0 if forwards else take(x, owners[edges]))
            after = after.at[constant(owners[edges])].add(rare * moved, indices_are_sorted=True)
        return after.ravel()

    return Jump(margin, of_padded)
