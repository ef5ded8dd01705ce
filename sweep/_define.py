"""`clogsweep.define`: a model with formulas for some of its parameters, and for new outputs."""

import keyword
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ._execute.devices import on_the_host
from ._input import parse
from ._request import Source, find_model, for_one_run
from .kernels._expression.function import Function
from .kernels._expression.parser import Body
from .kernels._expression.text import Text
from .kernels._model import Model, defined


class Defined:
    """What `define` gives, to pass wherever a model is wanted."""

    def __init__(self, source: Any, formulas: Mapping[str, Body]) -> None:
        self._source, self._formulas = source, formulas

    def __repr__(self) -> str:
        listed = "".join(f", {name}={x.written!r}" for name, x in self._formulas.items())
        return f"define({self._source!r}{listed})"

    def _for_one_run(self) -> Source:
        return Defined(for_one_run(self._source), self._formulas)

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        """The base is asked for every output that the formulas name, in case one is a search."""
        named = [name.name for body in self._formulas.values() for name in body.names]
        base = find_model(self._source, grid, [*wanted, *named])
        return defined.model(base, self._formulas)


def _body(name: str, given: Any) -> Body:
    title = f"the formula for {name}"
    if not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(f"a formula must be named like a variable, got {parse.brief(name)}")
    if callable(given):
        return Function.read(title, given)
    if isinstance(given, bool) or not isinstance(given, str | numbers.Real):
        raise ValueError(f"{title} must be text or a function, got {parse.brief(given)}")
    return Text.read(title, parse.tidy(str(given)))


def define(model: Any, /, **formulas: str | float | Callable[..., Any]) -> Defined:
    """Make a model from another, with formulas for some of its parameters and for new outputs.

    A formula is text, or a JAX function whose arguments name its operands. It may use parameters,
    outputs and other formulas. Any other name in it is a new real parameter.

    Args:
        model: As for `run`, or another result of `define`.
        **formulas: One that is named after a real parameter replaces it, and that becomes an
            output. Any other is a new output. Text has `+ - * / **`, `pi`, `inf`, `exp`, `expm1`,
            `log`, `log1p`, `sqrt`, `abs`, `min`, `max`, `sin` and `cos`, and an output may be
            taken at other values, as in `throughput(t=inf)`.

    Returns:
        A model to pass to `run`, `optimize`, `fit`, `Schedule` or `models`.

    Raises:
        ValueError: On a bad formula, with the place in it.

    Examples:
        >>> scaled = clogsweep.define(
        ...     "circular", lam="rho * N", profit="throughput - fine * p_blocked"
        ... )
        >>> grid = {"N": [2, 5], "mu_star": 0.1, "fine": 2}
        >>> best = clogsweep.run(scaled, grid, "rho_at_max_profit")
        >>> best.rho_at_max_profit.values.round(6).tolist()
        [0.013428, 0.191414]
    """
    if not formulas:
        raise ValueError("define must be given at least one formula, got none")
    with on_the_host():
        parameters = find_model(model, {}).parameters
        # Only another alphabet is respelled: `n` may well be meant as a new name beside N.
        foreign = [key for key in formulas if not key.isascii() or key == "lambda"]
        spelled = {key: key for key in formulas} | {
            k: parse.match(k, parameters) or k for k in foreign
        }
        found = Defined(
            model, {spelled[key]: _body(spelled[key], x) for key, x in formulas.items()}
        )
        if len(found._formulas) < len(formulas):
            raise ValueError(f"define must give each name once, got {', '.join(formulas)}")
        find_model(found, {})
    return found


def with_those_needed(some: Mapping[str, Any], formulas: Mapping[str, Any]) -> dict[str, Any]:
    """Some of the formulas, and all the others that they use."""
    used = {name.name for key, given in some.items() for name in _body(key, given).names}
    more = {key: x for key, x in formulas.items() if key in used or key in some}
    return more if len(more) == len(some) else with_those_needed(more, formulas)


def recorded_formulas(request: Mapping[str, Any]) -> dict[str, str] | None:
    """The formulas in the record of a request, unless one of them was a function."""
    parts = request.get("definition", {}).items()
    found = {k.removeprefix(defined.PREFIX): x for k, x in parts if k.startswith(defined.PREFIX)}
    return None if any(text.startswith("a function of") for text in found.values()) else found
