"""The two limits of the Fano factor of any count of any chain: at first, and in the long run."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.autodiff import Arguments
from ..._core.kernel import Label
from ..._core.parameters import Times
from ..._special.elementary import safe
from ..chains.description import Description
from ..chains.graph import constant, take
from ..transient.problem import CHEAP_DENSE
from .counting import Variance
from .fano import Fano
from .means import Mean
from .signed import Measure, SignedTotal

_Front = tuple[Array, Array, Array]


def _first_weight(count: str, chain: Description) -> Array:
    """E[w²] / E[w] over the counted moves that the fewest other moves lead to.

    If none can happen, all counted moves are taken as equally likely.
    """
    graph, weights = chain.graph, chain.counts[count]
    if isinstance(weights, np.ndarray) and np.unique(weights[weights != 0]).size <= 1:
        return jnp.full(1, weights[weights != 0].sum() / max(np.count_nonzero(weights), 1))

    def step(state: _Front) -> _Front:
        """`front` weighs the states that no shorter path has reached."""
        front, is_reached, _ = state
        flows = take(front, graph.sources) * chain.rates
        moments = jnp.stack([(flows * weights).sum(0), (flows * weights**2).sum(0)])
        onward = jax.ops.segment_sum(flows, constant(graph.targets), graph.size)
        onward = jnp.where(is_reached | (moments[1] > 0), 0.0, onward)
        onward /= safe(onward.sum(0) > 0, onward.sum(0))
        return onward, is_reached | (onward > 0), state[2] + moments

    width = max(x.shape[1] for x in (chain.start, chain.rates, weights))
    start = jnp.broadcast_to(chain.start, (graph.size, width)) * 1.0
    first = start, start > 0, jnp.zeros((2, width))
    moments = lax.while_loop(lambda state: (state[0] > 0).any(), step, first)[2]
    moments = jnp.where(moments[1] > 0, moments, jnp.stack([weights.sum(0), (weights**2).sum(0)]))
    return moments[1] / safe(moments[1] > 0, moments[0])


def of_a_count(rate: Mean, variance: Variance) -> Fano:
    count, total = Measure(rate.dynamics, rate.measure), SignedTotal.of(rate)

    def first(given: Arguments) -> Array:
        return count.each_chain(given, functools.partial(_first_weight, rate.measure))

    def limit(given: Arguments) -> Array:
        """The ratio of the totals if the mean stays finite, and else that of their growth."""
        forever = given | {"t": Times(jnp.array(jnp.inf), finite=False)}
        mean, spread = total.value(forever), variance.value(forever)
        grows = jnp.isinf(mean)
        above = jnp.where(grows, count.squaring(forever).variance_growth(), spread)
        below = jnp.where(grows, rate.value(forever), mean)
        is_empty = (above == 0) & (below == 0)
        return jnp.where(is_empty, first(given), above / safe(~is_empty, below))

    def check_limit(given: Arguments) -> None:
        size = rate.dynamics.chains(None, given).size
        if size > CHEAP_DENSE:
            raise ValueError(
                f"a chain must have at most {CHEAP_DENSE:,} states for {rate.name}_fano at t=inf, "
                f"got {size:,}; give a late, finite t"
            )
        variance.check(given | {"t": replace(given["t"], finite=False)})

    definition = f"`{variance.name}` over `{total.name}`, or the limit of that ratio."
    label = Label(f"Fano factor of {rate.name}", 0, definition)
    return Fano(rate, variance, limit, first, check_limit, f"{rate.name}_fano", label)
