"""A model: its own outputs, and the derivatives, maxima and levels that follow from their names."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.autodiff import Arguments, align, with_slope
from .._core.digest import Digest
from .._core.kernel import Kernel
from .._core.parameters import SMALLEST, Parameter, value_of
from .._search.levels import where
from .._search.maxima import maximum
from .._search.scan import middle

# The error of a derivative relative to y / x: a tenth of what is promised.
_SLOPE_NOISE = 1e-11


def derivative(base: Kernel, name: str, by: Parameter) -> Kernel:
    """The kernel `d<output>_d<name>`, which yields the output itself on the way."""

    def has_value(y: Array) -> Array:
        return ~jnp.isnan(base.as_answer(y))

    def compute(arguments: Arguments) -> dict[str, Array]:
        if name in arguments:
            values, slopes = with_slope(base.evaluate, name)(arguments)
        else:
            values = base.evaluate(arguments)
            slopes = {key: jnp.where(has_value(y), 0.0, y) for key, y in values.items()}
        return values | {f"d{key}_d{name}": slope for key, slope in slopes.items()}

    def noise(arguments: Arguments, values: dict[str, Array]) -> Any:
        """A derivative is a sum of terms of the size of y / x, which may cancel."""
        if name not in arguments:
            return 0.0
        y, x = values[base.name], abs(value_of(arguments[name]))
        scale = jnp.where(x > 0, x, middle(base, name, arguments))
        error = _SLOPE_NOISE * (abs(y) + SMALLEST) + base.traits.noise(arguments, values)
        return error / align(scale, y, arguments)

    powers = base.traits.time_power, by.time_power
    traits = replace(
        base.traits,
        long_name=f"derivative of {base.traits.long_name} by {by.long_name}",
        time_power=None if powers[0] is None or powers[1] is None else powers[0] - powers[1],
        cost=lambda arguments: 3 * base.traits.cost(arguments),
        routes=lambda grid, others: base.traits.routes(grid, (*others, name)),
        noise=noise,
        has_plateaus=False,
        monotone=lambda _: False,
        failure=f"{base.name} has no derivative there, or {base.traits.failure}",
        shortcuts={},
        searches={},
        jumps={},
        events=None,
        transition=None,
    )
    also = (*base.provides, *(f"d{key}_d{name}" for key in base.provides[1:]))
    if base.traits.kinks and name in base.traits.kinks.uses:
        also = ()  # on an edge, the slope from above may come with the value from above
    doc = f"The derivative of `{base.name}` by `{name}`."
    return Kernel(f"d{base.name}_d{name}", base.__signature__, compute, traits, also, doc)


class Model:
    """A named set of kernels. `simulated` are the ones that an event simulation can estimate.

    A model that is not `smooth` has no derivatives or maxima. `identity` digests, over a grid,
    whatever the model's name does not fix. `definition` is a text that fixes the same to the last
    bit, for a kernel's arguments, or None. Compiled code is kept under it.
    """

    def __init__(
        self,
        name: str,
        summary: str,
        outputs: Sequence[Kernel],
        simulated: Sequence[Kernel] = (),
        smooth: bool = True,
        identity: Callable[[Mapping[str, Any]], dict[str, Digest]] = lambda _: {},
        definition: Callable[[Arguments], str | None] = lambda _: "built in",
    ) -> None:
        self.name, self.summary, self.smooth, self.identity = name, summary, smooth, identity
        self.simulated = Model(name, summary, simulated, smooth=False) if simulated else None
        self.outputs = {output.name: output for output in outputs}
        self.parameters = {k: p for output in outputs for k, p in output.parameters.items()}
        self._definition = definition
        self._known: dict[str, Kernel] = {}
        self._offer(outputs)

    def origin(self, arguments: Arguments) -> str | None:
        definition = self._definition(arguments)
        return definition and f"{self.name} (smooth={self.smooth}), {definition}"

    def _offer(self, kernels: Sequence[Kernel]) -> None:
        for kernel in kernels:
            events = kernel.traits.events
            of_events = (
                (events.exactly, events.beyond, *(events.logarithms or ())) if events else ()
            )
            for part in filter(None, (kernel, *of_events, kernel.traits.transition)):
                part.origin = self.origin
            self._known[kernel.name] = kernel

    def kernel(self, name: str) -> Kernel:
        """The output of this name: one of the model's own, a derivative, a maximum, or a mix."""
        found = self._find(name)
        if found is None:
            raise ValueError(self._unknown(name))
        return found

    def attribute(self, name: str) -> Kernel:
        """`kernel`, in the manner of a module's `__getattr__`."""
        try:
            return self.kernel(name)
        except ValueError as error:
            raise AttributeError(str(error)) from None

    def _level(self, base: Kernel) -> str:
        """The name of the level that an output is to reach, unless that name has another use."""
        taken = "level" in (*self.parameters, *self.outputs, *base.parameters)
        return f"{base.name}_level" if taken else "level"

    def _find(self, name: str) -> Kernel | None:
        if name in self._known or not self.smooth:
            return self._known.get(name)
        # Searches bring parameters of their own.
        added = re.findall(r"(?=_(?:d|over_)((?:\w+_)?level)$)", name) + re.findall(
            r"^(level)_", name
        )
        for over in dict.fromkeys([*self.parameters, *added]):
            for form in _forms(over):
                head, tail = form.split("*")
                inner = name.removeprefix(head).removesuffix(tail)
                base = self._find(inner) if head + inner + tail == name else None
                if base and over in self.parameters | base.parameters:
                    self._offer(self._derive(name, form, base, over))
                    return self._known[name]
        return None

    def _derive(self, name: str, form: str, base: Kernel, over: str) -> Sequence[Kernel]:
        parameter, (slope, *_, level) = (self.parameters | base.parameters)[over], _forms(over)
        if form != slope and over not in base.parameters:
            reason = f"{base.name} does not depend on {over}"
        elif base.traits.stepwise:
            reason = f"{base.name} is a whole number"
        elif form == level:
            return [where(base, over, self._level(base))]
        elif parameter.whole or base.traits.flags:
            reason = (
                f"{over} is a whole number" if parameter.whole else f"{base.name} is a category"
            )
        else:
            return [derivative(base, over, parameter)] if form == slope else maximum(base, over)
        raise ValueError(f"output {name!r} does not exist, since {reason}")

    def names(self) -> list[str]:
        """The model's own outputs, and their first derivatives, maxima and levels."""
        derived = [
            form.replace("*", output.name)
            for output in self.outputs.values()
            for over, parameter in output.parameters.items()
            for form in _forms(over)[-1 if parameter.whole or output.traits.flags else 0 :]
        ]
        return [*self.outputs, *derived] if self.smooth else list(self.outputs)

    def _unknown(self, name: str) -> str:
        close = difflib.get_close_matches(name, self.names(), n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(self.outputs)}"
        reworded = re.sub("_(at|for|when|given|of|from|if)_", "_where_", name, count=1)
        if reworded in self.names():
            hint = f"did you mean {reworded!r}, with a level in the grid?"
        note = "" if self.smooth else " (simulated, so without derivatives, maxima or levels)"
        return f"unknown output {name!r} for {self.name}{note}; {hint}"


def _forms(x: str) -> tuple[str, ...]:
    return f"d*_d{x}", f"{x}_at_max_*", f"max_*_over_{x}", f"{x}_where_*"
