"""First passage to a set of states, on a chain in which that set is one absorbing state."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.sparse only if it is used
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import Events, Kernel, Traits
from ..._core.memory import kept_with_first_argument
from ..._special.elementary import safe
from .. import solving
from ..chains.description import Description
from ..chains.graph import Graph, SparseProcess, adjacency, constant, take
from ..steady.problem import LongRun, in_blocks
from . import limits, long_run
from .dynamics import Dynamics, Recipe
from .logarithms import with_logarithms


class _Stopped(NamedTuple):
    graph: Graph  # whose last state is the target
    edges: np.ndarray  # those of the whole graph that remain
    places: np.ndarray  # of the whole graph's states


@kept_with_first_argument(most=8)
def _stop(graph: Graph, target: bytes, origins: bytes) -> _Stopped:
    """Merge the target into one state, and drop those that can only be reached through it."""
    inside, n = np.frombuffer(target, bool), graph.size
    first, onward = np.flatnonzero(np.frombuffer(origins, bool)), ~inside[graph.sources]
    ends = np.append(graph.sources[onward], 0 * first + n), np.append(graph.targets[onward], first)
    links = adjacency(n + 1, *ends)
    reached = scipy.sparse.csgraph.breadth_first_order(links, n, return_predecessors=False)
    before = np.isin(np.arange(n), reached) & ~inside
    places, edges = np.where(before, before.cumsum() - 1, before.sum()), before[graph.sources]
    stopped = Graph(
        int(before.sum()) + 1, places[graph.sources[edges]], places[graph.targets[edges]]
    )
    return _Stopped(stopped, np.flatnonzero(edges), places)


def _until(target: str, names: tuple[str, str, str], whole: Description) -> Description:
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
    return Description(
        graph,
        take(whole.rates, edges),
        start,
        {names[0]: reached, names[1]: 1 - reached},
        counts={names[2]: reached[graph.targets]},
    )


def _variance(process: SparseProcess) -> Array:
    """E[T²] is twice the mean wait from each state, summed over the times spent in them.

    On n states the variance is at least 1/n of the squared mean, so little cancels.
    """
    outside = jnp.asarray(process.reward) > 0
    limit, stay = (jnp.where(outside, x, 0.0) for x in long_run.occupation(process))
    mean = stay.sum(0)
    finite = (limit.sum(0) == 0) & (mean < 1e154)
    start = jnp.where(finite, stay / safe(finite & (mean > 0), mean), process.start)
    further = jnp.where(outside, long_run.occupation(process._replace(start=start))[1], 0.0).sum(0)
    return jnp.where(finite, mean * (2 * further - mean), jnp.inf + mean)


class Passage:
    """The kernels of the time T until a chain first enters one of its targets."""

    def __init__(
        self, dynamics: Dynamics, target: str, what: str, time: str, waiting: str = ""
    ) -> None:
        """`what` is the target in words. `time` and `waiting` name the mean of T, and P(T > t)."""
        self.what, self.time = what, time
        self.names = f"reached_{target}", waiting or f"not_reached_{target}", f"{time}_pdf"
        self.stopped = dynamics.derived(functools.partial(_until, target, self.names))
        doc = f"The flow into {what} of the paths that have not been there before."
        long_name = f"density of the time to reach {what}"
        self.density = self.stopped.expected(self.names[2], long_name, -1, doc=doc)

    def _events(self, output: Kernel, beyond: Kernel | None) -> Events:
        events = Events("t", self.density, beyond, has_other_end=self._has_other_end)
        return with_logarithms(events, output)

    def _has_other_end(self, given: Arguments) -> bool:
        """Whether the chain has a state from which no path leads to the target."""
        assert self.stopped.signature is not None
        reals = dict.fromkeys(self.stopped.signature.parameters, np.ones(()))
        graph = self.stopped.outline(reals | given).graph
        backwards = adjacency(graph.size, graph.targets, graph.sources)
        search = scipy.sparse.csgraph.breadth_first_order
        return search(backwards, graph.size - 1, return_predecessors=False).size < graph.size

    def reached(self) -> Kernel:
        doc = f"The probability of having reached {self.what} by the time t."
        long_name = f"probability of having reached {self.what}"
        found = self.stopped.expected(self.names[0], long_name, doc=doc, monotone=True)
        # One less this would lose a small chance of waiting.
        waiting = self.waiting(f"probability of not having reached {self.what}")
        return found.with_traits(events=self._events(found, waiting))

    def waiting(self, long_name: str) -> Kernel:
        doc = f"The probability of not having reached {self.what} by the time t."
        found = self.stopped.expected(self.names[1], long_name, doc=doc, monotone=True)
        return found.with_traits(events=self._events(found, None))

    def mean(self) -> Kernel:
        traits = Traits(
            f"mean time to reach {self.what}",
            1,
            recipe=Recipe(self.stopped, "passage", self.names[1]),
        )
        pose = functools.partial(self.stopped.long_run, self.names[1])
        return self._moment(
            self.time, traits, pose, lambda problem: long_run.total(problem)[..., 0]
        )

    def variance(self) -> Kernel:
        def pose(arguments: Arguments) -> LongRun:
            return long_run.of_occupation(self.stopped.chains(self.names[1], arguments))

        traits = Traits(f"variance of the time to reach {self.what}", 2)
        return self._moment(
            f"{self.time}_variance", traits, pose, lambda x: in_blocks(x.chains, _variance)
        )

    def _moment(
        self,
        name: str,
        traits: Traits,
        pose: Callable[[Arguments], LongRun],
        solve: Callable[[LongRun], Array],
    ) -> Kernel:
        def check(arguments: Arguments) -> None:
            self.stopped.check(arguments)
            limits.check_steady(pose(arguments))

        def compute(arguments: Arguments) -> dict[str, Array]:
            return {name: solve(pose(arguments))}

        assert self.stopped.signature is not None
        traits = replace(
            traits,
            check=check,
            cost=lambda given: solving.cost(pose(given)),
            failure=limits.TOO_STIFF,
        )
        doc = f"The {traits.long_name}; inf if that may never happen."
        return Kernel(name, self.stopped.signature, compute, traits, doc=doc)
