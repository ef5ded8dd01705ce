"""Finding a chain's states, breadth first, from its start and a rule for moves."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .._core.states import order, text
from .._markov.graph import Graph
from .._markov.limits import MOST_STATES
from .network import MOST_EDGES, Network, by_state
from .parts import Call
from .recording import Symbol
from .table import Table

# Characters in the text of all states, which bounds their memory where they themselves grow.
_MOST_TEXT = 10**8


def _hashable(state: Any) -> Hashable:
    try:
        hash(state)
    except TypeError:
        raise ValueError(f"a state must be hashable, as a tuple is, got {state!r:.80}") from None
    return state


def _starts(start: Any) -> Mapping[Hashable, Any]:
    return start if isinstance(start, dict) else {_hashable(start): 1}


def _moves(given: Any) -> list[tuple[Hashable, Any]]:
    """Without those whose rate is plainly 0, which may lead to no real state."""
    given = () if given is None else given.items() if isinstance(given, dict) else given
    if not isinstance(given, Iterable):
        raise ValueError(f"moves must give (next state, rate) pairs, got {given!r:.80}")
    found = []
    for move in itertools.islice(given, MOST_EDGES + 1):
        if not isinstance(move, (tuple, list)) or len(move) != 2:
            raise ValueError(f"a move must be (next state, rate), got {move!r:.80}")
        if type(rate := move[1]) is Symbol or not (getattr(rate, "size", 1) == 1 and rate == 0):
            found.append((_hashable(move[0]), rate))
    return found


def _endless(rule: str, states: list[Hashable], call: Call) -> ValueError:
    whole = [f"{k}={x}" for k in call.part.parameters if type(x := call.values[k]) is not Symbol]
    return ValueError(
        f"a chain must have {rule}, got {len(states):,} states and more to come"
        f"{' at ' * bool(whole)}{', '.join(whole)}, the last {text(states[-1]):.80}; "
        "does moves stop every count at a bound?"
    )


def explore(moves: Call, start: Call, most: int = MOST_STATES) -> Network:
    first = start(_starts)
    states, index = list(first), {state: i for i, state in enumerate(first)}
    sources, targets, rates = [], [], []
    for source, state in enumerate(states):  # which grows meanwhile
        for after, rate in moves(_moves, state):
            if (target := index.setdefault(after, len(states))) == len(states):
                states.append(after)
            sources.append(source)
            targets.append(target)
            rates.append(rate)
        if len(states) > most:
            raise _endless(f"at most {most:,} states", states, moves)
        if len(rates) > MOST_EDGES:
            raise _endless(f"at most {MOST_EDGES:,} moves", states, moves)
        if (source < 256 or source % 64 == 0) and len(states) * len(text(state)) > _MOST_TEXT:
            raise _endless("states that do not grow without end", states, moves)

    # Sorted, since the order of discovery may differ between processes, as that of a set does.
    states.sort(key=order)
    place = np.argsort([index[state] for state in states])
    ends = place[np.array([sources, targets], int)]
    edges = np.lexsort(ends[::-1])
    table = Table([rates[edge] for edge in edges.tolist()], "a rate")
    return Network(
        Graph(len(states), *ends[:, edges]), states, table, by_state(first, states, "start")
    )
