"""The optimum of an objective, as a bounded problem."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._bounded.box import Box
from .._bounded.problem import Problem, Search, Status, with_chosen
from .._input import parse
from .._request import find_model, for_one_run
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.digest import Digest
from ..kernels._core.kernel import Traits, rules_of
from ..kernels._core.kinks import Kinks
from ..kernels._model import Model
from ..kernels._search import scan
from .ascent import maximise
from .goal import Goal
from .ripples import over_ripples

# For tile sizes: nanoseconds of the search's own for each evaluation of the objective, and the
# evaluations for each start and parameter.
_OVERHEAD, _EVALUATIONS = 200, 100


class Optimization:
    """What `optimize` was asked for, checked. It stands in a request where a model would."""

    def __init__(
        self,
        source: Any,
        objective: Any,
        over: Any,
        grid: Any,
        minimize: Any = False,
        starts: Any = 8,
        steps: Any = 100,
    ) -> None:
        self.source = for_one_run(source)
        model = find_model(self.source, {})
        keys = list(grid) if isinstance(grid, Mapping) else []
        self.goal = Goal.read(objective, model, keys)
        box = Box.read(over, rules_of(self.goal.parameters(model)), keys, "the objective")
        self.sign = -1 if parse.switch(minimize, "minimize") else 1
        self.search = Search.read(box, starts, steps)
        self.outputs = [*box.names, "objective", "status"]

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        return _Optimum(find_model(self.source, grid), self.goal, self.sign, self.search).model


class _Optimum(Problem):
    def __init__(self, base: Model, goal: Goal, sign: int, search: Search) -> None:
        super().__init__(goal.parameters(base), search)
        self.base, self.goal, self.sign = base, goal, sign
        self.inputs = goal.kernels(base)

    def _solve_one(self, point: Arguments) -> dict[str, Array]:
        def objective(x: Array) -> Array:
            given = with_chosen(self.rules, point, self.box.named(x))
            return self.sign * self.goal.value(self.base, given)

        kinks = self._kinks(point)
        unit, best, status = maximise(
            lambda unit: objective(self.box.values(unit, jnp)),
            len(self.box.names),
            self.search.starts,
            self.search.steps,
            kinks and functools.partial(over_ripples, objective, self.box, kinks, point),
        )
        chosen = self.box.named(self.box.values(unit, jnp))
        return chosen | {"objective": self.sign * best, "status": status}

    def _kinks(self, arguments: Arguments) -> Kinks | None:
        """Those of the objective, if it has any along a parameter that is sought."""
        highest = with_chosen(self.rules, arguments, self.box.named(self.box.high))
        for kernel, name in itertools.product(self.inputs.values(), self.box.names):
            if scan.samples_kinks(kernel, name, highest):
                return kernel.traits.kinks
        return None

    def solve(self, arguments: Arguments) -> dict[str, Array]:
        shape = shape_of(arguments)
        points = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
        found = jax.vmap(self._solve_one, axis_size=math.prod(shape))(points)
        return {name: x.reshape(shape) for name, x in found.items()}

    def check(self, arguments: Arguments) -> None:
        for kernel in self.inputs.values():
            self.check_within_bounds(kernel, arguments)
            for name in self.box.names:
                highest = with_chosen(self.rules, arguments, self.box.named(self.box.high))
                scan.warn_of_unsampled_kinks(kernel, name, highest)
        self.goal.probe(self.base, arguments)

    def cost(self, arguments: Arguments) -> float:
        highest = self.box.named(map(np.array, self.box.high))
        single = with_chosen(self.rules, jax.tree.map(lambda x: x.flat[0], arguments), highest)
        each = _OVERHEAD + sum(kernel.traits.cost(single) for kernel in self.inputs.values())
        return _EVALUATIONS * self.search.starts * len(self.box.names) * each

    def _sizes(self, grid: Mapping[str, np.ndarray]) -> Arguments:
        return {
            key: rule.describe(np.asarray(grid.get(key, self.declared[key].default)))
            for key, rule in self.rules.items()
            if rule.sizes
        }

    def identity(self, grid: Mapping[str, np.ndarray]) -> dict[str, Digest]:
        sense = "maximise" if self.sign > 0 else "minimise"
        effort = f"{self.search.starts} starts of at most {self.search.steps} steps"
        return self.base.identity(grid) | {
            "objective": self.goal.describe(self.base, self._sizes(grid), f"{sense} "),
            "bounds": Digest.text(str(self.box.bounds)),
            "search": Digest.text(effort),
        }

    def _definition(self, arguments: Arguments) -> str | None:
        base = self.base.origin(arguments)
        sizes = {
            key: x for key, x in arguments.items() if key in self.rules and self.rules[key].sizes
        }
        objective = self.goal.program(self.base, sizes)
        return base and f"{self.sign} × {objective} over {self.search} of {base}"

    @functools.cached_property
    def model(self) -> Model:
        outputs = {
            key: Traits(f"best {self.rules[key].long_name}", self.rules[key].time_power)
            for key in self.box.names
        }
        outputs["objective"] = Traits(self.goal.text or "objective", None)
        if self.goal.text in self.inputs:  # the objective is one plain output
            plain = self.inputs[self.goal.text].traits
            outputs["objective"] = Traits(plain.long_name, plain.time_power)
        outputs["status"] = Traits("kind of optimum", flags=Status.names(Status.NOT_CONVERGED))
        name, summary = f"{self.base.name} optimum", f"the optimum of {self.base.summary}"
        return Model(
            name,
            summary,
            self.kernels(outputs),
            smooth=False,
            identity=self.identity,
            definition=self._definition,
        )
