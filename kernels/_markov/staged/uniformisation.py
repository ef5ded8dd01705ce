"""Following a schedule by uniformisation, stage by stage. See `transient/poisson_sum.py`.

Each chain counts its own steps. One that would take too many stops, and costs its block no more.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._special.elementary import if_needed
from ..chains.batching import Chains
from ..chains.timetable import Moment, Timetable, process_at
from ..route import Route
from ..transient import poisson_sum, uniformisation
from ..transient.jump import layout
from ..transient.problem import MOST_DENSE, Transient
from . import matrices
from .times import at_all_times, times_of_a_chain

# The steps that a stage takes however short it is.
_LEAST_STEPS = poisson_sum.steps(0, distribution=True)

# Sparse steps are tried for this share of what matrices would cost.
_STAKE = 1 / 4


def most_steps(chains: Chains) -> float:
    assert chains.stages is not None
    if chains.size > MOST_DENSE:
        return uniformisation.most_steps(chains) + _LEAST_STEPS * len(chains.stages)
    by_matrices = matrices.chain_cost(chains.stages, chains.size)
    return _STAKE * by_matrices / uniformisation.step_cost(chains)


class _Walk(NamedTuple):
    visit: Array  # the number of stages that have passed
    steps: Array  # [chain]
    p: Array
    earned: Array
    found: Array


def _in_time(problem: Transient, table: Timetable, when: Moment) -> Array:
    """The expected rewards as [time, reward, chain], or NaN where a chain takes too many steps."""
    chains, integrated, most = problem.chains, problem.integrated, most_steps(problem.chains)
    count, first = len(table.stages), process_at(chains, table, 0)
    visits = when.period * count + when.stage
    last = jnp.where(visits * _LEAST_STEPS <= most, visits, -1).max(0)

    def steps_for(jumps: Array) -> Array:
        return poisson_sum.steps(lax.stop_gradient(jumps), distribution=True)

    def take_in(walk: _Walk) -> _Walk:
        stage, is_here = walk.visit % count, (visits == walk.visit) & (walk.steps <= most)
        process = process_at(chains, table, stage)
        process = process._replace(start=walk.p + 0 * process.start, origins=None)
        rate = poisson_sum.uniform_rate(process)
        whole = jnp.where(walk.visit < last, rate * table.duration(stage), 0.0)
        steps = walk.steps + steps_for(whole)
        whole = jnp.where(steps <= most, whole, 0.0)[None]
        jumps = rate * when.into
        if chains.size <= MOST_DENSE:  # a larger one is followed in the hope that it settles
            is_here &= steps_for(jumps) <= most
        jumps = jnp.where(is_here, jumps, jnp.nan)

        def within_stage() -> Array:
            if process.reward is None:
                return poisson_sum.distribution(process, rate, jumps, most)
            own = poisson_sum.expected_reward(process, rate, jumps, most, integrated)
            return (walk.earned + own)[:, None]

        values = if_needed(is_here.any(), within_stage, walk.found)
        earned = walk.earned
        if integrated:
            earned += poisson_sum.expected_reward(process, rate, whole, most, integrated)[0]
        p = poisson_sum.distribution(process, rate, whole, most)[0]
        found = jnp.where(is_here[:, None], values, walk.found)
        return _Walk(walk.visit + 1, steps, p, earned, found)

    def goes_on(walk: _Walk) -> Array:
        return ((walk.visit <= last) & (walk.steps <= most)).any()

    rewards = first.graph.size if first.reward is None else 1
    unknown, zero = jnp.full((len(visits), rewards, table.width), jnp.nan), jnp.zeros(table.width)
    start = _Walk(jnp.zeros((), int), zero, first.start, zero, unknown)
    return lax.while_loop(goes_on, take_in, start).found


def _solve(problem: Transient) -> Array:
    width = layout(problem.chains.graph(), True).chains
    return at_all_times(problem, functools.partial(_in_time, problem), most=width)


def _cost(problem: Transient) -> float:
    chains = problem.chains
    # A block that is not full is slower for each chain, by about the root of the shortfall.
    idle = max(layout(chains.graph(), True).chains / math.prod(problem.chain_shape), 1) ** 0.5
    each_stage = 4 * _LEAST_STEPS * idle * uniformisation.step_cost(chains)
    return len(chains.stages or ()) * each_stage / times_of_a_chain(problem) + chains.size


ROUTE = Route[Transient](
    "staged uniformisation",
    applies=uniformisation.is_large,
    cost=_cost,
    solve=_solve,
    may_give_up=True,
    is_staged=True,
)
