"""The bounds of a search, and the unit box that stands for them."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .._input import axes, parse
from ..kernels._core.parameters import JUST_ABOVE, JUST_ABOVE_ZERO, Parameter

# With a bound at 0, the logarithmic half of the box goes down to this share of the other bound, or
# of 1 if that is less. That is as far as a maximum is sought below the middle of its range.
_SMALLEST_SHARE = 1e-12


class _Logarithmic(NamedTuple):
    """For bounds of one sign. Each scale rises from `low` at u = 0 to `high` at u = 1."""

    low: float
    high: float

    @property
    def _e_folds(self) -> float:
        return math.log(self.high) - math.log(self.low)

    def value(self, u: np.ndarray) -> np.ndarray:
        return np.exp(math.log(self.low) + u * self._e_folds)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return self._e_folds * self.value(u)

    def place(self, x: np.ndarray) -> np.ndarray:
        return (np.log(x) - math.log(self.low)) / self._e_folds


class _FromZero(NamedTuple):
    """Logarithmic for u below 1/2 and linear above, since a rate may be of any size below high.

    With E e-folds, x is in proportion to log(1 + exp(-E) (exp(2Eu) - 1)).
    """

    low: float
    high: float

    @property
    def _e_folds(self) -> float:
        return math.log(max(self.high, 1) / _SMALLEST_SHARE)

    def _inner(self, u: Any) -> np.ndarray:
        return math.exp(-self._e_folds) * np.expm1(2 * self._e_folds * u)

    def value(self, u: np.ndarray) -> np.ndarray:
        return self.low + self.high * (np.log1p(self._inner(u)) / np.log1p(self._inner(1)))

    def slope(self, u: np.ndarray) -> np.ndarray:
        inner = self._inner(u)
        rise = 2 * self._e_folds * (inner + math.exp(-self._e_folds)) / (1 + inner)
        return self.high * rise / np.log1p(self._inner(1))

    def place(self, x: np.ndarray) -> np.ndarray:
        inner = np.expm1((x - self.low) / self.high * np.log1p(self._inner(1)))
        return np.log1p(inner * math.exp(self._e_folds)) / (2 * self._e_folds)


class _AcrossZero(NamedTuple):
    """Linear up to about 1, and logarithmic beyond."""

    low: float
    high: float

    def _angle(self, u: np.ndarray) -> np.ndarray:
        return (1 - u) * math.asinh(self.low) + u * math.asinh(self.high)

    def value(self, u: np.ndarray) -> np.ndarray:
        return np.sinh(self._angle(u))

    def slope(self, u: np.ndarray) -> np.ndarray:
        return np.cosh(self._angle(u)) * (math.asinh(self.high) - math.asinh(self.low))

    def place(self, x: np.ndarray) -> np.ndarray:
        return (np.arcsinh(x) - math.asinh(self.low)) / (
            math.asinh(self.high) - math.asinh(self.low)
        )


class _Mirrored(NamedTuple):
    """For bounds of which neither is positive."""

    scale: Any

    def value(self, u: np.ndarray) -> np.ndarray:
        return -self.scale.value(1 - u)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return self.scale.slope(1 - u)

    def place(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.scale.place(-x)


def _scale(low: float, high: float) -> Any:
    if low in (0, JUST_ABOVE_ZERO):
        return _FromZero(low, high)
    if low > 0:
        return _Logarithmic(low, high)
    return _Mirrored(_scale(-high, -low)) if high <= 0 else _AcrossZero(low, high)


class Box(NamedTuple):
    """The names of the parameters that are sought, with their lower and upper bounds."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def read(
        cls,
        over: Any,
        rules: Mapping[str, Parameter],
        grid: list[Any],
        of: str,
        whole: bool = False,
    ) -> Self:
        """`grid` has the keys that are given values, and `of` names what has the parameters.

        They may be `whole` numbers only if that is true.
        """
        bounds = {}
        for key, given in parse.keyed(over, rules, f"parameter of {of}", "over").items():
            ends = axes.parse(given, f"over.{key}")
            if rules[key].whole and not whole:
                reason = f" ({rules[key].reason})" if rules[key].reason else ""
                raise ValueError(
                    f"over must name real parameters, got the whole number {key}{reason}"
                )
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(f"over.{key} must be finite bounds [lower, upper], got {given}")
            if any(parse.match(name, rules) == key for name in grid):
                raise ValueError(f"{key} must be given once, got it in both over and the grid")
            if rules[key].positive and ends[0] == rules[key].minimum:
                ends[0] += JUST_ABOVE if ends[0] else JUST_ABOVE_ZERO
            bounds[key] = rules[key].check(f"over.{key}", ends).tolist()
        if not bounds:
            raise ValueError("over must give bounds for at least one parameter, got none")
        low, high = zip(*bounds.values(), strict=True)
        return cls(tuple(bounds), low, high)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (low, high) for name, low, high in zip(*self, strict=True)}

    def only(self, names: Collection[str]) -> "Box":
        kept = [i for i, name in enumerate(self.names) if name in names]
        return Box(*(tuple(field[i] for i in kept) for field in self))  # type: ignore[arg-type]

    @property
    def middle(self) -> np.ndarray:
        return self.values(np.full(len(self.names), 0.5))

    def named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))

    def _each(self, method: str, given: Any) -> np.ndarray:
        """Apply each parameter's scale along the last axis."""
        given = np.asarray(given, float)
        found = np.empty_like(given)
        for axis, scale in enumerate(map(_scale, self.low, self.high)):
            found[..., axis] = getattr(scale, method)(given[..., axis])
        return found

    def values(self, unit: Any) -> np.ndarray:
        """The parameters at places in the unit box. Its faces give the bounds to the last bit."""
        x = np.clip(self._each("value", unit), self.low, self.high)
        return np.where(unit == 0, self.low, np.where(unit == 1, self.high, x))

    def place(self, x: Any) -> np.ndarray:
        """The inverse of `values`."""
        unit = np.clip(self._each("place", x), 0, 1)
        return np.where(x == np.array(self.low), 0.0, np.where(x == np.array(self.high), 1.0, unit))

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """The derivatives of `values`."""
        return self._each("slope", unit)

    def is_on_bound(self, x: np.ndarray) -> np.ndarray:
        return (x == self.low) | (x == self.high)


def spread(count: int, dims: int) -> np.ndarray:
    """Points that fill the unit box evenly, the first at its centre.

    They are a Kronecker sequence, whose steps are the inverse powers of the root of
    x^(dims + 1) = x + 1. In one dimension that is the golden ratio.
    """
    root = 2.0
    for _ in range(60):  # each turn gains more than a bit
        root = (1 + root) ** (1 / (dims + 1))
    return (0.5 + np.arange(count)[:, None] / root ** np.arange(1, dims + 1)) % 1
