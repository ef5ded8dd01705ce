"""A formula as text: reading it into terms, and what follows from those.

Python's parser reads the text, and nothing is ever evaluated by Python. Each piece of syntax that
is allowed becomes a term here, and any other is an error that shows its place.
"""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

# Far more than anyone would type, and little enough that reading it takes no time.
MOST_CHARACTERS, MOST_BRACKETS, MOST_DEPTH = 4000, 50, 200

CONSTANTS = {"pi": math.pi, "inf": math.inf}

# Each has its name in NumPy and in JAX. `min` and `max` take two arguments or more.
FUNCTIONS = {name: name for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sin", "cos")}
FUNCTIONS |= {"min": "minimum", "max": "maximum"}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.UAdd: "positive",
}

# What editors and papers put in place of plain signs and names.
_SIGNS = str.maketrans("−–×·\n\t\xa0", "--**   ")
_GREEK = {"λ": "lam", "μ": "mu", "τ": "tau", "π": "pi"}

_ALLOWED = f"only numbers, names, + - * / ** and {', '.join(FUNCTIONS)} are allowed"


class Name(NamedTuple):
    """A parameter or an output, which may be taken `at` other values of some parameters."""

    name: str
    at: tuple[tuple[str, "Text"], ...]
    written: str  # in one spelling, by which its value is looked up
    place: int


class Operation(NamedTuple):
    function: str
    operands: tuple["Term", ...]


Term = float | Name | Operation


class Text(NamedTuple):
    """`title` says what it is for, `given` is as it was typed, and `written` in one spelling."""

    title: str
    given: str
    written: str
    term: Term

    @classmethod
    def read(cls, title: str, given: str) -> "Text":
        return _Reader(title, given).read()

    def refuse(self, place: int, problem: str) -> NoReturn:
        _refuse(self.title, self.given, place, problem)

    @property
    def names(self) -> list[Name]:
        return list({name.written: name for name in _names(self.term)}.values())

    def __call__(self, values: Mapping[str, Any], xp: Any) -> Any:
        return _value(self.term, values, xp)

    def time_power(self, powers: Mapping[str, int | None]) -> int | None:
        power = _time_power(self.term, powers)
        return int(power) if power is not None and power == int(power) else None

    def degree(self, degrees: Mapping[str, float]) -> float:
        """As a polynomial in something, given that of each name. It is inf if it is none."""
        return _degree(self.term, degrees)

    def is_positive(self, positive: Collection[str]) -> bool:
        """Whether it plainly is never negative, given the names that never are."""
        return _is_positive(self.term, positive)

    def is_positive_multiple_of(self, name: str, positive: Collection[str]) -> bool:
        """Whether it plainly has the sign of one name, given the others that are never negative."""
        others = [x for x in _factors(self.term) if not (isinstance(x, Name) and x.written == name)]
        is_there_once = len(others) == len(_factors(self.term)) - 1
        return is_there_once and all(_is_positive(x, positive) for x in others)


def _refuse(title: str, text: str, place: int, problem: str) -> NoReturn:
    start, end = max(place - 30, 0), place + 30
    before, after = ("..." if is_cut else "" for is_cut in (start > 0, end < len(text)))
    shown = f"{before}{text[start:place]}>>>{text[place:end]}{after}"
    raise ValueError(f"{title} has an error at character {place + 1}, in {shown!r}: {problem}")


