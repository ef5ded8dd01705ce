"""The long run of a channel that is flushed. It depends on a blockage only through its mean.

Functions take a model's parameters by name.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.autodiff import Arguments, shape_of
from ..._special.elementary import TINY, Pair, proportion, safe, unbounded
from .. import filling, single
from ..laws import law_of
from ..renewal import Renewal

_ONE = np.ones(())

# For the cost of a threshold: a bisection's steps, each with two orders of derivatives.
_EVALUATIONS = 300


def _blocking(given: Arguments) -> Array:
    """The rate of blocking. If there is no flushing it counts, even where it has underflowed."""
    rate = filling.rate(given)
    return jnp.where((rate == 0) & (given["lam"] > 0) & (law_of(given).rate == 0), TINY, rate)


def _open_and_blocked(given: Arguments) -> Pair:
    law, blocking = law_of(given), _blocking(given)
    frozen = (given["lam"] == 0) & (law.rate == 0)
    full = (given["initial"] == given["N"].value) & law.never_ends
    is_open = proportion(law.rate, blocking) + (frozen & ~full)
    return is_open, proportion(blocking, law.rate) + (frozen & full)


def throughput(**given: Any) -> Array:
    return given["lam"] * proportion(law_of(given).rate, _blocking(given))


def p_open(**given: Any) -> Array:
    return _open_and_blocked(given)[0]


def p_blocked(**given: Any) -> Array:
    return _open_and_blocked(given)[1]


def occupancy(**given: Any) -> Array:
    is_open, blocked = _open_and_blocked(given)
    return is_open * filling.occupancy(given) + blocked * given["N"].value


def probability(**given: Any) -> Array:
    (is_open, blocked), N = _open_and_blocked(given), given["N"]
    full = jnp.arange(N.largest + 1) == jnp.expand_dims(N.value, -1)
    return jnp.where(full, blocked[..., None], is_open[..., None] * filling.distribution(given))


def fano(given: Arguments) -> Array:
    law = law_of(given)
    return filling.wait(given).fano(given["lam"], law.rate, law.variation)


def throughput_limit(**given: Any) -> Array:
    """N over the mean blockage, or N μ*: every particle leaves in a flush."""
    return given["N"].value * law_of(given).rate


def throughput_low_intensity(**given: Any) -> Array:
    """λ - λ^(N+1) / ((N-1)! μ^(N-1) μ*), where 1/μ* is the mean blockage."""
    lam, mu, mu_star, steps = given["lam"], given["mu"], law_of(given).rate, given["N"].value - 1.0
    power = steps * jnp.log(safe(lam > 0, lam) / mu) - lax.lgamma(steps + 1)
    size = power + 2 * jnp.log(safe(lam > 0, lam)) - jnp.log(safe(mu_star > 0, mu_star))
    finite = (lam == 0) | ((mu_star > 0) & (size < 709))
    at_zero = lam**2 * (steps == 0) / safe(mu_star > 0, mu_star)
    loss = jnp.where(lam > 0, jnp.exp(safe(finite, size)), at_zero)
    trend = lam / ((1 + mu_star) * (1 + mu * (steps > 0)))
    return jnp.where(finite, lam - loss, -unbounded(trend))


def _at_unit_intensity(given: Arguments, mu: Any = _ONE) -> Arguments:
    sizes = {key: given[key] for key in ("N", "transit_shape") if key in given}
    return sizes | {"lam": _ONE, "mu": mu}


def renewal(given: Arguments) -> Renewal:
    N = jnp.asarray(given["N"].value, float)
    return Renewal(lambda x: filling.rate(_at_unit_intensity(given, x)), N)


def relative_flushing(given: Arguments) -> Array:
    return jnp.asarray(law_of(given).rate / given["mu"])


def best_intensity(**given: Any) -> Array | None:
    """Several stages are left to the general search, which compiles their chain less often."""
    if given["t"].finite or single.stages_of(given) > 1:
        return None
    return given["mu"] * renewal(given).best_intensity(
        relative_flushing(given), given["prominence"]
    )


def threshold_cost(given: Arguments) -> float:
    share = given["N"].value.size / math.prod(shape_of(given))
    return 2 + _EVALUATIONS * filling.cost(_at_unit_intensity(given)) * share


def check_threshold(given: Arguments) -> None:
    filling.check(_at_unit_intensity(given))


def r_critical_local(**given: Any) -> Array:
    """For exponential transits, (N - 1)/(2N) up to N = 5, and more from there on."""
    return renewal(given).critical_local()


def r_critical_global(**given: Any) -> Array:
    """For exponential transits, `r_critical_local` up to N = 5, and below it from there on."""
    return renewal(given).critical_global()


def steady_regime(**given: Any) -> Array:
    """0 monotone, 1 a local maximum below `throughput_limit`, 2 a global maximum."""
    return renewal(given).regime(relative_flushing(given))
