"""Formulas with their gradients, at any places of a batch of problems.

Only the model's outputs are compiled, each by itself. So another formula of them compiles nothing.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._bounded.problem import with_chosen
from .._bounded.slopes import slopes_program
from .._execute import compiling
from .._plan.blocks import needs_capacity, rounded_up
from .._plan.choosing import COMPILATION
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.parameters import Count, Times, value_of
from ..kernels._core.program import Program
from ..kernels._expression.formula import Formula
from ..kernels._expression.function import Function
from .duals import ARITHMETIC, Dual

# The rows of a call are as many as take these nanoseconds, which is a few times what calling does.
# Fewer than the first number leave vector registers idle, which matters up to the second duration.
_DURATION, _MOST_ROWS = 4e5, 1024
_FEWEST_ROWS, _LONGEST = 8, 2e7

# The evaluations that one problem typically takes.
EVALUATIONS = 400

# The N for whose cost the rows are counted, if the program serves every N.
_USUAL_CAPACITY = 31


def _in_calls(call: Callable[[np.ndarray], Any], count: int, length: int) -> Any:
    """Join the results for so many rows. `call` takes `length` of them, the last maybe repeated."""
    rows = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    results = [call(some) for some in rows]  # which run meanwhile
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def at_rows(argument: Any, rows: Any) -> Any:
    """Some rows of an argument. One that shapes a chain has a single value."""
    value = value_of(argument)
    value = value[rows] if value.ndim else value
    return replace(argument, value=value) if isinstance(argument, Count | Times) else value


class _Output:
    """One of the model's outputs. The other arguments are as for an `Evaluator`."""

    def __init__(
        self, kernel: Kernel, columns: Arguments, sought: tuple[str, ...], count: int, in_all: int
    ) -> None:
        self._kernel, self._count, self._size = kernel, count, len(sought)
        self._axes = [i for i, name in enumerate(sought) if name in kernel.parameters]
        self._names = tuple(sought[i] for i in self._axes)
        exact = kernel.own(columns)
        sizes = [key for key in exact if kernel.parameters[key].kind == "size"]

        def up_to(bound: Callable[[int], int]) -> Arguments:
            return exact | {key: Count(exact[key].value, bound(exact[key].bound)) for key in sizes}

        if kernel.is_shaped(exact):
            self._columns = nominal = exact
        elif needs_capacity(kernel, None, self._like(exact, 1)):
            waste = (self._cost(up_to(rounded_up)) - self._cost(exact)) * EVALUATIONS * in_all
            self._columns = nominal = up_to(rounded_up) if waste < COMPILATION else exact
        else:
            self._columns = compiling.without_capacity(exact, kernel)
            nominal = up_to(lambda _: _USUAL_CAPACITY)
        cost = self._cost(nominal)
        rows = max(_DURATION / cost, min(_FEWEST_ROWS, _LONGEST / cost), 1)
        self._length = min(2 ** int(np.log2(rows)), _MOST_ROWS)

    def _like(self, columns: Arguments, rows: int) -> Arguments:
        """Arguments for so many rows of the first problem."""
        given = {key: at_rows(x, np.zeros(rows, int)) for key, x in columns.items()}
        return with_chosen(
            self._kernel.parameters, given, dict.fromkeys(self._names, np.ones(rows))
        )

    def _cost(self, columns: Arguments) -> float:
        """Nanoseconds for a row, with a pass for each derivative."""
        return (1 + len(self._names)) * self._kernel.cost(self._like(columns, _FEWEST_ROWS))

    def _computed(self, x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program, own = slopes_program(self._kernel, self._names), x[:, self._axes].T

        def call(rows: np.ndarray) -> Any:
            problems = which[rows]
            given = {key: at_rows(column, problems) for key, column in self._columns.items()}
            found = program(own[:, rows], given)
            # An output of nothing but a chain's shape has one value.
            return [y if len(y) == rows.size else np.repeat(y, rows.size, 0) for y in found]

        return _in_calls(call, len(x), self._length)

    @functools.cached_property
    def _constant(self) -> np.ndarray:
        return self._computed(np.empty((self._count, self._size)), np.arange(self._count))[1]

    def __call__(self, x: np.ndarray, which: np.ndarray) -> Dual | np.ndarray:
        if not self._names:
            return self._constant[which]
        slopes, values = self._computed(x, which)
        gradient = np.zeros((*values.shape, self._size))
        gradient[..., self._axes] = slopes
        return Dual(values, gradient)


class Evaluator:
    """`columns` has each parameter that is not `sought`, for each of `count` problems.

    The whole grid has about `in_all` problems, which together may repay a program for their own N.
    """

    def __init__(
        self, columns: Arguments, sought: tuple[str, ...], count: int, in_all: int = 0
    ) -> None:
        self.columns, self.sought, self.count = columns, sought, count
        self._in_all = max(in_all, count)
        self._outputs: dict[Kernel, _Output] = {}
        self._functions: dict[Formula, Program] = {}

    def at(self, x: np.ndarray, which: np.ndarray) -> Callable[[Kernel], Dual]:
        """What gives any formula or output at the places [row, parameter] of some problems."""
        eye = np.broadcast_to(np.eye(x.shape[1])[:, None], (x.shape[1], *x.shape))
        inputs: dict[str, Any] = {name: Dual(x[:, i], eye[i]) for i, name in enumerate(self.sought)}

        def given(name: str) -> Any:
            return inputs[name] if name in inputs else value_of(at_rows(self.columns[name], which))

        @functools.cache
        def evaluated(kernel: Kernel) -> Any:
            if not isinstance(kernel, Formula) or kernel.states:
                return self._output(kernel)(x, which)
            values = {name: given(name) for name in kernel.inputs}
            values |= {name: evaluated(operand) for name, operand in kernel.operands.items()}
            if isinstance(kernel.body, Function):
                return self._applied(kernel, values, len(x))
            floats = {key: y if isinstance(y, Dual) else 1.0 * y for key, y in values.items()}
            return kernel.body(floats, ARITHMETIC)

        def as_dual(kernel: Kernel) -> Dual:
            y = evaluated(kernel)
            return y if isinstance(y, Dual) else Dual(np.broadcast_to(y, len(x)), np.zeros(x.shape))

        return as_dual

    def _output(self, kernel: Kernel) -> _Output:
        if kernel not in self._outputs:
            self._outputs[kernel] = _Output(
                kernel, self.columns, self.sought, self.count, self._in_all
            )
        return self._outputs[kernel]

    def _function(self, formula: Formula) -> Program:
        """A user's function of JAX, with its gradient by the operands that move."""
        body = formula.body
        assert isinstance(body, Function)

        def with_gradient(moving: Mapping[str, Any], fixed: Mapping[str, Any]) -> Any:
            one = jax.value_and_grad(lambda some, others: body.at_a_point({**some, **others}))
            return jax.vmap(one, axis_size=_MOST_ROWS)(moving, fixed)

        def key(*_: Any) -> str:
            return f"the gradient of {body.content(formula.trailing(self.columns))}"

        if formula not in self._functions:
            waiting = compiling.waiting_for_the_compiler
            self._functions[formula] = Program(with_gradient, key, compiling.ONE_CORE, waiting)
        return self._functions[formula]

    def _applied(self, formula: Formula, values: Mapping[str, Any], count: int) -> Any:
        program, trailing = self._function(formula), formula.trailing(self.columns)

        def rows_of(key: str, y: np.ndarray) -> np.ndarray:
            """Without the states of a larger N, for which an output may have been compiled."""
            y = y if y.ndim else np.full(count, y)
            return y[:, : trailing[key][0]] if trailing[key] else y

        duals = {key: y for key, y in values.items() if isinstance(y, Dual)}
        moving = {key: rows_of(key, y.value) for key, y in duals.items()}
        fixed = {key: rows_of(key, y) for key, y in values.items() if key not in duals}

        def call(rows: np.ndarray) -> Any:
            return program(*jax.tree.map(lambda y: y[rows], (moving, fixed)))

        y, slopes = _in_calls(call, count, _MOST_ROWS)
        if not duals:
            return y
        terms = (slopes[key][..., None] * rows_of(key, x.gradient) for key, x in duals.items())
        return Dual(y, np.sum([x.sum(1) if x.ndim > 2 else x for x in terms], 0))
