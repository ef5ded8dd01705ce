"""A user's own continuous-time Markov chain."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from .._core.parameters import is_traced
from . import exploring, matrix, network
from .definition import Definition
from .history import History, Reading
from .parts import Part

Measures = Mapping[str, Any] | None


class Chain:
    r"""A continuous-time Markov chain, to pass to `run`, `optimize` or `fit` as the model.

    Its distribution follows $dp/dt = pQ$. `Chain.explore` finds the states from a rule for moves,
    `Chain.from_matrix` takes $Q$, and the class itself a list of moves between numbered states.

    The arguments of the functions are the chain's parameters, with their defaults. Rates must be
    computed with arithmetic or `jax.numpy`. A parameter that Python needs as a plain number, as in
    `range(K)` or `if n < K`, is a whole number and may set the size.

    Args:
        transitions: (source, target, rate) triples on the states 0, 1, 2, ..., or a function of
            parameters that gives them.
        rewards: For each name a value for every state, or a function of parameters that gives
            those, or a function whose first argument is `state`.
        initial: A state or a distribution, or a function of parameters that gives one.
        counts: As for `explore`, or for each name a list of (source, target) pairs.
        targets: As for `explore`, or for each name a list of states.
        fixed: Promise that the functions will always give the same. They are then called only
            once, and not again for each run, which saves time on a large chain.

    Examples:
        >>> switch = clogsweep.Chain(lambda on, off: [(0, 1, on), (1, 0, off)], {"lit": [0, 1]})
        >>> clogsweep.run(switch, {"on": 3, "off": 1}).lit.item()
        0.75
    """

    def __init__(
        self,
        transitions: Callable[..., Any] | Sequence[tuple[int, int, float]],
        rewards: Measures = None,
        initial: Callable[..., Any] | int | Sequence[float] = 0,
        *,
        counts: Measures = None,
        targets: Measures = None,
        fixed: bool = False,
    ) -> None:
        parts = Part("transitions", transitions), Part("initial", initial)
        measures = {"reward": rewards, "count": counts, "target": targets}
        self._define(Definition(network.from_transitions, *parts, True, measures), fixed)

    @classmethod
    def explore(
        cls,
        start: Any,
        moves: Callable[..., Any],
        rewards: Measures = None,
        *,
        counts: Measures = None,
        targets: Measures = None,
        fixed: bool = False,
    ) -> Self:
        """The chain on all the states that can be reached from a start.

        After the state, or the two states, a function's arguments are parameters.

        Args:
            start: A state, which is any hashable value. Or a dict of states and their
                probabilities, or a function of parameters that gives either.
            moves: `moves(state, ...)` yields (next state, rate) pairs.
            rewards: For each name, `reward(state, ...)` gives a number. The outputs are its mean
                `<name>`, and its integral over time `cumulative_<name>`.
            counts: For each name, `count(state, after, ...)` gives what a move adds. The outputs
                are the rate `<name>`, the mean total `cumulative_<name>` and `<name>_variance`.
            targets: For each name, `target(state, ...)` says whether a state is in it. The outputs
                are the probability `reached_<name>` and the mean time `time_to_<name>`.
            fixed: As for `Chain`.

        Examples:
            >>> def moves(n, lam, mu, K):
            ...     if n < K:
            ...         yield n + 1, lam
            ...     if n > 0:
            ...         yield n - 1, mu
            >>> queue = clogsweep.Chain.explore(0, moves, targets={"full": lambda n, K: n == K})
            >>> result = clogsweep.run(queue, {"lam": 1, "mu": 1, "K": 4}, "time_to_full")
            >>> round(result.time_to_full.item(), 9)
            10.0
        """
        if not callable(moves):
            raise ValueError(f"moves must be a function of the state, got {moves!r:.80}")
        parts = Part("moves", moves, 1), Part("start", start)
        measures = {"reward": rewards, "count": counts, "target": targets}
        definition = Definition(exploring.explore, *parts, False, measures)
        return cls.__new__(cls)._define(definition, fixed)

    @classmethod
    def from_matrix(
        cls,
        q: Any,
        rewards: Measures = None,
        initial: Any = 0,
        *,
        counts: Measures = None,
        targets: Measures = None,
        states: Sequence[Hashable] | None = None,
        fixed: bool = False,
    ) -> Self:
        """The chain that moves from i to j at the rate `q[i, j]`.

        Args:
            q: Rates with 0 on the diagonal, or a generator, whose rows sum to 0. It may be dense,
                sparse, a DataFrame, a dict by (i, j), or a function of parameters that gives one.
            rewards: As for `Chain`.
            initial: As for `Chain`.
            counts: As for `Chain`.
            targets: As for `Chain`.
            states: Labels for the rows, in place of 0, 1, 2, ... or of a DataFrame's index.
            fixed: As for `Chain`.

        Examples:
            >>> machine = clogsweep.Chain.from_matrix([[-1, 1], [3, -3]], states=["up", "down"])
            >>> clogsweep.run(machine).probability.sel(state="up").item()
            0.75
        """
        parts = matrix.MatrixPart("q", q), Part("initial", initial)
        measures = {"reward": rewards, "count": counts, "target": targets}
        definition = Definition(matrix.reader(states), *parts, True, measures)
        return cls.__new__(cls)._define(definition, fixed)

    def kernel(self, name: str) -> Callable[..., Array]:
        """An output as a pure JAX function of the parameters, for `jit`, `vmap` and `grad`.

        Like the built-in kernels it broadcasts, and needs 64-bit floats. Whole numbers cannot be
        traced. The last axis of `probability` has the states in the order that `run` gives.

        Args:
            name: Any output that `run` would take.

        Examples:
            >>> import jax
            >>> lamp = clogsweep.Chain(lambda on: [(0, 1, on), (1, 0, 1)], {"lit": [0, 1]})
            >>> with jax.enable_x64(True):
            ...     print(jax.grad(lamp.kernel("lit"))(1.0))
            0.25
        """
        outline = self._for_one_run()._model({}).kernel(name)

        def kernel(*args: Any, **kwargs: Any) -> Array:
            given = outline.signature.bind(*args, **kwargs).arguments
            seen = {key: np.asarray(x) for key, x in given.items() if not is_traced(x)}
            grid = {key: x for key, x in seen.items() if x.dtype.kind in "iuf" and x.size}
            return self._for_one_run()._model(grid, [name]).kernel(name)(**given)

        vars(kernel)["__signature__"] = outline.signature
        kernel.__name__, kernel.__qualname__, kernel.__doc__ = name, name, outline.__doc__
        return kernel

    def _define(self, definition: Definition, fixed: bool) -> Self:
        self._history = History(definition)
        self._fixed = Reading(self._history) if fixed else None
        return self

    def _for_one_run(self) -> Reading:
        return self._fixed or Reading(self._history)
