"""The first place where a curve crosses a level, as a real parameter rises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.kernel import GIVEN_UP
from .._special.elementary import choose, if_needed, safe
from .peaks import ROUNDING
from .roots import Sample, chandrupatla

# 24 decades at 16 samples each, and on both sides 88 more in long strides. They are taken a run at
# a time, since the later ones are the dearer, and are often not needed.
_FAR = np.append(np.arange(13, 21), np.arange(24, 101, 5))
NODES = 10.0 ** np.concatenate([-_FAR[::-1], np.arange(-192, 192) / 16, _FAR - 1]).reshape(-1, 24)

_GOLDEN = (3 - 5**0.5) / 2

Curve = Callable[[Array], Array]


class _Scan(NamedTuple):
    """Samples are stacked as (x, y). Those kept are NaN until there is something to keep."""

    before: Array
    last: Array
    side: Array  # 1 above the level, -1 not above it, and 0 where the curve has no value
    bracket: Array  # two samples
    turn: Array  # three samples, between which the curve may have crossed and come back
    failed: Array


def _take(scan: _Scan, new: Array, level: Array, must_have_value: bool) -> _Scan:
    y, side, searching = new[1], scan.side, jnp.isnan(scan.bracket[0, 0]) & ~scan.failed
    slack = ROUNDING * abs(level)
    crosses = searching & (side * (y - level) < -slack)
    left, gap, right = (side * (x[1] - level) for x in (scan.before, scan.last, new))
    turns = (gap <= left) & (gap < right) & (2 * gap < jnp.maximum(left, right)) & (gap > 0)
    turns &= searching & jnp.isnan(scan.turn[0, 0]) & (jnp.maximum(left, right) > 100 * slack)
    side = jnp.where(side == 0, jnp.where(y > level + slack, 1.0, -1.0), side)
    return _Scan(
        scan.last,
        new,
        jnp.where(jnp.isnan(y), 0.0, side),
        jnp.where(crosses, jnp.stack([scan.last, new]), scan.bracket),
        jnp.where(turns, jnp.stack([scan.before, scan.last, new]), scan.turn),
        scan.failed | (searching & ((y == GIVEN_UP) | (must_have_value & jnp.isnan(y)))),
    )


def _across_a_turn(curve: Curve, level: Array, turn: Array) -> Array:
    """By golden section, a bracket on the first of two close crossings, or NaN."""
    side = jnp.sign(turn[1, 1] - level)

    def unsure(state: Any) -> Array:
        _, (low, _, high), best = state
        return (side * (best - level) > 0) & (high - low > 1e-7 * high)

    def step(state: Any) -> Any:
        count, (low, middle, high), best = state
        right = high - middle > middle - low
        x = middle + _GOLDEN * (jnp.where(right, high, low) - middle)
        y = curve(jnp.where(x > 0, x, jnp.nanmin(turn[1, 0])))
        closer = choose(right, (middle, x, high), (low, x, middle)), y
        farther = choose(right, (low, middle, x), (x, middle, high)), best
        return count + 1, *choose(
            unsure(state), choose(side * (y - best) < 0, closer, farther), state[1:]
        )

    first = 0, tuple(turn[:, 0]), turn[1, 1]
    _, (_, x, _), y = lax.while_loop(lambda s: (s[0] < 60) & unsure(s).any(), step, first)
    return jnp.where(side * (y - level) <= 0, jnp.stack([turn[0], jnp.stack([x, y])]), jnp.nan)


def _polish(curve: Curve, level: Array, bracket: Array) -> Array:
    """On a log scale where there is one, since a probability can span decades in a bracket."""
    found, side = ~jnp.isnan(bracket[0, 0]), jnp.sign(bracket[0, 1] - bracket[1, 1])
    idle = jnp.nan_to_num(jnp.nanmin(bracket[0, 0]), nan=1.0)  # for the points with no bracket

    def sample(x: Array, y: Array) -> Sample:
        ratio = jnp.clip(y / safe(level > 0, level), 1e-300, 1e300)
        gap = jnp.where(level > 0, jnp.log(ratio), jnp.clip(y, -1e300, 1e300) - level)
        return Sample(x, x * jnp.where(level > 0, 4, -4 * level), side * gap)

    left, right = sample(*bracket[0]), sample(*bracket[1])
    left = left._replace(slope=jnp.maximum(left.slope, 0))
    return chandrupatla(lambda x: sample(x, curve(jnp.where(found, x, idle))), left, right, found)


def first_crossing(
    curve: Curve,
    level: Array,
    place: Curve,
    shape: tuple[int, ...],
    must_have_value: bool,
) -> Array:
    """NaN if there is none. `place` gives the parameter at nodes [node, 1, ...].

    The search gives up where the curve does, or has no value although it must.
    """
    nodes = jnp.asarray(NODES).reshape(*NODES.shape, *(1,) * len(shape))

    def run(state: tuple[Array, _Scan]) -> tuple[Array, _Scan]:
        def take(scan: _Scan, new: tuple[Array, Array]) -> tuple[_Scan, None]:
            sample = jnp.stack([jnp.broadcast_to(x, shape) for x in new])
            return _take(scan, sample, level, must_have_value), None

        x = place(nodes[state[0]])
        return state[0] + 1, lax.scan(take, state[1], (x, curve(x)))[0]

    def unfinished(state: tuple[Array, _Scan]) -> Array:
        return (state[0] < len(NODES)) & (
            jnp.isnan(state[1].bracket[0, 0]) & ~state[1].failed
        ).any()

    def nothing(*leading: int) -> Array:
        return jnp.full((*leading, *shape), jnp.nan)

    empty = _Scan(
        nothing(2),
        nothing(2),
        jnp.zeros(shape),
        nothing(2, 2),
        nothing(3, 2),
        jnp.zeros(shape, bool),
    )
    _, scan = lax.while_loop(unfinished, run, (jnp.zeros((), int), empty))
    turned = ~jnp.isnan(scan.turn[0, 0]).all()
    early = if_needed(turned, lambda: _across_a_turn(curve, level, scan.turn), nothing(2, 2))
    x = _polish(curve, level, jnp.where(jnp.isnan(early), scan.bracket, early))
    return jnp.where(scan.failed & jnp.isnan(x), GIVEN_UP, x)
