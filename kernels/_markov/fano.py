"""The Fano factor of a count: the variance of its total over the mean."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import Arguments
from .._core.kernel import Kernel, Traits
from .._core.parameters import Times
from .._special.elementary import safe
from . import steady
from .dynamics import Dynamics
from .graph import SparseProcess, constant, take


def _by_elimination(weights: Array, process: SparseProcess) -> Array:
    """The variance grows at E[w²] + 2 j (h just after a counted move - h at a random time).

    Here j is the mean rate, and h the total by which the rate is yet to exceed j. Any state can end
    that total, and the likeliest does so soonest.
    """
    graph, rates, _, reward, _ = process
    limit = steady.occupation(process)[0]
    flow = take(limit, graph.sources) * rates * weights
    rate = flow.sum(0)
    after = jax.ops.segment_sum(flow, constant(graph.targets), graph.size) / safe(rate > 0, rate)
    stopped = jnp.where(constant(graph.sources)[:, None] == limit.argmax(0), 0.0, rates)
    both = SparseProcess(graph, jnp.tile(stopped, 2), jnp.concatenate([after, limit], 1), None)
    early, typical = jnp.split(steady.occupation(both)[1], 2, 1)
    excess = ((early - typical) * (jnp.asarray(reward) - rate)).sum(0)
    return jnp.where(
        rate > 0, (flow * weights).sum(0) / safe(rate > 0, rate) + 2 * excess, 1 + rate
    )


def long_run_fano(dynamics: Dynamics, count: str, weights: Array, arguments: Arguments) -> Array:
    """For a chain with one closed class, and weights [edge, 1] that are not negative."""
    chains = dynamics.chains(count, arguments)
    return steady.in_blocks(chains, functools.partial(_by_elimination, weights))


def fano_kernel(
    rate: Kernel,
    mean: Kernel,
    variance: Kernel,
    limit: Callable[[Arguments], Array],
    first: Callable[[Arguments], Array],
) -> Kernel:
    """`first` is the weight of the first counted move, which is the limit where the mean is 0."""

    def in_time(given: Arguments) -> Arguments:
        t = given["t"]
        return given | {"t": Times(t.or_zero, infinite=False)} if t.infinite else given

    def compute(given: Arguments) -> dict[str, Array]:
        if not (t := given["t"]).finite:
            return {"fano": limit(given)}
        total, spread = mean.value(in_time(given)), variance.value(in_time(given))
        found = jnp.where(total == 0, first(given), spread / safe(total != 0, total))
        if t.infinite:
            found = jnp.where(
                t.value == jnp.inf, limit(given), found * safe(t.value >= 0, 1.0, jnp.nan)
            )
        return {"fano": found}

    def check(given: Arguments) -> None:
        t = given["t"]
        if t.finite:
            variance.traits.check(given | {"t": replace(t, infinite=False)})
        rate.traits.check(given)

    def cost(given: Arguments) -> float:
        return variance.traits.cost(given) if given["t"].finite else 3 * rate.traits.cost(given)

    traits = Traits("Fano factor of the exits", check=check, cost=cost, failure=mean.traits.failure)
    doc = "`exited_variance` over the mean number of exits in $(0, t)$, or the limit of that ratio."
    return Kernel("fano", mean.__signature__, compute, traits, doc=doc)
