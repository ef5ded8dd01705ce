"""Building the tree of an output, from its name or from a formula."""

import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from .._core.derived import Derived
from .._core.kernel import Kernel, Label
from .._core.parameters import LARGEST, Parameter
from .._core.signatures import REQUIRED, declare, rules_of
from .._search.levels import Level
from .._search.maxima import Maximum
from .assignments import Assignments
from .derivative import Derivative
from .formula import Formula
from .function import Function
from .substitution import Substitution, substituted
from .text import Name, Text

Body = Text | Function

# The names that follow from an output A and a parameter X.
DERIVATIVE, PLACE, HEIGHT, LEVEL = FORMS = (
    "d{A}_d{X}",
    "{X}_at_max_{A}",
    "max_{A}_over_{X}",
    "{X}_where_{A}",
)

# The dimensions that results add, and the parameter that maxima do.
RESERVED = ("state", "point", "prominence")

# A formula that is used twice is traced twice, so a short list of them can stand for very many.
_MOST_FORMULAS = 500


def forms_of(output: Kernel, over: str) -> tuple[str, ...]:
    """A whole number or a category has only levels."""
    return (LEVEL,) if output.parameters[over].whole or output.label.flags else FORMS


def _formulas_in(kernel: Kernel) -> int:
    match kernel:
        case Formula():
            return 1 + sum(map(_formulas_in, kernel.operands.values()))
        case Substitution():
            return sum(map(_formulas_in, [kernel.base, *kernel.assignments.formulas.values()]))
        case Derived():
            return _formulas_in(kernel.base)
    return 0


