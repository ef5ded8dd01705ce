"""The node for the derivative of an output by one parameter."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp

from .._core.autodiff import Arguments, align, with_slope
from .._core.derived import Derived
from .._core.kernel import Label, Values, lazy
from .._core.kinks import Kinks
from .._core.offers import CheckedRoute
from .._core.parameters import SMALLEST, Parameter, value_of
from .._search.scan import middle

# The error of a derivative relative to y / x: a tenth of what is promised.
_SLOPE_NOISE = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Derivative(Derived):
    """`d<base>_d<over>`. `rule` is that of the parameter, which the base need not depend on."""

    rule: Parameter

    def _named(self, output: str) -> str:
        return f"d{output}_d{self.over}"

    @lazy
    def name(self) -> str:
        return self._named(self.base.name)

    @lazy
    def provides(self) -> tuple[str, ...]:
        if self.kinks and self.over in self.kinks.movers:
            return (self.name,)  # on an edge, the slope from above comes with the value from above
        return self.name, *self.base.provides, *map(self._named, self.base.provides[1:])

    @lazy
    def label(self) -> Label:
        base, by = self.base.label, self.rule
        is_known = base.time_power is not None and by.time_power is not None
        return replace(
            base,
            long_name=f"derivative of {base.long_name} by {by.long_name}",
            time_power=(base.time_power or 0) - (by.time_power or 0) if is_known else None,
            definition=f"The derivative of `{self.base.name}` by `{self.over}`.",
            attrs={},
        )

    @lazy
    def signature(self) -> inspect.Signature:
        return self.base.signature

    @lazy
    def may_be_absent(self) -> bool:
        return self.base.may_be_absent

    @lazy
    def tends_to_its_limit(self) -> bool:
        return self.base.tends_to_its_limit

    @lazy
    def has_many_parameters(self) -> bool:
        return self.base.has_many_parameters

    @lazy
    def kinks(self) -> Kinks | None:
        return self.base.kinks

    @lazy
    def times(self) -> frozenset[str]:
        return self.base.times

    @lazy
    def failure(self) -> str:
        return f"{self.base.name} has no derivative there, or {self.base.failure}"

    def compute(self, arguments: Arguments) -> Values:
        if self.over in arguments:
            values, slopes = with_slope(self.base.evaluate, self.over)(arguments)
        else:
            values = self.base.evaluate(arguments)
            has_none = {key: jnp.isnan(self.base.as_answer(y)) for key, y in values.items()}
            slopes = {key: jnp.where(has_none[key], y, 0.0) for key, y in values.items()}
        return values | {self._named(key): slope for key, slope in slopes.items()}

    def check(self, arguments: Arguments) -> None:
        self.base.check(arguments)

    def cost(self, arguments: Arguments) -> float:
        return 3 * self.base.cost(arguments)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return self.base.needs_capacity(arguments)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        """A derivative is a sum of terms of the size of y / x, which may cancel."""
        if self.over not in arguments:
            return 0.0
        y, x = values[self.base.name], abs(value_of(arguments[self.over]))
        scale = jnp.where(x > 0, x, middle(self.base, self.over, arguments))
        error = _SLOPE_NOISE * (abs(y) + SMALLEST) + self.base.noise(arguments, values)
        return error / align(scale, y, arguments)

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return self.base.routes(grid, (*by, self.over))
