"""Laplace inversion within a kernel's own program, for chains that have hundreds of phases.

Each point has nodes of its own, so the host need not have seen its arguments. That costs far more
than the checked route in `laplace.py`, and far less than matrices. It serves fits and searches.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments
from ..._special.elementary import unbounded
from ..chains.batching import map_blocks
from ..route import Route
from . import laplace
from .exponential import exponential_cost
from .inversion import samples
from .inversion.contour import CONTOURS
from .inversion.windows import Windows
from .problem import Transient

# The finer rule for the wide sector, which gives up the least.
_CONTOUR = CONTOURS[True, True]

# The points that go together. Their arrays over the nodes then stay in a core's cache.
_POINTS = 32

# The share of the chains that is expected to need matrices after all.
_FAILING = 0.1


class _Points(NamedTuple):
    arguments: Arguments

    def broadcast(self, _count: int) -> Self:
        return self


def _applies(problem: Transient) -> bool:
    return bool(problem.phased and problem.reward and not problem.with_error)


def window(problem: Transient) -> Windows:
    return laplace.own_window(problem, _CONTOUR)


def point_cost(problem: Transient) -> float:
    nodes = _CONTOUR.count + _CONTOUR.edge_radii(samples.states(problem)).size
    return nodes * samples.node_cost(problem, problem.shape)


def _cost(problem: Transient) -> float:
    matrices = _FAILING * exponential_cost(problem.chains.size) / problem.times_per_chain
    return point_cost(problem) + matrices


def _at_zero(problem: Transient) -> Array:
    """Derivatives by time are left to the chains, unless the slope is infinite."""
    f_0, slope_0 = laplace.at_start(problem)
    if not problem.t.differentiated:
        return f_0
    rise = jnp.sign(slope_0) * unbounded(problem.t.or_zero)
    return jnp.where(jnp.isinf(slope_0), f_0 + rise, jnp.nan)


def _solve(problem: Transient) -> Array:
    cut = problem.prepared or window(problem)

    def block(points: _Points, t: Array) -> Array:
        chains = problem.chains._replace(arguments=points.arguments)
        own = replace(problem, chains=chains, t=replace(problem.t, value=t))
        return laplace.at_own_times(own, cut)

    t, unbuilt = problem.t.or_zero, problem.chains._replace(build=_Points)
    later = map_blocks(unbuilt, block, problem.shape, t, most=_POINTS, entries=cut.nodes.size)
    return jnp.where(t > 0, later.reshape(problem.shape), _at_zero(problem))[..., None]


ROUTE = Route(
    "laplace at each point", _applies, _cost, _solve, may_give_up=True, needs_states=False
)
