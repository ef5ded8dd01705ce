"""Cutting sorted times into windows that each have Laplace nodes of their own, on the host."""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .contour import SPAN, Contour

# Up to this many times and entries, all windows' weights go into one matrix. That wastes some
# products, but the program then does not depend on where the cuts fall.
_FEW_TIMES, _ONE_MATRIX = 96, 80_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """What turns the parts of s F(s) into f, or into t f', and bounds the error of that."""

    factors: Any  # for each window, or once for all: matrices whose product is [part, time]
    errors: Any  # [edge point, window]: the bound on a window's error is Σ |z F(z)| times these


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    nodes: Any  # those of each window in turn, then points along the edge
    values: Rule
    slopes: Rule | None  # if they are wanted
    few_values: Any  # [part, time]: to f at a few times of any window
    window_of_time: Any  # [time] if one matrix serves all windows, or else None
    # The numbers of times before the first matrix, which are 0, and after the last, which are inf.
    margins: tuple[int, int] = field(metadata={"static": True})
    from_zero: bool = field(metadata={"static": True})


def cuts(t: np.ndarray) -> list[int]:
    """Where each window starts, and where the last one stops."""
    first, stop = np.searchsorted(t, 0, "right"), np.searchsorted(t, np.inf)
    found = [int(stop)]
    while found[-1] > first:
        found.append(int(np.searchsorted(t, t[found[-1] - 1] / SPAN)))
    return found[::-1]


def _in_one_matrix(factors: list[list[np.ndarray]], spans: list[slice], times: int) -> np.ndarray:
    """[part of any window, time], with zeros at the times of the other windows."""
    matrix = np.zeros((len(spans), len(factors[0][0]), times))
    for window, span in enumerate(spans):
        matrix[window, :, span] = functools.reduce(np.dot, factors[window])
    return matrix.reshape(-1, times)


@functools.lru_cache(maxsize=16)
@np.errstate(under="ignore")
def cut(
    contour: Contour, with_slopes: bool, times: bytes, states: int, from_zero: bool
) -> Windows | None:
    """None if all times are 0 or infinite. They come as bytes, so that tiles share the result."""
    t = np.frombuffer(times)
    places = cuts(t)
    if len(places) == 1:
        return None
    spans = list(itertools.starmap(slice, itertools.pairwise(places)))
    ends = t[np.array(places[1:]) - 1]
    entries = 2 * contour.count * len(ends) * t.size
    is_one_matrix = t.size <= _FEW_TIMES and entries <= _ONE_MATRIX
    if is_one_matrix:  # the number of radii is rounded up further, so that more grids share code
        radii = contour.edge_radii(ends[0] / SPAN, ends[-1], states, multiple=16)
    else:
        radii = contour.edge_radii(t[places[0]], ends[-1], states, multiple=4)

    def rule_of(contour: Contour) -> Rule:
        factors = [contour.factors(t[span] / t[span][-1]) for span in spans]
        if is_one_matrix:
            factors = [[_in_one_matrix(factors, spans, t.size)]]
        return Rule(factors, contour.bound(radii[:, None] * ends))

    return Windows(
        nodes=np.append(contour.nodes / ends[:, None], contour.edge(radii)),
        values=rule_of(contour),
        slopes=rule_of(contour.for_slopes) if with_slopes else None,
        few_values=contour.factors(np.geomspace(1 / SPAN, 1, 8))[0],
        window_of_time=np.searchsorted(ends, t).clip(max=len(ends) - 1) if is_one_matrix else None,
        margins=(0, 0) if is_one_matrix else (places[0], t.size - places[-1]),
        from_zero=from_zero,
    )
