"""Marching a distribution from each edge or time to the next, as a checked route for a mean.

With P = I + Q/σ and x = σ dt, a piece of time multiplies p by exp(-x) Σ x^j P^j / j!. Horner's
form,

    y ← p + (x / j) y P,    for j = K down to 1,

needs no running sum, and rescaling y to sum to 1 supplies the factor exp(-x). This is several times
quicker than `uniformisation.py`, since it leaves out a Poisson tail of 1e-15 and not of 1e-112. So
its error is relative to the largest reward, and it gives up where the mean is far below that.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._special.elementary import Pair
from ..._special.poisson import poisson
from ..chains.batching import spread_points
from ..chains.timetable import Moment, Timetable, process_at
from ..route import Route
from ..transient import poisson_sum, uniformisation
from ..transient.jump import Jump, jump
from ..transient.problem import Transient
from .times import at_all_times
from .uniformisation import most_steps

# A tenth of the promised error.
_TOLERANCE = 1e-11

# The most jumps expected in one piece, so that exp(x) is a float.
_MOST_JUMPS = 500.0

# The entries of a block's distribution. A step uses about eight such arrays, which then fit in the
# 32 kB of a core's first cache. It also costs these nanoseconds however few chains it holds.
_ENTRIES, _LOOP = 500, 30

# The stages at which the fastest rate is sought, for the cost.
_TELLING = 4


def _terms(x: Any) -> Any:
    """K, for a Poisson tail of at most about 1e-15."""
    return x + 8 * x**0.5 + 8


def _poisson_sum(step: Jump, p: Array, x: Array, terms: Array) -> Array:
    """Horner's form, for an even number of terms. Two arrays take turns, so neither is copied."""
    shape, margin = p.shape, step.margin
    p, x = lax.optimization_barrier((p.ravel(), jnp.broadcast_to(x, shape).ravel()))

    def two_terms(turn: Array, arrays: Pair) -> Pair:
        y, spare = arrays
        for per_j in lax.optimization_barrier(1 / (terms - 2 * turn - np.arange(2))):
            after = lax.dynamic_update_slice(spare, p + per_j * x * step.of_padded(y), (margin,))
            y, spare = lax.optimization_barrier((after, y))
        return y, spare

    first = jnp.pad(p, margin)
    y, _ = lax.fori_loop(0, terms.astype(int) // 2, two_terms, (first, jnp.zeros_like(first)))
    return y[margin:][: p.size].reshape(shape)


class _March(NamedTuple):
    rank: Array  # of the next time, among them all in order
    visit: Array  # the number of stages that have passed
    into: Array  # the time since the present one began
    p: Array
    jumps: Array  # [chain]: how many have been expected so far
    error: Array  # [chain]: a bound on that of p, summed over the states
    found: Array  # [time, chain]


def _march(problem: Transient, table: Timetable, when: Moment) -> Array:
    """The expected reward as [time, 1, chain]. All chains have the same edges and times."""
    chains, count, most = problem.chains, len(table.stages), most_steps(problem.chains)
    visits, intos = (when.period * count + when.stage).max(1), when.into.max(1)
    order = jnp.lexsort((intos, visits))
    # Even a stage without a jump takes a turn of the loop.
    is_reached = visits * _terms(0) <= most

    def take_piece(march: _March) -> _March:
        time, stage = order[march.rank], march.visit % count
        process = process_at(chains, table, stage)
        rate = poisson_sum.uniform_rate(process)
        is_in_this_stage = visits[time] == march.visit
        end = jnp.where(is_in_this_stage, intos[time], table.duration(stage).max())

        # A chain that is too stiff stops here, and costs its block no more.
        is_going = march.jumps + rate * (end - march.into) <= most
        longest = _MOST_JUMPS / jnp.where(is_going, rate, 0.0).max()
        arrives = end - march.into <= longest
        length = jnp.where(arrives, end - march.into, longest)
        x = jnp.where(is_going, rate * length, 0.0)

        terms = jnp.where(x.max() > 0, 2 * jnp.ceil(_terms(x.max()) / 2), 0.0)
        step = jump(process, rate, forwards=True)
        y = _poisson_sum(step, march.p, x, terms)
        p = y / y.sum(0) + 0 * process.start[0]  # which is NaN for a chain that is not valid
        # Beyond its mean the Poisson tail is below a geometric series. Rescaling doubles the error.
        tail = poisson(terms + 1, x) / (1 - x / (terms + 2))
        error = jnp.where(is_going, march.error + 2 * tail, jnp.nan)

        reward = jnp.asarray(process.reward)
        f = (p * reward).sum(0)
        f = jnp.where(error * abs(reward).max(0) <= _TOLERANCE * abs(f), f, jnp.nan)
        at_time, at_edge = arrives & is_in_this_stage, arrives & ~is_in_this_stage
        return _March(
            rank=march.rank + at_time,
            visit=march.visit + at_edge,
            into=jnp.where(at_edge, 0.0, jnp.where(arrives, end, march.into + length)),
            p=p,
            jumps=jnp.where(is_going, march.jumps + x + _terms(0), jnp.inf),
            error=error,
            found=march.found.at[time].set(jnp.where(at_time, f, jnp.nan)),
        )

    def goes_on(march: _March) -> Array:
        return (march.rank < is_reached.sum()) & (march.jumps <= most).any()

    first, zero = process_at(chains, table, 0), jnp.zeros(table.width)
    is_start = (visits == 0) & (intos == 0)
    found = jnp.where(is_start[:, None], (first.start * jnp.asarray(first.reward)).sum(0), jnp.nan)
    start = _March(
        is_start.sum(), jnp.zeros((), int), jnp.zeros(()), first.start, zero, zero, found
    )
    return lax.while_loop(goes_on, take_piece, start).found[:, None]


def _width(problem: Transient) -> int:
    return 2 ** int(math.log2(max(_ENTRIES / problem.chains.size, 1)))


def _solve(problem: Transient) -> Array:
    if not problem.shares_times:
        return jnp.full((*problem.shape, 1), jnp.nan)
    return at_all_times(problem, functools.partial(_march, problem), most=_width(problem))


def _applies(problem: Transient) -> bool:
    stages = problem.chains.stages
    if problem.wanted is None or stages is None or stages.durations.names:
        return False
    is_a_mean = problem.reward is not None and not (problem.integrated or problem.derivatives)
    return is_a_mean and problem.shares_times and uniformisation.is_large(problem)


def _cost(problem: Transient) -> float:
    chains, stages, t = problem.chains, problem.chains.stages, problem.t.value
    assert stages is not None
    if not problem.shares_times:
        return math.inf
    last = t.max(where=t < math.inf, initial=0)
    periods, rest = divmod(last, stages.edges[-1]) if stages.repeat else (0, last)
    edges = periods * len(stages) + np.searchsorted(stages.edges, rest)
    pieces = max(edges, np.count_nonzero(t), 1)
    at_stages = (stages.on_host(stage, chains.arguments) for stage in stages.telling(_TELLING))
    rates = functools.reduce(np.maximum, (chains.fastest_at(spread_points(x)) for x in at_stages))
    # A chain that is too stiff drops out, so it must not drive the others off this route.
    arrives = rates * last <= most_steps(chains)
    fastest = np.max(rates[arrives] if arrives.any() else rates)
    steps = min(pieces * _terms(fastest * last / pieces), 2 * most_steps(chains))
    width = min(_width(problem), math.prod(problem.chain_shape))
    return steps * (uniformisation.step_cost(chains) / 2 + _LOOP / width) / problem.times_per_chain


ROUTE = Route[Transient]("marching", _applies, _cost, _solve, may_give_up=True, is_staged=True)
