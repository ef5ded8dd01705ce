"""The bounds of a search, and the unit box that stands for them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax

from .._input import axes, parse
from ..kernels._core.parameters import JUST_ABOVE_ZERO, Parameter

# With a bound at 0, the logarithmic half of the box goes down to this share of the other bound, or
# of 1 if that is less. That is as far as a maximum is sought below the middle of its range.
_SMALLEST_SHARE = 1e-12

_BITS = 53  # of a float


def _from_zero(u: Any, high: float, xp: Any) -> Any:
    """Logarithmic for u below 1/2 and linear above, since a rate may be of any size below high."""
    e_folds = math.log(max(high, 1) / _SMALLEST_SHARE)

    def softplus(u: Any, xp: Any) -> Any:
        return xp.log1p(math.exp(-e_folds) * xp.expm1(2 * e_folds * u))

    return high * (softplus(u, xp) / softplus(1, math))


def _stretch(u: Any, low: float, high: float, xp: Any) -> Any:
    """Rises from low at u = 0 to high at u = 1, with room for every order of magnitude between."""
    if low in (0, JUST_ABOVE_ZERO):
        return low + _from_zero(u, high, xp)
    if low > 0:
        return xp.exp(math.log(low) + u * (math.log(high) - math.log(low)))
    if high <= 0:
        return -_stretch(1 - u, -high, -low, xp)
    # Across 0 the scale is linear up to about 1, and logarithmic beyond.
    return xp.sinh((1 - u) * math.asinh(low) + u * math.asinh(high))


class Box(NamedTuple):
    """The names of the parameters that are sought, with their lower and upper bounds."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def read(cls, over: Any, rules: Mapping[str, Parameter], grid: list[Any], of: str) -> Self:
        """`grid` has the keys that are given values, and `of` names what has the parameters."""
        bounds = {}
        for key, given in parse.keyed(over, rules, f"parameter of {of}", "over").items():
            ends = axes.parse(given, f"over.{key}")
            if rules[key].whole:
                reason = f" ({rules[key].reason})" if rules[key].reason else ""
                raise ValueError(
                    f"over must name real parameters, got the whole number {key}{reason}"
                )
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"over.{key} must be finite bounds [lower, upper], got {given}")
            if any(parse.match(name, rules) == key for name in grid):
                raise ValueError(f"{key} must be given once, got it in both over and the grid")
            if rules[key].positive and ends[0] == 0:
                ends[0] = JUST_ABOVE_ZERO
            bounds[key] = rules[key].check(f"over.{key}", ends).tolist()
        if not bounds:
            raise ValueError("over must give bounds for at least one parameter, got none")
        low, high = zip(*bounds.values(), strict=True)
        return cls(tuple(bounds), low, high)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (low, high) for name, low, high in zip(*self, strict=True)}

    def named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))

    def _stretched(self, unit: Any, xp: Any) -> Any:
        each = zip(unit, self.low, self.high, strict=True)
        return xp.stack([_stretch(u, low, high, xp) for u, low, high in each])

    def values(self, unit: Any, xp: Any = np) -> Any:
        """The parameters at a place in the unit box. Its faces give the bounds to the last bit."""
        low, high, x = np.array(self.low), np.array(self.high), self._stretched(unit, xp)
        exact = xp.where(unit == 0, low, xp.where(unit == 1, high, xp.clip(x, low, high)))
        return exact if xp is np else lax.stop_gradient(exact) + (x - lax.stop_gradient(x))

    def place(self, values: Any, xp: Any = np) -> Any:
        """The inverse of `values`, by bisection down to the last bit."""

        def halve(_: int, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            low, high = ends
            middle = (low + high) / 2
            is_below = self._stretched(middle, xp) < values
            return xp.where(is_below, middle, low), xp.where(is_below, high, middle)

        ends = xp.zeros(len(values)), xp.ones(len(values))
        if xp is np:
            for turn in range(_BITS):
                ends = halve(turn, ends)
        else:
            ends = lax.fori_loop(0, _BITS, halve, ends)
        return (ends[0] + ends[1]) / 2

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """The derivatives of `values`, by a complex step (Squire and Trapp 1998)."""
        step = 1e-20  # its square is lost in rounding
        return self._stretched(unit + 1j * step, np).imag / step


def spread(count: int, dims: int) -> np.ndarray:
    """Points that fill the unit box evenly, the first at its centre.

    They are a Kronecker sequence, whose steps are the inverse powers of the root of
    x^(dims + 1) = x + 1. In one dimension that is the golden ratio.
    """
    root = 2.0
    for _ in range(60):  # each turn gains more than a bit
        root = (1 + root) ** (1 / (dims + 1))
    return (0.5 + np.arange(count)[:, None] / root ** np.arange(1, dims + 1)) % 1
