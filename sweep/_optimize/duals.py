"""Arithmetic on values with their gradients, in NumPy, so that a formula needs no compiling.

The names are those by which `_expression/text.py` asks an array library for its functions.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np


class Dual(NamedTuple):
    value: np.ndarray  # [row]
    gradient: np.ndarray  # [row, parameter]


def _lifted(function: Callable[..., Any], *slopes: Callable[..., Any]) -> Callable[..., Any]:
    """`slopes` give the derivative by each operand, from the result and the operands."""

    def apply(*operands: Any) -> Any:
        values = [x.value if isinstance(x, Dual) else x for x in operands]
        y = function(*values)
        # An operand that does not move adds nothing, even where the slope by it is infinite.
        terms = [
            np.where(x.gradient == 0, 0.0, np.asarray(slope(y, *values))[..., None] * x.gradient)
            for x, slope in zip(operands, slopes, strict=True)
            if isinstance(x, Dual)
        ]
        return Dual(y, sum(terms[1:], terms[0])) if terms else y

    return apply


def _by_base(_y: Any, base: Any, exponent: Any) -> Any:
    return np.where(exponent == 0, 0.0, exponent * np.float_power(base, exponent - 1))


ARITHMETIC = SimpleNamespace(
    add=_lifted(np.add, lambda *_: 1.0, lambda *_: 1.0),
    subtract=_lifted(np.subtract, lambda *_: 1.0, lambda *_: -1.0),
    multiply=_lifted(np.multiply, lambda y, a, b: b, lambda y, a, b: a),
    divide=_lifted(np.divide, lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    power=_lifted(np.float_power, _by_base, lambda y, a, b: np.where(y == 0, 0.0, y * np.log(a))),
    floor_divide=_lifted(np.floor_divide, lambda *_: 0.0, lambda *_: 0.0),
    mod=_lifted(np.mod, lambda *_: 1.0, lambda y, a, b: -(a // b)),
    negative=_lifted(np.negative, lambda *_: -1.0),
    positive=_lifted(np.positive, lambda *_: 1.0),
    exp=_lifted(np.exp, lambda y, a: y),
    expm1=_lifted(np.expm1, lambda y, a: np.exp(a)),
    log=_lifted(np.log, lambda y, a: 1 / a),
    log1p=_lifted(np.log1p, lambda y, a: 1 / (1 + a)),
    sqrt=_lifted(np.sqrt, lambda y, a: 0.5 / y),
    abs=_lifted(np.abs, lambda y, a: np.sign(a)),
    sin=_lifted(np.sin, lambda y, a: np.cos(a)),
    cos=_lifted(np.cos, lambda y, a: -np.sin(a)),
    minimum=_lifted(np.minimum, lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    maximum=_lifted(np.maximum, lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
)
