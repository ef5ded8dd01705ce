"""The highest interior maximum of any kernel over any of its real parameters."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of, with_slope
from .._core.kernel import Kernel, Traits, with_parameter
from .._core.parameters import Prominence, Times, value_of
from .._special.elementary import safe
from .peaks import PROMINENCE, PeakTracker
from .roots import Sample, chandrupatla

DECADES = 12
NODES = np.logspace(-DECADES, DECADES, 2 * DECADES * 32 + 1)


def _insert(base: Kernel, name: str, arguments: Arguments, x: Array | np.ndarray) -> Arguments:
    timed = base.parameters[name].kind == "time"
    return arguments | {name: Times(x, infinite=False) if timed else x}


def _scale(base: Kernel, name: str, arguments: Arguments) -> Array:
    """The middle of the search: the geometric mean of the other rates and durations."""
    power = base.parameters[name].time_power
    total, count = jnp.zeros(()), jnp.zeros(())
    for other, parameter in base.parameters.items():
        if power and other != name and parameter.time_power and parameter.kind == "real":
            x = arguments[other]
            total += jnp.log(safe(x > 0, x)) * power / parameter.time_power
            count += x > 0
    return jnp.exp(total / jnp.maximum(count, 1))


def _curve(base: Kernel, name: str) -> Callable[[Arguments], Array]:
    """The output as a function of x, where x may differ from state to state."""

    def by_state(arguments: Arguments) -> Array:
        y = base.value(arguments)
        return y[..., 0, :] if y.shape[-2] == 1 else jnp.diagonal(y, axis1=-2, axis2=-1)

    return by_state if base.traits.states else base.value


def _search(base: Kernel, name: str, arguments: Arguments) -> Array:
    def sample(x: Array) -> Sample:
        value, slope = with_slope(_curve(base, name), name)(_insert(base, name, arguments, x))
        return Sample(jnp.broadcast_to(x, value.shape), value, slope)

    nodes = jnp.asarray(NODES).reshape((-1,) + (1,) * len(shape_of(arguments)))
    samples = sample(nodes * _scale(base, name, arguments))
    tracker, _ = lax.scan(
        lambda tracker, s: (tracker.update(s, arguments["prominence"]), None),
        PeakTracker.begin(jax.tree.map(lambda x: x[0], samples)),
        samples,
    )
    return chandrupatla(sample, *tracker.bracket, tracker.found)


def maximum(base: Kernel, name: str) -> tuple[Kernel, Kernel]:
    """The kernels `<name>_at_max_<output>` and `max_<output>_over_<name>`."""
    place, height = f"{name}_at_max_{base.name}", f"max_{base.name}_over_{name}"
    curve = _curve(base, name)

    def slope(arguments: Arguments, x: Array) -> Array:
        return with_slope(curve, name)(_insert(base, name, arguments, x))[1]

    @jax.custom_jvp
    def locate(arguments: Arguments) -> Array:
        shortcut = base.traits.shortcuts.get(name)
        x = shortcut(**arguments) if shortcut else None
        if x is None:
            return _search(base, name, arguments)
        return jnp.broadcast_to(x, shape_of(arguments))

    def locate_jvp(primals: tuple[Arguments], tangents: tuple[Arguments]) -> tuple[Array, Array]:
        """The slope stays 0 at the maximum: the implicit function theorem."""
        (arguments,), x = primals, locate(*primals)
        at = safe(~jnp.isnan(x), x)
        _, bend = jax.jvp(lambda x: slope(arguments, x), (at,), (jnp.ones_like(at),))
        moved = {
            key: move
            for key, move in tangents[0].items()
            if not isinstance(value_of(move), jax.custom_derivatives.SymbolicZero)
        }
        start = {key: arguments[key] for key in moved}
        _, push = jax.jvp(lambda some: slope(arguments | some, at), (start,), (moved,))
        return x, jnp.where(jnp.isnan(x), jnp.nan, -push / bend)

    locate.defjvp(locate_jvp, symbolic_zeros=True)

    def compute(arguments: Arguments) -> dict[str, Array]:
        if base.traits.states:
            arguments = jax.tree.map(lambda x: jnp.asarray(x)[..., None], arguments)
        x = jump(**arguments) if (jump := base.traits.jumps.get(name)) else locate(arguments)
        found = ~jnp.isnan(x)
        y = curve(_insert(base, name, arguments, safe(found, x)))
        return {place: x, height: y * jnp.where(found, 1.0, jnp.nan)}

    def completed(arguments: Arguments) -> Arguments:
        """With a stand-in for the parameter searched: a finite time, or else an unknown."""
        timed = base.parameters[name].kind == "time"
        return _insert(base, name, arguments, np.array(1.0 if timed else np.nan))

    def cost(arguments: Arguments) -> float:
        samples = 40 if name in base.traits.shortcuts and name == "t" else 4 * NODES.size
        return samples * base.traits.cost(completed(arguments))

    signature = base.__signature__
    others = [p for p in signature.parameters.values() if p.name != name]
    signature = signature.replace(parameters=others)
    signature = with_parameter(signature, "prominence", Prominence, PROMINENCE)
    over = base.parameters[name]
    traits = Traits(
        f"highest maximum of {base.traits.long_name} over {over.long_name}",
        base.traits.time_power,
        states=base.traits.states,
        may_be_nan=True,
        check=lambda arguments: base.traits.check(completed(arguments)),
        cost=cost,
    )
    where = f"{over.long_name} at the highest maximum of {base.traits.long_name}"
    located = replace(traits, long_name=where, time_power=over.time_power)
    return (
        Kernel(place, signature, compute, located, also=(height,)),
        Kernel(height, signature, compute, traits, also=(place,)),
    )
