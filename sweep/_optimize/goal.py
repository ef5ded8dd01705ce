"""An objective: what it reads, and how it turns that into one number."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._input import parse
from ..kernels._core import fingerprint
from ..kernels._core.autodiff import Arguments
from ..kernels._core.digest import Digest
from ..kernels._core.kernel import Kernel, standard_settings
from ..kernels._core.parameters import LARGEST, Parameter, value_of
from ..kernels._model import Model

Objective = str | Mapping[str, Any] | Callable[..., Any]

REQUIRED = inspect.Parameter.empty


def _weighted(weights: Any, model: Model) -> tuple[Callable[..., Any], list[str], str]:
    if not isinstance(weights, Mapping) or not weights:
        raise ValueError(
            f"objective must be an output, weights or a function, got {parse.brief(weights)}"
        )
    terms = []
    for name, weight in weights.items():
        factors = [parse.match(name, [*model.parameters, *model.names()]) or str(name)]
        key = weight.strip().lstrip("+- ") if isinstance(weight, str) else ""
        if key.isidentifier():
            factors.insert(0, key)
            weight = -1 if weight.strip().startswith("-") else 1
        terms.append((parse.number(weight, f"the weight of {name}"), factors))

    def total(**values: Array) -> Any:
        return sum(weight * math.prod(values[f] for f in factors) for weight, factors in terms)

    products = (factors if w == 1 else [f"{w:.16g}", *factors] for w, factors in terms)
    text = " + ".join(map(" ".join, products))
    text = text.replace("+ -1 ", "- ").replace("+ -", "- ")
    return total, [factor for _, factors in terms for factor in factors], text


class Goal(NamedTuple):
    function: Callable[..., Any]
    inputs: dict[str, Any]  # with their defaults
    extras: list[str]  # the inputs that are the objective's own parameters
    text: str | None  # unless it is a user's function

    @classmethod
    def read(cls, objective: Objective, model: Model, grid: Collection[Any]) -> Self:
        if callable(objective):
            function, text = objective, None
            inputs = {k: p.default for k, p in inspect.signature(objective).parameters.items()}
        else:
            weights = {objective: 1} if isinstance(objective, str) else objective
            function, names, text = _weighted(weights, model)
            inputs = dict.fromkeys(names, REQUIRED)
        extras = [
            name
            for name, default in inputs.items()
            if name not in model.parameters and (name in grid or default is not REQUIRED)
        ]
        return cls(function, inputs, extras, text)

    def kernels(self, model: Model) -> dict[str, Kernel]:
        given = {*self.extras, *model.parameters}
        return {name: model.kernel(name) for name in self.inputs if name not in given}

    def parameters(self, model: Model) -> dict[str, inspect.Parameter]:
        """Every parameter that the objective depends on."""
        known: dict[str, inspect.Parameter] = {}
        for output in model.outputs.values():
            declared = output.__signature__.parameters
            known |= {name: p for name, p in declared.items() if name in self.inputs}
        for kernel in self.kernels(model).values():
            known |= kernel.__signature__.parameters
        for name in self.extras:
            rule: Any = Annotated[Any, Parameter(name, None, minimum=-LARGEST)]
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            known[name] = inspect.Parameter(name, kind, default=self.inputs[name], annotation=rule)
        return known

    def value(self, model: Model, given: Arguments) -> Array:
        found = {name: kernel.value(given) for name, kernel in self.kernels(model).items()}
        found |= {name: value_of(given[name]) for name in self.inputs if name not in found}
        return jnp.asarray(self.function(**found), float)

    def _made_up(self, model: Model, sizes: Arguments) -> dict[str, np.ndarray]:
        counts = {name: kernel.traits.states for name, kernel in self.kernels(model).items()}
        states = {name: (len(count(sizes)),) for name, count in counts.items() if count}
        random = np.random.RandomState(0)
        return {name: random.lognormal(0, 2, (64, *states.get(name, ()))) for name in self.inputs}

    def program(self, model: Model, sizes: Arguments) -> str:
        """Text that changes with the function, and with any variable that it closes over."""
        point = {name: x[0] for name, x in self._made_up(model, sizes).items()}

        def positional(*values: Array) -> Any:
            return self.function(**dict(zip(point, values, strict=True)))

        with standard_settings():
            computed = fingerprint.of_function(positional, point.values())
        return f"{self.text} {self.inputs} {self.extras} {computed}"

    def probe(self, model: Model, sizes: Arguments) -> np.ndarray:
        """The objective at made-up inputs. Raises unless JAX can trace it to one number."""
        inputs = self._made_up(model, sizes)
        try:
            with standard_settings():
                values = jax.vmap(lambda given: jnp.asarray(self.function(**given), float))(inputs)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"objective must be written with jax.numpy, got {type(error).__name__}"
            ) from error
        if values.ndim > 1:
            raise ValueError(f"objective must give one number, got shape {values.shape[1:]}")
        return np.asarray(values)

    def describe(self, model: Model, sizes: Arguments, prefix: str) -> Digest:
        if self.text:
            return Digest.text(prefix + self.text)
        prefix += f"a function of {', '.join(self.inputs)}, "
        content = fingerprint.fingerprint([self.program(model, sizes)])[:16]
        return Digest.of([self.probe(model, sizes)], prefix)._replace(content=content)
