"""First passage to a set of states, on a chain in which that set is one absorbing state."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from .._core.autodiff import Arguments
from .._core.kernel import Kernel, Traits
from . import limits, steady
from .description import Description
from .dynamics import Dynamics
from .graph import Graph, constant, take


class _Stopped(NamedTuple):
    graph: Graph  # whose last state is the target
    edges: np.ndarray  # those of the whole graph that remain
    places: np.ndarray  # of the whole graph's states


@functools.lru_cache(maxsize=32)
def _stop(graph: Graph, target: bytes, origins: bytes) -> _Stopped:
    """Without the states that can only be reached through the target."""
    inside, n = np.frombuffer(target, bool), graph.size
    first, onward = np.flatnonzero(np.frombuffer(origins, bool)), ~inside[graph.sources]
    ends = np.append(graph.sources[onward], 0 * first + n), np.append(graph.targets[onward], first)
    links = sparse.csr_matrix((np.ones(ends[0].size), ends), (n + 1, n + 1))
    reached = sparse.csgraph.breadth_first_order(links, n, return_predecessors=False)
    before = np.isin(np.arange(n), reached) & ~inside
    places, edges = np.where(before, before.cumsum() - 1, before.sum()), before[graph.sources]
    stopped = Graph(
        int(before.sum()) + 1, places[graph.sources[edges]], places[graph.targets[edges]]
    )
    return _Stopped(stopped, np.flatnonzero(edges), places)


def _until(target: str, whole: Description) -> Description:
    start, known = whole.start, isinstance(whole.start, np.ndarray)
    origins = start.any(1) if known else np.ones(len(start), bool)
    graph, edges, places = _stop(
        whole.graph, (whole.targets[target] > 0).tobytes(), origins.tobytes()
    )
    if known:
        start = np.bincount(places, start[:, 0], graph.size)[:, None]
    else:
        start = jax.ops.segment_sum(start, constant(places), graph.size)
    reached = (np.arange(graph.size) == graph.size - 1)[:, None] * 1.0
    rewards = {f"reached_{target}": reached, "waiting": 1 - reached}
    return Description(graph, take(whole.rates, edges), start, rewards)


def kernels(dynamics: Dynamics, target: str) -> list[Kernel]:
    """`reached_<target>` and `time_to_<target>`."""
    stopped, name = dynamics.derived(functools.partial(_until, target)), f"time_to_{target}"

    def check(arguments: Arguments) -> None:
        stopped.check(arguments)
        limits.check_steady(stopped.chains("waiting", arguments))

    def mean_time(arguments: Arguments) -> dict[str, Array]:
        return {name: steady.long_run_total(stopped.chains("waiting", arguments))[..., 0]}

    def cost(arguments: Arguments) -> float:
        return steady.cost(stopped.chains("waiting", arguments))

    assert dynamics.signature is not None
    traits = Traits(f"mean time to reach {target}", 1, check=check, cost=cost)
    return [
        stopped.expected(f"reached_{target}", f"probability of having reached {target}"),
        Kernel(name, dynamics.signature, mean_time, traits),
    ]
