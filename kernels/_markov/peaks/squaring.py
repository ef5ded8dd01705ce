"""The curve of an expected reward on a ladder of squarings, which doubles the step each octave."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import loops
from ..._search.peaks import Peak, cancellation_noise
from ..._search.roots import Sample, chandrupatla
from ..._special.elementary import Pair, safe
from ..chains.batching import map_blocks
from ..chains.generator import Process, product
from ..route import Route
from ..transient.exponential import exponential, exponential_cost, square
from ..transient.paired import expected_rewards
from ..transient.problem import MOST_DENSE
from .problem import PeakSearch
from .search import Trajectory, Window, find_peak

# Samples are at most 6% apart. The first are an eighth of the fastest stay apart.
_PER_OCTAVE, _FIRST_STEP = 16, 1 / 8

# 24 decades, as for a maximum over any other parameter.
_MOST_OCTAVES = 80

# Chances that agree to this share are the same but for the rounding of the squarings.
_SETTLED = 1e-12

# The cost in exponentials of the scan, and of the scan with the steps towards the top.
_SCANNING, _REFINING = 12, 40


class _Ladder(NamedTuple):
    """Each pair is a value and its derivative by log t, which gives the slopes."""

    t: Array
    step: Array
    distribution: Pair
    rung: Pair  # the exponential of the step


def _has_settled(rung: Array, p: Array) -> Array:
    """Whether one step leads from every occupied state to p itself, so that p can never change."""
    moves = (jnp.abs(rung - p) > _SETTLED * p) & (p[0] > 0)[:, None]
    return ~moves.any()


def _curve(process: Process, pace: Array) -> Trajectory:
    generator, start, rewards = process

    def next_window(number: Array, ladder: _Ladder) -> tuple[_Ladder, Window]:
        def advance(p: Pair, _: None) -> tuple[Pair, Array]:
            p = jax.jvp(product, (p[0], ladder.rung[0]), (p[1], ladder.rung[1]))
            return p, product(jnp.concatenate(p), rewards)[:, 0]

        distribution, means = lax.scan(
            advance, ladder.distribution, length=_PER_OCTAVE, unroll=loops.unrolled(long_turns=True)
        )
        t = ladder.t + ladder.step * jnp.arange(1, _PER_OCTAVE + 1)[:, None]
        samples = Sample(t, means[:, 0], means[:, 1] / t)
        ladder = ladder._replace(t=t[-1], distribution=distribution)
        ends = _has_settled(ladder.rung[0], ladder.distribution[0]) | (number == _MOST_OCTAVES)
        # The first window starts at 0, so the second is the first to span an octave.
        doubles = (number > 0) & ~ends
        rung = jax.jvp(lambda p: square(p, doubles, False), ladder.rung[:1], ladder.rung[1:])
        ladder = ladder._replace(step=jnp.where(doubles, 2, 1) * ladder.step, rung=rung)
        return ladder, Window(samples, jnp.where(ends, 0.0, jnp.inf))

    def sample(t: Array) -> Sample:
        t = safe(t > 0, t)
        value, change = jax.jvp(lambda t: expected_rewards(process, t)[:, 0, 0], (t,), (t,))
        return Sample(t, value, change / t)

    fastest = jnp.minimum(generator.exits.max(0), pace)
    step = _FIRST_STEP / safe(fastest > 0, fastest)
    rung = jax.jvp(lambda h: exponential(generator, h), (step,), (step,))
    value, slope = (product(start[None], r)[0, 0] for r in (rewards, generator.times(rewards)))
    zero = jnp.zeros_like(step)
    return Trajectory(
        Sample(zero, value, slope),
        next_window,
        functools.partial(chandrupatla, sample),
        state=_Ladder(zero, step, (start[None], jnp.zeros_like(start[None])), rung),
        most_windows=_MOST_OCTAVES + 1,
        noise=cancellation_noise(rewards[:, 0]),
    )


def _solve(problem: PeakSearch) -> Peak:
    def block(process: Process, prominence: Array, pace: Array) -> Peak:
        return find_peak(_curve(process, pace), prominence, problem.asks_for)

    pace = problem.pace(**problem.chains.arguments) if problem.pace else jnp.array(jnp.inf)
    peak = map_blocks(problem.chains, block, problem.shape, problem.prominence, pace)
    return jax.tree.map(lambda x: x.reshape(problem.shape), peak)


def _cost(problem: PeakSearch) -> float:
    exponentials = _SCANNING if problem.asks_for == "existence" else _REFINING
    return exponentials * exponential_cost(problem.chains.size, math.prod(problem.shape))


ROUTE = Route("squaring", lambda problem: problem.chains.size <= MOST_DENSE, _cost, _solve)
