"""The highest interior maximum of any kernel over any of its real parameters."""

import inspect
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.absence import ABSENT, or_absent
from .._core.autodiff import Arguments, shape_of, with_slope
from .._core.derived import Derived
from .._core.kernel import Kernel, Label, Support, Values, lazy
from .._core.kinks import Kinks
from .._core.offers import CheckedRoute, PeakFinder
from .._core.parameters import ROUTE, Prominence
from .._core.signatures import with_parameter, without
from .._special.elementary import safe
from . import scan
from .implicit import implicit
from .peaks import PROMINENCE

# The error of the place of an ordinary maximum: a hundredth of what is promised for a flat one.
_PLACE_NOISE = 1e-9

# The slopes on each side of a maximum are compared at these relative distances from it. The first
# is a hundred times the error of its place at a kink. A smooth top has eight times the difference
# at the second, and a kink has the same.
_NEAR, _FAR = 1e-11, 8e-11

# A smaller difference of slopes, relative to value / x, may be their own error.
_LEAST_KINK = 1e-9


def _at_any_top(base: Kernel, name: str, arguments: Arguments, x: Array) -> Array:
    """What stays 0 as a maximum moves: its slope, or at a kink the gap between the two branches.

    Where the curve jumps, only a known edge says how the maximum moves. Elsewhere this is NaN.
    """
    offsets = np.array([0, -_NEAR, _NEAR, -_FAR, _FAR]).reshape(-1, *(1,) * x.ndim)
    around = scan.insert(base, name, arguments, x * (1 + jnp.sign(x) * offsets))
    values, slopes = with_slope(lambda given: scan.curve_of(base)(given)[0], name)(around)
    value, value_before, value_after, _, _ = values
    slope, near_before, near_after, far_before, far_after = slopes
    near_bend, far_bend = near_before - near_after, far_before - far_after
    is_kink = (near_bend > far_bend / 2) & (near_bend * abs(x) > _LEAST_KINK * abs(value))
    gap = value_before - value_after
    jumps = abs(gap) > _FAR * abs(x) * abs(slopes).max(0) + _LEAST_KINK * abs(value)
    residual = jnp.where(is_kink, gap, slope) * jnp.where(jumps, jnp.nan, 1.0)
    line = scan.kinks_along(base, name, arguments)
    if line is None:
        return residual
    past_edge, is_on_edge = line.past_the_nearest_edge(x)
    return jnp.where(is_on_edge, past_edge, residual)


@dataclass(frozen=True, eq=False, repr=False)
class Maximum(Derived):
    """`<over>_at_max_<base>` if it is the place, and otherwise `max_<base>_over_<over>`."""

    is_place: bool

    may_be_absent = True

    @lazy
    def _names(self) -> tuple[str, str]:
        return f"{self.over}_at_max_{self.base.name}", f"max_{self.base.name}_over_{self.over}"

    @lazy
    def provides(self) -> tuple[str, ...]:
        place, height = self._names
        return (place, height) if self.is_place else (height, place)

    @lazy
    def name(self) -> str:
        return self.provides[0]

    @lazy
    def label(self) -> Label:
        base, rule = self.base.label, self.base.parameters[self.over]
        top = (
            f"the highest interior local maximum of `{self.base.name}` over `{self.over}`, or NaN."
        )
        if self.is_place:
            long_name = f"{rule.long_name} at the highest maximum of {base.long_name}"
            return Label(long_name, rule.time_power, f"The place of {top}")
        long_name = f"highest maximum of {base.long_name} over {rule.long_name}"
        return Label(long_name, base.time_power, f"The height of {top}")

    @lazy
    def signature(self) -> inspect.Signature:
        others = without(self.base.signature, [self.over])
        return with_parameter(others, "prominence", Prominence, PROMINENCE)

    @lazy
    def kinks(self) -> Kinks | None:
        return scan.kinks_left(self.base, self.over)

    @lazy
    def failure(self) -> str:
        return scan.failure(self.base, self.over)

    @lazy
    def _finder(self) -> PeakFinder:
        return self.base.peak_finder(self.over) or scan.over(self.base, self.over)

    def _curve(self, arguments: Arguments) -> Array:
        return scan.curve_of(self.base)(arguments)[0]

    def _find(self, arguments: Arguments) -> Array:
        shortcut = self.base.shortcut(self.over)
        x = shortcut(**arguments) if shortcut else None
        if x is None:
            return self._finder.solve(arguments)[0]
        return jnp.broadcast_to(x, shape_of(arguments))

    def _residual(self, arguments: Arguments, x: Array) -> Array:
        """An output with a search or a formula of its own is smooth."""
        base, over = self.base, self.over
        if base.peak_finder(over) or base.shortcut(over):
            return with_slope(self._curve, over)(scan.insert(base, over, arguments, x))[1]
        return _at_any_top(base, over, arguments, x)

    def compute(self, arguments: Arguments) -> Values:
        if ROUTE in arguments:  # no derivative is being taken, so the search's own height will do
            return dict(zip(self._names, self._finder.solve(arguments), strict=True))
        if self.states:
            arguments = jax.tree.map(lambda x: jnp.asarray(x)[..., None], arguments)
        jump = self.base.jump(self.over)
        if jump:
            x = or_absent(jump(**arguments))
        else:
            x = implicit(self._find, self._residual)(arguments)
        found = x > ABSENT
        y = self._curve(scan.insert(self.base, self.over, arguments, safe(found, x)))
        place, height = self._names
        # The product gives the height no derivative where the place has none.
        return {place: x, height: jnp.where(found, y + 0 * x, x)}

    def key(self, arguments: Arguments) -> str | None:
        """The place and the height come from one program."""
        return self.base.program_key(f"the maximum over {self.over}", arguments)

    def check(self, arguments: Arguments) -> None:
        self.base.check(scan.completed(self.base, self.over, arguments))
        scan.warn_of_unsampled_kinks(self.base, self.over, arguments)

    def cost(self, arguments: Arguments) -> float:
        return self._finder.cost(arguments)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return self.base.needs_capacity(scan.completed(self.base, self.over, arguments))

    def support(self, arguments: Arguments) -> Support:
        if self.is_place:
            return self.support_of_a_place
        return self.base.support(scan.completed(self.base, self.over, arguments))

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return _PLACE_NOISE * abs(values[self.name]) if self.is_place else 0.0

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return self._finder.routes(grid, by)
