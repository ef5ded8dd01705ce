"""The values of one parameter: a number, a list, or `lin:a:b:n`, `log:a:b:n` or `int:a:b`."""

import hashlib
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .parse import brief, number, refuse_times, tidy, whole

LONGEST_AXIS = 10_000_000

# Up to these lengths a record lists an axis: any axis, and one that is not evenly spaced. Stores
# are recognised by that record, so these are part of the format.
_ALWAYS_LISTED, _MOST_LISTED = 8, 200

_FORMS = {"lin": "lin:a:b:n", "log": "log:a:b:n", "int": "int:a:b"}


def parse(given: Any, key: str) -> np.ndarray:
    """Floats: no dimension for a number, and one for anything else."""
    refuse_times(given, key)
    if isinstance(given, str):
        found = re.fullmatch(r"range\((.*)\)", tidy(given))
        if found:
            return _range(found[1].split(","), given, key)
        return _spaced(given, key) if ":" in given else np.array(number(given, key))
    if hasattr(given, "__array__"):
        if np.ma.is_masked(given):
            raise ValueError(f"{key} must have no masked values, got {brief(given)}")
        given = np.asarray(given)
        if given.ndim > 1:
            raise ValueError(f"{key} must be a number or a flat list, got shape {given.shape}")
        if given.ndim == 0:
            return parse(given.item(), key)
    elif not isinstance(given, Sequence) or isinstance(given, bytes):
        return np.array(number(given, key))
    if not 0 < len(given) <= LONGEST_AXIS:
        raise ValueError(f"{key} must have from 1 to {LONGEST_AXIS:,} values, got {len(given):,}")
    if isinstance(given, range) or (isinstance(given, np.ndarray) and given.dtype.kind in "iuf"):
        return np.array(given, float)
    return np.array([number(x, key) for x in given])


def _range(fields: list[str], text: str, key: str) -> np.ndarray:
    """The values of a range, which leaves out its end as in Python and Hydra."""
    given = [number(field, f"each number in the range of {key}") for field in fields]
    start, stop, step, *_ = [0.0, *given, 1.0] if len(given) == 1 else [*given, 1.0]
    # Rounding must not take in the end, as it would for range(0.1, 0.4, 0.1).
    steps = (stop - start) / step * (1 - 1e-12) if step and len(given) <= 3 else 0
    if not 0 < steps <= LONGEST_AXIS:
        raise ValueError(
            f"{key} must be a range(start, stop, step) of 1 to {LONGEST_AXIS:,} values, "
            f"got {brief(text)}"
        )
    return start + step * np.arange(math.ceil(steps))


def _spaced(text: str, key: str) -> np.ndarray:
    kind, *fields = (field.strip() for field in tidy(text).split(":"))
    kind = kind.lower()
    if kind not in _FORMS or len(fields) != _FORMS[kind].count(":"):
        forms = _FORMS.get(kind) or f"a number, a list, {', '.join(_FORMS.values())}"
        raise ValueError(f"{key} must be written as {forms}, got {brief(text)}")
    first, last = (number(field, f"each end of {key}") for field in fields[:2])
    if not max(abs(first), abs(last)) < 1e300:
        raise ValueError(f"{key} must have finite ends, got {brief(text)}")
    if kind == "int":
        if first != int(first) or last != int(last) or not 0 <= last - first < LONGEST_AXIS:
            raise ValueError(
                f"{key} must rise between whole numbers, by fewer than {LONGEST_AXIS:,} steps, "
                f"got {brief(text)}"
            )
        return np.arange(first, last + 1)
    count = whole(fields[2], f"the number of values of {key}", LONGEST_AXIS)
    if kind == "lin":
        return np.linspace(first, last, count)
    if np.sign(first) * np.sign(last) <= 0:
        raise ValueError(f"{key} must not reach or cross 0 on a log axis, got {brief(text)}")
    return np.geomspace(first, last, count)


def spacing(values: np.ndarray) -> str | None:
    """ "lin" or "log", if three or more values are spaced so."""
    if values.size > 2 and np.isfinite(values).all() and values[0] != values[-1]:
        ends = values[0], values[-1], values.size
        if np.allclose(values, np.linspace(*ends), rtol=1e-13, atol=0):
            return "lin"
        if (values > 0).all() and np.allclose(values, np.geomspace(*ends), rtol=1e-13, atol=0):
            return "log"
    return None


def digest(values: np.ndarray) -> str:
    """A short digest of numbers or of text."""
    text = values.dtype.kind not in "iuf"
    data = repr(values.tolist()).encode() if text else values.astype("<f8").tobytes()
    return hashlib.sha256(data).hexdigest()[:16]


def describe(values: np.ndarray) -> Any:
    """The values for JSON, in a form that `parse` reads unless they are many and irregular."""
    if values.ndim == 0:
        return "inf" if values == np.inf else values.item()
    if values.ndim > 1:
        return f"{' × '.join(map(str, values.shape))} values, SHA-256 {digest(values)}"
    kind = spacing(values) if values.size > _ALWAYS_LISTED else None
    if kind:
        return f"{kind}:{values[0].item()}:{values[-1].item()}:{values.size}"
    if values.size <= _MOST_LISTED:
        return [describe(x) for x in values]
    return f"{values.size} values from {values[0]} to {values[-1]}, SHA-256 {digest(values)}"
