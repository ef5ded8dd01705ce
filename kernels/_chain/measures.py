"""Reading a reward or a target for each state, and a count for each move."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse only if it is used

from .network import Network, are_states, by_label_or_row, by_state
from .parts import Call, as_frame, by_label, listed
from .table import Table


def _same(value: Any) -> Any:
    return value


def _truth(value: Any) -> bool:
    if (isinstance(value, Iterable) and getattr(value, "shape", None) != ()) or value is None:
        raise ValueError(f"a target must say whether a state is in it, got {value!r:.80}")
    return bool(value)


def _is_state(network: Network, value: Any) -> bool:
    try:
        return (value.item() if getattr(value, "shape", 0) == () else value) in network.index
    except TypeError:
        return False


def _check_known(network: Network, states: Iterable[Any], title: str) -> None:
    """An explored chain may reach a state for some whole numbers only."""
    for state in states if isinstance(network.states, range) else ():
        if not _is_state(network, state):
            raise ValueError(
                f"{title} must name states from 0 to {len(network.states) - 1}, got {state!r:.80}"
            )


def _reward(call: Call, network: Network) -> Table:
    title = call.part.title
    if call.part.states:
        return Table([call(_same, state) for state in network.states], f"each value of {title}")
    return call(lambda values: by_state(values, network.states, title))


def _target(call: Call, network: Network) -> Table:
    def members_of(given: Any) -> Any:
        labelled = by_label(given) if getattr(given, "dtype", None) == np.dtype(bool) else None
        if labelled is not None and are_states(labelled, network.states, call.part.title):
            return [labelled.get(state, False) for state in network.states]
        single = _is_state(network, given) or isinstance(given, str) or not np.iterable(given)
        given = given.tolist() if hasattr(given, "tolist") and not single else given
        given = [given] if single else listed(given, call.part.title)
        if len(given) == len(network.states) and all(isinstance(x, bool | np.bool_) for x in given):
            return given
        _check_known(network, given, call.part.title)
        members = set(given)
        return [state in members for state in network.states]

    if call.part.states:
        inside = [call(_truth, state) for state in network.states]
    else:
        inside = call(members_of)
    return Table(np.array(inside, bool), call.part.title)


def _count(call: Call, network: Network) -> Table:
    title, states, graph = call.part.title, network.states, network.graph
    ends = zip(graph.sources.tolist(), graph.targets.tolist(), strict=True)
    moves: list[tuple[Hashable, Hashable]] = [(states[i], states[j]) for i, j in ends]

    def weights_of(given: Any) -> Any:
        given = as_frame(given)
        if hasattr(given, "columns"):
            if are_states({*given.index, *given.columns}, states, title):
                given = given.reindex(index=states, columns=states)
            given = given.fillna(0).to_numpy(float)
        if getattr(given, "shape", None) == (graph.size,) * 2:
            given = scipy.sparse.csr_array(given) if scipy.sparse.issparse(given) else given
            return given[graph.sources, graph.targets]
        pairs = listed(given, title) if np.iterable(given) else [given]
        odd = [pair for pair in pairs if not hasattr(pair, "__len__") or len(pair) != 2]
        if odd:
            raise ValueError(f"{title} must list (source, target) pairs, got {odd[0]!r:.80}")
        _check_known(network, (end for pair in pairs for end in pair), title)
        weights = given if isinstance(given, Mapping) else dict.fromkeys(map(tuple, pairs), 1)
        return [weights.get(move, 0) for move in moves]

    weights = [call(_same, *move) for move in moves] if call.part.states else call(weights_of)
    return Table(weights, f"each value of {title}")


_READERS = {"reward": _reward, "count": _count, "target": _target}


def read(kind: str, call: Call, network: Network) -> Table:
    if not network.labels_are_implied:
        return _READERS[kind](call, network)
    return by_label_or_row(
        lambda states: _READERS[kind](call, replace(network, states=states)), network.states
    )
