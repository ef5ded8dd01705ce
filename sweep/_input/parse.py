"""Names, numbers and switches, in any of their usual spellings."""

import contextlib
import datetime
import difflib
import math
import numbers
import re
import reprlib
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

_GREEK = {"λ": "lam", "lambda": "lam", "μ": "mu", "τ": "tau", "*": "star", "∗": "star"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_INFINITY = re.compile(r"[+-]?(\.?inf|infinity|infinite|\\?infty|∞|1\.#inf)")
_SWITCH = {"true": True, "yes": True, "on": True, "1": True}
_SWITCH |= {"false": False, "no": False, "off": False, "0": False}


def brief(value: Any) -> str:
    """A value as it fits in a one-line message."""
    short = reprlib.Repr()
    short.maxstring = short.maxother = 70
    return " ".join(short.repr(value).split("\n"))


def counted(number: float, thing: str) -> str:
    """A count in words, such as "1 row" or "1,200 rows"."""
    return f"{number:,.15g} {thing}" + ("" if number == 1 else "s")


def tidy(text: str) -> str:
    """Text without the spaces, invisible marks and typographic quotes that editors add."""
    return re.sub("[\u200b\u2060\ufeff]", "", text).strip().strip("“”‘’").replace("−", "-")


def _fold(name: str) -> str:
    folded = unicodedata.normalize("NFKC", tidy(name)).casefold()
    for symbol, word in _GREEK.items():
        folded = folded.replace(symbol, word)
    joined = re.sub(r"[\s_^\\${}]", "", folded)
    return joined[:1] + joined[1:].replace("-", "")  # a hyphen in front is a minus sign


def match(name: Any, known: Collection[str]) -> str | None:
    """The known name that this spells, whatever its case, spacing or Greek letters."""
    if not isinstance(name, str) or name in known:
        return name if isinstance(name, str) else None
    found = [candidate for candidate in known if _fold(candidate) == _fold(name)]
    return found[0] if len(found) == 1 else None


def nearest(name: Any, known: Collection[str], cutoff: float = 0.6) -> str | None:
    """The known name that is most like this one, if any is."""
    folded = {_fold(candidate): candidate for candidate in known}
    close = difflib.get_close_matches(_fold(str(name)), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def choice(name: Any, known: Collection[str], what: str) -> str:
    """`match`, or an error that suggests the nearest."""
    found = match(name, known)
    if found is None:
        close = nearest(name, known)
        hint = f"did you mean {close!r}?" if close else f"choose from {', '.join(known)}"
        raise ValueError(f"unknown {what} {brief(name)}; {hint}")
    return found


def keyed(given: Any, known: Collection[str], what: str, where: str) -> dict[str, Any]:
    """A mapping with its keys in their known spellings."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{where} must map names to values, got {brief(given)}")
    spelled: dict[str, Any] = {}
    for key in given:
        name = choice(key, known, what)
        if name in spelled:
            raise ValueError(f"{where} must give {name} once, got {spelled[name]!r} and {key!r}")
        spelled[name] = key
    return {name: given[key] for name, key in spelled.items()}


def names(given: Any, key: str) -> list[str]:
    """A list of names, from a list or from one string with commas."""
    if isinstance(given, str):
        given = [name for name in given.strip().strip("[]").split(",") if name.strip()]
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{key} must list at least one name, got {brief(given)}")
    return [tidy(name) for name in listed]


def refuse_times(value: Any, key: str) -> None:
    """Durations and dates have units of their own, which a plain number would silently lose."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "m" or isinstance(value, datetime.timedelta):
        what, remedy = "durations", "divide by that unit"
    elif kind == "M" or isinstance(value, datetime.date):
        what, remedy = "dates", "subtract the start, and divide by that unit"
    else:
        return
    raise ValueError(
        f"{key} must be plain numbers in the unit of time that the rates have, got {what}; "
        f"{remedy}, as in x / np.timedelta64(1, 's')"
    )


def number(value: Any, key: str) -> float:
    """A real number, from a number or from text."""
    refuse_times(value, key)
    if isinstance(value, str):
        text = tidy(value).lower()
        if _INFINITY.fullmatch(text):
            return -math.inf if text.startswith("-") else math.inf
        if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
            return float(text)
        if "${" in text:
            raise ValueError(
                f"{key} must be a number, got {brief(value)}; only store may refer to other keys"
            )
        if "," in text:
            raise ValueError(
                f"{key} must be a number, got {brief(value)}, where the comma is ambiguous: "
                "write 0.5 for a decimal, and [1, 2] for a list"
            )
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            return float(value)
    raise ValueError(f"{key} must be a number, got {brief(value)}")


def whole(value: Any, key: str, most: int, least: int = 1) -> int:
    x = number(value, key)
    if not (least <= x <= most and x == int(x)):
        raise ValueError(f"{key} must be a whole number from {least} to {most:,}, got {value}")
    return int(x)


def switch(value: Any, key: str) -> bool:
    word = tidy(str(value)).lower()
    if word not in _SWITCH:
        raise ValueError(f"{key} must be true or false, got {brief(value)}")
    return _SWITCH[word]