@dataclass(frozen=True, eq=False)
class Parser:
    """It knows a model's own `outputs`, and any `formulas` that have been defined on them.

    Names in `plain` are parameters whatever else they might be. If the rates `change_in_stages`,
    there are no maxima in time.
    """

    outputs: Mapping[str, Kernel]
    formulas: Mapping[str, Body] = field(default_factory=dict)
    plain: Collection[str] = ()
    change_in_stages: bool = False
    _unfinished: list[tuple[str, int]] = field(default_factory=list)  # shared with its copies

    @cached_property
    def _built(self) -> dict[str, Kernel]:
        return {}

    @cached_property
    def declared(self) -> dict[str, inspect.Parameter]:
        """The model's own parameters, with any that a formula replaces."""
        each = (output.signature.parameters for output in self.outputs.values())
        return {name: p for parameters in each for name, p in parameters.items()}

    @cached_property
    def _variables(self) -> list[str]:
        """Every name that may be a parameter, as far as can be told without building anything."""

        def names_in(body: Body) -> Iterator[str]:
            for name in body.names:
                yield name.name
                yield from (inner for _, value in name.at for inner in names_in(value))

        used = (name for body in self.formulas.values() for name in names_in(body))
        every = dict.fromkeys([*self.declared, *used])
        return [name for name in every if name not in self.formulas and name not in self.outputs]

    def find(self, name: str) -> Kernel | None:
        """The output of this name, or None if it is no output's."""
        if name not in self._built:
            step = name, len(self.formulas)
            if step in self._unfinished:
                cycle = [x for x, _ in self._unfinished[self._unfinished.index(step) :]]
                raise ValueError(
                    f"a formula must not need itself, got {' -> '.join([*cycle, name])}"
                )
            self._unfinished.append(step)
            try:
                found = self._build(name)
            finally:
                self._unfinished.pop()
            if found is None:
                return None
            self._built[name] = found
        return self._built[name]

    def _build(self, name: str) -> Kernel | None:
        if name in self.formulas:
            return self.formula(name, self.formulas[name])
        if name in self.outputs:
            return self.with_formulas(self.outputs[name])
        for form, inner, over in self._readings(name):
            base = self.find(inner)
            if base and (over in base.parameters or over in self.declared):
                return self._derived(name, form, base, over)
        # A parameter that a formula replaces is still one of the model's own outputs.
        replaced = {key for key in self.formulas if key in self.declared and key in name}
        found = self._without(replaced).find(name) if replaced else None
        return found and self.with_formulas(found)

    def _without(self, names: Collection[str]) -> "Parser":
        """The parser for which these are parameters again."""
        formulas = {key: body for key, body in self.formulas.items() if key not in names}
        return replace(self, formulas=formulas) if len(formulas) < len(self.formulas) else self

    def _readings(self, name: str) -> Iterator[tuple[str, str, str]]:
        """Each way to read a name as a form, with its A and its X."""
        # Searches bring parameters of their own.
        levels = re.findall(r"(?=_(?:d|over_)((?:\w+_)?level)$)", name) + re.findall(
            "^(level)_", name
        )
        for over in dict.fromkeys([*self._variables, *levels]):
            for form in FORMS:
                head, tail = form.replace("{X}", over).split("{A}")
                inner = name.removeprefix(head).removesuffix(tail)
                if head + inner + tail == name:
                    yield form, inner, over

    def _derived(self, name: str, form: str, base: Kernel, over: str) -> Kernel:
        rule = (rules_of(self.declared) | base.parameters)[over]
        if form != DERIVATIVE and over not in base.parameters:
            reason = f"{base.name} does not depend on {over}"
        elif base.runs_on_host:
            reason = f"{base.name} is a whole number"
        elif form == LEVEL and rule.sizes and base.states:
            reason = f"{over} changes the states"
        elif form == LEVEL:
            is_taken = "level" in (
                *self._variables,
                *self.outputs,
                *self.formulas,
                *base.parameters,
            )
            return Level(base, over, f"{base.name}_level" if is_taken else "level")
        elif rule.whole or base.label.flags:
            reason = f"{over} is a whole number" if rule.whole else f"{base.name} is a category"
        elif form == DERIVATIVE:
            return Derivative(base, over, rule)
        elif over == "t" and self.change_in_stages:
            raise ValueError(
                f"output {name!r} is not offered with a schedule, since {base.name} may have a "
                "maximum in every period; use optimize, with bounds on t"
            )
        else:
            return Maximum(base, over, is_place=form == PLACE)
        raise ValueError(f"output {name!r} does not exist, since {reason}")

    def with_formulas(self, kernel: Kernel) -> Kernel:
        """A kernel with each parameter that has a formula replaced by that."""
        found = {key: self.find(key) for key in kernel.parameters if key in self.formulas}
        formulas = {key: x for key, x in found.items() if isinstance(x, Formula)}
        return substituted(kernel, Assignments(formulas, kernel.parameters))

    def formula(self, name: str, body: Body, rule: Parameter | None = None) -> Formula:
        """If it is for a parameter, that has this `rule`, or else the model's."""
        inputs, operands = {}, {}
        for used in body.names:
            found = self._operand(used, body)
            if isinstance(found, Kernel):
                operands[used.written] = found
            else:
                inputs[used.written] = found
        rule = rule or rules_of(self.declared).get(name)
        powers = {key: x.time_power for key, x in rules_of(inputs).items()}
        powers |= {key: x.label.time_power for key, x in operands.items()}
        power = body.time_power(powers) if isinstance(body, Text) else None
        long_name, power = (rule.long_name, rule.time_power) if rule else (name, power)
        label = Label(long_name, power, f"`{body.written}`", attrs={"formula": body.written})
        formula = Formula(name, label, body, inputs, operands)
        if _formulas_in(formula) > _MOST_FORMULAS:
            body.refuse(0, f"written out, it would have more than {_MOST_FORMULAS} formulas in it")
        if rule:
            _check_assignment(formula, rule)
        return formula

    def _operand(self, used: Name, body: Body) -> Kernel | inspect.Parameter:
        name = used.name
        if used.at:
            return self._at_other_values(used, body)
        if name in self.declared and name not in self.formulas:
            return self.declared[name]
        found = None if name in self.plain else self.find(name)
        if found is None and name in RESERVED:
            body.refuse(used.place, f"a new parameter must not be named {name}")
        default = body.defaults[name] if isinstance(body, Function) else REQUIRED
        rule = Parameter(name, None, minimum=-LARGEST, is_sought_below_zero=True)
        return found or declare(name, rule, default)

    def _at_other_values(self, used: Name, body: Body) -> Kernel:
        keys = [key for key, _ in used.at]
        output = self._without([key for key in keys if key in self.declared]).find(used.name)
        if output is None:
            body.refuse(used.place, f"{used.name} is no output")
        formulas = {}
        for key, value in used.at:
            if key not in output.parameters:
                known = ", ".join(output.parameters) or "nothing"
                body.refuse(used.place, f"{used.name} depends on {known}, and not on {key}")
            formulas[key] = self.formula(key, value, output.parameters[key])
        return substituted(output, Assignments(formulas, output.parameters))


def _check_assignment(formula: Formula, rule: Parameter) -> None:
    name, body = formula.name, formula.body
    place = body.names[0].place if body.names else 0
    if formula.states:
        body.refuse(place, f"{name} must be one number, and not one for each state")
    if rule.whole and formula.parameters:
        body.refuse(place, f"the whole number {name} can be set only to a plain number")
    constant = None if formula.parameters else formula.on_host({})
    fault = None if constant is None else rule.fault(name, constant)
    if fault:
        body.refuse(place, fault[1])
