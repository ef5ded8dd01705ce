"""The variance of a total C over counted moves. docs/methods.md has the mathematics.

E[C²] is a cumulative reward of a chain with a second copy of the states. A counted move also leads
into the copy, with a chance too small to be missed, so the copy holds E[C; state] on that scale.
Every route can solve that. Where E[C²] - E[C]² cancels, `central_moments` takes over.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import Label, Values, lazy
from ..._core.memory import kept_with_first_argument
from ..._core.offers import CheckedRoute
from ..._special.elementary import not_negative
from ..chains.description import CHANCE, Description, stacked
from ..chains.graph import Graph, take
from ..transient.problem import CHEAP_DENSE
from . import inverted_moments, limits, long_run, signed
from .central_moments import PROMISED, ROUNDING
from .dynamics import ChainOutput, Dynamics
from .means import Total

_NO_GROWTH = f"it is a variance's slope at t=inf on more than {CHEAP_DENSE:,} states"


@kept_with_first_argument(most=8)
def _copies(graph: Graph, counted: bytes, count: int) -> Graph:
    n, some = graph.size, np.frombuffer(counted, bool)
    within = [(graph.sources + k * n, graph.targets + k * n) for k in range(count + 1)]
    into = [(graph.sources[some], graph.targets[some] + k * n) for k in range(1, count + 1)]
    return Graph((count + 1) * n, *map(np.concatenate, zip(*within, *into, strict=True)))


def second_moment(count: str, base: Description, offset: Any = 0) -> Description:
    """The chain whose total of "square" is E[C (C - offset)].

    What may be taken from the total has a copy of its own.
    """
    weights, known = base.counts[count], isinstance(base.counts[count], np.ndarray)
    counted = weights.any(1) if known else np.ones(len(weights), bool)
    signs = [1] if base.has_no_losses or (known and weights.min(initial=0) >= 0) else [1, -1]
    parts = [jnp.where(weights >= 0, weights, 0.0), jnp.where(weights < 0, -weights, 0.0)]
    leaks = [CHANCE * take(base.rates * x, np.flatnonzero(counted)) for x in parts[: len(signs)]]
    rate, squares = base.rate_of(weights), base.rate_of(weights * (weights - offset))
    return Description(
        _copies(base.graph, counted.tobytes(), len(signs)),
        stacked([base.rates] * (len(signs) + 1) + leaks),
        stacked([base.start] + [0 * base.start] * len(signs)),
        {"square": stacked([squares, *(2 * sign / CHANCE * rate for sign in signs)])},
    )


def _activity(count: str, base: Description) -> Description:
    return base._replace(rewards={"activity": base.rate_of(base.counts[count] ** 2)})


@dataclass(frozen=True, eq=False, repr=False)
class Variance(ChainOutput):
    """That of a count's total."""

    failure = f"{signed.CANCELS}, or {limits.TOO_STIFF}, or {_NO_GROWTH}"

    @classmethod
    def of(cls, dynamics: Dynamics, count: str, what: str) -> Self:
        """`what` is the total in words."""
        definition = f"$E[C^2] - E[C]^2$, where $C$ is the {what} in $(0, t)$."
        return cls(
            dynamics, count, f"{count}_variance", Label(f"variance of the {what}", 0, definition)
        )

    @lazy
    def _count(self) -> signed.Measure:
        return signed.Measure(self.dynamics, self.measure)

    @lazy
    def mean(self) -> Total:
        return Total.within(self.dynamics, self.measure)

    @lazy
    def _square(self) -> Total:
        return Total.within(self.dynamics.derived(second_moment, self.measure), "square")

    def _in_time(self, given: Arguments, plain: Array, square: Array) -> Array:
        """`plain` is E[C²] - E[C]², and `square` is E[C²]."""
        count = self._count
        turnover = count.total_turnover(given, plain) if count.may_cancel(given) else 0.0
        if not count.is_small(given):
            return plain * jnp.where(ROUNDING * turnover**2 > PROMISED * plain, jnp.nan, 1)
        cancels = square + turnover**2 > signed.CANCELLATION * plain
        cancels &= given["t"].value < jnp.inf
        return jnp.where(cancels, count.squaring(given).in_time(cancels).variance, plain)

    def _growth(self, given: Arguments) -> Array:
        if not self._count.is_small(given):
            return jnp.array(jnp.nan)
        return self._count.squaring(given).variance_growth()

    def compute(self, arguments: Arguments) -> Values:
        if inverted_moments.is_prepared(arguments):
            moments = inverted_moments.moments(self.dynamics, self.measure, arguments)
            return {self.name: moments.variance}
        t, square = arguments["t"], self._square.value(arguments)
        found = not_negative(square - self.mean.value(arguments) ** 2)
        if t.finite:
            found = self._in_time(arguments, found, square)
        if t.infinite:
            active = self.dynamics.derived(_activity, self.measure)
            endless = long_run.total(active.long_run("activity", arguments))[..., 0]
            found = jnp.where((t.value == jnp.inf) & (endless == jnp.inf), endless, found)
        if t.infinite and self._count.may_cancel(arguments):
            found = self._count.in_the_long_run(arguments, found, "variance")
        return {self.name: found + long_run.growth(t, lambda: self._growth(arguments))}

    def check(self, arguments: Arguments) -> None:
        self.mean.check(arguments)
        self._square.check(arguments)

    def cost(self, arguments: Arguments) -> float:
        return 2 * self._square.cost(arguments)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return signed.NOISE * abs(values[self.name])

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return inverted_moments.routes(self.dynamics, self.measure, grid, by)