class _Reader:
    def __init__(self, title: str, given: str) -> None:
        self.title, self.text = title, given.translate(_SIGNS).strip()

    def refuse(self, at: Any, problem: str) -> NoReturn:
        _refuse(self.title, self.text, at if isinstance(at, int) else self.place(at), problem)

    def place(self, node: Any) -> int:
        """Python counts bytes."""
        return len(self.text.encode()[: node.col_offset].decode(errors="ignore"))

    def read(self) -> Text:
        text = self.text
        if len(text) > MOST_CHARACTERS:
            self.refuse(MOST_CHARACTERS, f"a formula has at most {MOST_CHARACTERS:,} characters")
        open_brackets = np.cumsum([(x in "([{") - (x in ")]}") for x in f"{text} "])
        if open_brackets.max() > MOST_BRACKETS:
            place = int((open_brackets > MOST_BRACKETS).argmax())
            self.refuse(place, f"at most {MOST_BRACKETS} brackets may be open at once")
        hints = {r"\^": "write ** for a power", r"\blambda\b": "write lam", "#": _ALLOWED}
        for pattern, hint in hints.items():
            found = re.search(pattern, text)
            if found:
                self.refuse(found.start(), hint)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text, mode="eval").body
        except SyntaxError as error:
            place = error.offset - 1 if error.offset else len(text)
            self.refuse(place, error.msg if text else "it is empty")
        except (RecursionError, MemoryError, ValueError):
            self.refuse(0, "it cannot be read")
        return self.whole(tree, depth=0)

    def whole(self, node: ast.expr, depth: int) -> Text:
        term = self.term(node, depth)
        return Text(self.title, self.text, ast.unparse(node), term)

    def term(self, node: ast.expr, depth: int) -> Term:
        if depth > MOST_DEPTH:
            self.refuse(node, f"operations may be nested at most {MOST_DEPTH} deep")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not abs(number) < 1e308:
                    self.refuse(node, "this number is too large; write inf for infinity")
                return float(number)
            case ast.Name(id=name):
                name = _GREEK.get(name, name)
                if name in FUNCTIONS:
                    self.refuse(node, f"{name} is a function, as in {name}(x)")
                return CONSTANTS.get(name) or Name(name, (), name, self.place(node))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self.operation(node, _OPERATORS[type(operator)], [left, right], depth)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self.operation(node, _OPERATORS[type(sign)], [operand], depth)
            case ast.Call(func=ast.Name(id=name)):
                return self.call(node, name, depth)
        return self.refuse(node, _ALLOWED)

    def call(self, node: ast.Call, name: str, depth: int) -> Term:
        if name in FUNCTIONS:
            takes_several = name in ("min", "max")
            if node.keywords or not node.args or (len(node.args) > 1) != takes_several:
                takes = "two arguments or more" if takes_several else "one argument"
                self.refuse(node, f"{name} takes {takes}")
            return self.operation(node, FUNCTIONS[name], node.args, depth)
        keys = [_GREEK.get(keyword.arg or "", keyword.arg or "") for keyword in node.keywords]
        if node.args or not keys or not all(keys) or len(set(keys)) < len(keys):
            self.refuse(
                node,
                f"{name} is none of the functions {', '.join(FUNCTIONS)}; an output takes each "
                "parameter once and by name, as in throughput(t=inf)",
            )
        at = zip(keys, (self.whole(x.value, depth + 1) for x in node.keywords), strict=True)
        return Name(name, tuple(at), ast.unparse(node), self.place(node))

    def operation(self, node: ast.expr, function: str, parts: list[ast.expr], depth: int) -> Term:
        """One on numbers alone is done now, in floats, so that 9**9**9 is over at once."""
        found = Operation(function, tuple(self.term(part, depth + 1) for part in parts))
        if not all(isinstance(operand, float) for operand in found.operands):
            return found
        with np.errstate(all="ignore"):
            number = float(_value(found, {}, np))
        if math.isnan(number) or (math.isinf(number) and np.isfinite(found.operands).all()):
            self.refuse(node, f"{ast.unparse(node):.40} has no finite value")
        return number


def _names(term: Term) -> Iterator[Name]:
    if isinstance(term, Name):
        yield term
    elif isinstance(term, Operation):
        for operand in term.operands:
            yield from _names(operand)


def _value(term: Term, values: Mapping[str, Any], xp: Any) -> Any:
    if isinstance(term, float):
        return term
    if isinstance(term, Name):
        return values[term.written]
    function: Callable[..., Any] = getattr(xp, term.function)
    first, *others = [_value(operand, values, xp) for operand in term.operands]
    exponent = term.operands[-1]
    if term.function == "power" and isinstance(exponent, float) and exponent in range(-64, 65):
        others = [int(exponent)]  # which has derivatives at 0 and below
    return functools.reduce(function, others, first) if others else function(first)


def _factors(term: Term) -> list[Term]:
    if isinstance(term, Operation) and term.function in ("multiply", "divide"):
        return [factor for operand in term.operands for factor in _factors(operand)]
    return [term]


def _is_positive(term: Term, positive: Collection[str]) -> bool:
    if isinstance(term, float):
        return term > 0
    if isinstance(term, Name):
        return term.written in positive
    if term.function in ("add", "multiply", "divide"):
        return all(_is_positive(operand, positive) for operand in term.operands)
    return term.function in ("exp", "sqrt", "abs")


def _time_power(term: Term, powers: Mapping[str, int | None]) -> float | None:
    if isinstance(term, float):
        return 0
    if isinstance(term, Name):
        return powers[term.written]
    each = [_time_power(operand, powers) for operand in term.operands]
    first, last = each[0], each[-1]
    if term.function in ("add", "subtract", "minimum", "maximum", "mod"):
        # A plain number has whatever unit the other terms have.
        named = (
            x for x, part in zip(each, term.operands, strict=True) if not isinstance(part, float)
        )
        known = set(named) - {None}
        return known.pop() if len(known) == 1 else None
    if first is None or last is None:
        return None
    exponent = term.operands[-1] if isinstance(term.operands[-1], float) else None
    by_function = {
        "multiply": first + last,
        "divide": first - last,
        "floor_divide": first - last,
        "power": None if exponent is None else first * exponent,
        "sqrt": first / 2,
    } | dict.fromkeys(("negative", "positive", "abs"), first)
    return by_function.get(term.function, None if first else 0)


def _degree(term: Term, degrees: Mapping[str, float]) -> float:
    if isinstance(term, float):
        return 0
    if isinstance(term, Name):
        return degrees[term.written]
    each = [_degree(operand, degrees) for operand in term.operands]
    if term.function in ("add", "subtract", "negative", "positive") or not any(each):
        return max(each)
    if term.function == "multiply" or (term.function == "divide" and not each[1]):
        return sum(each)
    return math.inf
