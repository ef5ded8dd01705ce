"""The bounds of a search, and the unit box that stands for them."""

from typing import Any

import numpy as np

from ..kernels._core.parameters import Parameter
from . import axes, parse

Bounds = dict[str, tuple[float, float]]


def read_bounds(over: Any, rules: dict[str, Parameter], grid: list[Any], of: str) -> Bounds:
    bounds = {}
    for key, given in parse.keyed(over, rules, f"parameter of {of}", "over").items():
        ends = axes.parse(given, f"over.{key}")
        if rules[key].whole:
            raise ValueError(f"over must name real parameters, got the whole number {key}")
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"over.{key} must be finite bounds [lower, upper], got {given}")
        if any(parse.match(name, rules) == key for name in grid):
            raise ValueError(f"{key} must be given once, got it in both over and the grid")
        bounds[key] = tuple(rules[key].check(f"over.{key}", ends).tolist())
    if not bounds:
        raise ValueError("over must give bounds for at least one parameter, got none")
    return bounds


def stretch(unit: Any, bounds: Bounds, xp: Any = np) -> dict[str, Any]:
    """From the unit box to the bounds: on a log scale where they are positive."""
    values = {}
    for u, (key, (low, high)) in zip(unit, bounds.items(), strict=True):
        end, away = xp.where(u < 0.5, low, high), xp.where(u < 0.5, u, u - 1)  # exact at both
        values[key] = end * (high / low) ** away if low > 0 else end + (high - low) * away
    return values


def spread(starts: int, dims: int) -> np.ndarray:
    """Points that fill the box evenly, the first at its centre (Roberts' additive recurrence)."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dims + 1))
    return (0.5 + np.arange(starts)[:, None] / ratio ** np.arange(1, dims + 1)) % 1
