"""Following a schedule with matrices. Nothing is subtracted, as in `transient/exponential.py`.

Whole periods are a power of the matrix of one cycle. The times within a stage go by their binary
digits, as in `transient/digits.py`, except that each has a distribution of its own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._core import loops
from ..._special.elementary import Pair, choose, if_needed, safe
from ..chains.generator import Generator, Process, identity, product
from ..chains.stages import Stages
from ..chains.timetable import Moment, Timetable, process_at
from ..route import Route
from ..transient.digits import Split, after_steps
from ..transient.exponential import exponential, exponential_cost
from ..transient.problem import MOST_DENSE, Transient
from .times import at_all_times, times_of_a_chain

# The chains of a block at a stage.
AtStage = Callable[[Array | int], Process]


def _whole_stage(process: Process, duration: Array) -> Array:
    """Its matrix, which is NaN for a chain that is not valid."""
    return exponential(process.generator, duration) + 0 * lax.stop_gradient(process.start[0])


def cycle(table: Timetable, at_stage: AtStage) -> Array:
    def take_in(stage: Array, so_far: Array) -> Array:
        return product(so_far, _whole_stage(at_stage(stage), table.duration(stage)))

    return lax.fori_loop(0, len(table.stages), take_in, identity(*at_stage(0).start.shape))


def _fill_in(
    generator: Generator, rewards: Array, rows: Array, into: Array, is_here: Array, found: Array
) -> Array:
    """Fill in the rewards [time, reward, chain] at the times that are in this stage.

    `rows` has their distributions at the stage's start, and `into` the times since then.
    """
    step, counts, rate, weights = Split.of(generator, jnp.where(is_here, into, 0.0))
    rows = after_steps(rows, step, counts, generator.accumulates)
    stay = (rate - generator.exits)[:, None]

    def jump(u: Array, _: None) -> Pair:
        return (stay * u + generator.gather(u)) / rate, u

    _, after_jumps = lax.scan(jump, rewards, length=weights.shape[1])

    def fill(before: Array, pick: loops.Pick) -> Array:
        if weights.shape[-1] == 1:
            by_state = jnp.tensordot(pick(weights)[..., 0], after_jumps, 1)
        else:
            by_state = jnp.einsum("tkc,knrc->tnrc", pick(weights), after_jumps)
        values = (pick(rows)[:, :, None] * by_state).sum(1)
        return jnp.where(pick(is_here)[:, None], values, before)

    return loops.update_rows(found, is_here.any(1), fill)


def _within_stage(
    process: Process, rows: Array, into: Array, is_here: Array, found: Array
) -> Array:
    """`_fill_in`, with a derivative by `into` that holds for stiff chains too.

    Shifting a time leaves an error of eps times the block's fastest rate in its slope. Stretching
    it is the same as scaling the rates, and leaves eps / into. Before the chain's first jump it is
    better to take the mean of Q r, which leaves eps times the chain's own flow.
    """
    with_rates = functools.partial(
        Generator, process.generator.targets, accumulates=process.generator.accumulates
    )

    def fill(moved: tuple[Array, ...], into: Array, is_here: Array, found: Array) -> Array:
        rates, rewards, rows = moved
        return _fill_in(with_rates(rates), rewards, rows, into, is_here, found)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Pair:
        moved, into, is_here, found = primals
        given, shift, _, earlier = tangents
        is_moved = not all(isinstance(step, SymbolicZero) for step in given)
        steps, earlier = jax.tree.map(_dense, (given, earlier))
        if isinstance(shift, SymbolicZero):
            return jax.jvp(lambda x, y: fill(x, into, is_here, y), (moved, found), (steps, earlier))

        def with_flow(rates: Array, rewards: Array, rows: Array) -> Array:
            flow = with_rates(rates).times(rewards)
            both = rates, jnp.concatenate([rewards, flow], 1), rows
            return fill(both, into, is_here, jnp.zeros(np.multiply(found.shape, (1, 2, 1))))

        def along(*direction: Array) -> Pair:
            return jax.jvp(with_flow, moved, direction)

        rates, rewards, rows = moved
        scaling = rates, jnp.zeros_like(rewards), jnp.zeros_like(rows)
        directions = [scaling, steps] if is_moved else [scaling]
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *directions)
        both, slopes = jax.vmap(along, out_axes=(None, 0))(*stacked)
        (values, flow), (slopes, _) = jnp.split(both, 2, 1), jnp.split(slopes, 2, 2)
        has_jumped = (into * with_rates(rates).exits.max(0) > 1)[:, None]
        by_time = jnp.where(has_jumped, slopes[0] / safe(has_jumped, into[:, None]), flow)
        slope = by_time * shift[:, None] + slopes[1:].sum(0)
        return choose(is_here[:, None], (values, slope), (found, earlier))

    accurate = jax.custom_jvp(fill)
    accurate.defjvp(rule, symbolic_zeros=True)
    # A chain that is not valid has a start of NaN.
    rewards = process.rewards + 0 * lax.stop_gradient(process.start[0])
    return accurate((process.generator.rates, rewards, rows), into, is_here, found)


def _dense(step: Any) -> Array:
    return jnp.zeros(step.shape) if isinstance(step, SymbolicZero) else step


def _in_time(table: Timetable, at_stage: AtStage, when: Moment) -> Array:
    """The expected rewards, as [time, reward, chain]."""
    generator, start, rewards = at_stage(0)
    repeat, shape = table.stages.repeat, (len(when.stage), *start.shape)
    at_period_start = jnp.broadcast_to(start, shape)
    if repeat:
        moves = cycle(table, at_stage)
        at_period_start = after_steps(at_period_start, moves, when.period, generator.accumulates)

    def take_in(stage: Array, state: Pair) -> Pair:
        """`before` is the matrix of the earlier stages, or without `repeat` their distribution."""
        (before, found), process, is_here = state, at_stage(stage), when.stage == stage

        def at_stage_start() -> Array:
            if not repeat:
                return jnp.broadcast_to(before, shape)
            moving = is_here.any(1) & (stage > 0)
            return loops.update_rows(at_period_start, moving, lambda p, _: product(p, before))

        def with_these() -> Array:
            return _within_stage(process, at_stage_start(), when.into, is_here, found)

        after = product(before, _whole_stage(process, table.duration(stage)))
        return after, if_needed(is_here.any(), with_these, found)

    before = identity(*start.shape) if repeat else start[None]
    nothing = jnp.zeros((len(when.stage), *rewards.shape[1:]))
    return lax.fori_loop(0, when.stage.max() + 1, take_in, (before, nothing))[1]


def _solve(problem: Transient) -> Array:
    def block(table: Timetable, when: Moment) -> Array:
        def at_stage(stage: Array | int) -> Process:
            process = process_at(problem.chains, table, stage).dense()
            return process.integrated() if problem.integrated else process

        return _in_time(table, at_stage, when)

    return at_all_times(problem, block)


def chain_cost(stages: Stages, size: int, chains: float = math.inf) -> float:
    """Each stage takes an exponential, and with `repeat` one more for the cycle."""
    return (1 + stages.repeat) * len(stages) * exponential_cost(size, chains)


def _cost(problem: Transient) -> float:
    size = problem.chains.size
    assert problem.chains.stages is not None
    each_chain = chain_cost(problem.chains.stages, size, math.prod(problem.chain_shape))
    return each_chain / times_of_a_chain(problem) + 2 * size**2


ROUTE = Route[Transient](
    "staged matrices",
    applies=lambda problem: problem.chains.size <= MOST_DENSE,
    cost=_cost,
    solve=_solve,
    is_staged=True,
)
