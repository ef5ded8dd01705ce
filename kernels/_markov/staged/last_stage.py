"""The long run of a schedule that does not repeat: that of its last stage, from where it begins."""

from dataclasses import replace

import numpy as np

from ..._core.parameters import Times
from .. import solving
from ..route import Route
from ..steady.problem import Limit, LongRun
from ..transient.problem import Transient


def _until_the_last_edge(problem: LongRun) -> Transient:
    chains = problem.chains
    assert chains.stages is not None
    edge = chains.stages.kinks.along({}, chains.arguments).edges[-1]
    return Transient(chains=chains, t=Times(edge, infinite=False), reward=problem.reward)


def _solve(problem: LongRun) -> Limit:
    before = _until_the_last_edge(problem)
    start = solving.solve(replace(before, chains=before.chains.without_reward(), reward=None))
    last = problem.chains.in_last_stage().starting_from(start, keeps_reward=True)
    mean, total = solving.solve(replace(problem, chains=last))
    if problem.with_total:
        total += solving.solve(replace(before, integrated=True))
    return Limit(mean, total)


def _cost(problem: LongRun) -> float:
    any_time = Times(np.ones(()), infinite=False)
    return solving.cost(Transient(chains=problem.chains, t=any_time, reward=problem.reward))


ROUTE = Route[LongRun](
    "last stage",
    applies=lambda problem: not (problem.chains.stages and problem.chains.stages.repeat),
    cost=_cost,
    solve=_solve,
    is_staged=True,
)
