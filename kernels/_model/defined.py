"""The model that formulas make of another."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.identity import Digest
from .._core.kernel import Kernel
from .._core.memory import kept_with_first_argument
from .._expression.formula import Formula
from .._expression.function import Function
from .._expression.parser import RESERVED, Body, Parser
from .._expression.text import CONSTANTS, FUNCTIONS, Text
from . import Model

# What it adds to a model's name, and puts before the name of each formula in a store's record.
SUFFIX, PREFIX = " formulas", "formula "


def _check_name(name: str, base: Model) -> None:
    if name in base.parameters and base.parameters[name].whole:
        reason = f" ({base.parameters[name].reason})" if base.parameters[name].reason else ""
        raise ValueError(
            f"a formula must give a real parameter, got the whole number {name}{reason}"
        )
    is_taken = name in (*RESERVED, *CONSTANTS, *FUNCTIONS) or base.parser.find(name)
    if is_taken and name not in base.parameters.keys() - RESERVED:
        raise ValueError(
            f"a formula must be named after a real parameter, or have a new name, got {name!r}, "
            "which is taken"
        )


def sizes_of(kernel: Kernel, grid: Mapping[str, Any]) -> dict[str, Any]:
    """The whole numbers that fix how many states its operands have. One that is missing is 1."""
    sizing = {key: rule for key, rule in kernel.parameters.items() if rule.sizes}
    given = {key: grid.get(key, kernel.defaults.get(key, 1)) for key in sizing}
    return {key: rule.describe(np.asarray(given[key])) for key, rule in sizing.items()}


def _digest(formula: Formula, grid: Mapping[str, Any]) -> Digest:
    if isinstance(formula.body, Function):
        return formula.body.digest(formula.trailing(sizes_of(formula, grid)))
    return Digest.text(formula.body.written)


def _model(base: Model, formulas: Mapping[str, Body]) -> Model:
    for name in formulas:
        _check_name(name, base)
    parser = Parser(base.outputs, formulas, change_in_stages=base.parser.change_in_stages)
    defined = [parser.find(name) for name in formulas]
    outputs = list(filter(None, [*map(parser.find, base.outputs), *defined]))
    simulated = base.simulated.outputs.values() if base.simulated else ()

    def identity(grid: Mapping[str, Any]) -> dict[str, Digest]:
        own = {PREFIX + x.name: _digest(x, grid) for x in defined if isinstance(x, Formula)}
        return base.identity(grid) | own

    return Model(
        base.name + SUFFIX,
        f"{base.summary}, with formulas",
        outputs,
        list(map(parser.with_formulas, simulated)),
        identity=identity,
        parser=parser,
    )


@kept_with_first_argument(most=8)
def _of_texts(base: Model, formulas: tuple[tuple[str, Text], ...]) -> Model:
    return _model(base, dict(formulas))


def model(base: Model, formulas: Mapping[str, Body]) -> Model:
    """One of text alone is built once. A function may close over variables that have changed."""
    if all(isinstance(body, Text) for body in formulas.values()):
        return _of_texts(base, tuple(formulas.items()))
    return _model(base, formulas)
