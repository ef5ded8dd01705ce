"""The chain of a channel whose particles pass through several exponential stages.

An open state counts the particles in each stage. The phases of a blockage come after those states.
"""

import functools
import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.parameters import Count, Real
from .._markov.chains.description import Description, stacked
from .._markov.chains.graph import Graph
from .laws import Phases


def _most_inside(N: Count) -> int:
    """At least 1, so that the graph has an edge."""
    return max(N.largest - 1, 1)


def open_states(N: Count, stages: int) -> int:
    return math.comb(_most_inside(N) + stages, stages)


class _Lattice(NamedTuple):
    """Of the states with the same number inside, the first has them all in the first stage."""

    inside: np.ndarray  # [state]
    entries: np.ndarray  # [2, edge]: the sources and the targets
    advances: np.ndarray  # the same, for a particle that ends a stage
    movers: np.ndarray  # for each of those, the particles in that stage


def _states(most: int, stages: int) -> list[tuple[int, ...]]:
    """A state is the stage of each particle, in order."""
    each_number = (
        itertools.combinations_with_replacement(range(stages), n) for n in range(most + 1)
    )
    return list(itertools.chain.from_iterable(each_number))


def listed(N: Count, stages: int) -> list[Hashable]:
    """For each open state, the particles in each stage."""
    return [tuple(map(x.count, range(stages))) for x in _states(_most_inside(N), stages)]


@functools.lru_cache(maxsize=16)
def _lattice(most: int, stages: int) -> _Lattice:
    states = _states(most, stages)
    place = {state: i for i, state in enumerate(states)}
    entries = [(i, place[0, *state]) for i, state in enumerate(states) if len(state) < most]
    advances = []
    for i, state in enumerate(states):
        for stage in sorted(set(state)):
            last = state.index(stage) + state.count(stage) - 1
            moved = (stage + 1,) if stage + 1 < stages else ()
            advances.append(
                (i, place[state[:last] + moved + state[last + 1 :]], state.count(stage))
            )
    moves = np.array(advances).T
    return _Lattice(np.array(list(map(len, states))), np.array(entries).T, moves[:2], moves[2])


def numbers_inside(N: Count, stages: int) -> np.ndarray:
    """For each open state."""
    return _lattice(_most_inside(N), stages).inside


def in_last_stage(N: Count, stages: int) -> np.ndarray:
    """For each open state, the particles that are about to leave."""
    inside, _, (sources, targets), movers = _lattice(_most_inside(N), stages)
    return np.bincount(sources, movers * (inside[targets] < inside[sources]), inside.size)


@functools.lru_cache(maxsize=16)
def _graph(most: int, stages: int, phases: int) -> Graph:
    """Entries, advances, blocking from each open state, and each phase's way on and way out.

    Without phases, blocking leads straight back to the empty channel.
    """
    lattice = _lattice(most, stages)
    size = lattice.inside.size
    blocked = size + np.arange(phases)
    blocking = np.stack([np.arange(size), np.full(size, size if phases else 0)])
    onward = np.stack([blocked, np.minimum(blocked + 1, size + phases - 1)])
    edges = lattice.entries, lattice.advances, blocking, onward, np.stack([blocked, 0 * blocked])
    return Graph(size + phases, *np.concatenate(edges, 1))


def describe(
    lam: Real, mu: Real, N: Count, stages: int, initial: Any, blockage: Phases | None
) -> Description:
    """States with N or more inside are padding, which nothing enters."""
    inside, entries, advances, movers = _lattice(_most_inside(N), stages)
    onward, ending = blockage or Phases(np.zeros((0, 1)), np.zeros((0, 1)))
    number, is_exit = inside[:, None] * 1.0, (inside[advances[1]] < inside[advances[0]]) * 1.0
    blocking = jnp.where(number == N.value - 1, lam, 0.0)
    entering = jnp.where(number[entries[0]] < N.value - 1, lam, 0.0)
    rates = [entering, movers[:, None] * stages * mu, blocking, onward, ending]
    leaving = in_last_stage(N, stages)[:, None] * stages * mu

    def by_state(while_open: Any, while_blocked: Any) -> Array:
        return stacked([while_open + 0 * number, while_blocked + np.zeros((len(ending), 1))])

    is_first = np.diff(number, axis=0, prepend=-1) > 0
    fresh = np.arange(len(ending))[:, None] == 0
    start = by_state(
        is_first & (number == initial) & (initial < N.value), fresh & (initial == N.value)
    )
    exits = [np.zeros((len(x), 1)) for x in rates]
    exits[1], exits[-1] = is_exit[:, None], exits[-1] + N.value
    return Description(
        _graph(_most_inside(N), stages, len(ending)),
        stacked(rates),
        start,
        {
            "throughput": by_state(leaving, N.value * ending),
            "p_blocked": by_state(0, 1),
            "occupancy": by_state(number, N.value),
            "survival": by_state(1, 0),
            "blocking": by_state(blocking, 0),
        },
        {"exited": stacked(exits)},
        has_no_losses=True,
    )
