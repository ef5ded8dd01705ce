"""Uniformisation (Jensen 1953): f(t) = Σ Poisson(k; σt) p P^k r, with P = I + Q/σ.

A step costs only the edges, and tiny values are as accurate as any, but there are about σt steps.
Rewards go backwards, as u = P^k r. All later terms of the sum then lie between the least and the
greatest entry of u, which bounds what is left out, and shows when a chain has settled. The same
goes for each derivative of u, which may have a slow mode that u itself lacks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.parameters import SMALLEST
from ..._special import orders
from ..._special.elementary import Real
from ..._special.poisson import at_least, poisson
from ..chains.graph import SparseProcess, take
from .jump import jump, layout

# Steps that share a matrix product, and times in that product. The power 32 of _MOST_JUMPS is still
# a float, and no chain is followed for nearly that many.
STEPS, _TIMES, _MOST_JUMPS = 32, 32, 1e9

# The spread of u costs several steps, so it is looked at only once in this many.
_BETWEEN_CHECKS = 8 * STEPS

# What may be left out: relative to the value, and far below the smallest value promised.
_RELATIVE, ABSOLUTE = 1e-15, 1e-112

# A distribution may go on through 100,000 stages, each of which leaves out its share. Entries below
# the second number could not reach ABSOLUTE together, even in a million steps of a million states.
_RELATIVE_A_STAGE, _NEGLIGIBLE = 1e-17, 1e-130

# The spread of u, relative to the value, at which a chain has settled: a tenth of what is promised.
# The spread falls geometrically, so half as many steps again take it down to rounding.
SETTLED, OVERRUN = 1e-11, 1.5

# σ is this much above the fastest rate, so that no step takes away nearly all of an entry.
_MARGIN = 33 / 32


def steps(jumps: Any, distribution: bool = False) -> Any:
    """Enough steps for a Poisson tail of 1e-15, or for a distribution's small entries, of 1e-112.

    Those lie 8 and 23 standard deviations out. The constants cover a small mean, which is skewed.
    """
    return jumps + (23 * jumps**0.5 + 170 if distribution else 8 * jumps**0.5 + 16)


def uniform_rate(process: SparseProcess) -> Array:
    """σ for each chain."""
    return lax.stop_gradient(_MARGIN * jnp.maximum(process.exits.max(0), SMALLEST))


class _Weights(NamedTuple):
    """From k on, Poisson(k + j; x) = Poisson(k; x) x^j / ((k + 1) ... (k + j))."""

    means: Array  # [group, time, chain or 1]
    powers: Array  # [group, step, time, chain or 1]

    @classmethod
    def of(cls, jumps: Array) -> "_Weights":
        group = min(_TIMES, len(jumps))
        means = jnp.pad(jnp.minimum(jumps, _MOST_JUMPS), ((0, -len(jumps) % group), (0, 0)))
        means = means.reshape(-1, group, jumps.shape[1])
        _, powers = lax.scan(lambda x, _: (x * means, x), jnp.ones_like(means), length=STEPS)
        return cls(means, jnp.moveaxis(powers, 0, 1))

    def add(self, total: Array, k: Array, terms: Array, groups: Array | int) -> Array:
        """Add a run of terms [step, ..., chain] to the first groups of [group, time, ...]."""
        spread = (1,) * (terms.ndim - 2)
        falling = jnp.cumprod(jnp.append(1.0, 1 / (k + jnp.arange(1, STEPS))))

        def one(i: Array, total: Array) -> Array:
            powers = self.powers[i] * falling[:, None, None]
            if powers.shape[-1] == 1:
                sums = jnp.tensordot(powers[..., 0], terms, (0, 0))
            else:
                sums = jnp.einsum("ktc,k...c->t...c", powers, terms)
            first = poisson(k, self.means[i])
            return total.at[i].add(first.reshape(len(first), *spread, -1) * sums)

        return lax.fori_loop(0, groups, one, total)


def _groups_with(times: Array) -> Array:
    """How many groups it takes to hold the times that are marked in [time, chain]."""
    return jnp.where(times.any(1), jnp.arange(len(times)), 0).max() // _TIMES + 1


class _Walk(NamedTuple):
    k: Array
    u: Array
    earned: Array  # the sum of the terms so far
    total: Array
    size: Array  # of the value at the last time, which is the one that is slowest to converge
    enough: Array  # the number of steps after which each chain is done; inf until that is known


def expected_reward(
    process: SparseProcess,
    rate: Array,
    jumps: Array,
    most: float,
    integrated: bool = False,
    has_fallback: bool = False,
) -> Array:
    """f, or its integral, at the times [time, chain or 1] when so many jumps are expected.

    It is NaN where `jumps` is, and where `most` steps are too few. With `has_fallback`, another
    route will take those, and it may give up sooner.
    """
    assert process.reward is not None
    step, wanted = jump(process, rate, forwards=False), ~jnp.isnan(jumps)
    jumps = jnp.where(wanted, jumps, 0.0)
    weights, last = _Weights.of(jumps), lax.stop_gradient(jumps.max(0))
    # A time of 0 takes nothing from any run of terms but the first.
    first_groups, later_groups = (_groups_with(times) for times in (wanted, jumps > 0))
    # Unrolling spares a copy. But XLA would fuse steps that end in no scatter, and repeat them.
    unroll = 4 if layout(process.graph, False).columns.spilled.size else 1
    origins = process.origins
    start = process.start if origins is None else take(process.start, origins)

    def term(u: Array) -> Array:
        return (start * (u if origins is None else take(u, origins))).sum(0)

    def run(walk: _Walk) -> _Walk:
        u, terms = lax.scan(lambda u, _: (step(u), term(u)), walk.u, length=STEPS, unroll=unroll)
        earned, k = walk.earned + terms.sum(0), walk.k + STEPS
        now = orders.magnitude(terms[-1])
        if integrated:
            terms = walk.earned + jnp.cumsum(jnp.pad(terms[:-1], ((1, 0), (0, 0))), 0)
        total = weights.add(
            walk.total, walk.k, terms, jnp.where(walk.k == 0, first_groups, later_groups)
        )
        chance = poisson(k, last)
        size = walk.size + chance * orders.magnitude(terms[-1])
        checks = (k % _BETWEEN_CHECKS == STEPS) | (k >= steps(last)).any()
        spread = lax.cond(checks, orders.spread, lambda _: zero + jnp.inf, u)
        # Beyond its mean, the Poisson tail is below a geometric series.
        tail = jnp.where(k > last, jnp.minimum(chance * (k + 1) / (k + 1 - last), 1), 1)
        left_out = spread * tail * change
        summed = (k >= steps(last)) & ~orders.exceeds(left_out, _RELATIVE * size * change, ABSOLUTE)
        settled = ~orders.exceeds(spread, SETTLED * now * change, ABSOLUTE)
        enough = jnp.where(summed, k, jnp.where(settled, OVERRUN * k, jnp.inf))
        return _Walk(k, u, earned, total, size, jnp.minimum(walk.enough, enough))

    def goes_on(walk: _Walk) -> Array:
        pending = walk.k < walk.enough
        if not has_fallback:
            return (walk.k < most) & pending.any()
        # A step costs the whole block, so it waits less for a few chains that may never settle.
        will_finish = pending & ((walk.enough < jnp.inf) | (steps(last) < most))
        return walk.k < most * jnp.where(will_finish.any(), 1, jnp.minimum(2 * pending.mean(), 1))

    # A derivative that is 0 is known only as well as the value times the jump chances' change.
    change = orders.relative_change(process.rates / rate)
    zero = jnp.zeros(process.start.shape[1])
    total = jnp.zeros((*weights.means.shape[:2], zero.size))
    walk = _Walk(jnp.zeros(()), process.reward, zero, total, zero, zero + jnp.inf)
    k, u, earned, total, _, enough = lax.while_loop(goes_on, run, walk)
    beyond, total = at_least(k, jumps), total.reshape(-1, zero.size)[: len(jumps)]
    if integrated:
        later = (jumps - k) * beyond + k * poisson(k, jumps)
        total = (total + earned * beyond + term(u) * later) / rate
    else:
        total += term(u) * beyond
    return total * jnp.where(wanted & ((enough < jnp.inf) | (steps(jumps, True) < k)), 1, jnp.nan)


class _Forwards(NamedTuple):
    k: Array
    p: Array
    total: Array
    is_summed: Array


def _is_summed(k: Array, mean: Array, before: Array, p: Array, total: Array) -> Array:
    """Whether the terms from k on, the first of which is p, add nothing to any state's total.

    P has no negative entry. So if no entry grew more than g-fold in the last step, none does in any
    later one, and the rest of the sum is below a geometric series.
    """
    growth = jnp.where(p > _NEGLIGIBLE, p / before, 0.0).max(0)
    ratio = growth * mean / (k + 1)
    left_out = p * poisson(k, mean) / (1 - ratio)
    return ~((ratio >= 1) | (left_out > _RELATIVE_A_STAGE * total + ABSOLUTE)).any()


def distribution(process: SparseProcess, rate: Array, jumps: Array, most: Real) -> Array:
    """The same for every state's probability, as [time, state, chain]."""
    step, wanted = jump(process, rate, forwards=True), steps(jumps, True) <= most
    jumps = jnp.where(wanted, jumps, 0.0)
    weights, shape = _Weights.of(jumps), process.start.shape
    # The sum for the last time is the slowest to converge.
    last, last_index = lax.stop_gradient(jumps.max(0)), jnp.argmax(jumps, 0)[None, None]

    def run(walk: _Forwards) -> _Forwards:
        k, p, total, _ = walk
        p, terms = lax.scan(lambda p, _: (step(p), p), p, length=STEPS)
        total = weights.add(total, k, terms, len(total))
        at_last = jnp.take_along_axis(total.reshape(-1, *shape), last_index, 0)[0]
        is_summed = _is_summed(k + STEPS, last, terms[-1], p, at_last)
        # Where a rate is 0, a derivative reaches states that the value does not.
        is_summed &= ~orders.is_differentiated(at_last)
        return _Forwards(k + STEPS, p / p.sum(0), total, is_summed)

    enough = steps(last.max(), distribution=True)
    nothing = jnp.zeros((*weights.means.shape[:2], *shape))
    first = _Forwards(jnp.zeros(()), process.start, nothing, jnp.array(False))
    total = lax.while_loop(lambda walk: (walk.k < enough) & ~walk.is_summed, run, first).total
    return total.reshape(-1, *shape)[: len(jumps)] * jnp.where(wanted, 1, jnp.nan)[:, None]
