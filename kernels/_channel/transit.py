"""The open spells of a channel whose particles pass through several stages.

There is no recurrence for them. So a channel is emptied at once whenever it blocks, and the steady
state of that chain is how an open spell is spent. No mean time is formed, so none overflows.
"""

import inspect
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Label
from .._markov import solving
from .._markov.chains.description import Description
from .._markov.outputs import limits, long_run
from .._markov.outputs.dynamics import Dynamics
from .._markov.outputs.passage import PassageVariance
from .._special.elementary import Pair, safe
from . import lattice
from .laws import Exponential
from .quantities import Capacity, ExitRate, Intensity, TransitStages


def _emptied(
    lam: Intensity, N: Capacity, mu: ExitRate, transit_shape: TransitStages
) -> Description:
    return lattice.describe(lam, mu, N, transit_shape.largest, 0, None)


def _stopped(
    lam: Intensity, N: Capacity, mu: ExitRate, transit_shape: TransitStages
) -> Description:
    return lattice.describe(lam, mu, N, transit_shape.largest, 0, Exponential(0.0).phases())


def _open_states(given: Arguments) -> int:
    return lattice.open_states(given["N"], given["transit_shape"].largest)


_EMPTIED = Dynamics(_emptied, _open_states)
_VARIANCE = PassageVariance(
    Dynamics(_stopped, lambda given: _open_states(given) + 1), "survival", "variance", Label("")
)


def _own(given: Arguments) -> Arguments:
    return {key: given[key] for key in inspect.signature(_emptied).parameters}


class Spell(NamedTuple):
    rate: Array  # one over its mean
    distribution: Array  # [..., number inside], up to the largest N
    exits: Array  # their mean rate


def spell(given: Arguments) -> Spell:
    N, stages = given["N"], given["transit_shape"].largest
    p = long_run.mean(_EMPTIED.long_run(None, _own(given)))
    numbers = np.arange(N.largest + 1)
    distribution = p @ (1.0 * (lattice.numbers_inside(N, stages)[:, None] == numbers))
    has_room_for_one = numbers == jnp.expand_dims(N.value, -1) - 1
    rate = given["lam"] * (distribution * has_room_for_one).sum(-1)
    return Spell(rate, distribution, stages * given["mu"] * (p @ lattice.in_last_stage(N, stages)))


def variation(given: Arguments, rate: Array) -> Array:
    """Its variance over its squared mean. One that is too long to square is exponential."""
    variance = _VARIANCE.value(_own(given))
    is_finite = variance < jnp.inf
    return jnp.where(is_finite, safe(is_finite, variance) * rate**2, 1.0)


def rate_and_elasticity(given: Arguments) -> Pair:
    """The second is the derivative of the logarithm of the rate by that of λ."""
    lam = jnp.asarray(given["lam"])
    rate, rise = jax.jvp(lambda lam: spell(given | {"lam": lam}).rate, (lam,), (lam,))
    return rate, jnp.where(rate > 0, rise / safe(rate > 0, rate), given["N"].value)


def check(given: Arguments) -> None:
    limits.check_steady(_EMPTIED.long_run(None, _own(given)))


def check_variation(given: Arguments) -> None:
    _VARIANCE.check(_own(given))


def cost(given: Arguments) -> float:
    """Nanoseconds for each point, of which those that differ only in the blockage share one."""
    own = _own(given)
    share = math.prod(shape_of(own)) / math.prod(shape_of(given))
    return 1 + share * solving.cost(_EMPTIED.long_run(None, own))
