"""The Fano factor of a count: the variance of its total over the mean."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments, only_derivatives
from ..._core.kernel import Kernel, Label, Sharing, Support, Values, lazy
from ..._core.offers import CheckedRoute
from ..._special.elementary import if_needed, safe
from ..chains.description import Description
from ..chains.graph import SparseProcess, constant, take
from ..steady.problem import in_blocks
from . import inverted_moments, limits, long_run, signed
from .counting import Variance, second_moment
from .dynamics import Dynamics
from .means import Mean, Total

# So small that a slope there is the slope at 0, and so large that the sixth power of it, times the
# chance in `counting`, does not underflow.
_NEARLY_ZERO = 1e-30

_OF_THE_EXITS = Label(
    "Fano factor of the exits",
    0,
    "`exited_variance` over the mean number of exits in $(0, t)$, or the limit of that ratio.",
)


def _by_elimination(weights: Array, process: SparseProcess) -> Array:
    """The variance grows at E[w²] + 2 j (h just after a counted move - h at a random time).

    Here j is the mean rate, and h the total by which the rate is yet to exceed j. Any state can end
    that total, and the likeliest does so soonest.
    """
    graph, rates, _, reward, _ = process
    limit = long_run.occupation(process)[0]
    flow = take(limit, graph.sources) * rates * weights
    rate = flow.sum(0)
    after = jax.ops.segment_sum(flow, constant(graph.targets), graph.size) / safe(rate > 0, rate)
    stopped = jnp.where(constant(graph.sources)[:, None] == limit.argmax(0), 0.0, rates)
    both = SparseProcess(graph, jnp.tile(stopped, 2), jnp.concatenate([after, limit], 1), None)
    early, typical = jnp.split(long_run.occupation(both)[1], 2, 1)
    excess = ((early - typical) * (jnp.asarray(reward) - rate)).sum(0)
    return (flow * weights).sum(0) / safe(rate > 0, rate) + 2 * excess


def long_run_fano(dynamics: Dynamics, count: str, weights: Array, arguments: Arguments) -> Array:
    """The limit in time. It needs one closed class, and weights [edge, 1] of no negative sign."""
    chains = dynamics.chains(count, arguments)
    return in_blocks(chains, functools.partial(_by_elimination, weights))


def check_long_run_fano(dynamics: Dynamics, arguments: Arguments) -> None:
    limits.check_steady(long_run.of_occupation(dynamics.chains(None, arguments)))


def _just_above_zero(given: Arguments) -> Arguments:
    """The arguments, with each rate or time that is 0 moved to _NEARLY_ZERO."""

    def moved(x: Array) -> Array:
        is_real = jnp.issubdtype(x.dtype, jnp.floating)
        return x + _NEARLY_ZERO * (x == 0) if is_real else x

    times = replace(given["t"], even=False)
    return jax.tree.map(moved, given | {"t": times})


@dataclass(frozen=True, eq=False, repr=False)
class Fano(Kernel):
    """`limit` gives it at t = inf. `first` is the weight of the first counted move.

    That weight is its limit wherever the mean is 0. `check_limit` has the rules of `limit`.
    """

    rate: Mean
    variance: Variance
    limit: Callable[[Arguments], Array]
    first: Callable[[Arguments], Array]
    check_limit: Callable[[Arguments], None] = lambda _: None

    name: str = "fano"
    label: Label = _OF_THE_EXITS

    failure = limits.TOO_STIFF

    @lazy
    def signature(self) -> inspect.Signature:
        return self.rate.signature

    @lazy
    def sharing(self) -> Sharing:
        return self.rate.sharing

    @lazy
    def _mean(self) -> Total:
        is_signed = isinstance(self.rate, signed.SignedMean)
        return (signed.SignedTotal if is_signed else Total).of(self.rate)

    @lazy
    def _excess(self) -> Total:
        """E[C (C - first)]"""
        dynamics, count = self.variance.dynamics, self.variance.measure

        def describe(**block: Array) -> Description:
            return second_moment(count, dynamics.describe(**block), offset=self.first(block))

        return Total.within(Dynamics(describe, declared=dynamics.signature), "square")

    def _change_near_zero(self, given: Arguments, wanted: Array) -> Array:
        """F - first = (E[C (C - first)] - E[C]²) / E[C], in which no leading terms cancel."""

        def compute() -> Array:
            near = _just_above_zero(given)
            total = self._mean.value(near)
            return self._excess.value(near) / safe(total > 0, total) - total

        return if_needed(wanted.any(), compute, jnp.zeros(wanted.shape))

    def _in_time(self, given: Arguments) -> Array:
        total, spread = self._mean.value(given), self.variance.value(given)
        change = only_derivatives(self._change_near_zero, total.shape)
        at_zero = self.first(given) + change(given, total == 0)
        is_empty = (total == 0) & ~(spread > _NEARLY_ZERO)  # or else gains and losses balance
        return jnp.where(is_empty, at_zero, spread / safe(~is_empty, total))

    def _by_inversion(self, given: Arguments) -> Array:
        total, spread = inverted_moments.moments(
            self.variance.dynamics, self.variance.measure, given
        )
        at_zero = self.first(given) + 0 * spread  # which is NaN where the route gave up
        return jnp.where(total == 0, at_zero, spread / safe(total != 0, total))

    def compute(self, arguments: Arguments) -> Values:
        t = arguments["t"]
        if inverted_moments.is_prepared(arguments):
            return {self.name: self._by_inversion(arguments)}
        if not t.finite:
            return {self.name: self.limit(arguments)}
        if not t.infinite:
            return {self.name: self._in_time(arguments)}
        finite = self._in_time(arguments | {"t": replace(t, value=t.or_zero, infinite=False)})
        finite *= safe(t.value >= 0, 1.0, jnp.nan)
        return {self.name: jnp.where(t.value == jnp.inf, self.limit(arguments), finite)}

    def key(self, arguments: Arguments) -> str | None:
        return self.variance.program_key("the Fano factor", arguments)

    def check(self, arguments: Arguments) -> None:
        t = arguments["t"]
        if t.finite:
            self.variance.check(arguments | {"t": replace(t, infinite=False)})
        self.rate.check(arguments)
        if t.infinite:
            self.check_limit(arguments)

    def cost(self, arguments: Arguments) -> float:
        if arguments["t"].finite:
            return self.variance.cost(arguments)
        return 3 * self.rate.cost(arguments)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return self.rate.needs_capacity(arguments)

    def support(self, arguments: Arguments) -> Support:
        return min(self.rate.support(arguments), Support.NOT_NEGATIVE)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return signed.NOISE * abs(values[self.name])

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return self.variance.routes(grid, by)
