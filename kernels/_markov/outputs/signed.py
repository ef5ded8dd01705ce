"""The means and totals of measures that may have both signs, whose gains and losses can cancel.

Every route is accurate relative to the turnover, which is the same measure with its losses counted
as gains. That is all that can be said of a mean. A total can do better: see `central_moments`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.autodiff import Arguments, shape_of
from ..._core.kernel import Label, Support, Values, lazy
from ..._core.parameters import Times
from ..._special import orders
from ..._special.elementary import if_needed
from ..chains.description import Description
from ..chains.timetable import Unchanging, map_timetables
from ..transient.problem import CHEAP_DENSE
from . import limits, long_run
from .central_moments import BALANCED, PROMISED, ROUNDING
from .dynamics import Dynamics
from .means import Mean, Total
from .squaring import Squaring

# The most by which the terms of a sum may exceed it. Their rounding, of up to 1e-14 after a long
# run of steps, then leaves it right to NOISE.
CANCELLATION, NOISE = 1e4, 1e-10

CANCELS = "its gains and losses cancel in more digits than can be resolved"

# Above 0 if the weights [..., chain] have both signs.
_lesser_sign = orders.of_each_order(
    lambda weights: jnp.minimum(weights.max(0, initial=0), -weights.min(0, initial=0))
)


def _as_turnover(measure: str, chain: Description) -> Description:
    return chain._replace(rewards={"turnover": chain.turnover(measure)})


class Measure:
    """A reward or a count of a family of chains, with what is needed where it cancels."""

    def __init__(self, dynamics: Dynamics, name: str) -> None:
        self.dynamics, self.name = dynamics, name
        unsigned = dynamics.derived(_as_turnover, name)
        self._turnover = Mean.of(unsigned, "turnover", Label("turnover"))
        self._total_turnover = Total.of(self._turnover)

    def may_cancel(self, given: Arguments) -> bool:
        return self.name in self.dynamics.outline(given).may_cancel

    def is_small(self, given: Arguments) -> bool:
        """Whether matrices for every point are affordable."""
        return self.dynamics.chains(None, given).size <= CHEAP_DENSE

    def squaring(self, given: Arguments) -> Squaring:
        return Squaring(self.dynamics, self.name, given)

    def each_chain(self, given: Arguments, read: Callable[[Description], Array]) -> Array:
        def block(table: Unchanging) -> Array:
            return jnp.broadcast_to(
                read(self.dynamics.family.description(table.block)), table.width
            )

        chains = self.dynamics.chains(None, given)
        shape = shape_of(chains.arguments)
        return map_timetables(chains, block, shape).reshape(shape)

    def has_both_signs(self, given: Arguments) -> Array:
        """Whether its weights have both signs, or any derivative of them that is being taken."""
        if self.dynamics.stages:  # they may have one sign in each stage, and yet both in all
            return jnp.ones((), bool)
        lesser = self.each_chain(given, lambda x: _lesser_sign(jnp.asarray(x.weights(self.name))))
        return orders.exceeds(lesser, 0.0)

    def one_jump(self, given: Arguments) -> Any:
        """The most that it gains or loses between two jumps at the fastest rate."""

        def read(chain: Description) -> Array:
            fastest = chain.rate_of(jnp.ones((len(chain.rates), 1))).max(0)
            return chain.turnover(self.name).max(0) / fastest

        return 0.0 if self.dynamics.stages else self.each_chain(given, read)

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

    def in_the_long_run(self, given: Arguments, plain: Array, moment: str) -> Array:
        """One of the `Moments` at infinite times, in place of `plain` where the signs balance.

        They balance if gains and losses go on for ever, at rates that are about equal.
        """
        rate = long_run.mean(self.dynamics.long_run(self.name, given))[..., 0]
        forever = given | {"t": Times(jnp.array(jnp.inf), finite=False)}
        turnover = self.turnover(forever, rate)
        balances = orders.exceeds(turnover, 0.0) & (abs(rate) <= 10 * BALANCED * turnover)
        found = jnp.nan * plain
        if self.is_small(given):
            found = getattr(self.squaring(given).in_the_long_run(balances), moment)
        if moment == "mean":  # its slope is 0 here, but not once a parameter moves
            found += long_run.growth(given["t"], lambda: rate)
        return jnp.where(balances & (given["t"].value == jnp.inf), found, plain)


@dataclass(frozen=True, eq=False, repr=False)
class SignedMean(Mean):
    """The mean of a user's measure, which may have both signs."""

    def support(self, arguments: Arguments) -> Support:
        return self.dynamics.outline(arguments).supports[self.measure]

    def noise(self, arguments: Arguments, values: Values) -> Any:
        measure = Measure(self.dynamics, self.measure)
        if not measure.may_cancel(arguments):
            return 0.0
        return 10 * BALANCED * measure.turnover(arguments, values[self.name])


@dataclass(frozen=True, eq=False, repr=False)
class SignedTotal(Total):
    """Its total, which is computed again wherever its gains and losses cancel."""

    failure = f"{CANCELS}, or {limits.TOO_STIFF}"

    @lazy
    def _measure(self) -> Measure:
        return Measure(self.dynamics, self.measure)

    @lazy
    def _plain(self) -> Total:
        return Total.within(self.dynamics, self.measure)

    def support(self, arguments: Arguments) -> Support:
        return min(self.dynamics.outline(arguments).supports[self.measure], Support.NOT_NEGATIVE)

    def _in_time(self, given: Arguments, plain: Array) -> Array:
        measure = self._measure
        turnover = measure.total_turnover(given, plain)
        if measure.is_small(given):
            cancels = orders.exceeds(turnover, CANCELLATION * orders.magnitude(plain))
            return jnp.where(cancels, measure.squaring(given).in_time(cancels).mean, plain)
        # A total may pass through 0, so its error is also compared with what one jump adds.
        is_lost = ROUNDING * turnover > PROMISED * (abs(plain) + measure.one_jump(given))
        return plain * jnp.where(is_lost, jnp.nan, 1)

    def compute(self, arguments: Arguments) -> Values:
        found, t = self._plain.value(arguments), arguments["t"]
        if self._measure.may_cancel(arguments) and t.finite:
            found = self._in_time(arguments, found)
        if self._measure.may_cancel(arguments) and t.infinite:
            found = self._measure.in_the_long_run(arguments, found, "mean")
        return {self.name: found}

    def noise(self, arguments: Arguments, values: Values) -> Any:
        if not self._measure.may_cancel(arguments):
            return 0.0
        return self._measure.has_both_signs(arguments) * NOISE * abs(values[self.name])
