"""The plain way to record: each call of a function is staged by `jax.make_jaxpr`.

It takes about a millisecond a call. Calls share an operation only if their arithmetic is the same
to the last number, so a large chain also takes far longer to compile.
"""

import itertools
import operator
from collections.abc import Callable, ItemsView, Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..._core import identity
from .operations import MOST_EDGES, SCALAR, Operation, Recorder, Symbol, element


class _Result(Symbol):
    """Functions never see one. It can do only what the readers of their results need."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, recorder: Recorder, operation: Operation, row: int) -> None:
        self.recorder, self.operation, self.row = recorder, operation, row
        self.aval = aval = operation.aval
        self.shape, self.size, self.ndim, self.dtype = aval.shape, aval.size, aval.ndim, aval.dtype

    def __bool__(self) -> NoReturn:
        raise TypeError("a value that depends on parameters is neither true nor false")

    def __getitem__(self, index: Any) -> Any:
        places = index if isinstance(index, tuple) else (index,)
        return self.recorder.apply("element", element, (self, *places))

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(np.empty(self.shape[:1]))))

    def __add__(self, other: Any) -> Any:
        return self.recorder.apply("add", operator.add, (self, other), SCALAR)

    def __mul__(self, other: Any) -> Any:
        return self.recorder.apply("mul", operator.mul, (self, other), SCALAR)

    __radd__, __rmul__ = __add__, __mul__


def _replaced(result: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """A function's result, with each value of a kind replaced, however deep in it that lies."""

    def within(x: Any) -> Any:
        if isinstance(x, kind):
            return replace(x)
        if isinstance(x, dict):
            return {key: within(value) for key, value in x.items()}
        if isinstance(x, Iterator | ItemsView):
            return list(map(within, itertools.islice(x, MOST_EDGES + 1)))
        if type(x) in (list, tuple):
            return type(x)(map(within, x))
        # JAX knows how to take its own sparse matrices apart.
        return jax.tree.map(lambda y: replace(y) if isinstance(y, kind) else y, x)

    return within(result)


def _plainly_zero(program: Any) -> list[bool]:
    """For each output, whether it has a factor of 0. A move at such a rate is none."""
    zeros = set()

    def is_zero(x: Any) -> bool:
        return not np.any(x.val) if isinstance(x, Literal) else x in zeros

    for equation in program.eqns:
        factors = {"mul": equation.invars, "div": equation.invars[:1]}
        if any(map(is_zero, factors.get(equation.primitive.name, ()))):
            zeros.update(equation.outvars)
    return [is_zero(x) and not x.aval.shape for x in program.outvars]


class _Slot:
    """Stands for a tracer once its staging is over."""

    def __init__(self, number: int) -> None:
        self.number = number


class Stager(Recorder):
    def symbol(self, operation: Operation, row: int) -> Symbol:
        return _Result(self, operation, row)

    def _outputs(self, staged: Any, operands: list[Symbol]) -> list[Any]:
        """A symbol for each output. All single numbers are the elements of one operation."""
        name = identity.of_program(staged)
        is_single = [not aval.shape for aval in staged.out_avals]

        def replay(*x: Any) -> list[Any]:
            return jax.core.eval_jaxpr(staged.jaxpr, staged.consts, *x)

        def singles(*x: Any) -> jax.Array:
            return jnp.array(list(itertools.compress(replay(*x), is_single)), float)

        places, found = itertools.count(), []
        for i, is_zero in enumerate(_plainly_zero(staged.jaxpr)):
            if is_single[i]:
                symbol = self.apply((name, "singles"), singles, operands)[next(places)]
            else:
                symbol = self.apply((name, i), lambda *x, i=i: replay(*x)[i], operands)
            found.append(np.float64(0) if is_zero else symbol)
        return found

    def bind(self, function: Callable[..., Any], values: Mapping[str, Any]) -> Callable[..., Any]:
        def call(*states: Any, **overrides: Any) -> Any:
            given = {**values, **overrides}
            symbols = {key: x for key, x in given.items() if isinstance(x, Symbol)}
            results, tracers = [], []

            def set_aside(tracer: Any) -> _Slot:
                tracers.append(tracer)
                return _Slot(len(tracers) - 1)

            def traced(*operands: Any) -> list[Any]:
                with jax.ensure_compile_time_eval():
                    result = function(*states, **given | dict(zip(symbols, operands, strict=True)))
                    results.append(_replaced(result, jax.core.Tracer, set_aside))
                return tracers

            self.jax_calls += 1
            staged = jax.make_jaxpr(traced)(*[np.float64(1)] * len(symbols))
            outputs = self._outputs(staged, list(symbols.values()))
            return _replaced(results[0], _Slot, lambda slot: outputs[slot.number])

        return call
