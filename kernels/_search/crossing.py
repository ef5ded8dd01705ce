"""The first place where a curve crosses a level, as a real parameter rises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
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
    """Samples are stacked as (x, y), and are NaN until there is one to keep."""

    side: Array  # 1 above the level, -1 not above it, and 0 where the curve has no value
    bracket: Array  # two samples
    turn: Array  # three samples, between which the curve may have crossed and come back
    failed: Array

    @property
    def searching(self) -> Array:
        return jnp.isnan(self.bracket[0, 0]) & ~self.failed


def _take(scan: _Scan, latest: Array, level: Array, must_have_value: Array) -> _Scan:
    """The last of the three latest samples. Most change nothing, which is quick to see."""
    y, side, slack = latest[2, 1], scan.side, ROUNDING * abs(level)
    left, gap, right = (side * (sample[1] - level) for sample in latest)
    higher = jnp.maximum(left, right)
    crosses = right < -slack
    turns = (gap > 0) & (gap <= left) & (gap < right) & (higher > jnp.maximum(2 * gap, 100 * slack))
    fails = (y == GIVEN_UP) | (must_have_value & jnp.isnan(y))

    def update() -> _Scan:
        known = jnp.where(side == 0, jnp.where(y > level + slack, 1.0, -1.0), side)
        return _Scan(
            jnp.where(jnp.isnan(y), 0.0, known),
            jnp.where(scan.searching & crosses & ~fails, latest[1:], scan.bracket),
            jnp.where(scan.searching & turns & jnp.isnan(scan.turn[0, 0]), latest, scan.turn),
            scan.failed | (scan.searching & fails),
        )

    due = scan.searching & (crosses | turns | fails | ((side == 0) != jnp.isnan(y)))
    return lax.cond(due.any(), update, lambda: scan)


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

    def samples(run: Array | int) -> Array:
        x = place(nodes[run])
        return jnp.stack(jnp.broadcast_arrays(x, curve(x)), 1)

    def take_run(state: Any) -> Any:
        run, scan, kept = state
        known = jnp.concatenate([kept, samples(run)])
        needed = must_have_value & (run < len(NODES) - 1)  # the last lies beyond any promise

        def take(i: Array, scan: _Scan) -> _Scan:
            return _take(scan, lax.dynamic_slice_in_dim(known, i, 3), level, needed)

        return run + 1, lax.fori_loop(0, NODES.shape[1], take, scan), known[-2:]

    def nothing(*leading: int) -> Array:
        return jnp.full((*leading, *shape), jnp.nan)

    empty = _Scan(jnp.zeros(shape), nothing(2, 2), nothing(3, 2), jnp.zeros(shape, bool))
    first = 0, empty, jnp.full((2, *jax.eval_shape(samples, 0).shape[1:]), jnp.nan)
    _, scan, _ = lax.while_loop(
        lambda s: (s[0] < len(NODES)) & s[1].searching.any(), take_run, first
    )
    turned = ~jnp.isnan(scan.turn[0, 0]).all()
    early = if_needed(turned, lambda: _across_a_turn(curve, level, scan.turn), nothing(2, 2))
    x = _polish(curve, level, jnp.where(jnp.isnan(early), scan.bracket, early))
    return jnp.where(scan.failed & jnp.isnan(x), GIVEN_UP, x)
