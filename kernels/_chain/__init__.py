"""A user's own continuous-time Markov chain."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np

from .._core.autodiff import Arguments
from .._core.kernel import Kernel, standard_settings
from .._core.parameters import LARGEST, Parameter
from .._markov.dynamics import Dynamics
from .._markov.graph import Graph
from .._model import Model
from . import checks, probing
from .definition import Definition

_UNTRACEABLE = (
    "the chain uses it where Python needs a plain number, as in range(), if, min() or math.exp(); "
    "write rates with jax.numpy"
)


class Chain:
    """A continuous-time Markov chain on the states 0, 1, 2, ..., to pass to `clogsweep.run`.

    `transitions` gives (source, target, rate) triples, and each of `rewards` a value for every
    state. `initial` is a state or a distribution. Each may be a function of parameters, which take
    their names and defaults from its signature. Rates must be computed with arithmetic or
    `jax.numpy`. A parameter that Python needs as a plain number, as in `range(K)`, is a whole
    number and may set the size.

    The outputs are `probability`, every reward, `cumulative_<reward>`, and their derivatives and
    maxima.
    """

    def __init__(
        self,
        transitions: Callable[..., Any] | Sequence[tuple[int, int, float]],
        rewards: Mapping[str, Callable[..., Any] | Sequence[float]] | None = None,
        initial: Callable[..., Any] | int | Sequence[float] = 0,
    ) -> None:
        self._definition = Definition(transitions, {} if rewards is None else rewards, initial)
        self._models: dict[tuple[frozenset[str], str], Model] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_models": {}}

    def _model(self, grid: Mapping[str, np.ndarray]) -> Model:
        """The same model, and so the same compiled code, for as long as the chain is the same."""
        definition = self._definition
        with standard_settings():
            definition.check_repeatable(probing.sample(definition, grid))
            whole = probing.find_whole(definition, grid)
            key = whole, probing.trace(definition, whole, grid)
        if key not in self._models:
            rewards = (*definition.rewards, None)
            outputs = [kernel for r in rewards for kernel in _kernels(definition, r, whole)]
            identity = functools.partial(probing.identity, definition, whole)
            self._models[key] = Model("chain", "a user's own chain", outputs, identity=identity)
        return self._models[key]


def _kernels(definition: Definition, reward: str | None, whole: frozenset[str]) -> list[Kernel]:
    def parameter(name: str) -> inspect.Parameter:
        rule = Parameter(name, None, minimum=-LARGEST)
        if name in whole:
            rule = Parameter(name, 0, "shape", -1e6, 1e6, reason=_UNTRACEABLE)
        kind, default = inspect.Parameter.POSITIONAL_OR_KEYWORD, definition.defaults[name]
        return inspect.Parameter(name, kind, default=default, annotation=Annotated[Any, rule])

    names = definition.names(reward)

    @functools.cache
    def size_at(*counts: tuple[str, int]) -> int:
        edges, _ = definition.moves(dict.fromkeys(names, jnp.ones(())) | dict(counts))
        return int(edges.max(initial=0)) + 1

    def size(given: Arguments) -> int:
        return size_at(*((name, given[name].largest) for name in names if name in whole))

    describe: Any = functools.partial(definition.describe, reward)
    describe.__signature__ = inspect.Signature([parameter(name) for name in names])

    def graph(given: Arguments) -> Graph:
        counts = {name: given[name].largest for name in names if name in whole}
        edges, _ = definition.moves(dict.fromkeys(names, jnp.ones(())) | counts)
        return Graph(size(given), *edges.T)

    dynamics = Dynamics(
        describe, size, graph, lambda x: checks.check(definition, reward, size(x), x)
    )
    if reward is None:
        return [dynamics.expected("probability", "probability of the state")]
    mean = dynamics.expected(reward, f"mean {reward}", None)
    return [mean, dynamics.cumulative(mean)]
