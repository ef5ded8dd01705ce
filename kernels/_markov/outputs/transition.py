"""The chance of one row in a table of states, given the chain's state at the row before.

If the time is the moment of entry, it is the rate of entering then (Kalbfleisch and Lawless 1985,
Kay 1986). In a log of every move the chain cannot have left its group meanwhile, so every state
outside that is made a dead end (Colquhoun and Hawkes 1982).
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Kernel, Label, States, Values, lazy
from ..._core.kinks import Kinks
from ..._core.offers import (
    ANYWHERE,
    BEFORE,
    FIRST_GROUP,
    FROM_THE_START,
    IS_ENTRY,
    SEEN,
    SINCE,
    WITHIN,
    Recording,
)
from ..._core.parameters import LARGEST, Parameter
from ..._core.signatures import with_parameter
from ..._special.elementary import safe
from .. import solving
from ..chains.batching import Chains
from ..chains.generator import product
from ..chains.graph import Graph, constant
from ..chains.timetable import Timetable, Unchanging, map_timetables, process_at
from ..transient.exponential import exponential, exponential_cost
from . import limits
from .dynamics import ChainOutput

Place = Annotated[Any, Parameter("place of a state", kind="whole", minimum=-LARGEST)]
Since = Annotated[Any, Parameter("time of the earlier look", 1)]


def _starting(before: Array, within: Array, own_start: Array) -> Array:
    """The distribution [..., state] at the earlier time. A start is known to be `within`."""
    before, held = jnp.expand_dims(before, -1), jnp.where(within, own_start, 0.0)
    total = held.sum(-1, keepdims=True)
    started = held / safe(total != 0, total)
    return jnp.where(before == FROM_THE_START, started, jnp.arange(held.shape[-1]) == before)


def _seeing(seen: Array, is_entry: Array, p: Array, graph: Graph, rates: Array) -> Array:
    """For each state, from the distribution [..., state] and the rates [..., edge] by then."""
    sources, targets = (constant(ends[graph.moving]) for ends in (graph.sources, graph.targets))
    flows = jnp.where(seen, 0.0, p)[..., sources] * rates[..., constant(graph.moving)]
    entering = jnp.zeros((*flows.shape[:-1], graph.size)).at[..., targets].add(flows)
    return jnp.where(seen, jnp.where(jnp.expand_dims(is_entry, -1), entering, p), 0.0)


def _after_a_time(chains: Chains, given: Arguments, within: Array, seen: Array) -> Array:
    """With constant rates only the time between two looks matters, and any route will do."""
    shape = shape_of(chains.arguments)
    block = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), chains.arguments)
    graph, rates, start, *_ = chains.sparse(block).broadcast(math.prod(shape))
    first = _starting(given[BEFORE], within, start.T.reshape(*shape, -1))
    p = solving.advance(chains, first, replace(given["t"], infinite=False))[..., : graph.size]
    return _seeing(seen, given[IS_ENTRY], p, graph, rates.T.reshape(*shape, -1))


def _by_matrices(
    chains: Chains, given: Arguments, before: Array, within: Array, seen: Array
) -> Array:
    """The same from each of several states `before` [..., origin], as [..., origin, state]."""
    shape, size = shape_of(given), chains.size
    before, within, seen = (
        jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])
        for x in (before, within, seen)
    )

    def block(
        table: Timetable | Unchanging, since: Array, until: Array, is_entry: Array, row: Array
    ) -> Array:
        def piece(stage: Any, duration: Array) -> Array:
            return exponential(process_at(chains, table, stage).dense().generator, duration)

        def join(first: Array, second: Array) -> Array:
            both = product(first, second)
            return both / both.sum(1, keepdims=True)

        first = _starting(before[row].T, within[row], process_at(chains, table, 0).start.T)
        p = product(first.mT, table.between(since, until, piece, join)[:size, :size])
        graph, rates, *_ = process_at(chains, table, table.stage_at(until))
        return _seeing(seen[row], is_entry, p.mT, graph, rates.T).mT

    rows = np.arange(len(seen)).reshape(shape)
    extra = given.get(SINCE, 0.0), given["t"].or_zero, given[IS_ENTRY], rows
    return map_timetables(chains, block, shape, *extra).reshape(*shape, -1, size)


@dataclass(frozen=True, eq=False, repr=False)
class Transition(Kernel):
    """Its arguments are scalars, or list points along one axis.

    `shown_as` gives, for each of the chain's states, its place among those of `probability`.
    """

    probability: ChainOutput
    shown_as: Callable[[Arguments], Any]
    recording: Recording
    as_matrix: bool

    name = "transition"
    label = Label("chance of the state seen")

    @lazy
    def signature(self) -> inspect.Signature:
        signature = self.probability.signature
        for key in (BEFORE, SEEN, WITHIN, IS_ENTRY):
            signature = with_parameter(signature, key, Place, 0)
        if self.probability.dynamics.stages:
            signature = with_parameter(signature, SINCE, Since, 0.0)
        return signature

    @lazy
    def kinks(self) -> Kinks | None:
        return self.probability.kinks

    @lazy
    def states(self) -> States | None:
        if not self.as_matrix:
            return None
        return lambda given: range((self._size(given) + 1) * self._size(given))

    def _size(self, arguments: Arguments) -> int:
        return self.probability.dynamics.chains(None, arguments).size

    def _holds(self, states: Array, places: Array) -> Array:
        """Whether a set of states has each of some places [..., state]."""
        states = jnp.expand_dims(states, -1)
        found = (states == places) | (states == ANYWHERE)
        for number, group in enumerate(self.recording.groups):
            members = np.zeros(max(group) + 2, bool)
            members[list(group)] = True
            is_member = jnp.asarray(members).at[places].get(mode="clip")
            found |= (states == FIRST_GROUP - number) & is_member
        return found

    def compute(self, arguments: Arguments) -> Values:
        chains, t = self.probability.dynamics.chains(None, arguments), arguments["t"]
        within, seen = (self._holds(arguments[x], self.shown_as(arguments)) for x in (WITHIN, SEEN))
        if self.recording.every_move:
            chains = chains.stopped_outside(within)
        if self.as_matrix:
            origins = jnp.array([*range(chains.size), FROM_THE_START])
            matrices = _by_matrices(chains, arguments, origins, within, seen)
            return {self.name: matrices.reshape(*shape_of(arguments), -1)}
        if chains.stages:
            origin = arguments[BEFORE][..., None]
            found = _by_matrices(chains, arguments, origin, within, seen).sum((-2, -1))
        else:
            found = _after_a_time(chains, arguments, within, seen).sum(-1)
        if t.infinite:  # which only a look at a run from the start can ask for
            limit = self.probability.value(arguments | {"t": replace(t, finite=False)})
            is_seen = self._holds(arguments[SEEN], jnp.arange(limit.shape[-1]))
            found = jnp.where(t.value == jnp.inf, jnp.where(is_seen, limit, 0.0).sum(-1), found)
        return {self.name: found}

    def key(self, arguments: Arguments) -> str | None:
        use = f"the transitions in {self.recording}, as a matrix: {self.as_matrix}"
        return self.probability.program_key(use, arguments)

    def check(self, arguments: Arguments) -> None:
        chains = self.probability.dynamics.chains(None, arguments)
        if chains.stages or self.as_matrix:
            limits.check_dense(chains.size, arguments)
        self.probability.check(arguments)

    def cost(self, arguments: Arguments) -> float:
        if self.as_matrix:
            return exponential_cost(self._size(arguments))
        return super().cost(arguments)
