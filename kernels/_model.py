"""A model: its own outputs, and the derivatives and maxima that follow from their names."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ._autodiff import Arguments, with_slope
from ._kernel import Kernel
from ._maxima import maximum
from ._parameters import Parameter


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the closest known word, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def derivative(base: Kernel, name: str, by: Parameter) -> Kernel:
    """The kernel `d<output>_d<name>`, which yields the output itself on the way."""

    def compute(arguments: Arguments) -> dict[str, Array]:
        if name in arguments:
            values, slopes = with_slope(base.evaluate, name)(arguments)
        else:
            values = base.evaluate(arguments)
            slopes = {key: jnp.where(jnp.isnan(y), y, 0.0) for key, y in values.items()}
        return values | {f"d{key}_d{name}": slope for key, slope in slopes.items()}

    powers = base.traits.time_power, by.time_power
    traits = replace(
        base.traits,
        long_name=f"derivative of {base.traits.long_name} by {by.long_name}",
        time_power=None if powers[0] is None or powers[1] is None else powers[0] - powers[1],
        cost=lambda arguments: 3 * base.traits.cost(arguments),
        shortcuts={},
    )
    also = (*base.provides, *(f"d{key}_d{name}" for key in base.provides[1:]))
    return Kernel(f"d{base.name}_d{name}", base.__signature__, compute, traits, also)


class Model:
    """`simulated` is the same model answered by event simulation. `smooth` is False for that."""

    def __init__(
        self,
        name: str,
        summary: str,
        outputs: Sequence[Kernel],
        simulated: "Model | None" = None,
        smooth: bool = True,
    ) -> None:
        self.name, self.summary, self.simulated, self.smooth = name, summary, simulated, smooth
        self.outputs = {output.name: output for output in outputs}
        self.parameters = {k: p for output in outputs for k, p in output.parameters.items()}
        self._known = dict(self.outputs)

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

    def _find(self, name: str) -> Kernel | None:
        if name in self._known or not self.smooth:
            return self._known.get(name)
        for over, parameter in self.parameters.items():
            for form in _forms(over):
                head, tail = form.split("*")
                inner = name.removeprefix(head).removesuffix(tail)
                if head + inner + tail == name and (base := self._find(inner)):
                    if parameter.whole or base.traits.flags:
                        reason = f"{over} is a whole number" if parameter.whole else None
                        reason = reason or f"{base.name} is a category"
                        raise ValueError(f"output {name!r} does not exist, since {reason}")
                    if form == _forms(over)[0]:
                        made: Sequence[Kernel] = [derivative(base, over, parameter)]
                    elif over in base.parameters:
                        made = maximum(base, over)
                    else:
                        reason = f"{base.name} does not depend on {over}"
                        raise ValueError(f"output {name!r} does not exist, since {reason}")
                    self._known |= {kernel.name: kernel for kernel in made}
                    return self._known[name]
        return None

    def _unknown(self, name: str) -> str:
        derived = [
            form.replace("*", output.name)
            for output in self.outputs.values()
            for over, parameter in output.parameters.items()
            if self.smooth and not (parameter.whole or output.traits.flags)
            for form in _forms(over)
        ]
        close = difflib.get_close_matches(name, [*self.outputs, *derived], n=1)
        hint = nearest(name, close or self.outputs)
        note = "" if self.smooth else " by simulation, which gives no derivatives or maxima"
        return f"unknown output {name!r} for {self.name}{note}; {hint}"


def _forms(parameter: str) -> tuple[str, str, str]:
    return f"d*_d{parameter}", f"{parameter}_at_max_*", f"max_*_over_{parameter}"
