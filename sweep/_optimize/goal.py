"""An objective or a side of a constraint as a formula, from text, from weights or a function."""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

from .._input import parse
from ..kernels._core.identity import Digest
from ..kernels._core.signatures import REQUIRED
from ..kernels._expression.formula import Formula
from ..kernels._expression.function import Function
from ..kernels._expression.parser import Body
from ..kernels._expression.text import Text
from ..kernels._model import Model
from ..kernels._model.defined import sizes_of

Objective = str | Mapping[str, Any] | Callable[..., Any]


def _weighted(weights: Any, model: Model) -> tuple[Text, str]:
    """The sum, and the text by which a store knows it."""
    if not isinstance(weights, Mapping) or not weights:
        raise ValueError(
            f"objective must be a formula, weights or a function, got {parse.brief(weights)}"
        )
    terms = []
    for name, weight in weights.items():
        factors = [parse.match(name, [*model.parameters, *model.names()]) or str(name)]
        if not factors[0].isidentifier():
            model.kernel(factors[0])  # which says that there is no such output
        key = weight.strip().lstrip("+- ") if isinstance(weight, str) else ""
        if key.isidentifier():
            factors.insert(0, key)
            weight = -1 if weight.strip().startswith("-") else 1
        terms.append((parse.number(weight, f"the weight of {name}"), factors))
    products = (factors if w == 1 else [f"{w:.16g}", *factors] for w, factors in terms)
    record = " + ".join(map(" ".join, products)).replace("+ -1 ", "- ").replace("+ -", "- ")
    total = " + ".join(" * ".join([repr(weight), *factors]) for weight, factors in terms)
    return Text.read("objective", total), record


def _spelled_out(text: str, model: Model, given: Container[Any]) -> str:
    """A name in any spelling, such as "P-blocked", as the model has it. A formula stays as it is.

    "throughput - limit" is a difference if `limit` has a value, and otherwise `throughput_limit`.
    """
    names = [*model.parameters, *model.names()]
    terms = [term.strip() for term in parse.tidy(text).split("-")]
    if len(terms) > 1 and all(term in names or term in given for term in terms):
        return text
    return parse.match(text, names) or text


class Goal(NamedTuple):
    body: Body
    extras: list[str]  # the names that are the objective's own parameters
    text: str | None  # unless it is a user's function

    @classmethod
    def read(cls, objective: Objective, model: Model, given: Container[Any]) -> Self:
        """`given` has the names that get their values from the grid or from `over`."""
        body: Body
        if callable(objective):
            body, text = Function.read("objective", objective), None
        elif isinstance(objective, str):
            body = Text.read("objective", _spelled_out(objective, model, given))
            text = body.written
        else:
            body, text = _weighted(objective, model)
        return cls.of(body, text, model, given)

    @classmethod
    def of(cls, body: Body, text: str | None, model: Model, given: Container[Any]) -> Self:
        defaults = body.defaults if isinstance(body, Function) else {}
        names = [x.name for x in body.names if x.name not in model.parameters and not x.at]
        extras = [x for x in names if x in given or defaults.get(x, REQUIRED) is not REQUIRED]
        for name in set(names) - set(extras):
            model.kernel(name)  # a name that nothing gives a value is a slip, and no new parameter
        return cls(body, extras, text)

    def formula(self, model: Model) -> Formula:
        parser = replace(model.parser, plain=self.extras)
        formula = parser.formula(self.body.title, self.body)
        if formula.states:
            raise ValueError(
                f"{self.body.title} must give one number, got {self.text} for each state"
            )
        return formula

    def digest(self, formula: Formula, grid: Mapping[str, Any], prefix: str) -> Digest:
        if isinstance(self.body, Function):
            return self.body.digest(formula.trailing(sizes_of(formula, grid)), prefix)
        return Digest.text(f"{prefix}{self.text}")
