"""Formulas that give some parameters of an output their values."""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.absence import ABSENT
from .._core.autodiff import Arguments, shape_of
from .._core.parameters import Parameter, Times, is_traced, value_of
from .._core.signatures import signature_of, without
from .formula import Formula
from .text import Text


@dataclass(frozen=True, eq=False)
class Assignments:
    """A formula and the rule for each parameter. That for a whole number is a constant."""

    formulas: Mapping[str, Formula]
    rules: Mapping[str, Parameter]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.formulas)

    def among(self, names: Collection[str]) -> Self:
        return replace(self, formulas={k: x for k, x in self.formulas.items() if k in names})

    def depending_on(self, names: Collection[str]) -> list[str]:
        return [key for key, x in self.formulas.items() if x.parameters.keys() & set(names)]

    def signature_for(self, signature: inspect.Signature) -> inspect.Signature:
        kept = without(signature, self.names).parameters.values()
        added = (p for x in self.formulas.values() for p in x.signature.parameters.values())
        return signature_of([*kept, *added])

    def key(self, arguments: Arguments) -> str | None:
        keys = {name: formula.key(arguments) for name, formula in self.formulas.items()}
        return None if None in keys.values() else str(keys)

    @property
    def _varying(self) -> dict[str, Formula]:
        constants = self.constants()
        return {name: x for name, x in self.formulas.items() if name not in constants}

    def constants(self) -> Arguments:
        """The values of those that depend on nothing, with all that can be seen of them."""
        known = {key: x.on_host({}) for key, x in self.formulas.items() if not x.parameters}
        rules = self.rules
        return {
            k: rules[k].describe(rules[k].check(k, x)) for k, x in known.items() if x is not None
        }

    def _as_argument(self, name: str, x: Any, arguments: Arguments) -> Any:
        """A time can be infinite only if it is made of an infinite time, or of an output."""
        if self.rules[name].kind != "time":
            return x
        formula = self.formulas[name]
        times = [t for t in formula.own(arguments).values() if isinstance(t, Times)]
        infinite = not formula.is_plain or any(t.infinite for t in times)
        return Times(x, infinite=infinite, searched=any(t.searched for t in times))

    def _is_valid(self, name: str, x: Any, arguments: Arguments) -> Any:
        rule, argument = self.rules[name], self._as_argument(name, x, arguments)
        is_above = x > rule.minimum if rule.positive else x >= rule.minimum
        may_be_infinite = rule.may_be_infinite or (
            isinstance(argument, Times) and argument.infinite
        )
        return is_above & ((x <= rule.maximum) | (may_be_infinite & (x == np.inf)))

    def must_be_positive(self, name: str) -> bool:
        """Whether a negative value of it makes a rate or a time negative, as in lam = rho * N."""

        def is_positive_multiple(formula: Formula) -> bool:
            if not isinstance(formula.body, Text):
                return False
            positive = {x for x in formula.inputs if formula.parameters[x].minimum >= 0}
            return formula.body.is_positive_multiple_of(name, positive)

        unsigned = (x for key, x in self.formulas.items() if self.rules[key].minimum >= 0)
        return any(map(is_positive_multiple, unsigned))

    def values(self, arguments: Arguments) -> dict[str, Array]:
        """Of those that are not constants: NaN where one is not valid, or else perhaps ABSENT."""
        found = {}
        for name, formula in self._varying.items():
            x = formula.evaluate(formula.own(arguments))[formula.name]
            is_absent = formula.may_be_absent & (x == ABSENT)
            found[name] = jnp.where(self._is_valid(name, x, arguments) | is_absent, x, jnp.nan)
        return found

    def with_values(self, arguments: Arguments, values: Mapping[str, Any]) -> Arguments:
        assigned = {name: self._as_argument(name, x, arguments) for name, x in values.items()}
        return arguments | self.constants() | assigned

    def traced(self, arguments: Arguments) -> Arguments:
        return self.with_values(arguments, self.values(arguments))

    def on_host(self, arguments: Arguments, unknown: float) -> Arguments:
        """For plain arguments. `unknown` stands in for a rate that needs an output, or a search."""
        values = {}
        for name, formula in self._varying.items():
            x = formula.on_host(arguments)
            x = np.full(shape_of(formula.own(arguments)), np.nan) if x is None else x
            values[name] = np.where(
                np.isnan(x), 1.0 if self.rules[name].kind == "time" else unknown, x
            )
        return self.with_values(arguments, values)

    def checked(self, arguments: Arguments) -> Arguments:
        """The same, unless a formula is not valid at some point."""
        for formula in self.formulas.values():
            formula.check(formula.own(arguments))
        if is_traced(arguments):
            return self.traced(arguments)
        for name, formula in self.formulas.items():
            given = {key: value_of(x) for key, x in formula.own(arguments).items()}
            is_searched = any(np.isnan(x).any() for x in given.values())
            x = None if is_searched or not given else formula.on_host(arguments)
            if x is not None and not self._is_valid(name, x, arguments).all():
                index = np.unravel_index(self._is_valid(name, x, arguments).argmin(), x.shape)
                at = ", ".join(
                    f"{k}={np.broadcast_to(y, x.shape)[index]:g}" for k, y in given.items()
                )
                fault = self.rules[name].fault(name, np.array(x[index]))
                rule = fault[1] if fault else f"{name} must be finite here, got inf"
                raise ValueError(f"{rule} from {name} = {formula.body.written} at {at}")
        return self.on_host(arguments, unknown=np.nan)
