"""The first place where a curve crosses a level, as a real parameter rises.

A curve crosses when it goes from clearly on one side to clearly on the other, where "clearly" means
by more than its own error. So one that starts on the level, touches it, or only tends to it does
not cross.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import loops
from .._core.absence import ABSENT
from .._special.elementary import Pair, Real, choose, if_needed, safe
from .peaks import ROUNDING
from .roots import Sample, chandrupatla

# 24 decades at 16 samples each, and on both sides 88 more in long strides. They are taken a run at
# a time, since the later ones are the dearer, and are often not needed.
_FAR = np.append(np.arange(13, 21), np.arange(24, 101, 5))
NODES = 10.0 ** np.concatenate([-_FAR[::-1], np.arange(-192, 192) / 16, _FAR - 1]).reshape(-1, 24)

# The first run: all that lies below those 24 decades.
LOWEST, PER_DECADE = NODES[0], 16

# A monotone curve can hide nothing between its samples, so they can be far apart. Its runs are
# short, since each chain has times of its own, and so pays a whole exponential for every one.
_EARLY = [-100, -50, -25, -15, -10, -7, -5, -4, -3, -2]
_USUAL = np.append(np.arange(-3, 11) / 2, np.arange(6, 12))
_LATE = np.append(np.arange(12, 36, 2), np.linspace(36, 99, 24))
_FEW_NODES = 10.0 ** np.concatenate([_EARLY, _USUAL, _LATE]).reshape(-1, 6)

# The nodes from here on lie beyond any promise, so a curve need have no value there.
UNPROMISED = 1e12

_GOLDEN = (3 - 5**0.5) / 2

# A golden section ends at this relative width, where a smooth curve is flat to rounding. That takes
# under 60 steps even from a bracket of ten decades. Within a ripple, the bracket sets the scale.
_NARROW, _MOST_SECTIONS = 1e-7, 60

# Half of the promised error of a place, and the highest power of x that a curve is trusted to be.
_PLACE, _STEEPEST = 5e-9, 10

# Gives the curve's value and its noise.
Curve = Callable[[Array], Pair]

# Samples are stacked as (x, y, noise).
_X, _Y, _NOISE = range(3)


class Threshold(NamedTuple):
    value: Array
    # Whether the model is valid all along the curve, so that NaN can only mean a failure.
    always_defined: bool
    # Whether the curve is ABSENT wherever it has no value, which leaves NaN the same meaning.
    may_be_absent: bool
    # Whether a curve that starts on the level counts as below it.
    ties_are_below: bool
    # Whether the curve is monotone, which spares most samples.
    monotone: bool = False
    # Whether negative values are tried, before the positive ones.
    signed: bool = False
    # Whether the curve is on a checked route. That leaves to the next one any curve which
    # turns near the level, or has not crossed by its last node.
    is_checked: bool = False

    @property
    def nodes(self) -> np.ndarray:
        """[run, node], as multiples of the middle of the search."""
        nodes = _FEW_NODES if self.monotone else NODES
        return np.concatenate([-nodes[::-1, ::-1], nodes]) if self.signed else nodes

    def with_gaps(self, y: Array) -> Array:
        """The curve's values, with NaN wherever it has none."""
        return jnp.where(y == ABSENT, jnp.nan, y) if self.may_be_absent else y

    def margin(self, noise: Real) -> Array:
        """How far from the level a value must be to be clearly on one side."""
        return ROUNDING * abs(self.value) + noise


class _Scan(NamedTuple):
    """Samples are NaN until there is one to keep."""

    side: Array  # 1 above the level, -1 below it, and 0 while that is not known
    bracket: Array  # the latest two samples between which the curve left that side
    searching: Array
    crossed: Array
    failed: Array
    turn: Array  # three samples, between which the curve may have crossed unseen
    more_turns: Array
    nearest: Array  # the least distance of any sample from the level
    noise: Array  # of the sample that crossed


