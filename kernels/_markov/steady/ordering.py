"""The order in which states are eliminated, and the fronts that it leads to. All on the host.

Once some states are eliminated, only the rest that have an edge into them (the front's rows) or
from them (its columns) have changed. The work goes as the product of those two numbers.
"""

import functools
import heapq
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.sparse only if it is used

from ..._core.memory import kept_with_first_argument
from ..chains.graph import Graph, adjacency


@kept_with_first_argument(most=8)
def _candidates(graph: Graph) -> list[np.ndarray]:
    """Each state's place in some orders that tend to keep the front small.

    A hub, which very many states share, stays in the front throughout and so goes last.
    """
    n, ends = graph.size, np.stack([graph.sources, graph.targets])[:, graph.moving]
    degree = np.bincount(ends.ravel(), minlength=n)
    # No state of a lattice comes near this, while the target of a flush does.
    hub = degree > 16 * degree.mean() + 16
    ends = ends[:, ~hub[ends].any(0)]
    links = adjacency(n, ends.ravel(), ends[::-1].ravel())
    # Cuthill and McKee (1969).
    banded = scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    # This order suits trees.
    reached = scipy.sparse.csgraph.depth_first_order(links, banded[-1], return_predecessors=False)
    orders = [np.arange(n), banded, np.append(reached, np.setdiff1d(np.arange(n), reached))]
    return [
        np.argsort(np.argsort(way * np.argsort(x) + 2 * n * hub)) for x in orders for way in (1, -1)
    ]


def _entries(place: np.ndarray, owners: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each place, the first pivot that needs that state's row, or its column."""
    first = np.arange(place.size)
    np.minimum.at(first, place[owners], place[others])
    return first


def _area(graph: Graph, place: np.ndarray) -> int:
    def width(owners: np.ndarray, others: np.ndarray) -> int:
        entered = np.bincount(_entries(place, owners, others), minlength=graph.size).cumsum()
        return int((entered - np.arange(graph.size)).max()) + 8  # with the smallest block of pivots

    return width(graph.sources, graph.targets) * width(graph.targets, graph.sources)


def _towards_roots(graph: Graph, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest order in which every state has an edge to a later one, except the roots.

    A root is the last state of a closed class. No pivot's exit rate can then underflow.
    """
    incoming = adjacency(graph.size, graph.targets, graph.sources)
    count, component = scipy.sparse.csgraph.connected_components(incoming, connection="strong")
    leaves = component[graph.sources] != component[graph.targets]
    last = np.zeros(count, int)
    np.maximum.at(last, component, place)
    state_at = np.argsort(place)
    roots = state_at[np.delete(last, component[graph.sources[leaves]])]

    earlier, bounds = place[incoming.indices].tolist(), incoming.indptr.tolist()
    waiting, order, states = sorted((-place[roots]).tolist()), [], state_at.tolist()
    seen = set(place[roots].tolist())
    while waiting:
        state = states[-heapq.heappop(waiting)]
        order.append(state)
        for other in earlier[bounds[state] : bounds[state + 1]]:
            if other not in seen:
                seen.add(other)
                heapq.heappush(waiting, -other)
    return np.argsort(order[::-1]), roots


def _reachable_roots(graph: Graph, roots: np.ndarray) -> np.ndarray:
    """The first of these roots that each state can reach, by paths that cost nearly nothing."""
    n, reverse = graph.size, adjacency(graph.size + 1, graph.targets, graph.sources)
    reverse.data[:] = 0.25 / n  # so that no path costs as much as the step to the next root
    entries = adjacency(n + 1, np.full(roots.size, n), roots, np.arange(roots.size) + 1.0)
    return roots[scipy.sparse.csgraph.dijkstra(reverse + entries, indices=n)[:n].astype(int) - 1]


@kept_with_first_argument(most=8)
def least_area(graph: Graph) -> int:
    """About the area of the front that `ordering` will find, in a tenth of its time."""
    return min(_area(graph, place) for place in _candidates(graph))


class Ordering(NamedTuple):
    place: np.ndarray  # of each state
    graph: Graph  # with the states numbered by place
    lowest: np.ndarray  # by place, the first and the last root that can be reached
    highest: np.ndarray
    area: int  # of the largest front


@kept_with_first_argument(most=8)
def ordering(graph: Graph) -> Ordering:
    area = functools.partial(_area, graph)
    # Mending an order is the slow part, so the worst two are dropped first.
    tried = [_towards_roots(graph, place) for place in sorted(_candidates(graph), key=area)[:4]]
    place, roots = min(tried, key=lambda found: area(found[0]))
    placed, roots = Graph(graph.size, place[graph.sources], place[graph.targets]), place[roots]
    lowest, highest = (_reachable_roots(placed, np.sort(roots)[::way]) for way in (1, -1))
    return Ordering(place, placed, lowest, highest, area(place))


def slots(graph: Graph, block: int, rows: bool) -> np.ndarray:
    """The row of the front, or the column, that each state of an ordered graph holds in it."""
    enters = _entries(np.arange(graph.size), *graph.ends(incoming=not rows)) // block
    arrivals = np.argsort(enters, kind="stable")
    bounds = np.searchsorted(enters[arrivals], np.arange(graph.size // block + 1))
    slot, free = np.zeros(graph.size, int), list(range(graph.size))[::-1]
    for step in range(graph.size // block):
        new = arrivals[bounds[step] : bounds[step + 1]]
        slot[new] = [free.pop() for _ in new]
        free += slot[step * block : (step + 1) * block].tolist()
    return slot
