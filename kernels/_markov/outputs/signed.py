"""The means and totals of measures that may have both signs, whose gains and losses can cancel.

Every route is accurate relative to the turnover, which is the same measure with its losses counted
as gains. That is all that can be said of a mean. A total can do better: see `central_moments`.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Kernel, relative_noise
from ..._core.parameters import Times
from ..._special import orders
from ..._special.elementary import if_needed, safe
from ..chains.batching import Chains, map_blocks
from ..chains.description import Description
from ..transient.problem import CHEAP_DENSE
from . import central_moments, long_run
from .central_moments import BALANCED, PROMISED, ROUNDING, Counted, Moments
from .dynamics import Dynamics, Recipe

# The most by which the terms of a sum may exceed it. Their rounding, of up to 1e-14 after a long
# run of steps, then leaves it right to NOISE.
CANCELLATION, NOISE = 1e4, 1e-10

CANCELS = "its gains and losses cancel in more digits than can be resolved"

# Above 0 if the weights [..., chain] have both signs.
_lesser_sign = orders.of_each_order(
    lambda weights: jnp.minimum(weights.max(0, initial=0), -weights.min(0, initial=0))
)


def as_turnover(measure: str, chain: Description) -> Description:
    return chain._replace(rewards={"turnover": chain.turnover(measure)})


class Measure:
    """A reward or a count of a family of chains."""

    def __init__(self, dynamics: Dynamics, name: str) -> None:
        self.dynamics, self.name = dynamics, name
        self._unsigned = dynamics.derived(functools.partial(as_turnover, name))
        self._turnover = self._unsigned.expected("turnover", "")
        self._total_turnover = self._unsigned.cumulative(self._turnover)

    def may_cancel(self, given: Arguments) -> bool:
        return self.name in self.dynamics.outline(given).may_cancel

    def is_small(self, given: Arguments) -> bool:
        """Whether matrices for every point are affordable."""
        return self.dynamics.chains(None, given).size <= CHEAP_DENSE

    def _each_chain(self, given: Arguments, read: Callable[[Description], Array]) -> Array:
        chains = self.dynamics.chains(None, given)
        shape = shape_of(chains.arguments)

        def build(block: Arguments) -> _Column:
            return _Column(read(self.dynamics.describe(**block)))

        return map_blocks(chains._replace(build=build), lambda x: x.values, shape).reshape(shape)

    def has_both_signs(self, given: Arguments) -> Array:
        """Whether its weights have both signs, or any derivative of them that is being taken."""
        lesser = self._each_chain(given, lambda x: _lesser_sign(jnp.asarray(x.weights(self.name))))
        return orders.exceeds(lesser, 0.0)

    def _if_signed(self, given: Arguments, compute: Callable[[], Array], like: Array) -> Array:
        signed, zero = self.has_both_signs(given), jnp.zeros_like(like)
        found = if_needed(signed.any(), lambda: compute() + zero, zero)
        return jnp.where(signed, orders.magnitude(found), 0.0)

    def turnover(self, given: Arguments, like: Array) -> Array:
        """The mean rate of gains plus that of losses, or 0 where there is only one of them."""
        return self._if_signed(given, lambda: self._turnover.value(given), like)

    def total_turnover(self, given: Arguments, like: Array) -> Array:
        """Its integral until each finite t."""
        finite = given | {"t": replace(given["t"], value=given["t"].or_zero, infinite=False)}
        return self._if_signed(given, lambda: self._total_turnover.value(finite), like)

    def balances(self, given: Arguments) -> Array:
        """Whether gains and losses go on for ever, at rates that are about equal."""
        rate = long_run.mean(self.dynamics.long_run(self.name, given))[..., 0]
        forever = given | {"t": Times(jnp.array(jnp.inf), finite=False)}
        turnover = self.turnover(forever, rate)
        return orders.exceeds(turnover, 0.0) & (abs(rate) <= 10 * BALANCED * turnover)

    def _counted(self, given: Arguments) -> Chains:
        def build(block: Arguments) -> Counted:
            return Counted.of(self.dynamics.describe(**block), self.name)

        return self.dynamics.chains(None, given)._replace(build=build)

    def variance_growth(self, given: Arguments) -> Array:
        """The limit of the slope of the total's variance, or NaN if matrices are too dear."""
        if not self.is_small(given):
            return jnp.array(jnp.nan)

        def solve(chain: Counted) -> Array:
            length = central_moments.between_jumps(chain)
            span = central_moments.span_of(chain, length)
            return central_moments.variance_growth(chain, span, length)

        chains = self._counted(given)
        shape = shape_of(chains.arguments)
        return map_blocks(chains, solve, shape).reshape(shape)

    def by_squaring(self, given: Arguments, needed: Array, forever: bool) -> Moments:
        """The moments at the times given, or else in the long run, wherever they are needed."""

        def solve(counted: Counted, t: Array, needed: Array) -> Moments:
            if forever:
                compute = functools.partial(central_moments.in_the_long_run, counted)
            else:
                compute = functools.partial(central_moments.at_time, counted, safe(needed, t, 0.0))
            return if_needed(needed.any(), compute, Moments(0 * t, 0 * t))

        def all_blocks() -> Moments:
            chains = self._counted(given)
            t = jnp.zeros(()) if forever else given["t"].or_zero
            found = map_blocks(chains, solve, needed.shape, t, needed)
            return Moments(*(x.reshape(needed.shape) for x in found))

        zero = jnp.zeros(needed.shape)
        return if_needed(needed.any(), all_blocks, Moments(zero, zero))

    def in_the_long_run(self, given: Arguments, plain: Array, moment: str) -> Array:
        """One of the `Moments` at infinite times, in place of `plain` where the signs balance."""
        balances = self.balances(given)
        found = jnp.nan * plain
        if self.is_small(given):
            found = getattr(self.by_squaring(given, balances, forever=True), moment)
        if moment == "mean":  # its slope is 0 here, but not once a parameter moves
            problem = self.dynamics.long_run(self.name, given)
            found += long_run.growth(given["t"], lambda: long_run.mean(problem)[..., 0])
        return jnp.where(balances & (given["t"].value == jnp.inf), found, plain)

    def mean(self, long_name: str, time_power: int | None) -> Kernel:
        plain = self.dynamics.expected(self.name, long_name, time_power)

        def noise(given: Arguments, values: dict[str, Array]) -> Array | float:
            if not self.may_cancel(given):
                return 0.0
            return 10 * BALANCED * self.turnover(given, values[self.name])

        return plain.with_traits(noise=noise, recipe=_signed(plain))

    def _total_in_time(self, given: Arguments, plain: Array) -> Array:
        turnover = self.total_turnover(given, plain)
        if self.is_small(given):
            cancels = orders.exceeds(turnover, CANCELLATION * orders.magnitude(plain))
            return jnp.where(cancels, self.by_squaring(given, cancels, forever=False).mean, plain)
        # A total may pass through 0, so its error is also compared with what one jump adds.
        one_jump = self._each_chain(given, functools.partial(_one_jump, self.name))
        return plain * jnp.where(
            ROUNDING * turnover > PROMISED * (abs(plain) + one_jump), jnp.nan, 1
        )

    def total(self, mean: Kernel) -> Kernel:
        plain = self.dynamics.cumulative(mean)

        def compute(given: Arguments) -> dict[str, Array]:
            found = plain.value(given)
            if self.may_cancel(given) and given["t"].finite:
                found = self._total_in_time(given, found)
            if self.may_cancel(given) and given["t"].infinite:
                found = self.in_the_long_run(given, found, "mean")
            return {plain.name: found}

        def noise(given: Arguments, values: dict[str, Array]) -> Array | float:
            if not self.may_cancel(given):
                return 0.0
            return self.has_both_signs(given) * relative_noise(plain.name, NOISE)(given, values)

        traits = replace(
            plain.traits,
            noise=noise,
            recipe=_signed(plain),
            failure=f"{CANCELS}, or {plain.traits.failure}",
        )
        return Kernel(plain.name, plain.__signature__, compute, traits, doc=plain.definition)


def _signed(plain: Kernel) -> Recipe:
    return plain.traits.recipe._replace(may_be_signed=True)


def _one_jump(measure: str, chain: Description) -> Array:
    """The most that the measure gains or loses between two jumps at the fastest rate."""
    fastest = chain.rate_of(jnp.ones((len(chain.rates), 1))).max(0)
    return chain.turnover(measure).max(0) / fastest


class _Column:
    """A number for each chain, in the form that `map_blocks` builds."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def broadcast(self, chains: int) -> "_Column":
        return _Column(jnp.broadcast_to(self.values, (chains,)))