def _may_hide_a_crossing(before: Array, gap: Array, after: Array, margin: Array) -> Array:
    """From three distances to the level: whether the curve turns near it, or ends heading for it.

    A parabola whose lowest sample is under half of its highest may dip to 0 between them. Within a
    hundred times its error of the level, a curve turns at every other sample by rounding alone.
    """
    highest = jnp.maximum(before, after)
    is_near = highest > jnp.maximum(2 * gap, 100 * margin)
    turns = (gap <= before) & (gap < after) & is_near
    ends = jnp.isnan(after) & (gap < before - margin)
    begins = jnp.isnan(before) & (gap < after - margin)
    return (gap > -margin) & (turns | ends | begins)


def _take(scan: _Scan, latest: Array, level: Threshold, needs_value: Array, beyond: Array) -> _Scan:
    """Take the last of the three latest samples. Only turns `beyond` a place are noted."""
    fails = needs_value & jnp.isnan(latest[2, _Y])
    if level.may_be_absent:
        latest = latest.at[:, _Y].set(level.with_gaps(latest[:, _Y]))
    y, margin = latest[2, _Y], level.margin(latest[2, _NOISE])

    # The three distances to the level, which are positive on the side that the curve has been on.
    before, gap, after = (scan.side * (sample[_Y] - level.value) for sample in latest)
    crosses = after < -margin
    leaves = (gap >= 0) & (after < 0)
    leaves |= crosses & jnp.isnan(scan.bracket[0, _X])  # it left between two stretches of nodes
    is_new = ~jnp.isnan(latest[0, _X]) & (latest[1, _X] > beyond)
    turns = is_new & _may_hide_a_crossing(before, gap, after, margin)

    # A curve takes its side at its first clear value, and loses it where it has no value.
    is_above = y > level.value + margin
    is_below = y < level.value + (margin if level.ties_are_below else -margin)
    is_below |= level.ties_are_below & (y == level.value)
    side_changes = jnp.where(scan.side == 0, is_above | is_below, jnp.isnan(y))

    def update() -> _Scan:
        searching, has_turn = scan.searching, ~jnp.isnan(scan.turn[0, _X])
        return scan._replace(
            side=jnp.where(side_changes, is_above * 1.0 - is_below, scan.side),
            bracket=jnp.where(searching & leaves, latest[1:, :_NOISE], scan.bracket),
            searching=searching & ~crosses & ~fails,
            crossed=scan.crossed | (searching & crosses & ~fails),
            failed=scan.failed | (searching & fails),
            noise=jnp.where(searching & crosses, latest[2, _NOISE], scan.noise),
            turn=jnp.where(searching & turns & ~has_turn, latest[:, :_NOISE], scan.turn),
            more_turns=scan.more_turns | (searching & turns & has_turn),
        )

    # Most samples change nothing, which is quicker to see than to work out.
    matters = scan.searching & (leaves | crosses | turns | fails | side_changes)
    return loops.unless_idle(matters.any(), update, scan)


class Stretch(NamedTuple):
    """A part of the range, as runs of rising nodes [run, node, ...]."""

    nodes: Array
    promised: Array  # the place up to which the curve must have values
    # How many runs it has, if not all. Only then is `nearest` found.
    runs: Array | None = None


class Outcome(NamedTuple):
    """What is known at the end of a stretch, from which a later one can go on."""

    side: Array
    bracket: Array
    crossed: Array
    failed: Array
    nearest: Array
    noise: Array

    @classmethod
    def nothing_yet(cls, shape: tuple[int, ...]) -> "Outcome":
        no, no_bracket = jnp.zeros(shape, bool), jnp.full((2, 2, *shape), jnp.nan)
        return cls(jnp.zeros(shape), no_bracket, no, no, jnp.full(shape, jnp.inf), jnp.zeros(shape))


class _Progress(NamedTuple):
    run: Array
    scan: _Scan
    last_two: Array  # samples of the run before


