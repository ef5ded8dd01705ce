"""A user's own continuous-time Markov chain."""

import functools
import hashlib
import inspect
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._autodiff import Arguments, shape_of
from ._kernel import Kernel
from ._markov import MOST_STATES, Description, Dynamics, Generator
from ._model import Model
from ._parameters import LARGEST, Count, Parameter, is_traced

_RESERVED = ("t", "state", "prominence", "point")

# Where a parameter that the grid leaves out, to be maximised over, is tried.
_PROBES = np.array([1.0, 0.013, 0.37, 29.0])

_UNTRACEABLE = (
    "the chain uses it where Python needs a plain number, as in range(), if, min() or math.exp(); "
    "write rates with jax.numpy"
)


def _call(part: Any, values: Mapping[str, Any]) -> Any:
    return part(**{key: values[key] for key in _parameters(part)}) if callable(part) else part


def _parameters(part: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(part).parameters if callable(part) else {}


def _state(value: Any, where: str) -> int:
    try:
        state = operator.index(value)
    except TypeError:
        raise ValueError(f"a state must be a whole number, got {value!r} in {where}") from None
    if not 0 <= state < MOST_STATES:
        raise ValueError(
            f"a state must be from 0 to {MOST_STATES - 1}, since a chain has at most "
            f"{MOST_STATES} states, got {state} in {where}"
        )
    return state


def _vector(values: Any, size: int, what: str) -> Array:
    try:
        vector = jnp.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers, got {values!r}") from None
    if vector.shape != (size,):
        raise ValueError(
            f"{what} must have one value for each of the {size} states (0 to {size - 1}) that "
            f"the transitions span, got {vector.size if vector.ndim < 2 else vector.shape}"
        )
    return vector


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
        if not isinstance(rewards, Mapping | None):
            raise ValueError(f"rewards must map names to functions, got {rewards!r}")
        self.transitions, self.rewards, self.initial = transitions, dict(rewards or {}), initial
        self._defaults: dict[str, Any] = {}
        for part in (transitions, initial, *self.rewards.values()):
            for name, p in _parameters(part).items():
                if name in _RESERVED or p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
                    raise ValueError(
                        f"a chain's parameter must have a name of its own, other than "
                        f"{', '.join(_RESERVED)}, got {str(p)!r}"
                    )
                known = self._defaults.setdefault(name, p.default)
                if p.empty not in (known, p.default) and known != p.default:
                    raise ValueError(f"{name} must have one default, got {known} and {p.default}")
                self._defaults[name] = p.default if known is p.empty else known
        for name in self.rewards:
            taken = (
                *_RESERVED,
                "probability",
                *self._defaults,
                *(f"cumulative_{r}" for r in self.rewards),
            )
            if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                raise ValueError(
                    f"a reward must be named like a variable, and unlike any parameter or other "
                    f"output, got {name!r}"
                )
        self._models: dict[frozenset[str], Model] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_models": {}}

    def _evaluate(
        self, reward: str | None, values: Mapping[str, Any]
    ) -> tuple[np.ndarray, Arguments]:
        """The edges [edge, 2], and the rates, start and reward, at one point."""
        edges, rates = [], []
        for move in _call(self.transitions, values):
            if not isinstance(move, Sequence) or len(move) != 3:
                raise ValueError(f"a transition must be (source, target, rate), got {move!r}")
            edges.append(
                [_state(end, f"the transition {move[0]} -> {move[1]}") for end in move[:2]]
            )
            rates.append(move[2])
        size = int(np.max(edges, initial=0)) + 1
        start = _call(self.initial, values)
        if not isinstance(start, Sequence) and jnp.ndim(start) == 0:
            if _state(start, "initial") >= size:
                raise ValueError(f"initial must be a state from 0 to {size - 1}, got {start}")
            start = np.arange(size) == start
        numbers = {"rates": _vector(rates, len(rates), "the rates")}
        numbers["initial"] = _vector(start, size, "initial")
        if reward is not None:
            what = f"the reward {reward!r}"
            numbers["reward"] = _vector(_call(self.rewards[reward], values), size, what)
        return np.array(edges, int).reshape(-1, 2), numbers

    def _batch(self, reward: str | None, given: Arguments) -> tuple[np.ndarray, Arguments]:
        """`_evaluate` at every point of broadcast arguments, with the points as the last axis."""
        whole = {key: x.largest for key, x in given.items() if isinstance(x, Count)}
        shape = shape_of(given)
        real = {
            key: jnp.broadcast_to(x, shape).ravel() for key, x in given.items() if key not in whole
        }
        edges = []

        def one(point: Arguments) -> Arguments:
            found, numbers = self._evaluate(reward, point | whole)
            edges.append(found)
            return numbers

        numbers = jax.vmap(one, out_axes=-1, axis_size=int(np.prod(shape)))(real)
        return edges[0], numbers

    def _describe(self, reward: str | None, **given: Any) -> Description:
        edges, numbers = self._batch(reward, given)
        size = len(numbers["initial"])
        # A state's moves fill its column from the top. The rest point at an extra rate of 0.
        width = max(np.bincount(edges[:, 0], minlength=1))
        targets = np.tile(np.arange(size), (max(width, 1), 1))
        slots, used = np.full(targets.shape, len(edges)), np.zeros(size, int)
        for edge, (source, target) in enumerate(edges):
            targets[used[source], source], slots[used[source], source] = target, edge
            used[source] += 1
        rates = jnp.pad(numbers["rates"], ((0, 1), (0, 0)))[slots]
        rewards = {} if reward is None else {reward: numbers["reward"]}
        return Description(Generator(targets, rates), numbers["initial"], rewards)

    def _check(self, reward: str | None, names: Sequence[str], arguments: Arguments) -> None:
        given = {key: arguments[key] for key in names}
        if is_traced(given):
            return
        edges, found = self._batch(reward, given)
        numbers = {key: np.asarray(x) for key, x in found.items()}
        rates, start = numbers["rates"], numbers["initial"]
        rules = [
            (
                "the rate of {} must be finite and at least 0",
                rates,
                (rates >= 0) & (rates <= LARGEST),
            ),
            ("initial must hold probabilities", start, start >= 0),
            ("initial must sum to 1", start.sum(0)[None], abs(start.sum(0)[None] - 1) < 1e-12),
        ]
        if reward is not None:
            values = numbers["reward"]
            rules.append((f"the reward {reward!r} must be finite", values, np.isfinite(values)))
        for rule, values, kept in rules:
            if not kept.all():
                row, point = np.argwhere(~kept)[0]
                at = (
                    f"{key}={np.broadcast_to(getattr(x, 'value', x), shape_of(given)).flat[point]:g}"
                    for key, x in given.items()
                )
                edge = "{} -> {}".format(*edges[row]) if values is rates else ""
                where = f" at {', '.join(at)}" if given else ""
                raise ValueError(f"{rule.format(edge)}, got {values[row, point]:g}{where}")

    def _names(self, reward: str | None) -> list[str]:
        parts = (self.transitions, self.initial, self.rewards.get(reward or ""))
        names = dict.fromkeys(name for part in parts for name in _parameters(part))
        return sorted(names, key=lambda name: self._defaults[name] is not inspect.Parameter.empty)

    def _kernels(self, reward: str | None, whole: frozenset[str]) -> list[Kernel]:
        def parameter(name: str) -> inspect.Parameter:
            rule = Parameter(name, None, minimum=-LARGEST)
            if name in whole:
                rule = Parameter(name, 0, "shape", -1e6, 1e6, reason=_UNTRACEABLE)
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            default = self._defaults[name]
            return inspect.Parameter(name, kind, default=default, annotation=Annotated[Any, rule])

        names = self._names(reward)

        @functools.cache
        def size_at(counts: tuple[int, ...]) -> int:
            values = dict.fromkeys(names, jnp.ones(())) | dict(zip(sizing, counts, strict=True))
            return len(self._evaluate(None, values)[1]["initial"])

        sizing = [name for name in names if name in whole]
        describe: Any = functools.partial(self._describe, reward)
        describe.__signature__ = inspect.Signature([parameter(name) for name in names])
        dynamics = Dynamics(
            describe,
            lambda given: size_at(tuple(given[name].largest for name in sizing)),
            functools.partial(self._check, reward, names),
        )
        if reward is None:
            return [dynamics.expected("probability", "probability of the state")]
        mean = dynamics.expected(reward, f"mean {reward}", None)
        return [mean, dynamics.cumulative(mean)]

    def _values(self, grid: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = {}
        for name, default in self._defaults.items():
            absent = _PROBES if default is inspect.Parameter.empty else default
            values[name] = np.ravel(grid.get(name, absent))
        return values

    def _whole(self, grid: Mapping[str, np.ndarray]) -> frozenset[str]:
        """The parameters that cannot be traced, found by tracing each in turn."""
        sample = {
            name: int(np.clip(np.nan_to_num(np.ceil(x.max())), 1, MOST_STATES))
            for name, x in self._values(grid).items()
        }

        def needs_number(name: str, part: Any) -> bool:
            def trial(x: Any) -> None:
                result = _call(part, sample | {name: x})
                states = (
                    [end for move in result for end in move[:2]] if part is self.transitions else []
                )
                if (
                    part is self.initial
                    and not isinstance(result, Sequence)
                    and jnp.ndim(result) == 0
                ):
                    states = [result]
                if is_traced(states):
                    raise TypeError

            return _raises(jax.eval_shape, trial, 1.0) and not _raises(trial, sample[name])

        parts = (self.transitions, self.initial, *self.rewards.values())
        return frozenset(
            name for part in parts for name in _parameters(part) if needs_number(name, part)
        )

    def _identity(self, whole: frozenset[str], grid: Mapping[str, np.ndarray]) -> dict[str, str]:
        """A digest of each part's numbers at points that take in every value of the grid."""
        values, digests = self._values(grid), {}
        for reward in (None, *self.rewards):
            names, digest = self._names(reward), hashlib.sha256()
            real = {k: np.append(values[k], _PROBES) for k in sorted(names) if k not in whole}
            count = min(max([256, *map(len, real.values())]), 4096)
            random = np.random.RandomState(0)  # whose stream is frozen across NumPy versions
            given = {
                key: x[random.permutation(np.linspace(0, x.size - 1, count).round().astype(int))]
                for key, x in real.items()
            }
            sizing = sorted(whole.intersection(names))
            for counts in itertools.product(*(np.unique(values[key]) for key in sizing)):
                sizes = {key: Count(int(n), int(n)) for key, n in zip(sizing, counts, strict=True)}
                edges, numbers = self._batch(reward, given | sizes)
                for part in [numbers["reward"]] if reward else [edges, *numbers.values()]:
                    digest.update(np.nan_to_num(np.asarray(part, "<f8") + 0.0).tobytes())
            digests[f"reward {reward}" if reward else "transitions and start"] = digest.hexdigest()[
                :16
            ]
        return digests

    def _model(self, grid: Mapping[str, np.ndarray]) -> Model:
        with jax.enable_x64(True):
            whole = self._whole(grid)
        if whole not in self._models:
            outputs = [k for reward in (*self.rewards, None) for k in self._kernels(reward, whole)]
            identity = functools.partial(self._identity, whole)
            self._models[whole] = Model("chain", "a user's own chain", outputs, identity=identity)
        return self._models[whole]


def _raises(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        function(*arguments)
    except Exception:
        return True
    return False
