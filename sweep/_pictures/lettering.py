"""The words in a picture, with every symbol set in one way."""

import re
import textwrap
from typing import Any

import numpy as np
import xarray as xr

# Matplotlib would space a plain star like a sign of multiplication.
STAR = r"^{\!*\!}"

_GREEK = {
    "lam": r"\lambda",
    "mu_star": rf"\mu{STAR}",
    "mu": r"\mu",
    "tau_b": r"\tau_b",
    "tau": r"\tau",
}
_GREEK |= {"λ": r"\lambda", "μ*": rf"\mu{STAR}", "μ": r"\mu", "τ_b": r"\tau_b", "τ": r"\tau"}
_GREEK |= {"α": r"\alpha"}
_GREEK |= {name: f"\\{name}" for name in ("alpha", "beta", "gamma", "delta", "kappa", "nu", "rho")}
_SUBSCRIPTED = "(?:lam|mu|tau|t)_[a-zA-Z0-9]+"
_SYMBOL = re.compile(
    rf"(?<![\w'])({'|'.join(map(re.escape, _GREEK))}|{_SUBSCRIPTED}|[b-zA-Z]|^a$)(?![\w*])"
)
_UNITS = {"time^2": "time²", "time^-2": "1/time²"}


def literal(text: object) -> str:
    """Text as it is, which Matplotlib would take for mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def _symbol(name: str) -> str:
    if name in _GREEK or "_" not in name:
        return f"${_GREEK.get(name, name)}$"
    letter, _, subscript = name.partition("_")
    return rf"${_GREEK.get(letter, letter)}_{{\mathrm{{{subscript}}}}}$"


def typeset(name: object) -> str:
    """A name or a description, with its symbols as mathematics and no underscores."""
    parts = _SYMBOL.split(literal(name))
    return "".join(_symbol(x) if i % 2 else x.replace("_", " ") for i, x in enumerate(parts))


def wrapped(text: str, width: int) -> str:
    """A piece of mathematics counts as two letters, and is never cut."""
    pattern = r"(?<!\\)\$[^$]+\$"
    pieces = iter(re.findall(pattern, text))
    plain = re.sub(pattern, "\0\0", text)
    even = len(plain) // -(-max(len(plain), 1) // width) + 8  # so that no line is one word
    lines = textwrap.fill(plain, min(width, even), break_long_words=False)
    return re.sub("\0\0", lambda _: next(pieces), lines)


def name_of(array: xr.DataArray) -> str:
    name = str(array.attrs.get("long_name", array.name))
    if array.name == "objective" and "units" not in array.attrs:  # a sum of products
        name = re.sub(r"(?<=\w) (?=\w)", " × ", name).replace(" - ", " − ")
        name = re.sub(r"^-1 × |^-", "−", name)
    return typeset(name)


def label(array: xr.DataArray, width: int = 36) -> str:
    """An axis's label, with its unit unless the name says as much."""
    name, units = name_of(array), str(array.attrs.get("units", "1"))
    plain = units == "1" or (units == "time" and re.search(r"\btime\b", name))
    return wrapped(name if plain else f"{name}\xa0[{literal(_UNITS.get(units, units))}]", width)


def number(value: float, digits: int = 4) -> str:
    text = f"{value:.{digits}g}".replace("inf", "∞")
    if "e" not in text:
        return text.replace("-", "−")
    mantissa, exponent = text.split("e")
    factor = "" if mantissa == "1" else rf"{mantissa}\times"
    return f"${factor}10^{{{int(exponent)}}}$"


def setting(name: Any, value: Any) -> str:
    value = np.asarray(value).item()
    return (
        f"{typeset(name)}\xa0=\xa0{number(value) if isinstance(value, float) else literal(value)}"
    )


def not_drawn(name: str) -> str:
    """The note for the values at an infinite coordinate."""
    return f"{setting(name, np.inf)} is not drawn"
