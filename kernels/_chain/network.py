"""A chain's states and moves for given whole numbers, and reading those from a list of triples."""

import contextlib
import operator
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._core.states import text
from .._markov.chains.family import MOST_STATES
from .._markov.chains.graph import Graph
from .parts import MOST_EDGES, Call, by_label, listed
from .table import Table

FROM_MATRIX = "for a matrix of rates, use Chain.from_matrix"


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph
    states: Sequence[Hashable]  # a range if they are only numbered
    rates: Table
    start: Table
    # Of a matrix: the states with an entry on its diagonal and those entries,
    # and the entries that were taken to be 0.
    diagonal: tuple[np.ndarray, Table] | None = None
    blanks: Table | None = None
    # Whether the states are a table's row labels, which its measures are free to ignore.
    labels_are_implied: bool = False
    # If the rates are from a function that was only taken to be linear: whether it is at a point.
    is_linear_at: Callable[[Mapping[str, float]], bool] | None = None
    warned: set[str] = field(default_factory=set)

    @cached_property
    def index(self) -> dict[Hashable, int]:
        return {state: i for i, state in enumerate(self.states)}

    @property
    def labels(self) -> str | None:
        """The labels as one text, unless the states are only numbered."""
        return None if isinstance(self.states, range) else "\n".join(map(text, self.states))

    def contents(self) -> Iterator[Any]:
        """Texts and arrays that fix all that can be computed from it."""
        yield from (self.graph.size, self.graph.sources, self.graph.targets, self.labels or "")
        yield from self.rates.contents()
        yield from self.start.contents()
        if self.diagonal:
            yield self.diagonal[0]
            yield from self.diagonal[1].contents()
        if self.blanks:
            yield from self.blanks.contents()

    def edge(self, edge: int) -> str:
        ends = self.graph.sources[edge], self.graph.targets[edge]
        return " -> ".join(text(self.states[end]) for end in ends)


def state_number(value: Any, where: str) -> int:
    try:
        state = operator.index(value)
    except TypeError:
        raise ValueError(
            f"a state must be an integer, got {value!r} in {where}; Chain.explore takes any states"
        ) from None
    if not 0 <= state < MOST_STATES:
        raise ValueError(
            f"a state must be from 0 to {MOST_STATES - 1}, since a chain has at most "
            f"{MOST_STATES:,} states, got {state} in {where}"
        )
    return state


def are_states(labels: Collection[Hashable], states: Sequence[Hashable], what: str) -> bool:
    """Whether a table is to be read by its labels. Labels that name no state leave its order."""
    known = states if isinstance(states, range) else set(states)
    unknown = [label for label in labels if label not in known]
    matched = len(labels) - len(unknown)
    if not unknown or matched in (0, len(states)):
        return matched > 0
    if len(labels) != len(states):
        raise ValueError(f"{what} must be labelled by states of the chain, got {unknown[0]!r}")
    warnings.warn(
        f"{what} is read in its order, since its label {unknown[0]!r} is no state; pass "
        ".to_numpy() to say so",
        stacklevel=2,
    )
    return False


def by_state(values: Any, states: Sequence[Hashable], what: str) -> Table:
    """Read one value for each state, or a mapping that gives those that are not 0."""
    labelled = by_label(values)
    if labelled is not None and are_states(labelled, states, what):
        values = labelled
    if isinstance(values, Mapping):
        unknown = [x for x in values if x not in states] if isinstance(states, range) else []
        if unknown:
            raise ValueError(f"{what} must name states of the chain, got {unknown[0]!r}")
        values = [values.get(state, 0) for state in states]
    values = listed(values, what) if isinstance(values, Iterator) else values
    if not hasattr(values, "shape") and (isinstance(values, str) or not hasattr(values, "__len__")):
        raise ValueError(f"{what} must be numbers, one for each state, got {values!r:.80}")
    shape, size = getattr(values, "shape", None), len(states)
    shape = (len(values),) if shape is None else shape
    if shape != (size,):
        raise ValueError(
            f"{what} must have one value for each of the {size} states (0 to {size - 1}) that "
            f"the transitions span, got {shape[0] if len(shape) == 1 else shape}"
        )
    return Table(values, f"each value of {what}")


def by_label_or_row(
    read: Callable[[Sequence[Hashable]], Table], labels: Sequence[Hashable]
) -> Table:
    """What `read` gives for a table's row labels, or for its row numbers if only those serve."""
    try:
        found = read(labels)
    except ValueError:
        with contextlib.suppress(ValueError):
            return read(range(len(labels)))
        raise
    if found.is_uniform:
        with contextlib.suppress(ValueError):
            return read(range(len(labels)))
    return found


def read_start(initial: Call, states: Sequence[Hashable]) -> Table:
    def read(start: Any) -> Table:
        if not isinstance(states, range) and isinstance(start, Hashable) and start in states:
            start = states.index(start)
        if isinstance(start, Sequence | Mapping | Iterator) or np.ndim(start):
            return by_state(start, states, "initial")
        state = state_number(start, "initial")
        if state >= len(states):
            raise ValueError(f"initial must be a state from 0 to {len(states) - 1}, got {start}")
        return Table(np.arange(len(states)) == state, "initial")

    return initial(read)


def _triples(given: Any) -> tuple[Graph, Table]:
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"transitions must list (source, target, rate), got {given!r:.80}")
    ends, rates = [], []
    for move in given:
        if not isinstance(move, (tuple, Sequence)) or len(move) != 3:
            raise ValueError(
                f"a transition must be (source, target, rate), got {move!r:.80}; {FROM_MATRIX}"
            )
        for end in move[:2]:
            if type(end) is not int or not 0 <= end < MOST_STATES:
                end = state_number(end, f"the transition {move[0]} -> {move[1]}")
            ends.append(end)
        rates.append(move[2])
        if len(rates) > MOST_EDGES:
            raise ValueError(f"transitions must list at most {MOST_EDGES:,} moves, got more")
    sources, targets = np.array(ends, int).reshape(-1, 2).T
    return Graph(max(ends, default=0) + 1, sources, targets), Table(rates, "a rate")


def from_transitions(transitions: Call, initial: Call) -> Network:
    graph, rates = transitions(_triples)
    return Network(graph, range(graph.size), rates, read_start(initial, range(graph.size)))