def _scan(
    curve: Curve, level: Threshold, stretch: Stretch, so_far: Outcome, wanted: Array, beyond: Array
) -> _Scan:
    def samples(run: Array) -> Array:
        x = stretch.nodes[run]
        return jnp.stack(jnp.broadcast_arrays(x, *curve(x)), 1)

    def take_run(progress: _Progress) -> _Progress:
        known = jnp.concatenate([progress.last_two, samples(progress.run)])

        def take(i: Array, scan: _Scan) -> _Scan:
            latest = lax.dynamic_slice_in_dim(known, i, 3)
            is_promised = latest[2, _X] < stretch.promised
            needs_value = (
                level.may_be_absent | level.is_checked | (level.always_defined & is_promised)
            )
            needs_value &= latest[2, _X] >= 0  # below which a formula is often not valid
            return _take(scan, latest, level, needs_value, beyond)

        scan = lax.fori_loop(0, stretch.nodes.shape[1], take, progress.scan)
        if stretch.runs is not None:
            distance = jnp.nanmin(abs(known[:, _Y] - level.value), 0)
            scan = scan._replace(nearest=jnp.fmin(scan.nearest, distance))
        return _Progress(progress.run + 1, scan, known[-2:])

    def goes_on(progress: _Progress) -> Array:
        runs = len(stretch.nodes) if stretch.runs is None else stretch.runs
        return (progress.run < runs) & progress.scan.searching.any()

    shape, run = wanted.shape, jnp.zeros((), int)
    no = jnp.zeros(shape, bool)
    first = _Scan(
        side=so_far.side,
        bracket=so_far.bracket,
        searching=wanted,
        crossed=no,
        failed=no,
        turn=jnp.full((3, 2, *shape), jnp.nan),
        more_turns=no,
        nearest=jnp.full(shape, jnp.inf),
        noise=so_far.noise,
    )
    no_samples = jnp.full((2, *jax.eval_shape(samples, run).shape[1:]), jnp.nan)
    return lax.while_loop(goes_on, take_run, _Progress(run, first, no_samples)).scan


class _Section(NamedTuple):
    low: Array
    middle: Array
    high: Array
    y: Array  # in the middle
    crossed: Array


def _across_a_turn(curve: Curve, level: Threshold, turn: Array) -> Array:
    """By golden section (Kiefer 1953), a bracket on the first crossing within a turn, or NaN."""
    begins = jnp.isnan(turn[0, _Y])
    side = jnp.sign(jnp.where(begins, turn[2, _Y], turn[0, _Y]) - level.value)

    def is_open(section: _Section) -> Array:
        scale = jnp.minimum(abs(section.high), 4 * (turn[2, _X] - turn[0, _X]))
        return ~section.crossed & (section.high - section.low > _NARROW * scale)

    def narrow(section: _Section) -> _Section:
        low, middle, high = section.low, section.middle, section.high
        # The new sample divides the longer side in the golden ratio.
        rightwards = high - middle > middle - low
        x = middle + _GOLDEN * (jnp.where(rightwards, high, low) - middle)
        y, noise = curve(jnp.where(jnp.isnan(x), jnp.nanmin(turn[1, _X]), x))

        # If it is closer to the level it is the new middle, and otherwise a new end.
        is_closer = side * (y - section.y) < 0
        crossed = side * (y - level.value) < -level.margin(noise)
        closer = _Section(*choose(rightwards, (middle, x, high), (low, x, middle)), y, crossed)
        places = choose(rightwards, (low, middle, x), (x, middle, high))
        farther = _Section(*places, section.y, section.crossed)
        return choose(is_open(section), choose(is_closer, closer, farther), section)

    low, middle, high = turn[:, _X]
    first = _Section(low, middle, high, y=turn[1, _Y], crossed=jnp.zeros(side.shape, bool))
    last = loops.at_most(_MOST_SECTIONS, lambda section: is_open(section).any(), narrow, first)
    across = jnp.stack([last.middle, last.y])
    bracket = jnp.where(begins, jnp.stack([across, turn[2]]), jnp.stack([turn[0], across]))
    return jnp.where(last.crossed, bracket, jnp.nan)


