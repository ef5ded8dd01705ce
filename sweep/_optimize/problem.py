"""The optimum of an objective, as a bounded problem."""

import functools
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
from ..kernels._core.identity import Digest
from ..kernels._core.kernel import Label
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
        box = Box.read(over, self.goal.formula(model).parameters, keys, "the objective")
        self.sign = -1 if parse.switch(minimize, "minimize") else 1
        self.search = Search.read(box, starts, steps)
        self.outputs = [*box.names, "objective", "status"]

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        return _Optimum(find_model(self.source, grid), self.goal, self.sign, self.search).model


class _Optimum(Problem):
    def __init__(self, base: Model, goal: Goal, sign: int, search: Search) -> None:
        self.base, self.goal, self.sign, self.formula = base, goal, sign, goal.formula(base)
        super().__init__(self.formula.signature.parameters, search)

    def _solve_one(self, point: Arguments) -> dict[str, Array]:
        def objective(x: Array) -> Array:
            given = with_chosen(self.rules, point, self.box.named(x))
            return self.sign * self.formula.at_a_point(given)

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

    def _highest(self, arguments: Arguments) -> Arguments:
        return with_chosen(self.rules, arguments, self.box.named(map(np.array, self.box.high)))

    def _kinks(self, arguments: Arguments) -> Kinks | None:
        """Those of the objective, if they can be sampled along every parameter that has any."""
        kinks, given = self.formula.kinks, self._highest(arguments)
        names = [name for name in self.box.names if kinks and name in kinks.parameters]
        are_sampled = all(scan.samples_kinks(self.formula, name, given) for name in names)
        return kinks if names and are_sampled else None

    def solve(self, arguments: Arguments) -> dict[str, Array]:
        shape = shape_of(arguments)
        points = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
        found = jax.vmap(self._solve_one, axis_size=math.prod(shape))(points)
        return {name: x.reshape(shape) for name, x in found.items()}

    def check(self, arguments: Arguments) -> None:
        self.check_within_bounds(self.formula, arguments)
        for name in self.box.names:
            scan.warn_of_unsampled_kinks(self.formula, name, self._highest(arguments))

    def cost(self, arguments: Arguments) -> float:
        single = self._highest(jax.tree.map(lambda x: x.flat[0], arguments))
        each = _OVERHEAD + self.formula.cost(single)
        return _EVALUATIONS * self.search.starts * len(self.box.names) * each

    def identity(self, grid: Mapping[str, np.ndarray]) -> dict[str, Digest]:
        sense = "maximise" if self.sign > 0 else "minimise"
        effort = f"{self.search.starts} starts of at most {self.search.steps} steps"
        return self.base.identity(grid) | {
            "objective": self.goal.digest(self.formula, grid, f"{sense} "),
            "bounds": Digest.text(str(self.box.bounds)),
            "search": Digest.text(effort),
        }

    def key(self, arguments: Arguments) -> str | None:
        return self.formula.program_key(
            f"the best over {self.search} of {self.sign} times", arguments
        )

    @functools.cached_property
    def model(self) -> Model:
        outputs = {
            key: Label(f"best {self.rules[key].long_name}", self.rules[key].time_power)
            for key in self.box.names
        }
        outputs["objective"] = Label(self.goal.text or "objective", None)
        if self.goal.text in self.formula.operands:  # the objective is one plain output
            plain = self.formula.operands[str(self.goal.text)].label
            outputs["objective"] = Label(plain.long_name, plain.time_power)
        outputs["status"] = Label("kind of optimum", flags=Status.names(Status.NOT_CONVERGED))
        name, summary = f"{self.base.name} optimum", f"the optimum of {self.base.summary}"
        return Model(name, summary, self.kernels(outputs), smooth=False, identity=self.identity)
