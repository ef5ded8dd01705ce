"""The long run of a schedule that repeats: the average over a period, once the cycle has settled.

Take the chances of one period as the rates of another chain. That has the same limit, and stays in
each state for as many periods on average, so elimination gives both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.memory import kept_with_first_argument
from ..chains.description import CHANCE, stacked
from ..chains.generator import Process
from ..chains.graph import Graph, SparseProcess
from ..chains.timetable import Timetable, map_timetables, process_at
from ..route import Route
from ..steady import gth
from ..steady.problem import Limit, LongRun
from ..transient.problem import MOST_DENSE
from . import matrices


@kept_with_first_argument(most=1)
def _with_clock_edges(graph: Graph) -> Graph:
    states = np.arange(graph.size)
    ends = np.append(graph.sources, states), np.append(graph.targets, states + graph.size)
    return Graph(2 * graph.size, *ends)


def _with_clocks(process: SparseProcess) -> SparseProcess:
    """Each state leaks into a copy, too slowly to be missed. The copy then holds its total time."""
    leaks = np.full((process.graph.size, 1), CHANCE)
    rates, start = stacked([process.rates, leaks]), stacked([process.start, 0 * leaks])
    return SparseProcess(_with_clock_edges(process.graph), rates, start, None)


def _solve(problem: LongRun) -> Limit:
    size, has_reward = problem.chains.size, problem.reward is not None

    def block(table: Timetable) -> Limit:
        def at_stage(stage: Array | int) -> Process:
            process = process_at(problem.chains, table, stage)
            return process.dense().integrated() if has_reward else _with_clocks(process).dense()

        cycle = matrices.cycle(table, at_stage)[:size]
        earned = cycle[:, -1:] if has_reward else cycle[:, size : 2 * size] / CHANCE
        eliminate = jax.vmap(gth.eliminate, in_axes=-1, out_axes=-1)
        limit, periods = eliminate(cycle[:, :size], at_stage(0).start[:size])
        total = (jnp.where(earned == 0, 0.0, periods[:, None]) * earned).sum(0)
        return Limit((limit[:, None] * earned).sum(0) / table.period, total)

    found = map_timetables(problem.chains, block, problem.shape)
    return jax.tree.map(lambda y: y.reshape(*problem.shape, -1), found)


def _applies(problem: LongRun) -> bool:
    stages, copies = problem.chains.stages, 1 if problem.reward else 2
    return stages is not None and stages.repeat and copies * problem.chains.size <= MOST_DENSE


def _cost(problem: LongRun) -> float:
    assert problem.chains.stages is not None
    return matrices.chain_cost(problem.chains.stages, problem.chains.size)


ROUTE = Route[LongRun]("period", _applies, _cost, _solve, is_staged=True)
