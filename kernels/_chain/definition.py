"""A user's functions for transitions, start and rewards, read as arrays."""

import contextlib
import inspect
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.parameters import Count
from .._markov.description import Description
from .._markov.graph import Graph
from .._markov.limits import MOST_STATES

REQUIRED = inspect.Parameter.empty

FROM_MATRIX = "for a matrix q of rates, pass [(i, j, q[i][j]) for ...] with every i != j"

_RESERVED = ("t", "state", "prominence", "point")


def parameters(part: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(part).parameters if callable(part) else {}


def _kept(part: Any) -> Any:
    """An iterator gives its items once, and they are needed many times."""
    return list(part) if isinstance(part, Iterator) else part


def call(part: Any, values: Mapping[str, Any]) -> Any:
    return _kept(part(**{key: values[key] for key in parameters(part)})) if callable(part) else part


def is_single(initial: Any) -> bool:
    return not isinstance(initial, Sequence) and jnp.ndim(initial) == 0


def _state(value: Any, where: str) -> int:
    try:
        state = operator.index(value)
    except TypeError:
        raise ValueError(f"a state must be an integer, got {value!r} in {where}") from None
    if not 0 <= state < MOST_STATES:
        raise ValueError(
            f"a state must be from 0 to {MOST_STATES - 1}, since a chain has at most "
            f"{MOST_STATES} states, got {state} in {where}"
        )
    return state


def _numbers(values: Any, what: str) -> Array:
    try:
        return jnp.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, got {values!r:.80}") from None


def _by_state(values: Any, size: int, what: str) -> Array:
    vector = _numbers(values, what)
    if vector.shape != (size,):
        raise ValueError(
            f"{what} must have one value for each of the {size} states (0 to {size - 1}) that "
            f"the transitions span, got {vector.size if vector.ndim < 2 else vector.shape}"
        )
    return vector


class Definition:
    def __init__(self, transitions: Any, rewards: Any, initial: Any) -> None:
        if not isinstance(rewards, Mapping):
            raise ValueError(f"rewards must map names to functions, got {rewards!r}")
        self.transitions, self.initial = _kept(transitions), _kept(initial)
        self.rewards = {name: _kept(reward) for name, reward in rewards.items()}
        self.parts = (self.transitions, self.initial, *self.rewards.values())
        self.warned: set[str] = set()
        self._lengths: list[list[int]] = []  # of each part, on the first call and on the second
        self.defaults: dict[str, Any] = {}
        for name, p in (item for part in self.parts for item in parameters(part).items()):
            if name in _RESERVED or p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
                raise ValueError(
                    f"a chain's parameter must have a name of its own, other than "
                    f"{', '.join(_RESERVED)}, got {str(p)!r}"
                )
            known = self.defaults.setdefault(name, p.default)
            if REQUIRED not in (known, p.default) and known != p.default:
                raise ValueError(f"{name} must have one default, got {known} and {p.default}")
            self.defaults[name] = p.default if known is REQUIRED else known
        taken = (*_RESERVED, "probability", *self.defaults, *(f"cumulative_{r}" for r in rewards))
        for name in rewards:
            if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                raise ValueError(
                    "a reward must be named like a variable, and unlike any parameter or other "
                    f"output, got {name!r}"
                )

    def names(self, reward: str | None) -> list[str]:
        """The parameters of the distribution, or of one reward, with the required ones first."""
        parts = (self.transitions, self.initial, self.rewards.get(reward or ""))
        names = dict.fromkeys(name for part in parts for name in parameters(part))
        return sorted(names, key=lambda name: self.defaults[name] is not REQUIRED)

    def check_repeatable(self, values: Mapping[str, Any]) -> None:
        """Refuse a function that draws on an iterator, which its first call uses up."""
        with contextlib.suppress(Exception):  # the checks will say what is wrong
            while len(self._lengths) < 2:
                found = (call(part, values) for part in self.parts)
                self._lengths.append([operator.length_hint(x) for x in found])
        for name, *lengths in zip(
            ("transitions", "initial", *self.rewards), *self._lengths, strict=True
        ):
            if len(set(lengths)) > 1:
                raise ValueError(
                    f"{name} must give the same on every call, got {lengths[0]} items and then "
                    f"{lengths[1]}; put any zip(), map() or generator that it uses in list()"
                )

    def moves(self, values: Mapping[str, Any]) -> tuple[np.ndarray, list[Any]]:
        """The edges as [edge, 2], and their rates."""
        edges, rates = [], []
        given = call(self.transitions, values)
        if isinstance(given, Mapping) or not isinstance(given, Iterable):
            raise ValueError(f"transitions must list (source, target, rate), got {given!r:.80}")
        for move in given:
            if not isinstance(move, Sequence) or len(move) != 3:
                raise ValueError(
                    f"a transition must be (source, target, rate), got {move!r:.80}; {FROM_MATRIX}"
                )
            where = f"the transition {move[0]} -> {move[1]}"
            edges.append([_state(end, where) for end in move[:2]])
            rates.append(move[2])
        return np.array(edges, int).reshape(-1, 2), rates

    def evaluate(
        self, reward: str | None, values: Mapping[str, Any]
    ) -> tuple[np.ndarray, Arguments]:
        """The edges, and the rates, start and reward, at one point."""
        edges, rates = self.moves(values)
        size, start = int(np.max(edges, initial=0)) + 1, call(self.initial, values)
        if is_single(start):
            if _state(start, "initial") >= size:
                raise ValueError(f"initial must be a state from 0 to {size - 1}, got {start}")
            start = np.arange(size) == start
        numbers = {"rates": _numbers(rates, "rates"), "initial": _by_state(start, size, "initial")}
        if numbers["rates"].ndim != 1:
            raise ValueError(f"a rate must be one number, got shape {numbers['rates'].shape[1:]}")
        if reward is not None:
            given = call(self.rewards[reward], values)
            numbers["reward"] = _by_state(given, size, f"the reward {reward!r}")
        return edges, numbers

    def batch(self, reward: str | None, given: Arguments) -> tuple[np.ndarray, Arguments]:
        """`evaluate` at every point of broadcast arguments, with the points as the last axis."""
        whole = {key: x.largest for key, x in given.items() if isinstance(x, Count)}
        shape, edges = shape_of(given), []
        real = {k: jnp.broadcast_to(x, shape).ravel() for k, x in given.items() if k not in whole}

        def one(point: Arguments) -> Arguments:
            found, numbers = self.evaluate(reward, point | whole)
            edges.append(found)
            return numbers

        numbers = jax.vmap(one, out_axes=-1, axis_size=math.prod(shape))(real)
        return edges[0], numbers

    def describe(self, reward: str | None, /, **given: Any) -> Description:
        edges, numbers = self.batch(reward, given)
        rewards = {} if reward is None else {reward: numbers["reward"]}
        graph = Graph(len(numbers["initial"]), *edges.T)
        return Description(graph, numbers["rates"], numbers["initial"], rewards)
