"""The optimum of an objective under constraints, as a bounded problem."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._bounded.problem import Problem, Search, Status, with_chosen
from .._results.labels import CONSTRAINT_DIM
from ..kernels._core.absence import ABSENT
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.identity import Digest
from ..kernels._core.kernel import Kernel, Label
from ..kernels._core.kinks import Kinks
from ..kernels._core.parameters import Times, value_of
from ..kernels._model import Model
from ..kernels._search import scan
from .constraints import Constraint
from .design import Design, Limit
from .evaluation import EVALUATIONS, Evaluator, at_rows
from .goal import Goal
from .ripples import OverRipples
from .search import solve

# The most problems that are solved together, times their parameters squared. A scan of them then
# takes some tens of megabytes.
_MOST_TOGETHER = 16_384

# For tile sizes, the share of the cost that is charged. The solver's own overhead is shared by all
# of a tile's problems, so a tile should take a second or so, and not the usual twentieth.
_CHARGED = 1 / 50

# The solver's own nanoseconds for each evaluation.
_OVERHEAD = 1000

# Two choices of whole numbers tie if their optima agree to this share. The smaller is then taken.
_TIE = 1e-13


class Question(NamedTuple):
    goal: Goal
    sign: int  # the cost, which is lowered, is this times the objective
    constraints: Sequence[Constraint]
    sides: Sequence[Sequence[Goal]]  # of each, the smaller first
    search: Search
    choices: Mapping[str, np.ndarray]  # the values of each whole number that is sought
    outputs: Sequence[str]


class Optimum(Problem):
    may_be_absent = True

    def __init__(self, base: Model, question: Question, problems: int) -> None:
        """`problems` is about how many the whole grid has."""
        self._problems = problems
        self.base, self.question, self.objective = base, question, question.goal.formula(base)
        self.limits = [
            Limit(smaller.formula(base), larger.formula(base), constraint.comparison == "==")
            for constraint, (smaller, larger) in zip(
                question.constraints, question.sides, strict=True
            )
        ]
        self.formulas = [
            self.objective,
            *(x for limit in self.limits for x in (limit.smaller, limit.larger)),
        ]
        self.outputs = {name: base.kernel(name) for name in question.outputs}
        kernels = *self.formulas, *self.outputs.values()
        declared = {key: p for x in reversed(kernels) for key, p in x.signature.parameters.items()}
        super().__init__(declared, question.search)
        # From here on the box is that of the real parameters alone.
        self.box = self.box.only(set(self.box.names) - set(question.choices))

    @functools.cached_property
    def _choices(self) -> dict[str, np.ndarray]:
        """Every combination of the whole numbers, as columns."""
        choices = self.question.choices
        return dict(
            zip(choices, map(np.ravel, np.meshgrid(*choices.values(), indexing="ij")), strict=True)
        )

    def _by_shape(self) -> Iterator[np.ndarray]:
        """The numbers of the combinations, in groups that have one shape of chain."""
        count = math.prod(x.size for x in self.question.choices.values())
        shaping = [x for key, x in self._choices.items() if self.rules[key].kind == "shape"]
        kinds = np.unique(np.stack([np.zeros(count), *shaping], 1), axis=0, return_inverse=True)[1]
        return (np.flatnonzero(kinds.ravel() == kind) for kind in range(kinds.max() + 1))

    def _columns(self, arguments: Arguments, points: np.ndarray, choices: np.ndarray) -> Arguments:
        """The given parameters of some problems, each a point of the tile with a combination."""
        shape, columns = shape_of(arguments), {}
        values = {
            k: np.broadcast_to(value_of(x), shape).ravel()[points] for k, x in arguments.items()
        }
        for key, x in (values | {key: x[choices] for key, x in self._choices.items()}).items():
            rule = self.rules[key]
            columns[key] = rule.describe(np.array(x[0]) if rule.kind == "shape" else x)
            if isinstance(columns[key], Times):
                columns[key] = replace(columns[key], even=False)
        return columns

    def _highest(self, columns: Arguments) -> Arguments:
        return with_chosen(self.rules, columns, self.box.named(map(np.array, self.box.high)))

    def _kinks(self, columns: Arguments) -> Kinks | None:
        """The known kinks, if they can be sampled along every parameter that has any."""
        given = self._highest(columns)
        for formula in self.formulas:
            kinks = formula.kinks
            names = [name for name in self.box.names if kinks and name in kinks.parameters]
            if names and all(scan.samples_kinks(formula, name, given) for name in names):
                return kinks
        return None

    def _solve_together(self, columns: Arguments, count: int) -> dict[str, np.ndarray]:
        evaluator = Evaluator(columns, self.box.names, count, self._problems)
        everyone = np.arange(count)
        design = Design(self.box, evaluator, self.objective, self.question.sign, self.limits)
        kinks = self._kinks(columns)
        ripples = OverRipples(design, kinks) if kinks else None
        x, cost, multipliers, status = solve(design, self.search.starts, self.search.steps, ripples)
        found = self.box.named(x.T) | {"objective": cost, "status": status}
        if self.limits:
            found["slack"], found["multiplier"] = design.prices(x, everyone, multipliers)
        return found

    def _solve_all(self, arguments: Arguments) -> dict[str, np.ndarray]:
        """Each output as [point, combination, ...]. The objective is still a cost."""
        count, groups = math.prod(shape_of(arguments)), list(self._by_shape())
        together = max(_MOST_TOGETHER // max(len(self.box.names), 2) ** 2, 1)
        found: dict[str, np.ndarray] = {}
        for group in groups:
            problems = np.stack([np.tile(np.arange(count), group.size), np.repeat(group, count)])
            for points, choices in np.split(
                problems, range(together, problems.shape[1], together), 1
            ):
                columns = self._columns(arguments, points, choices)
                for name, y in self._solve_together(columns, points.size).items():
                    room = count, sum(map(len, groups)), *y.shape[1:]
                    found.setdefault(name, np.empty(room))[points, choices] = y
        return found

    def _best_choices(self, found: dict[str, np.ndarray]) -> np.ndarray:
        """For each point the best combination, or if none is feasible the one that is nearest."""
        is_feasible = found["status"] != Status.INFEASIBLE
        costs = np.where(is_feasible, found["objective"], np.inf)
        least = costs.min(1, keepdims=True)
        is_tied = is_feasible & ((costs == least) | (costs <= least + _TIE * abs(least)))
        has_converged = found["status"] < Status.NOT_CONVERGED
        best = (is_tied * (1 + has_converged)).argmax(1)
        if not self.limits:
            return best
        slack = np.where([x.is_equality for x in self.limits], -abs(found["slack"]), found["slack"])
        nearest = np.nan_to_num(slack.min(2), nan=-np.inf).argmax(1)
        return np.where(is_feasible.any(1), best, nearest)

    def _outputs_at(
        self, arguments: Arguments, found: dict[str, np.ndarray], best: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Nothing is sought any more, so these are compiled without derivatives."""
        values = {name: np.full(best.size, ABSENT) for name in self.outputs}
        for group in self._by_shape():
            points = np.flatnonzero(np.isin(best, group) & (found["objective"] > ABSENT))
            if not points.size:
                continue
            chosen = {name: found[name][points] for name in self.box.names}
            columns = with_chosen(
                self.rules, self._columns(arguments, points, best[points]), chosen
            )
            at = Evaluator(columns, (), points.size).at(
                np.empty((points.size, 0)), np.arange(points.size)
            )
            for name, kernel in self.outputs.items():
                y = at(kernel).value
                values[name][points] = np.where(np.isnan(y) & kernel.may_be_absent, ABSENT, y)
        return values

    @np.errstate(all="ignore")
    def solve(self, arguments: Arguments) -> dict[str, np.ndarray]:
        every = self._solve_all(arguments)
        best = self._best_choices(every)
        found = {name: y[np.arange(best.size), best] for name, y in every.items()}
        found |= {key: x[best].astype(float) for key, x in self._choices.items()}
        status = found.pop("status")
        for key, values in self.question.choices.items():
            status[(status == Status.INTERIOR) & np.isin(found[key], values[[0, -1]])] = (
                Status.ON_BOUND
            )
        # Only the slacks say anything of a place that is not feasible, or has no value.
        has_none = (status == Status.INFEASIBLE) | (found["objective"] == np.inf)
        found["objective"] = self.question.sign * found["objective"] + 0.0
        for name, y in found.items():
            y[np.isnan(y) if name == "slack" else has_none] = ABSENT
        found |= self._outputs_at(arguments, found, best) | {"status": status}
        return {name: y.reshape(shape_of(arguments) + y.shape[1:]) for name, y in found.items()}

    def _at_extremes(self, arguments: Arguments) -> Iterator[Arguments]:
        """With each shape that is sought, the largest size, and the least of any other number."""
        each = []
        for key, values in self.question.choices.items():
            kind = self.rules[key].kind
            tried = values if kind == "shape" else values[[-1 if kind == "size" else 0]]
            each.append([(key, self.rules[key].describe(np.array(n))) for n in tried])
        return (arguments | dict(wholes) for wholes in itertools.product(*each))

    def check(self, arguments: Arguments) -> None:
        kernels: list[Kernel] = [*self.formulas, *self.outputs.values()]
        for given, kernel in itertools.product(self._at_extremes(arguments), kernels):
            self.check_within_bounds(kernel, given)
        for name, formula in itertools.product(self.box.names, self.formulas):
            scan.warn_of_unsampled_kinks(formula, name, self._highest(arguments))

    def cost(self, arguments: Arguments) -> float:
        first = self._columns(arguments, np.zeros(1, int), np.array([-1]))
        given = self._highest({key: at_rows(x, 0) for key, x in first.items()})
        each = _OVERHEAD + (1 + len(self.box.names)) * sum(x.cost(given) for x in self.formulas)
        choices = math.prod(x.size for x in self.question.choices.values())
        return _CHARGED * choices * (EVALUATIONS if self.box.names else 1) * each

    def identity(self, grid: Mapping[str, np.ndarray]) -> dict[str, Digest]:
        question, grid = self.question, {**grid, **self.question.choices}
        sense = "minimise" if question.sign > 0 else "maximise"
        effort = f"{self.search.starts} starts of at most {self.search.steps} steps"
        found = self.base.identity(grid) | {
            "objective": question.goal.digest(self.objective, grid, f"{sense} "),
            "bounds": Digest.text(str(self.search.box.bounds)),
            "search": Digest.text(effort),
        }
        if question.constraints:
            found["constraints"] = Digest.text("; ".join(x.written for x in question.constraints))
        return found

    def _labels(self) -> dict[str, Label]:
        text, rules = self.question.goal.text, self.rules
        found = {
            key: Label(f"best {rules[key].long_name}", rules[key].time_power)
            for key in self.search.box.names
        }
        found["objective"] = Label(text or "objective", None)
        if text in self.objective.operands:  # the objective is one plain output
            plain = self.objective.operands[str(text)].label
            found["objective"] = Label(plain.long_name, plain.time_power)
        last = Status.INFEASIBLE if self.limits else Status.NOT_CONVERGED
        found["status"] = Label("kind of optimum", flags=Status.names(last))
        if self.limits:
            texts = tuple(x.written for x in self.question.constraints)
            along: dict[str, Any] = {
                "axes": {CONSTRAINT_DIM: len(texts)},
                "ticks": {CONSTRAINT_DIM: texts},
            }
            found["slack"] = Label("room left by the constraint", None, **along)
            found["multiplier"] = Label("gain for each unit of easing", None, **along)
        return found | {
            name: replace(x.label, companions=(), strength=None) for name, x in self.outputs.items()
        }

    @functools.cached_property
    def model(self) -> Model:
        name, summary = f"{self.base.name} optimum", f"the optimum of {self.base.summary}"
        return Model(
            name, summary, self.kernels(self._labels()), smooth=False, identity=self.identity
        )
