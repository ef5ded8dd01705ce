"""The mean and variance of a total by squaring, for where the usual routes cancel.

Moments are taken about the mean, and two equal spans of time are joined by the law of total
variance. If a span adds less than the rounding of its own gains and losses, it adds nothing. So a
total whose gains and losses balance stays right however long the time, where rounding would
otherwise grow in proportion to it.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._special import orders
from ..._special.elementary import Pair, not_negative, power_of_two, unbounded
from ..chains.description import Description
from ..chains.generator import identity, product, widen
from ..transient.exponential import taylor_degree

# The mean number of jumps in the first span.
_JUMPS = 0.5

# A sum of gains and losses is right to about ROUNDING of their sizes, after all its squarings. One
# below BALANCED of them, which leaves a hundredfold margin, counts as 0.
ROUNDING, BALANCED = 1e-15, 1e-13

# A result is withheld unless its rounding is below this share of it, as is promised for variances.
PROMISED = 1e-8

# A chain has settled once a squaring changes no chance by more than this, which is a hundred times
# the rounding of a product of large matrices.
_SETTLED = 1e-12

# Enough to go from the fastest rate allowed to the smallest float.
_MOST_SQUARINGS = 1400


class Counted(NamedTuple):
    """Matrices [row, column, chain] of the rates, times the weights to the power 0, 1 and 2."""

    rates: Array
    once: Array
    twice: Array
    start: Array
    turnover: Array  # [state, chain]: the rate of gains plus that of losses

    @classmethod
    def of(cls, chain: Description, measure: str) -> Self:
        """The matrices for a count, or for the integral of a reward."""
        graph = chain.graph

        def matrix(values: Array) -> Array:
            empty = jnp.zeros((graph.size, graph.size, values.shape[1]))
            return empty.at[graph.sources, graph.targets].add(values)

        rates = matrix(chain.rates)
        if measure in chain.counts:
            weights = chain.counts[measure]
            once, twice = matrix(chain.rates * weights), matrix(chain.rates * weights**2)
        else:
            once = jnp.eye(graph.size)[..., None] * chain.rewards[measure]
            twice = jnp.zeros_like(once)
        return cls(rates, once, twice, chain.start, chain.turnover(measure))

    def broadcast(self, chains: int) -> "Counted":
        return Counted(*(widen(x, chains) for x in self))

    @property
    def fastest(self) -> Array:
        return lax.stop_gradient(self.rates.sum(1).max(0))


class Moments(NamedTuple):
    mean: Array
    variance: Array


class Span(NamedTuple):
    """What is known of the total C over a span of time, from each state i."""

    chance: Array  # of ending in j
    excess: Array  # E[C - mean; ending in j]
    moments: Moments
    sizes: Moments  # the sums of the sizes of all their terms
    errors: Moments


def _first_span(chain: Counted, step: Array) -> Span:
    """A short span, by the Taylor series of the shifted generator, tilted to second order."""
    eye = identity(*chain.start.shape)
    jump = chain.rates + eye * (chain.fastest - chain.rates.sum(1))[:, None]
    degree = taylor_degree(_JUMPS) + 2  # the second moment starts two terms later

    def horner(k: Array, moments: tuple[Array, ...]) -> tuple[Array, ...]:
        p, first, second = moments
        factor = step / (degree - k)
        square = jump * second + 2 * chain.once * first.sum(1) + chain.twice * p.sum(1)
        first = product(jump, first) + product(chain.once, p)
        return eye + factor * product(jump, p), factor * first, factor * square.sum(1)

    p, first, second = lax.fori_loop(0, degree, horner, (eye, 0 * eye, 0 * eye[0]))
    mass = p.sum(1)
    p, first = p / mass[:, None], first / mass[:, None]
    mean, second = first.sum(1), second / mass
    sizes = Moments(chain.turnover * orders.magnitude(step), orders.magnitude(second))
    errors = Moments(*(ROUNDING * lax.stop_gradient(size) for size in sizes))
    return Span(p, first - p * mean[:, None], Moments(mean, second - mean**2), sizes, errors)


def joined(span: Span, following: Span) -> Span:
    """One span of time, and then another."""
    p, excess = span[:2]
    mean, variance = following.moments
    later = (p * mean).sum(1)
    gap = mean - later[:, None]  # of the second span's mean, by the state in between
    within, between = p * (variance + gap**2), 2 * excess * gap
    sums = later, (within + between).sum(1)

    weights = orders.magnitude(p)
    later_sizes = [(weights * size).sum(1) for size in following.sizes]
    terms = (orders.magnitude(within) + orders.magnitude(between)).sum(1)
    limits = BALANCED * later_sizes[0], BALANCED * (later_sizes[1] + terms)
    gains = tuple(map(orders.unless_within, sums, limits))
    sizes = Moments(*map(jnp.add, span.sizes, later_sizes))
    errors = (
        jnp.where(gain == 0, error, ROUNDING * lax.stop_gradient(size))
        for gain, error, size in zip(gains, span.errors, sizes, strict=True)
    )

    excess = product(excess + p * gap, following.chance) + product(p, following.excess)
    p = product(p, following.chance)
    p /= p.sum(1, keepdims=True)
    excess -= p * excess.sum(1, keepdims=True)
    return Span(p, excess, Moments(*map(jnp.add, span.moments, gains)), sizes, Moments(*errors))


def _doubled(span: Span) -> Span:
    return joined(span, span)


def span_of(chain: Counted, t: Array) -> Span:
    # As in the exponential, a rare path needs a jump for each state, however short t is.
    jumps = lax.stop_gradient(chain.fastest * t).max() + len(chain.start)
    squarings = jnp.ceil(jnp.log2(jumps / _JUMPS))
    first = _first_span(chain, t * power_of_two(-squarings))
    return lax.fori_loop(0, squarings.astype(int), lambda _, span: _doubled(span), first)


def _from_start(chain: Counted, span: Span) -> Moments:
    means, variances = span.moments
    mean = (chain.start * means).sum(0)
    variance = (chain.start * (variances + (means - mean) ** 2)).sum(0)
    size = (orders.magnitude(chain.start) * orders.magnitude(means)).sum(0)
    return Moments(orders.unless_within(mean, BALANCED * size), not_negative(variance))


def _checked(chain: Counted, span: Span, found: Moments) -> Moments:
    """NaN where rounding has taken too many digits.

    A moment may pass through 0, so its error is compared with the largest from any start.
    """
    errors = [(chain.start * error).sum(0) for error in span.errors]
    mean, variance = (abs(x).max(0) for x in span.moments)
    lost_mean = errors[0] > PROMISED * mean
    lost_variance = errors[1] > PROMISED * (variance + mean**2)
    # The rounding of the means counts as a spread, which matters only beyond 1e20 moves.
    # It is under 1e-31 of their square, and so breaks the promise at a variance of 1e-23 of that.
    lost_variance |= (mean > 1e18) & (1e-23 * mean**2 > found.variance)
    factors = (jnp.where(lost, jnp.nan, 1.0) for lost in (lost_mean, lost_variance))
    return Moments(*map(jnp.multiply, found, factors))


def over_span(chain: Counted, span: Span) -> Moments:
    """The moments from the chain's start."""
    return _checked(chain, span, _from_start(chain, span))


