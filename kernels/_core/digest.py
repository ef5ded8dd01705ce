"""Digests of numbers, by which a store recognises a user's functions."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np


class Digest(NamedTuple):
    """Processors differ in the last bit of exp and its like, which only `rounded` ignores.

    Those two digest a function's values at some points, so they can show only that it has changed.
    `content` digests the operations that it performs, so it can show only that it has not.
    """

    exact: str
    rounded: str
    content: str = ""  # none is needed for a text

    @classmethod
    def of(cls, arrays: Iterable[Any], prefix: str = "") -> Self:
        exact, rounded = hashlib.sha256(), hashlib.sha256()
        for array in arrays:
            values = np.nan_to_num(np.asarray(array, "<f8"))
            exact.update(values.tobytes())
            mantissa, exponent = np.frexp(values / 2)  # halved, so that none rounds up to inf
            nearest = np.ldexp(np.round(mantissa * 2**34), exponent - 34)
            rounded.update(nearest.astype("<f8").tobytes())
        return cls(*(prefix + digest.hexdigest()[:16] for digest in (exact, rounded)))

    @classmethod
    def text(cls, text: str) -> Self:
        return cls(text, text)
