"""`clogsweep.optimize`: an optimum as a model of the other parameters, swept like any other."""

import hashlib
import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ._ascent import STATUSES, maximise
from ._input import axes, words
from ._request import Source, find_model
from ._run import run
from .kernels._autodiff import Arguments, shape_of
from .kernels._chain import Chain
from .kernels._kernel import Kernel, Traits
from .kernels._model import Model
from .kernels._parameters import LARGEST, Parameter, Times, value_of

Objective = str | Mapping[str, Any] | Callable[..., Any]

_EMPTY = inspect.Parameter.empty


def optimize(
    model: str | Chain,
    objective: Objective,
    over: Mapping[str, Any],
    grid: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    minimize: bool = False,
    starts: int = 8,
    steps: int = 100,
    **options: Any,
) -> xr.Dataset:
    """Maximise an objective over bounded parameters, at every point of a grid of the others.

    Args:
        model: As for `run`.
        objective: An output's name. Or a JAX function whose arguments are named after outputs,
            parameters, or further keys of the grid. Or a weighted sum of those, as in
            {"throughput": 1, "mu_star": "-price"}, where a weight is a number or a key of the grid.
        over: The (lower, upper) bounds of each parameter to choose.
        grid: The other parameters, as for `run`.
        store: As for `run`.
        minimize: Seek the lowest value instead.
        starts: The number of starting points, spread over the bounds.
        steps: The most L-BFGS steps from each start.
        **options: The keyword arguments of `run` that concern points, stores and execution.

    Returns:
        The best value of each parameter in `over`, the `objective` there, and `status`:
        0 interior, 1 on a bound, 2 not converged.
    """
    problem = Problem.pose(model, objective, over, grid, minimize, starts, steps)
    return run(problem, grid, problem.outputs, store, **options)  # type: ignore[arg-type]


class _Goal(NamedTuple):
    function: Callable[..., Any]
    inputs: dict[str, Any]  # with their defaults
    text: str


def _goal(objective: Objective, model: Model) -> _Goal:
    if callable(objective):
        given = inspect.signature(objective).parameters
        return _Goal(objective, {name: p.default for name, p in given.items()}, "a function")
    weights = {objective: 1} if isinstance(objective, str) else objective
    if not isinstance(weights, Mapping) or not weights:
        raise ValueError(
            f"objective must be an output, weights or a function, got {words.brief(objective)}"
        )
    terms = []
    for name, weight in weights.items():
        factors = [words.match(name, [*model.parameters, *model.names()]) or name]
        if isinstance(weight, str) and (key := weight.strip().lstrip("+- ")).isidentifier():
            factors.append(key)
            weight = -1 if weight.strip().startswith("-") else 1
        terms.append((words.number(weight, f"the weight of {name}"), factors))

    def total(**values: Array) -> Any:
        return sum(weight * math.prod(values[f] for f in factors) for weight, factors in terms)

    text = " + ".join(" ".join([f"{w:.16g}"] * (w != 1) + factors[::-1]) for w, factors in terms)
    return _Goal(total, {f: _EMPTY for _, fs in terms for f in fs}, text.replace("+ -", "- "))


