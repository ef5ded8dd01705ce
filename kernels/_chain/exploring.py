"""Finding a chain's states, breadth first, from its start and a rule for moves."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._core.states import order, text
from .._markov.chains.family import MOST_STATES
from .._markov.chains.graph import Graph
from .network import Network, by_state
from .parts import MOST_EDGES, Call, by_label
from .recording.operations import Symbol
from .table import Table

# Characters in the text of all states and of one, which bound their memory where they grow.
_MOST_TEXT, _LONGEST_STATE = 10**8, 300_000

# Calls of `jax.numpy` that take about a second to record.
_SLOW_CALLS = 10_000


def _hashable(state: Any) -> Hashable:
    try:
        hash(state)
    except TypeError:
        raise ValueError(f"a state must be hashable, as a tuple is, got {state!r:.80}") from None
    return state


def _starts(start: Any) -> Mapping[Hashable, Any]:
    start = by_label(start) or start
    return start if isinstance(start, dict) else {_hashable(start): 1}


def _plain(rate: Any) -> Any:
    """An array of one number as that number, which is quicker to compare and smaller to keep."""
    if isinstance(rate, Symbol) or type(rate) in (int, float) or not hasattr(rate, "__array__"):
        return rate
    array = np.asarray(rate)
    return array if array.ndim else array.item()


def _moves(given: Any) -> list[tuple[Hashable, Any]]:
    """The moves, less those whose rate is plainly 0, which may lead to no real state."""
    if given is None:
        return []
    given = given.items() if isinstance(given, dict) else given
    if not isinstance(given, Iterable):
        raise ValueError(f"moves must give (next state, rate) pairs, got {given!r:.80}")
    found = []
    for move in itertools.islice(given, MOST_EDGES + 1):
        if not isinstance(move, (tuple, list)) or len(move) != 2:
            raise ValueError(f"a move must be (next state, rate), got {move!r:.80}")
        rate = _plain(move[1])
        if isinstance(rate, Symbol) or getattr(rate, "size", 1) != 1 or rate != 0:
            found.append((_hashable(move[0]), rate))
    return found


class _Endless(ValueError):
    pass


class _Walk:
    """The states and moves found so far. `whole` is the whole numbers in words."""

    def __init__(self, first: Iterable[Hashable], most: int, whole: str) -> None:
        self.states, self.most, self.whole = list(first), most, whole
        self.index = {state: i for i, state in enumerate(self.states)}
        self.sources: list[int] = []
        self.targets: list[int] = []
        self.rates: list[Any] = []
        self.visited = 0

    @property
    def is_finished(self) -> bool:
        return self.visited == len(self.states)

    def visit_next(self, moves: Call) -> None:
        source, states = self.visited, self.states
        for after, rate in moves(_moves, states[source]):
            target = self.index.setdefault(after, len(states))
            if target == len(states):
                states.append(after)
            self.sources.append(source)
            self.targets.append(target)
            self.rates.append(rate)
        self.visited += 1
        if len(states) > self.most:
            raise self._endless(f"at most {self.most:,} states")
        if len(self.rates) > MOST_EDGES:
            raise self._endless(f"at most {MOST_EDGES:,} moves")
        # Writing a state out costs more than visiting it, so after the first few most are skipped.
        if source < 256 or source % 64 == 0:
            length = len(text(states[source]))
            if length > _LONGEST_STATE or len(states) * length > _MOST_TEXT:
                raise self._endless("states that do not grow without end")

    def _endless(self, rule: str) -> ValueError:
        return _Endless(
            f"a chain must have {rule}, got {len(self.states):,} states and more to come"
            f"{self.whole}, the last {text(self.states[-1]):.80}; does moves stop every count at "
            "a bound?"
        )


def _refuse_if_endless(walk: _Walk, moves: Call) -> None:
    """Explore with plain numbers, on which `jax.numpy` is quicker than on symbols.

    A number can only make more rates plainly 0, so it finds no state that a symbol would not.
    """
    plain = moves.with_plain_numbers()
    with jax.core.eval_context():
        try:
            while not walk.is_finished:
                walk.visit_next(plain)
        except _Endless:
            raise
        except ValueError:  # the walk with symbols will come to it, and explain it
            return


def explore(moves: Call, start: Call, most: int = MOST_STATES) -> Network:
    first = start(_starts)
    given = ((key, moves.values[key]) for key in moves.part.parameters)
    whole = ", ".join(f"{key}={x}" for key, x in given if not isinstance(x, Symbol))
    begin = functools.partial(_Walk, first, most, f" at {whole}" if whole else "")
    walk, may_be_endless = begin(), True
    while not walk.is_finished:
        walk.visit_next(moves)
        if may_be_endless and moves.recorder.jax_calls > _SLOW_CALLS:
            _refuse_if_endless(begin(), moves)
            may_be_endless = False

    # Sorted, since the order of discovery may differ between processes, as that of a set does.
    states = sorted(walk.states, key=order)
    place = np.argsort([walk.index[state] for state in states])
    ends = place[np.array([walk.sources, walk.targets], int)]
    edges = np.lexsort(ends[::-1])
    rates = Table([walk.rates[edge] for edge in edges.tolist()], "a rate")
    graph = Graph(len(states), *ends[:, edges])
    return Network(graph, states, rates, by_state(first, states, "start"))
