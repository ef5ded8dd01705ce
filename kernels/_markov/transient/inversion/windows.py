"""Cutting times into windows that each have Laplace nodes of their own, on the host."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .contour import SPAN, Contour


class Spans(NamedTuple):
    """Window w has the times from firsts[w] up to stops[w]. The largest of them is ends[w]."""

    firsts: Any
    stops: Any
    ends: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """Its shapes do not depend on where the cuts fall, so neither does the program.

    An order is 0 for f, and 1 for t f' if that is wanted.
    """

    nodes: Any  # of a window that ends at 1, and then points along the edge
    errors: Any  # [order, edge point]: the bound on an error is Σ |z F(z)| times these
    weights: Any  # [order, part, time]: from the parts of s F(s) in each time's own window
    spans: Spans  # followed by empty ones
    from_zero: bool = field(metadata={"static": True})


@functools.lru_cache(maxsize=64)
def spans_of(times: bytes, span: float = SPAN) -> Spans:
    """Runs of times that are within a factor of each other. Sorted times make the fewest.

    Times of 0 or inf need no window. They come as bytes, so that calls share the result.
    """
    t = np.frombuffer(times)
    places = np.flatnonzero((t > 0) & (t < np.inf))
    found = []
    while places.size:
        backwards = t[places[::-1]]
        highest = np.maximum.accumulate(backwards)
        count = np.count_nonzero(highest / span <= np.minimum.accumulate(backwards))
        found.append((places[-count], places[-1] + 1, highest[count - 1]))
        places = places[:-count]
    firsts, stops, ends = np.array(found[::-1]).reshape(-1, 3).T
    return Spans(firsts.astype(int), stops.astype(int), ends)


@functools.lru_cache(maxsize=32)
@np.errstate(under="ignore")
def cut(
    contour: Contour,
    with_slopes: bool,
    times: bytes,
    states: int,
    from_zero: bool,
    room: int,
    span: float = SPAN,
) -> Windows:
    """The windows of some times, with `room` for at least so many. `span` is at most SPAN."""
    t, spans = np.frombuffer(times), spans_of(times, span)
    scaled = np.ones(t.size)
    for first, stop, end in zip(*spans, strict=True):
        scaled[first:stop] = np.clip(t[first:stop] / end, 1 / SPAN, 1)
    rules = [contour, contour.for_slopes] if with_slopes else [contour]
    radii, spare = contour.edge_radii(states), (0, max(room - spans.ends.size, 0))
    return Windows(
        nodes=np.append(contour.nodes, contour.edge(radii)),
        errors=np.stack([rule.bound(radii) for rule in rules]),
        weights=np.stack([rule.weights_at(scaled) for rule in rules]),
        spans=Spans(
            np.pad(spans.firsts, spare),
            np.pad(spans.stops, spare),
            np.pad(spans.ends, spare, constant_values=1),
        ),
        from_zero=from_zero,
    )