class _Doubling(NamedTuple):
    times: Array
    before: Span
    after: Span


def _until_settled(first: Span) -> _Doubling:
    """Double a span until that changes none of its chances."""

    def is_changing(state: _Doubling) -> Array:
        changed = abs(state.after.chance - state.before.chance) > _SETTLED * state.before.chance
        return (state.times == 0) | (changed.any() & (state.times < _MOST_SQUARINGS))

    def double(state: _Doubling) -> _Doubling:
        return _Doubling(state.times + 1, state.after, _doubled(state.after))

    return lax.while_loop(is_changing, double, _Doubling(jnp.zeros((), int), first, first))


def between_jumps(chain: Counted) -> Array:
    """The mean time between jumps at the fastest rate, or 1 if the chain never moves."""
    return 1 / jnp.where(chain.fastest > 0, chain.fastest, 1.0)


def in_the_long_run(chain: Counted, first: Span | None, repeated: Span) -> Moments:
    """The moments after any first span, and then another for ever.

    A moment is infinite if it still grows once the chain has settled.
    """
    _, before, after = _until_settled(repeated)
    if first is not None:
        before, after = joined(first, before), joined(first, after)
    earlier, later = _from_start(chain, before), _from_start(chain, after)
    sizes: Pair = tuple((orders.magnitude(chain.start) * x).sum(0) for x in after.sizes)  # type: ignore[assignment]
    limits = BALANCED * sizes[0], BALANCED * (sizes[1] + orders.magnitude(later.variance))
    growth = map(orders.unless_within, map(jnp.subtract, later, earlier), limits)
    ends = _checked(chain, after, later)
    return Moments(
        *(
            jnp.where(x == 0, end + unbounded(x), unbounded(x))
            for x, end in zip(growth, ends, strict=True)
        )
    )


def variance_growth(chain: Counted, first: Span | None, repeated: Span, length: Array) -> Array:
    """The limit of the variance's slope in time, for the same spans. The second has this length.

    If the chain may end in classes where the mean grows at different rates, the variance grows as
    the square of the time, and this is infinite.
    """
    doublings, before, after = _until_settled(repeated)
    start = chain.start[None] if first is None else product(chain.start[None], first.chance)
    settled = chain._replace(start=product(start, after.chance)[0])
    rise = over_span(settled, after).variance - over_span(settled, before).variance
    gains = after.moments.mean - before.moments.mean
    differs = abs(gains - (settled.start * gains).sum(0)) > PROMISED * after.sizes.mean
    is_quadratic = (differs & (settled.start > 0)).any(0)
    return jnp.where(is_quadratic, jnp.inf, rise / length * power_of_two(1 - doublings))
