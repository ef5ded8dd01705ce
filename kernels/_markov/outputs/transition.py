"""The chance of seeing one state at a time after another, as panel data need it.

If the time is the moment of entry, it is the rate of entering then (Kalbfleisch and Lawless 1985,
Kay 1986).
"""

import inspect
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Kernel, Label, Values, lazy
from ..._core.kinks import Kinks
from ..._core.offers import BEFORE, FROM_THE_START, IS_ENTRY, SEEN, SINCE
from ..._core.parameters import Parameter
from ..._core.signatures import with_parameter
from .. import solving
from ..chains.batching import Chains
from ..chains.generator import product
from ..chains.graph import Graph, constant
from ..chains.timetable import Timetable, map_timetables, process_at
from ..transient.exponential import exponential
from . import limits
from .dynamics import ChainOutput

Place = Annotated[Any, Parameter("place of a state", kind="whole", minimum=FROM_THE_START)]
Since = Annotated[Any, Parameter("time of the earlier look", 1)]


def _starting(before: Array, own_start: Array) -> Array:
    """The distribution [..., state] at the earlier time."""
    before = jnp.expand_dims(before, -1)
    return jnp.where(before == FROM_THE_START, own_start, jnp.arange(own_start.shape[-1]) == before)


def _being(seen: Array, p: Array) -> Array:
    return jnp.where(jnp.arange(p.shape[-1]) == jnp.expand_dims(seen, -1), p, 0.0).sum(-1)


def _seeing(seen: Array, is_entry: Array, p: Array, graph: Graph, rates: Array) -> Array:
    """From the distribution [..., state] and the rates [..., edge] at the later time."""
    moves = graph.moving
    flows = p[..., constant(graph.sources[moves])] * rates[..., constant(moves)]
    enters = constant(graph.targets[moves]) == jnp.expand_dims(seen, -1)
    return jnp.where(is_entry, jnp.where(enters, flows, 0.0).sum(-1), _being(seen, p))


def _after_a_time(chains: Chains, given: Arguments) -> Array:
    """With constant rates only the time between two looks matters, and any route will do."""
    shape = shape_of(chains.arguments)
    block = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), chains.arguments)
    graph, rates, start, *_ = chains.sparse(block).broadcast(math.prod(shape))
    first = _starting(given[BEFORE], start.T.reshape(*shape, -1))
    p = solving.advance(chains, first, replace(given["t"], infinite=False))
    return _seeing(given[SEEN], given[IS_ENTRY], p, graph, rates.T.reshape(*shape, -1))


def _between_two_times(chains: Chains, given: Arguments) -> Array:
    def block(table: Timetable, since: Array, until: Array, before: Array, *seen: Array) -> Array:
        def piece(stage: Any, duration: Array) -> Array:
            return exponential(process_at(chains, table, stage).dense().generator, duration)

        def join(first: Array, second: Array) -> Array:
            both = product(first, second)
            return both / both.sum(1, keepdims=True)

        first = _starting(before, process_at(chains, table, 0).dense().start.T)
        p = product(first.T[None], table.between(since, until, piece, join))[0]
        graph, rates, *_ = process_at(chains, table, table.stage_at(until))
        return _seeing(seen[0], seen[1], p.T, graph, rates.T)

    extra = given[SINCE], given["t"].or_zero, given[BEFORE], given[SEEN], given[IS_ENTRY]
    return map_timetables(chains, block, shape_of(given), *extra).reshape(shape_of(given))


@dataclass(frozen=True, eq=False, repr=False)
class Transition(Kernel):
    """Its arguments are scalars, or list points along one axis."""

    probability: ChainOutput

    name = "transition"
    label = Label("chance of the state seen")

    @lazy
    def signature(self) -> inspect.Signature:
        signature = self.probability.signature
        for key in (BEFORE, SEEN, IS_ENTRY):
            signature = with_parameter(signature, key, Place, 0)
        if self.probability.dynamics.stages:
            signature = with_parameter(signature, SINCE, Since, 0.0)
        return signature

    @lazy
    def kinks(self) -> Kinks | None:
        return self.probability.kinks

    def compute(self, arguments: Arguments) -> Values:
        chains, t = self.probability.dynamics.chains(None, arguments), arguments["t"]
        found = (_between_two_times if chains.stages else _after_a_time)(chains, arguments)
        if t.infinite:  # which only a look at a run from the start can ask for
            limit = self.probability.value(arguments | {"t": replace(t, finite=False)})
            found = jnp.where(t.value == jnp.inf, _being(arguments[SEEN], limit), found)
        return {self.name: found}

    def key(self, arguments: Arguments) -> str | None:
        return self.probability.program_key("the transitions", arguments)

    def check(self, arguments: Arguments) -> None:
        chains = self.probability.dynamics.chains(None, arguments)
        if chains.stages:
            limits.check_dense(chains.size, arguments)
        self.probability.check(arguments)
