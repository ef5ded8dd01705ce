"""Numbers in a table's cells, with a decimal point or comma, and perhaps grouped in thousands."""

import re
from collections.abc import Iterable

from .parse import number, tidy

_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # a thousand, or a decimal?
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[ '’\u2009.,])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))(?P<decimal>[.,])[0-9]*)?"
)
_PLAIN = re.compile(
    r"[+-]?(?=[.,]?[0-9])[0-9]*(?P<decimal>[.,])?[0-9]*(?:e[+-]?[0-9]+)?|\W?inf\w*|[+-]?∞", re.I
)
_OTHER = {".": ",", ",": "."}


def is_numeral(cell: str) -> bool:
    cell = tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks for which these cells give proof."""
    marks = set()
    for cell in map(tidy, set(cells)):
        if _EITHER.fullmatch(cell):
            continue
        plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
        if plain:
            marks.add(plain["decimal"])
        elif grouped:
            marks.add(grouped["decimal"] or _OTHER.get(grouped["group"]))
    return {mark for mark in marks if mark}


def read_numeral(cell: str, marks: set[str], key: str = "") -> float:
    """`1,250` and `1.250` are read as decimals if that is the table's only mark, else refused."""
    text = tidy(cell)
    if not text:
        raise ValueError(f"{key} must be a number, got an empty cell")
    either, grouped = _EITHER.fullmatch(text), _GROUPED.fullmatch(text)
    if either:
        if marks != {either[1]}:
            raise ValueError(
                f"{cell!r} is ambiguous, since {either[1]!r} may mark decimals or "
                "thousands; use one decimal mark throughout, and no thousands separators"
            )
    elif grouped:
        text = text.replace(grouped["group"], "")
    return number(text.replace(",", ".") if is_numeral(text) else cell, key)
