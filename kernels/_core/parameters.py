"""What a parameter may be, and what a kernel knows of an argument before it is traced."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._special.elementary import Real

# Products of a rate and a time must stay inside the float range.
LARGEST = 1e100

# What a bound of 0 means for a parameter that must be above 0. It is far below any rate or time in
# use, and its square is still a float.
JUST_ABOVE_ZERO = 1e-150

# The same for a least value other than 0, as a distance from it.
JUST_ABOVE = 1e-9

# The smallest value whose relative accuracy is promised.
SMALLEST = 1e-100


class UnknownSize(ValueError):
    """A formula needs the number of states, and was given only a traced one."""


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Count:
    """Whole numbers that size a problem. The values are traced; only their bound is compiled in."""

    value: Any
    bound: int | None = _static(None)

    @property
    def largest(self) -> int:
        if self.bound is None:
            raise UnknownSize(
                "N sets the number of states here, so it cannot be traced: close over it, "
                "or name it in jit's static_argnames"
            )
        return self.bound


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Times:
    """Times, with the facts that choose a route through them. The defaults assume nothing."""

    value: Any
    finite: bool = _static(True)  # some may be finite
    infinite: bool = _static(True)  # some may be infinite
    even: bool = _static(False)  # they rise in equal steps
    differentiated: bool = _static(False)  # a derivative is being taken along them
    searched: bool = _static(False)  # another parameter is being scanned over many decades

    @property
    def or_zero(self) -> Array:
        """The times, with 0 for any that is not finite and valid."""
        return jnp.where((self.value >= 0) & (self.value < jnp.inf), self.value, 0.0)

    @classmethod
    def inspect(cls, values: np.ndarray) -> Self:
        t = values.ravel()
        finite = np.isfinite(t)
        # Ten units in the last place allow for how the times were computed, and no more.
        even = bool(
            t.size > 2
            and finite.all()
            and t[-1] > t[0]
            and np.allclose(t, np.linspace(t[0], t[-1], t.size), rtol=2e-15, atol=0)
        )
        return cls(values, bool(finite.any()), not finite.all(), even)


FOREVER: Any = math.inf

ROUTE = "the route"  # the key of a `Prepared` among the arguments, which no parameter can have


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """The route that a sweep has chosen for a kernel, with what the host worked out for it."""

    route: Any = field(metadata={"static": True})
    data: Any


@dataclass(frozen=True)
class Parameter:
    """The meaning of an argument and the values that it takes.

    `kind` decides what the body of a kernel receives:
    real, a float array; time, `Times`; whole, an integer array;
    size, a `Count`, padded so that many values share a compilation;
    shape, a `Count` holding one value, compiled for that value.
    """

    long_name: str
    time_power: int | None = 0  # -1 for a rate, 1 for a duration, None where unknown
    kind: Literal["real", "time", "whole", "size", "shape"] = "real"
    minimum: float = 0
    maximum: float = LARGEST
    positive: bool = False  # whether the minimum itself is left out
    reason: str = ""  # why it must be whole, where that is not plain
    is_sought_below_zero: bool = False  # by maxima and levels, as a formula's new parameter is
    sought_up_to: float | None = None  # by maxima and levels, if it has no scale but this
    may_be_infinite: bool = False  # as a time always may
    is_constant: bool = False  # whether a schedule may not change it

    @property
    def whole(self) -> bool:
        return self.kind in ("whole", "size", "shape")

    @property
    def sizes(self) -> bool:
        return self.kind in ("size", "shape")

    @property
    def description(self) -> str:
        """The parameter and its rule in a sentence, for a docstring."""
        least = f"from {self.minimum:g}" if self.minimum >= 0 else ""
        least = f"above {self.minimum:g}" if self.positive else least
        number = f"{'a whole' if self.whole else 'a real'} number {least}".strip()
        more = {"time": ", or inf for the long run", "shape": "; one plain value"}.get(
            self.kind, ""
        )
        more += ", or inf" if self.may_be_infinite else ""
        return f"The {self.long_name}: {number}{more}."

    def fault(self, name: str, x: np.ndarray) -> tuple[int, str] | None:
        """The flat index of a value that breaks a rule, and the message for it."""
        forever = (x == np.inf) & (self.kind == "time" or self.may_be_infinite)
        reason = f" ({self.reason})" if self.reason else ""
        rules = {
            "must be a number": ~np.isnan(x),
            f"must be above {self.minimum:g}": (x > self.minimum) | (not self.positive),
            f"must be at least {self.minimum:g}": x >= self.minimum,
            "must be finite": np.isfinite(x) | forever,
            f"must be a whole number{reason}": (x == np.floor(x)) | (not self.whole),
            f"must be at most {self.maximum:.16g}": (x <= self.maximum) | forever,
        }
        for rule, kept in rules.items():
            if not kept.all():
                index = int(np.argmin(kept))
                return index, f"{name} {rule}, got {x.flat[index]:.16g}"
        return None

    def check(self, name: str, values: Any) -> np.ndarray:
        """Return the values in the parameter's dtype, or raise on the first that breaks a rule."""
        given = np.asarray(values)
        if given.dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a real number, got {values!r}")
        x = given.astype(np.float64)
        fault = self.fault(name, x)
        if fault:
            raise ValueError(fault[1])
        return np.asarray(x.astype(np.int64) if self.whole else x + 0.0)  # -0.0 + 0.0 is 0.0

    def describe(self, values: np.ndarray) -> Any:
        """Wrap checked values with what the host can see of them."""
        if self.kind == "time":
            return Times.inspect(values)
        return Count(values, int(values.max(initial=self.minimum))) if self.sizes else values

    def sought(self, x: Any) -> Any:
        """Wrap a value that a search is trying, which as a time is finite."""
        return Times(x, infinite=False) if self.kind == "time" else x

    def wrapped(self, x: Any) -> Any:
        """Wrap values that need no checking, unless they are wrapped already."""
        if isinstance(x, Count | Times):
            return x
        return self.describe(np.asarray(x)) if self.sizes else self.sought(x)

    def accept(self, name: str, given: Any) -> Any:
        """Turn a caller's argument, concrete or traced, into what the body of a kernel expects."""
        if isinstance(given, Count | Times):
            return given
        if isinstance(given, np.ndarray) or not is_traced(given):
            values = self.check(name, given)
            if self.kind == "shape" and np.unique(values).size != 1:
                raise ValueError(f"{name} must be a single number here, got {given!r}")
            return self.describe(values)
        if self.kind == "shape":
            raise ValueError(f"{name} sets the number of states, so it cannot be traced")
        traced = jnp.asarray(given).astype(jnp.int64 if self.whole else jnp.float64)
        if self.kind == "time":
            return Times(traced)
        return Count(traced) if self.sizes else traced


def value_of(argument: Any) -> Any:
    return argument.value if isinstance(argument, Count | Times) else argument


def is_traced(*arguments: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


Time = Annotated[Times, Parameter("time t", 1, "time")]
Prominence = Annotated[Real, Parameter("least prominence of a maximum", maximum=1)]