def _polish(curve: Curve, level: Array, bracket: Array) -> Array:
    """The crossing within a bracket, on a log scale if possible: a probability can span decades."""
    found = ~jnp.isnan(bracket[0, _X])
    side = jnp.sign(bracket[0, _Y] - bracket[1, _Y])
    idle = jnp.nan_to_num(jnp.nanmin(bracket[0, _X]), nan=1.0)  # for the points with no bracket

    def sample(x: Array, y: Array) -> Sample:
        """The gap stands as the slope whose zero is sought, and the value sets its rounding.

        The gap is rounded at four times the level's last digit, and is kept within the floats.
        """
        ratio = jnp.clip(y / safe(level > 0, level), 1e-300, 1e300)
        gap = jnp.where(level > 0, jnp.log(ratio), jnp.clip(y, -1e300, 1e300) - level)
        return Sample(x, x * jnp.where(level > 0, 4, -4 * level), side * gap)

    def sample_at(x: Array) -> Sample:
        return sample(x, curve(jnp.where(found, x, idle))[0])

    x = chandrupatla(sample_at, sample(*bracket[0]), sample(*bracket[1]), found).x
    return jnp.where(found, x, ABSENT)


class _Round(NamedTuple):
    undecided: Array
    beyond: Array  # the last turn that was searched in vain
    outcome: Outcome


def _with_gaps(curve: Curve, level: Threshold) -> Curve:
    def curve_with_gaps(x: Array) -> Pair:
        y, noise = curve(x)
        return level.with_gaps(y), noise

    return curve_with_gaps


def follow(
    curve: Curve, level: Threshold, stretch: Stretch, so_far: Outcome, wanted: Array
) -> Outcome:
    """Follow the curve along a stretch until it crosses, at the points that are `wanted`."""

    def outcome_of(scan: _Scan) -> Outcome:
        return Outcome(scan.side, scan.bracket, scan.crossed, scan.failed, scan.nearest, scan.noise)

    def search_next_turn(state: _Round) -> _Round:
        """One round is enough unless the curve comes near the level twice before it crosses."""
        scan = _scan(curve, level, stretch, so_far, state.undecided, state.beyond)
        turned = ~jnp.isnan(scan.turn[0, _X]).all()
        search_turn = functools.partial(_across_a_turn, _with_gaps(curve, level), level, scan.turn)
        hidden = if_needed(turned, search_turn, jnp.full_like(scan.bracket, jnp.nan))
        is_hidden = ~jnp.isnan(hidden[0, _X])
        outcome = outcome_of(scan)._replace(
            bracket=jnp.where(is_hidden, hidden, scan.bracket),
            crossed=scan.crossed | is_hidden,
            failed=scan.failed & ~is_hidden,
        )
        outcome = choose(state.undecided, outcome, state.outcome)
        return _Round(scan.more_turns & ~is_hidden, scan.turn[1, _X], outcome)

    first = _Round(wanted, jnp.full(wanted.shape, -jnp.inf), so_far)
    if level.monotone or level.is_checked:
        scan = _scan(curve, level, stretch, so_far, wanted, first.beyond)
        is_in_doubt = level.is_checked & (~jnp.isnan(scan.turn[0, _X]) | ~scan.crossed)
        return outcome_of(scan)._replace(failed=scan.failed | is_in_doubt)
    return lax.while_loop(lambda state: state.undecided.any(), search_next_turn, first).outcome


def _is_placed(x: Array, level: Threshold, outcome: Outcome) -> Array:
    """Whether the curve is steep enough for its error to leave the place within the promise."""
    (left, before), (right, after) = outcome.bracket
    x_slope = x * abs(after - before) / (right - left)
    # Across a bracket, a curve that spans decades seems far steeper than it is at the level.
    x_slope = jnp.where(level.value == 0, x_slope, jnp.fmin(x_slope, _STEEPEST * abs(level.value)))
    return outcome.noise <= _PLACE * x_slope


def place_of(curve: Curve, level: Threshold, outcome: Outcome) -> Array:
    """ABSENT if the curve has not crossed. The search gives up, with NaN, where the curve does."""
    bracket = jnp.where(outcome.crossed, outcome.bracket, jnp.nan)
    x = _polish(_with_gaps(curve, level), level.value, bracket)
    failed = outcome.failed
    if level.is_checked:
        failed |= outcome.crossed & ~_is_placed(x, level, outcome)
    return jnp.where(failed, jnp.nan, x)
