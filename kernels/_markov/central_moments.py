"""The variance of a count by squaring, with moments taken about the mean, so that none cancels.

Two equal spans of time are joined by the law of total variance.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .description import Description
from .exponential import power_of_two, taylor_degree
from .generator import identity, product, widen

# The mean number of jumps in the first span.
_JUMPS = 0.5


class Counted(NamedTuple):
    """Matrices [row, column, chain] of the rates, times the weights to the power 0, 1 and 2."""

    rates: Array
    once: Array
    twice: Array
    start: Array

    @classmethod
    def of(cls, chain: Description, count: str) -> Self:
        graph = chain.graph

        def matrix(values: Array) -> Array:
            empty = jnp.zeros((graph.size, graph.size, values.shape[1]))
            return empty.at[graph.sources, graph.targets].add(values)

        matrices = (matrix(chain.rates * chain.counts[count] ** k) for k in range(3))
        return cls(*matrices, chain.start)  # type: ignore[call-arg]

    def broadcast(self, chains: int) -> "Counted":
        return Counted(*(widen(x, chains) for x in self))


class _Span(NamedTuple):
    """Of the count C over a span of time, from each state i."""

    chance: Array  # of ending in j
    excess: Array  # E[C - mean; ending in j]
    mean: Array
    variance: Array


def _first_span(chain: Counted, step: Array, shift: Array) -> _Span:
    """By the Taylor series of the shifted generator, tilted to second order."""
    eye = identity(*chain.start.shape)
    jump = chain.rates + eye * (shift - chain.rates.sum(1))[:, None]
    degree = taylor_degree(_JUMPS) + 2

    def horner(k: Array, moments: tuple[Array, ...]) -> tuple[Array, ...]:
        (p, first, second), h = moments, step / (degree - k)
        square = jump * second + 2 * chain.once * first.sum(1) + chain.twice * p.sum(1)
        first = product(jump, first) + product(chain.once, p)
        return eye + h * product(jump, p), h * first, h * square.sum(1)

    p, first, second = lax.fori_loop(0, degree, horner, (eye, 0 * eye, 0 * eye[0]))
    mass = p.sum(1)
    p, first, mean = p / mass[:, None], first / mass[:, None], first.sum(1) / mass
    return _Span(p, first - p * mean[:, None], mean, second / mass - mean**2)


def _doubled(span: _Span) -> _Span:
    p, excess, mean, variance = span
    later = (p * mean).sum(1)
    gap = mean - later[:, None]  # of the second span's mean, by the state in between
    variance += (p * (variance + gap**2) + 2 * excess * gap).sum(1)
    excess, p = product(excess + p * gap, p) + product(p, excess), product(p, p)
    p /= p.sum(1, keepdims=True)
    return _Span(p, excess - p * excess.sum(1, keepdims=True), mean + later, variance)


def variance(chain: Counted, t: Array) -> Array:
    """At one finite time for each chain."""
    shift = lax.stop_gradient(chain.rates.sum(1).max(0))
    expected = lax.stop_gradient(shift * t).max() + len(chain.start)
    squarings = jnp.ceil(jnp.log2(expected / _JUMPS))
    span = _first_span(chain, t * power_of_two(-squarings), shift)
    span = lax.fori_loop(0, squarings.astype(int), lambda _, span: _doubled(span), span)
    gap = span.mean - (chain.start * span.mean).sum(0)
    found = jnp.maximum((chain.start * (span.variance + gap**2)).sum(0), 0)
    # The rounding of the means counts as a spread, which matters only beyond 1e20 moves.
    mean = abs(span.mean).max(0)
    return found * jnp.where((mean > 1e18) & (1e-23 * mean**2 > found), jnp.nan, 1)
