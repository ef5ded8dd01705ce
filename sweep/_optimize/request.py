"""What `optimize` was asked for, checked."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._bounded.box import Box
from .._bounded.problem import Search
from .._input import parse
from .._request import find_model, for_one_run
from ..kernels._model import Model
from .constraints import read_constraints
from .goal import Goal
from .problem import Optimum, Question

# The most combinations of whole numbers, each of which is a problem to solve at every point.
_MOST_CHOICES = 100_000

_RESERVED = ("objective", "status", "slack", "multiplier", "constraint")


class _AnyNewName:
    """With a table of points, any name that is no output may be one of its columns."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __contains__(self, name: Any) -> bool:
        return self._model.parser.find(name) is None


class Optimization:
    """It stands in a request where a model would."""

    def __init__(
        self,
        source: Any,
        objective: Any,
        over: Any,
        grid: Any,
        minimize: Any = False,
        starts: Any = 8,
        steps: Any = 100,
        subject_to: Any = None,
        outputs: Any = None,
        has_points: bool = False,
    ) -> None:
        self.source = for_one_run(source)
        model = find_model(self.source, {})
        keys = list(grid) if isinstance(grid, Mapping) else []
        sought = (
            [key for key in over if model.parser.find(str(key)) is None]
            if isinstance(over, Mapping)
            else []
        )
        given: Any = _AnyNewName(model) if has_points else [*keys, *sought]
        goal, constraints = Goal.read(objective, model, given), read_constraints(subject_to)
        sides = [[Goal.of(x, x.written, model, given) for x in c.sides] for c in constraints]
        formulas = [x.formula(model) for x in (goal, *(side for pair in sides for side in pair))]
        rules = {key: rule for x in formulas for key, rule in x.parameters.items()}
        of = "the objective or a constraint" if constraints else "the objective"
        box = Box.read(over, rules, keys, of, whole=True)
        for name in set(box.names) & set(_RESERVED):
            raise ValueError(f"over must name none of {', '.join(_RESERVED)}, got {name}")
        self._choices = {
            key: np.arange(int(low), int(high) + 1)
            for key, (low, high) in box.bounds.items()
            if rules[key].whole
        }
        count = math.prod(x.size for x in self._choices.values())
        if count > _MOST_CHOICES:
            raise ValueError(
                f"over must have at most {_MOST_CHOICES:,} choices of whole numbers, got {count:,}"
            )
        sign = 1 if parse.switch(minimize, "minimize") else -1
        wanted = [] if outputs is None else _checked_outputs(outputs, model, box)
        search = Search.read(box, starts, steps)
        self._question = Question(goal, sign, constraints, sides, search, self._choices, wanted)
        limits = ["slack", "multiplier"] if constraints else []
        self.outputs = [*box.names, "objective", "status", *limits, *wanted]

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        """A store may hold other outputs than those that are asked for now."""
        base, question = find_model(self.source, {**grid, **self._choices}), self._question
        own = *question.search.box.names, *_RESERVED
        held = [name for name in wanted if name not in own and base.parser.find(name)]
        outputs = list(dict.fromkeys([*question.outputs, *held]))
        problems = math.prod(np.unique(x).size for x in grid.values())
        return Optimum(base, question._replace(outputs=outputs), problems).model


def _checked_outputs(outputs: Any, model: Model, box: Box) -> list[str]:
    names = (
        [] if isinstance(outputs, list | tuple) and not outputs else parse.names(outputs, "outputs")
    )
    found = [parse.match(name, model.names()) or name for name in names]
    for name in found:
        if name in (*box.names, *_RESERVED):
            raise ValueError(f"outputs must not name what optimize gives anyway, got {name}")
        if model.kernel(name).states:
            raise ValueError(
                f"outputs must each give one number with optimize, got {name} for each state; pass "
                "the optimum to run as points"
            )
    return list(dict.fromkeys(found))
