"""The quick way to record: a JAX interpreter, whose tracers are the symbols.

JAX does not promise that `Trace` and `Tracer` can be subclassed in this way for ever. Nothing else
in the package does it, and `staging.py` takes over if it stops working.
"""

import contextlib
import numbers
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..._core import identity
from .operations import SCALAR, Operation, Recorder, Symbol, avals_of, element, kind


def _arithmetic(name: str, reflected: bool = False) -> Callable[["_Tracer", Any], Any]:
    """On plain numbers this goes around `jax.numpy`, which takes a hundred times longer."""
    function, general = getattr(operator, name), f"__r{name}__" if reflected else f"__{name}__"

    def method(self: "_Tracer", other: Any) -> Any:
        if type(other) is _Tracer:
            plain = other.aval is SCALAR
        else:
            plain = isinstance(other, (int, float, numbers.Real, np.bool_))
            other = float(other) if plain else other
        if not plain or self.aval is not SCALAR:
            return getattr(jax.core.Tracer, general)(self, other)
        vanishes = name == "mul" or (name == "truediv" and reflected)
        if vanishes and type(other) is float and other == 0:
            return np.float64(0)  # so that a move at this rate is seen to be none
        operands = (other, self) if reflected else (self, other)
        return self.recorder.apply(name, function, operands, SCALAR)

    return method


class _Tracer(Symbol, jax.core.Tracer):
    __slots__ = ("operation", "recorder", "row")

    def __init__(self, recorder: "Interpreter", operation: Operation, row: int) -> None:
        jax.core.Tracer.__init__(self, recorder, operation.aval)
        self.recorder, self.operation, self.row = recorder, operation, row

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", True)
    __truediv__, __rtruediv__ = _arithmetic("truediv"), _arithmetic("truediv", True)

    def __getitem__(self, index: Any) -> Any:
        places = index if isinstance(index, tuple) else (index,)
        whole = all(type(i) is int or isinstance(i, np.integer) for i in places)
        if not whole or len(places) > self.ndim:
            return super().__getitem__(index)
        return self.recorder.apply("element", element, (self, *map(int, places)))

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


class Interpreter(Recorder, jax.core.Trace):
    """Whatever involves no symbol is computed at once."""

    def __init__(self) -> None:
        super().__init__()
        self._results: dict[Hashable, Any] = {}

    def symbol(self, operation: Operation, row: int) -> Symbol:
        return _Tracer(self, operation, row)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with core.set_current_trace(self), super().recording():
            yield

    def _apply_all(self, name: Hashable, function: Any, operands: Sequence[Any]) -> Any:
        """Record a function that may give a list of results."""
        self.jax_calls += 1
        if _Tracer not in map(type, operands):
            with jax.core.eval_context():
                return function(*operands)
        key = (name, *map(kind, operands))
        if key not in self._results:
            self._results[key] = avals_of(function, operands)
        avals = self._results[key]
        if not isinstance(avals, Sequence):
            return self.apply(name, function, operands, avals)
        return [
            self.apply((name, i), lambda *x, i=i: function(*x)[i], operands, aval)
            for i, aval in enumerate(avals)
        ]

    def stage_value(self, value: Any) -> Any:
        return (
            value if type(value) is _Tracer else jax.core.eval_context()(jax.numpy.asarray)(value)
        )

    def process_primitive(self, primitive: Any, tracers: Any, params: Any, /) -> Any:
        name = primitive, *params.items()
        return self._apply_all(name, lambda *x: primitive.bind(*x, **params), tracers)

    def process_call(self, _primitive: Any, function: Any, tracers: Any, _params: Any, /) -> Any:
        with self.recording():
            return function.call_wrapped(*tracers)

    def _custom(self, method: str, *given: Any, **params: Any) -> Any:
        """A function with its own derivative is staged whole, so that it keeps that."""
        *functions, tracers = given

        def call(*operands: Any) -> Any:
            with core.take_current_trace() as trace:
                return getattr(trace, method)(*functions, operands, **params)

        with self.recording():
            staged = jax.make_jaxpr(call)(*tracers)
        count, operands = len(staged.consts), (*staged.consts, *tracers)

        def replay(*x: Any) -> Any:
            return jax.core.eval_jaxpr(staged.jaxpr, x[:count], *x[count:])

        # The program shows only the name of the derivative rule, so the rule itself is in the key.
        rule = functions[2].f
        name = method, identity.of_program(staged.jaxpr), rule
        return self._apply_all(name, replay, operands)

    def process_custom_jvp_call(self, *given: Any, **params: Any) -> Any:
        return self._custom("process_custom_jvp_call", *given, **params)

    def process_custom_vjp_call(self, *given: Any, **params: Any) -> Any:
        return self._custom("process_custom_vjp_call", *given, **params)
