"""The highest interior maximum of any kernel over any of its real parameters."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.absence import ABSENT, or_absent
from .._core.autodiff import Arguments, shape_of, with_slope
from .._core.kernel import Kernel, Traits, relative_noise, with_parameter
from .._core.parameters import ROUTE, Prominence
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
    around = scan.insert(base, name, arguments, x * (1 + offsets))
    values, slopes = with_slope(lambda given: scan.curve_of(base)(given)[0], name)(around)
    near_bend, far_bend = slopes[1] - slopes[2], slopes[3] - slopes[4]
    is_kink = (near_bend > far_bend / 2) & (near_bend * x > _LEAST_KINK * abs(values[0]))
    gap = values[1] - values[2]
    jumps = abs(gap) > _FAR * x * abs(slopes).max(0) + _LEAST_KINK * abs(values[0])
    residual = jnp.where(is_kink, gap, slopes[0]) * jnp.where(jumps, jnp.nan, 1.0)
    line = scan.kinks_along(base, name, arguments)
    if line is None:
        return residual
    past_edge, is_on_edge = line.past_the_nearest_edge(x)
    return jnp.where(is_on_edge, past_edge, residual)


def maximum(base: Kernel, name: str) -> tuple[Kernel, Kernel]:
    """The kernels `<name>_at_max_<output>` and `max_<output>_over_<name>`."""
    place, height = f"{name}_at_max_{base.name}", f"max_{base.name}_over_{name}"
    search = base.traits.searches.get(name) or scan.over(base, name)
    shortcut, jump = base.traits.shortcuts.get(name), base.traits.jumps.get(name)

    def curve(arguments: Arguments) -> Array:
        return scan.curve_of(base)(arguments)[0]

    def slope(arguments: Arguments, x: Array) -> Array:
        return with_slope(curve, name)(scan.insert(base, name, arguments, x))[1]

    def find(arguments: Arguments) -> Array:
        x = shortcut(**arguments) if shortcut else None
        return search.solve(arguments)[0] if x is None else jnp.broadcast_to(x, shape_of(arguments))

    is_smooth = name in base.traits.searches or shortcut is not None
    locate = implicit(find, slope if is_smooth else functools.partial(_at_any_top, base, name))

    def compute(arguments: Arguments) -> dict[str, Array]:
        if ROUTE in arguments:  # no derivative is being taken, so the search's own height will do
            return dict(zip((place, height), search.solve(arguments), strict=True))
        if base.traits.states:
            arguments = jax.tree.map(lambda x: jnp.asarray(x)[..., None], arguments)
        x = or_absent(jump(**arguments)) if jump else locate(arguments)
        found = x > ABSENT
        y = curve(scan.insert(base, name, arguments, safe(found, x)))
        # The product gives the height no derivative where the place has none.
        return {place: x, height: jnp.where(found, y + 0 * x, x)}

    def check(arguments: Arguments) -> None:
        base.traits.check(scan.completed(base, name, arguments))
        scan.warn_of_unsampled_kinks(base, name, arguments)

    signature = base.__signature__
    others = [p for p in signature.parameters.values() if p.name != name]
    signature = signature.replace(parameters=others)
    signature = with_parameter(signature, "prominence", Prominence, PROMINENCE)
    over = base.parameters[name]
    traits = Traits(
        f"highest maximum of {base.traits.long_name} over {over.long_name}",
        base.traits.time_power,
        states=base.traits.states,
        may_be_absent=True,
        kinks=scan.kinks_left(base, name),
        failure=scan.failure(base, name),
        check=check,
        cost=search.cost,
        routes=search.routes,
    )
    where = f"{over.long_name} at the highest maximum of {base.traits.long_name}"
    noise = relative_noise(place, _PLACE_NOISE)
    located = replace(traits, long_name=where, time_power=over.time_power, noise=noise)
    top = f"the highest interior local maximum of `{base.name}` over `{name}`, or NaN."
    return (
        Kernel(place, signature, compute, located, (height,), f"The place of {top}"),
        Kernel(height, signature, compute, traits, (place,), f"The height of {top}"),
    )
