"""The variance of a total C over counted moves. docs/methods.md has the mathematics.

E[C²] is a cumulative reward of a chain with a second copy of the states. A counted move also leads
into the copy, with a chance too small to be missed, so the copy holds E[C; state] on that scale.
Every route can solve that. Where E[C²] - E[C]² cancels, `central_moments` takes over.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import Kernel, Traits, relative_noise
from ..._core.memory import kept_with_first_argument
from ..._special.elementary import not_negative
from ..chains.description import Description
from ..chains.graph import Graph, take
from ..transient.problem import CHEAP_DENSE
from . import inverted_moments, long_run, signed
from .central_moments import PROMISED, ROUNDING
from .dynamics import Dynamics, Recipe

# About 1e-39: far below the rounding of any rate that it is added to, and yet so large that values
# of 1e-100 on this scale do not underflow. A power of two scales them exactly.
CHANCE = 2.0**-130

NO_GROWTH = f"it is a variance's slope at t=inf on more than {CHEAP_DENSE:,} states"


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
    signs = [1] if known and weights.min(initial=0) >= 0 else [1, -1]
    parts = [jnp.where(weights >= 0, weights, 0.0), jnp.where(weights < 0, -weights, 0.0)]
    leaks = [CHANCE * take(base.rates * x, np.flatnonzero(counted)) for x in parts[: len(signs)]]
    rate, squares = base.rate_of(weights), base.rate_of(weights * (weights - offset))
    return Description(
        _copies(base.graph, counted.tobytes(), len(signs)),
        joined([base.rates] * (len(signs) + 1) + leaks),
        joined([base.start] + [0 * base.start] * len(signs)),
        {"square": joined([squares, *(2 * sign / CHANCE * rate for sign in signs)])},
    )


def joined(arrays: list[Any]) -> Any:
    xp = np if all(isinstance(x, np.ndarray) for x in arrays) else jnp
    chains = max(x.shape[1] for x in arrays)
    return xp.concatenate([xp.broadcast_to(x, (len(x), chains)) for x in arrays])


def activity(count: str, base: Description) -> Description:
    return base._replace(rewards={"activity": base.rate_of(base.counts[count] ** 2)})


def _in_time(count: signed.Measure, given: Arguments, plain: Array, square: Array) -> Array:
    """`plain` is E[C²] - E[C]², and `square` is E[C²]."""
    turnover = count.total_turnover(given, plain) if count.may_cancel(given) else 0.0
    if not count.is_small(given):
        return plain * jnp.where(ROUNDING * turnover**2 > PROMISED * plain, jnp.nan, 1)
    cancels = square + turnover**2 > signed.CANCELLATION * plain
    cancels &= given["t"].value < jnp.inf
    return jnp.where(cancels, count.by_squaring(given, cancels, forever=False).variance, plain)


def variance(dynamics: Dynamics, count: str, what: str) -> Kernel:
    """The kernel `<count>_variance`. `what` is the total in words."""
    name, copied = f"{count}_variance", dynamics.derived(functools.partial(second_moment, count))
    mean = dynamics.cumulative(dynamics.expected(count, ""))
    square = copied.cumulative(copied.expected("square", ""))
    active = dynamics.derived(functools.partial(activity, count))
    measure = signed.Measure(dynamics, count)

    def compute(given: Arguments) -> dict[str, Array]:
        if inverted_moments.is_prepared(given):
            return {name: inverted_moments.moments(dynamics, count, given).variance}
        t, first, second = given["t"], mean.value(given), square.value(given)
        found = not_negative(second - first**2)
        if t.finite:
            found = _in_time(measure, given, found, second)
        if t.infinite:
            endless = long_run.total(active.long_run("activity", given))[..., 0]
            found = jnp.where((t.value == jnp.inf) & (endless == jnp.inf), endless, found)
        if t.infinite and measure.may_cancel(given):
            found = measure.in_the_long_run(given, found, "variance")
        return {name: found + long_run.growth(t, lambda: measure.variance_growth(given))}

    def check(given: Arguments) -> None:
        mean.traits.check(given)
        square.traits.check(given)

    def cost(given: Arguments) -> float:
        return 2 * square.traits.cost(given)

    traits = Traits(
        f"variance of the {what}",
        noise=relative_noise(name, signed.NOISE),
        failure=f"{signed.CANCELS}, or {mean.traits.failure}, or {NO_GROWTH}",
        check=check,
        cost=cost,
        recipe=Recipe(dynamics, "variance", count, may_be_signed=True),
        routes=functools.partial(inverted_moments.routes, dynamics, count),
    )
    doc = f"$E[C^2] - E[C]^2$, where $C$ is the {what} in $(0, t)$."
    return Kernel(name, mean.__signature__, compute, traits, doc=doc)
