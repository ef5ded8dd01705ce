"""Refusing, before any of it is solved, a chain that no route can take."""

import math
from dataclasses import replace

import jax
import numpy as np
import scipy  # which loads scipy.sparse only if it is used

from ..._core.autodiff import Arguments, shape_of
from ..._core.parameters import Times, is_traced, value_of
from ..._core.precision import standard_settings
from .. import solving
from ..chains.batching import Chains, at_points, spread_points
from ..chains.family import sizes_in_words
from ..steady import frontal
from ..steady.problem import LongRun
from ..transient import poisson_sum, uniformisation
from ..transient.problem import CHEAP_DENSE, MOST_DENSE

# Steps × edges spent on seeing whether a chain settles: a few seconds. A call of SciPy's product
# costs as much as this many edges more, and the spread is looked at once in so many steps.
_PROBE, _CALL, _BETWEEN_CHECKS = 3e9, 5000, 64

# The route's σ is 3% above the fastest rate, and this leaves a little room beyond that.
_MARGIN = 1.05

# A search must reach this many times the rates given, or it would have too little to look at.
_LEAST_SEARCHED = 4

TOO_STIFF = (
    "the numbers there leave the range of 64-bit floats, or the chain is too large for matrices "
    "and too stiff to follow that far, or too large for elimination and no iteration can bound it"
)


def _duration(nanoseconds: float) -> str:
    units = (("years", 3.156e16), ("days", 8.64e13), ("hours", 3.6e12), ("minutes", 6e10))
    name, unit = next((x for x in units if nanoseconds >= 2 * x[1]), ("seconds", 1e9))
    return f"about {float(f'{nanoseconds / unit:.2g}'):,.10g} {name}"


def check_dense(size: int, arguments: Arguments) -> None:
    if size > MOST_DENSE:
        raise ValueError(
            f"this output needs a chain of at most {MOST_DENSE:,} states, got "
            f"{size:,}{sizes_in_words(arguments)}"
        )


def check_steady(problem: LongRun) -> None:
    chains = problem.chains
    if chains.stages and not chains.stages.repeat:
        check_steady(replace(problem, chains=chains.in_last_stage()))
    elif chains.stages and not solving.own_routes(problem):
        raise ValueError(
            f"the long run of a repeated schedule needs a chain of at most {MOST_DENSE:,} "
            f"states, or half that for probability, got {chains.size:,}; ask for a finite t"
        )
    elif chains.size > frontal.FEW_STATES and not solving.own_routes(problem):
        raise ValueError(
            "this output needs elimination, which must take at most 1 GiB and "
            f"{_duration(frontal.LONGEST)} a point, got {frontal.memory(chains) / 2**30:.1f} GiB "
            f"and {_duration(frontal.cost(chains))} for a chain of {chains.size:,} "
            f"states{sizes_in_words(chains.arguments)}"
        )


def _settles(chains: Chains, point: Arguments) -> bool:
    """Whether uniformisation will reach the limit, as far as a few seconds of it can tell."""
    with standard_settings(), jax.ensure_compile_time_eval():
        graph, *arrays, _ = chains.sparse(point)
    rates, start, u = (np.asarray(x)[:, 0] for x in arrays)
    moves = scipy.sparse.csr_array((rates, (graph.sources, graph.targets)), (graph.size,) * 2)
    moves.setdiag(0)
    exits = moves @ np.ones(graph.size)
    moves.setdiag(_MARGIN * exits.max() - exits)
    jump = moves / (_MARGIN * exits.max())
    most = uniformisation.most_steps(chains) / poisson_sum.OVERRUN
    # This product rounds more than the route's, which adds differences.
    settled = 10 * poisson_sum.SETTLED
    distances: list[float] = []
    while len(distances) * _BETWEEN_CHECKS < min(most, _PROBE / (jump.nnz + _CALL)):
        distances.append(np.ptp(u) / (settled * abs(start @ u) + poisson_sum.ABSOLUTE))
        if distances[-1] <= 1:
            return len(distances) > 1
        for _ in range(_BETWEEN_CHECKS):
            u = jump @ u
    # By now the spread falls geometrically, so the last quarter of the steps foretells the rest.
    quarter = max(len(distances) // 4, 1)
    fall = math.log(distances[-1 - quarter] / distances[-1]) / quarter
    return math.log(distances[-1]) <= fall * (most / _BETWEEN_CHECKS - len(distances))


def check_transient(chains: Chains, t: Times, distribution: bool) -> None:
    """Try a few points spread over the grid. Any other that fails is reported as it does."""
    given = chains.arguments | {"t": t}
    if chains.size <= CHEAP_DENSE or is_traced(given) or chains.stages:
        return
    searched = any(np.isnan(value_of(x)).any() for x in chains.arguments.values())
    if chains.size <= MOST_DENSE and not searched:
        return
    last = np.where(t.value < math.inf, t.value, 0.0)
    last = last.max(keepdims=True) if shape_of(chains.arguments) == () else last
    points = spread_points(given | {"t": last})
    times = points.pop("t")
    fastest = chains.fastest_at(points)
    worst = int(np.argmax(fastest * times))
    needed = poisson_sum.steps(fastest[worst] * times[worst], distribution)
    if searched:
        most = uniformisation.SEARCH_STEPS / _LEAST_SEARCHED
    else:
        most = uniformisation.most_steps(chains) / _MARGIN
    if needed <= most:
        return
    if searched or distribution or not _settles(chains, at_points(points, np.array([worst]))):
        where = " in a search" if searched else ""
        raise ValueError(
            f"a chain of {chains.size:,} states{sizes_in_words(given)} can be followed for "
            f"{most:,.0f} jumps at its fastest rate{where}, got {needed:.3g} (the rate "
            f"{fastest[worst]:g} until t={times[worst]:g}), which would take "
            f"{_duration(needed * uniformisation.step_cost(chains))} a point; ask for earlier "
            "times, or for t=inf"
        )
