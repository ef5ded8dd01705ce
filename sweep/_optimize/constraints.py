"""A constraint as two formulas around a comparison."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from .._input import parse
from ..kernels._expression.text import Text

_COMPARISON = re.compile("<=|>=|==|≤|≥")
_SPELLING = {"≤": "<=", "≥": ">="}

# A limit that only catches a slip of the keyboard.
_MOST_CONSTRAINTS = 256


class Constraint(NamedTuple):
    left: Text
    comparison: str
    right: Text

    @classmethod
    def read(cls, title: str, given: Any) -> Self:
        found = _COMPARISON.findall(given) if isinstance(given, str) else []
        if len(found) != 1:
            hint = "; write each comparison as a constraint of its own" if found else ""
            raise ValueError(
                f"{title} must be two formulas around one of <=, >= and ==, got "
                f"{parse.brief(given)}{hint}"
            )
        left, right = _COMPARISON.split(given)
        return cls(
            Text.read(f"the left side of {title}", left),
            _SPELLING.get(found[0], found[0]),
            Text.read(f"the right side of {title}", right),
        )

    @property
    def written(self) -> str:
        return f"{self.left.written} {self.comparison} {self.right.written}"

    @property
    def sides(self) -> tuple[Text, Text]:
        """The one that must be the smaller, and the other. Their difference is the slack."""
        return (self.right, self.left) if self.comparison == ">=" else (self.left, self.right)


def read_constraints(given: Any) -> list[Constraint]:
    listed = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(listed, Sequence) or len(listed) > _MOST_CONSTRAINTS:
        raise ValueError(
            f"subject_to must be a constraint, or a list of at most {_MOST_CONSTRAINTS}, got "
            f"{parse.brief(given)}"
        )
    found = [Constraint.read(f"constraint {i} of subject_to", x) for i, x in enumerate(listed, 1)]
    texts = [constraint.written for constraint in found]
    for text in texts:
        if texts.count(text) > 1:
            raise ValueError(f"subject_to must give each constraint once, got {text} twice")
    return found
