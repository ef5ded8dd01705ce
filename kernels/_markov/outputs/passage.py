"""First passage to a set of states, on a chain in which that set is one absorbing state."""

import inspect
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.sparse only if it is used
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import Kernel, Label, Values, lazy
from ..._core.memory import kept_with_first_argument
from ..._core.offers import Events
from ..._special.elementary import safe
from .. import solving
from ..chains.description import Description
from ..chains.graph import Graph, SparseProcess, adjacency, constant, take
from ..steady.problem import LongRun, in_blocks
from ..transient.uniformisation import is_large
from . import limits, long_run
from .dynamics import ChainOutput, Dynamics, Staging
from .logarithms import Logarithm
from .means import Mean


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


@dataclass(frozen=True, eq=False, repr=False)
class PassageChance(Mean):
    """The chance that a passage time is over, or that it is not, to which times can be fitted.

    `density` and `waiting` are the rewards for the time's density and tail. If the target
    `is_merged`, it is the chain's last state.
    """

    density: str = ""
    waiting: str = ""
    is_merged: bool = False

    def is_monotone(self, arguments: Arguments) -> bool:
        return not is_large(self.dynamics.transient(self.measure, False, (), arguments))

    def _has_other_end(self, given: Arguments) -> bool:
        """Whether the chain has a state from which no path leads to the target."""
        if not self.is_merged:
            return False
        reals = dict.fromkeys(self.dynamics.signature.parameters, np.ones(()))
        graph = self.dynamics.outline(reals | given).graph
        backwards = adjacency(graph.size, graph.targets, graph.sources)
        search = scipy.sparse.csgraph.breadth_first_order
        return search(backwards, graph.size - 1, return_predecessors=False).size < graph.size

    @lazy
    def events(self) -> Events:
        """One less the chance of having arrived would lose a small chance of waiting."""

        def logarithm(measure: str) -> Kernel:
            return Logarithm(self.dynamics, measure, "logarithm", Label("logarithm"), self.waiting)

        label = Label(self.label.long_name.replace("of having", "of not having"))
        tail = None if self.measure == self.waiting else Mean.of(self.dynamics, self.waiting, label)
        # The model's transform, if it has one, is not that of the density.
        density = Mean.of(replace(self.dynamics, transform=None), self.density, Label("density"))
        logarithms = logarithm(self.density), logarithm(self.waiting)
        return Events("t", density, tail, logarithms, self._has_other_end)


@dataclass(frozen=True, eq=False, repr=False)
class MeanPassage(ChainOutput):
    """The mean of a passage time: the total, over all time, of the reward for waiting."""

    @lazy
    def signature(self) -> inspect.Signature:
        return self.dynamics.signature

    def _pose(self, arguments: Arguments) -> LongRun:
        return self.dynamics.long_run(self.measure, arguments)

    def compute(self, arguments: Arguments) -> Values:
        return {self.name: long_run.total(self._pose(arguments))[..., 0]}

    def check(self, arguments: Arguments) -> None:
        self.dynamics.check(arguments)
        limits.check_steady(self._pose(arguments))

    def cost(self, arguments: Arguments) -> float:
        return solving.cost(self._pose(arguments))


@dataclass(frozen=True, eq=False, repr=False)
class PassageVariance(MeanPassage):
    """Its variance, which needs constant rates."""

    def _pose(self, arguments: Arguments) -> LongRun:
        return long_run.of_occupation(self.dynamics.chains(self.measure, arguments))

    def compute(self, arguments: Arguments) -> Values:
        return {self.name: in_blocks(self._pose(arguments).chains, _variance)}

    def under(self, schedule: Staging) -> None:
        return None


class Passage:
    """The kernels of the time T until a chain first enters one of its targets."""

    def __init__(
        self, dynamics: Dynamics, target: str, what: str, time: str, waiting: str = ""
    ) -> None:
        """`what` is the target in words. `time` and `waiting` name the mean of T, and P(T > t)."""
        self._what, self._time = what, time
        names = f"reached_{target}", waiting or f"not_reached_{target}", f"{time}_pdf"
        self._reached, self._waiting, self._density = names
        self._stopped = dynamics.derived(_until, target, names)

    def _chance(self, measure: str, label: Label) -> Kernel:
        rewards = {"density": self._density, "waiting": self._waiting}
        return PassageChance.of(self._stopped, measure, label, is_merged=True, **rewards)

    def reached(self) -> Kernel:
        definition = f"The probability of having reached {self._what} by the time t."
        label = Label(f"probability of having reached {self._what}", 0, definition)
        return self._chance(self._reached, label)

    def waiting(self, long_name: str) -> Kernel:
        definition = f"The probability of not having reached {self._what} by the time t."
        return self._chance(self._waiting, Label(long_name, 0, definition))

    def density(self) -> Kernel:
        definition = f"The flow into {self._what} of the paths that have not been there before."
        label = Label(f"density of the time to reach {self._what}", -1, definition)
        return Mean.of(self._stopped, self._density, label)

    def _label(self, long_name: str, time_power: int) -> Label:
        return Label(long_name, time_power, f"The {long_name}; inf if that may never happen.")

    def mean(self) -> Kernel:
        label = self._label(f"mean time to reach {self._what}", 1)
        return MeanPassage(self._stopped, self._waiting, self._time, label)

    def variance(self) -> Kernel:
        label = self._label(f"variance of the time to reach {self._what}", 2)
        return PassageVariance(self._stopped, self._waiting, f"{self._time}_variance", label)
