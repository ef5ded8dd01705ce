"""A mean as its part before any blockage has ended, plus the rest.

A channel that fills quickly lets out a burst, and then next to nothing until a regular blockage
ends. Inversion errs by a share of the burst, and so fails in that lull, while the blockage's phases
are too stiff for uniformisation. But the burst belongs to a channel that is never flushed, which
uniformisation can follow. Only the rest is inverted here:

    (a + b x) / (c + x) - a / c = (b - a / c) x / (c + x).
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..chains.transform import Rational
from ..route import Route
from . import laplace, uniformisation
from .inversion.samples import TOLERANCE
from .problem import Transient

# The rest rises as steeply as a blockage's density, so a window must have no much earlier times.
_SPAN = 1.5


def _never_flushed(problem: Transient) -> Transient:
    """Its blockage has no effect, so one chain stands for all that differ only in that."""
    assert problem.transform and problem.phased and problem.phased.rate
    one, arguments = np.ones((1,) * len(problem.shape)), problem.chains.arguments
    of_the_law = dict.fromkeys(arguments.keys() - problem.transform.shared, one)
    arguments = arguments | of_the_law | {problem.phased.rate: 0 * one}
    stopped = replace(problem, chains=problem.chains._replace(arguments=arguments))
    if problem.wanted is None:
        return stopped
    merged = tuple(axis for axis, n in enumerate(stopped.shape) if n == 1)
    wanted = np.broadcast_to(problem.wanted, problem.shape).any(merged, keepdims=True)
    return replace(stopped, wanted=np.asarray(wanted))


def _the_rest(problem: Transient) -> Transient:
    whole = problem.transform
    assert whole is not None

    def rational(*given: Any, **chain: Any) -> Rational:
        (a, b), c, x, clear = whole.rational(*given, **chain)
        return Rational((0 * a, b - a / c), c, x, clear)

    finer = whole._replace(rational=rational, from_zero=lambda **_: False)
    return replace(problem, transform=finer, with_error=True)


def _applies(problem: Transient) -> bool:
    if not (problem.phased and problem.phased.rate) or problem.derivatives or problem.with_error:
        return False
    return laplace.ROUTE.applies(problem) and uniformisation.ROUTE.applies(problem)


def _cost(problem: Transient) -> Any:
    stopped = _never_flushed(problem)
    share = math.prod(stopped.shape) / math.prod(problem.shape)
    return laplace.ROUTE.cost(problem) + share * uniformisation.ROUTE.cost(stopped)


def _prepare(problem: Transient) -> tuple[Any, Any]:
    """Only the times up to the last that is wanted get windows."""
    last_times, t = uniformisation.ROUTE.prepare(_never_flushed(problem)), problem.t.value
    early = replace(problem.t, value=np.where(t <= last_times.max(), t, 0.0))
    return last_times, laplace.prepare(replace(_the_rest(problem), t=early), _SPAN)


def _solve(problem: Transient) -> Array:
    last_times, windows = problem.prepared
    first = uniformisation.ROUTE.solve(replace(_never_flushed(problem), prepared=last_times))
    rest, error = jnp.split(
        laplace.ROUTE.solve(replace(_the_rest(problem), prepared=windows)), 2, -1
    )
    # At t = 0 the inversion gives the whole of the value.
    f = rest + jnp.where(problem.t.or_zero[..., None] > 0, first, 0.0)
    return jnp.where(error <= TOLERANCE * f, f, jnp.nan)


ROUTE = Route("first pass apart", _applies, _cost, _solve, may_give_up=True, prepare=_prepare)
