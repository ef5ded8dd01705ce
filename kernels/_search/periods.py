"""The first crossing of a curve that has known kinks, and may ripple once a period.

The curve is followed through one period at a time. How near it comes to the level changes smoothly
from one period to the next, so periods can be skipped, with strides that are chosen as an ODE
solver chooses its steps. A stride aims to close half of the distance that is left, and one that
lands beyond a crossing is taken back. So the period of the crossing is reached without a skip.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import loops
from .._core.kinks import Line
from .._special.elementary import choose
from .crossing import Curve, Outcome, Stretch, Threshold, follow

# The longest stride, in the logarithm of the parameter: that between the usual nodes. It is ten
# times longer while the curve's nearest value stays the same to the last share.
_STRIDE, _SETTLED_STRIDE, _SETTLED = np.log(10) / 16, np.log(10) * 10 / 16, 1e-9

# A run has a period's own nodes, and this many of the usual ones, up to a length that fits a cache.
_SPARE_NODES, _LONGEST_RUN = 8, 1024

# Ten decades of periods take under 200 strides, and each close approach to the level about 50.
_MOST_STRIDES = 2000


class _Progress(NamedTuple):
    searching: Array
    outcome: Outcome  # at the end of the last period that was accepted
    reached: Array  # a place just beyond that period
    stride: Array
    too_far: Array  # the nearest place whose period is known to hold a crossing


def _stretch(line: Line, nodes: Array, promised: Array, period: Array) -> tuple[Stretch, Array]:
    """A period's own nodes and those of the usual `nodes` that are in it. Also the last of them."""
    own = line.nodes(period)
    own = jnp.where((own >= nodes[0]) & (own <= nodes[-1]), own, jnp.inf)
    usual = jnp.where(line.period_at(nodes) == period, nodes, jnp.inf)
    x = jnp.sort(jnp.concatenate([own, usual]), 0)
    exists = x < jnp.inf
    last = jnp.where(exists, x, nodes[0]).max(0)
    length = min(len(own) + _SPARE_NODES, _LONGEST_RUN)
    padding = [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1)
    runs = jnp.pad(jnp.where(exists, x, last), padding, "edge").reshape(-1, length, *x.shape[1:])
    return Stretch(runs, promised, -(-exists.sum(0).max() // length)), last


def follow_periods(
    curve: Curve,
    level: Threshold,
    line: Line,
    nodes: Array,
    promised: Array,
    shape: tuple[int, ...],
) -> Outcome:
    """`nodes` [node, ...] are the usual ones, and `promised` is as for a `Stretch`."""

    def take_stride(progress: _Progress) -> _Progress:
        searching, before, reached, stride, too_far = progress
        aim = jnp.minimum(reached * jnp.exp(stride), nodes[-1])
        period = line.period_at(aim)
        stretch, end = _stretch(line, nodes, promised, period)
        outcome = follow(curve, level, stretch, before, searching)
        has_ended = outcome.crossed | outcome.failed
        has_skipped = period != line.period_at(reached)
        is_taken_back = has_skipped & (has_ended | (outcome.side != before.side))

        # At the rate at which the last stride closed on the level, this one closes half the rest.
        closed = before.nearest - outcome.nearest
        is_closing = (closed > level.margin(0.0)) & (before.nearest < jnp.inf)
        to_half = jnp.log(end / reached) * outcome.nearest / closed / 2
        nearest_value = level.value + outcome.side * outcome.nearest
        is_settled = abs(closed) < _SETTLED * abs(nearest_value)
        longest = jnp.where(is_settled, _SETTLED_STRIDE, _STRIDE)
        stride = jnp.where(is_closing, jnp.minimum(to_half, longest), longest)

        outcome, end = choose(is_taken_back, (before, reached), (outcome, end))
        too_far = jnp.where(is_taken_back, aim, jnp.where(end < too_far, too_far, jnp.inf))
        stride = jnp.minimum(stride, jnp.log(too_far / end) / 2)
        goes_on = is_taken_back | (~has_ended & (line.period_at(end) != period))
        return choose(searching, _Progress(goes_on, outcome, end, stride, too_far), progress)

    first = _Progress(
        searching=jnp.ones(shape, bool),
        outcome=Outcome.nothing_yet(shape),
        reached=jnp.broadcast_to(nodes[0], shape),
        stride=jnp.zeros(shape),
        too_far=jnp.full(shape, jnp.inf),
    )
    last = loops.at_most(_MOST_STRIDES, lambda x: x.searching.any(), take_stride, first)
    return last.outcome._replace(failed=last.outcome.failed | last.searching)