@dataclass(frozen=True, eq=False)
class Problem:
    source: str | Source
    goal: _Goal
    bounds: dict[str, tuple[float, float]]
    extras: tuple[str, ...]  # the objective's own parameters
    sign: int
    starts: int
    steps: int

    @classmethod
    def pose(
        cls,
        source: Any,
        objective: Any,
        over: Any,
        grid: Any,
        minimize: Any,
        starts: Any,
        steps: Any,
    ) -> "Problem":
        model = find_model(source, {})
        goal = _goal(objective, model)
        keys = list(grid) if isinstance(grid, Mapping) else []
        extras = tuple(
            name
            for name, default in goal.inputs.items()
            if name not in model.parameters and (name in keys or default is not _EMPTY)
        )
        known = _inputs(model, goal, extras)[1]
        bounds = {}
        for key, given in words.keyed(over, known, "parameter of the objective", "over").items():
            rule, ends = known[key].annotation.__metadata__[0], axes.parse(given, f"over.{key}")
            if rule.whole:
                raise ValueError(f"over must name real parameters, got the whole number {key}")
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"over.{key} must be finite bounds [lower, upper], got {given}")
            if any(words.match(name, [key]) for name in keys):
                raise ValueError(f"{key} must be given once, got it in both over and the grid")
            bounds[key] = tuple(rule.check(f"over.{key}", ends).tolist())
        if not bounds:
            raise ValueError("over must give bounds for at least one parameter, got none")
        sign = -1 if words.switch(minimize, "minimize") else 1
        counts = words.whole(starts, "starts", 1024), words.whole(steps, "steps", 100_000)
        return cls(source, goal, bounds, extras, sign, *counts)

    @property
    def outputs(self) -> list[str]:
        return [*self.bounds, "objective", "status"]

    def _model(self, grid: Mapping[str, np.ndarray]) -> Model:
        base = find_model(self.source, grid)
        made = self.__dict__.setdefault("_models", {})
        if base not in made:
            made[base] = self._build(base)
        return made[base]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_models": {}}

    def _build(self, base: Model) -> Model:
        kernels, known = _inputs(base, self.goal, self.extras)
        rules = {key: p.annotation.__metadata__[0] for key, p in known.items()}

        def place(values: Mapping[str, Any]) -> Arguments:
            return {
                key: Times(x, infinite=False) if rules[key].kind == "time" else x
                for key, x in values.items()
            }

        def solve(point: Arguments) -> dict[str, Array]:
            def height(unit: Array) -> Array:
                given = point | place(_stretch(unit, self.bounds))
                found = {
                    name: kernels[name].value(given) if name in kernels else value_of(given[name])
                    for name in self.goal.inputs
                }
                return self.sign * jnp.asarray(self.goal.function(**found), float)

            unit, best, status = maximise(height, len(self.bounds), self.starts, self.steps)
            return _stretch(unit, self.bounds) | {"objective": self.sign * best, "status": status}

        def compute(arguments: Arguments) -> dict[str, Array]:
            shape = shape_of(arguments)
            points = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
            found = jax.vmap(solve, axis_size=math.prod(shape))(points)
            return {name: x.reshape(shape) for name, x in found.items()}

        def corner(arguments: Arguments, side: int) -> Arguments:
            return arguments | place(
                {key: np.array(ends[side]) for key, ends in self.bounds.items()}
            )

        def probe(arguments: Arguments) -> Array:
            """The objective at made-up inputs."""
            random = np.random.RandomState(0)
            states = {
                n: (k.traits.states(arguments),) for n, k in kernels.items() if k.traits.states
            }
            inputs = {n: random.lognormal(0, 2, (64, *states.get(n, ()))) for n in self.goal.inputs}
            with jax.enable_x64(True):
                return jax.vmap(lambda given: jnp.asarray(self.goal.function(**given), float))(
                    inputs
                )

        def check(arguments: Arguments) -> None:
            for kernel in kernels.values():
                for side in (0, 1):
                    kernel.traits.check(corner(arguments, side))
            try:
                shape = probe(corner(arguments, 0)).shape[1:]
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    f"objective must be written with jax.numpy, got {type(error).__name__}"
                ) from error
            if shape:
                raise ValueError(f"objective must give one number, got shape {shape}")

        def cost(arguments: Arguments) -> float:
            single = corner(jax.tree.map(lambda x: np.ravel(x)[0], arguments), 1)
            each = 200 + sum(kernel.traits.cost(single) for kernel in kernels.values())
            return 100 * self.starts * len(self.bounds) * each

        def identity(grid: Mapping[str, np.ndarray]) -> dict[str, str]:
            text = self.goal.text
            if text == "a function":
                sizes = {
                    k: rules[k].describe(grid[k]) for k in grid if k in rules and rules[k].sizes
                }
                sizes |= {
                    k: rules[k].describe(np.array(p.default))
                    for k, p in known.items()
                    if rules[k].sizes and k not in grid
                }
                values = np.nan_to_num(np.asarray(probe(sizes), "<f8"))
                text += (
                    f" of {', '.join(self.goal.inputs)}, {hashlib.sha256(values).hexdigest()[:16]}"
                )
            return base.identity(grid) | {
                "objective": f"{'maximise' if self.sign > 0 else 'minimise'} {text}",
                "bounds": str(self.bounds),
                "search": f"{self.starts} starts of at most {self.steps} steps",
            }

        free = (p for key, p in known.items() if key not in self.bounds)
        signature = inspect.Signature(sorted(free, key=lambda p: p.default is not _EMPTY))
        plain = kernels.get(self.goal.text)
        label = (plain.traits.long_name, plain.traits.time_power) if plain else ("objective", None)
        shared = Traits(*label, gaps=True, check=check, cost=cost)
        traits = {
            key: replace(
                shared, long_name=f"best {rules[key].long_name}", time_power=rules[key].time_power
            )
            for key in self.bounds
        }
        traits["objective"] = shared
        traits["status"] = replace(
            shared, long_name="kind of optimum", time_power=0, flags=STATUSES
        )
        outputs = [
            Kernel(name, signature, compute, its, tuple(set(traits) - {name}))
            for name, its in traits.items()
        ]
        return Model(
            f"{base.name} optimum",
            f"optimum of {base.summary}",
            outputs,
            smooth=False,
            identity=identity,
        )


def _inputs(
    model: Model, goal: _Goal, extras: tuple[str, ...]
) -> tuple[dict[str, Kernel], dict[str, inspect.Parameter]]:
    """The kernels that the objective reads, and every parameter that it depends on."""
    kernels, known = {}, {}
    declared = {k: p for o in model.outputs.values() for k, p in o.__signature__.parameters.items()}
    for name, default in goal.inputs.items():
        if name in extras:
            rule = Annotated[Any, Parameter(name, None, minimum=-LARGEST)]  # type: ignore[valid-type]
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            known[name] = inspect.Parameter(name, kind, default=default, annotation=rule)
        elif name in declared:
            known[name] = declared[name]
        else:
            kernels[name] = model.kernel(name)
            known |= kernels[name].__signature__.parameters
    return kernels, known


def _stretch(unit: Array, bounds: Mapping[str, tuple[float, float]]) -> dict[str, Array]:
    """From the unit box to the bounds: on a log scale where they are positive."""
    values = {}
    for u, (key, (low, high)) in zip(unit, bounds.items(), strict=True):
        near, far = (
            jnp.where(u < 0.5, low, high),
            jnp.where(u < 0.5, u, u - 1),
        )  # exact at both ends
        values[key] = near * (high / low) ** far if low > 0 else near + (high - low) * far
    return values
