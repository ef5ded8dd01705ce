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

from .._core.autodiff import Arguments
from .._core.kernel import Kernel, Traits
from .._special.elementary import if_needed, safe
from . import central_moments, steady
from .batching import map_blocks
from .description import Description
from .dynamics import Dynamics
from .graph import Graph, take
from .routes.sparse import SMALL

_CHANCE = 2.0**-130

# The largest E[C²] / variance that leaves the variance right to 1e-8.
_CANCELLATION = 1e4


@functools.lru_cache(maxsize=32)
def _copies(graph: Graph, counted: bytes, count: int) -> Graph:
    n, some = graph.size, np.frombuffer(counted, bool)
    within = [(graph.sources + k * n, graph.targets + k * n) for k in range(count + 1)]
    into = [(graph.sources[some], graph.targets[some] + k * n) for k in range(1, count + 1)]
    return Graph((count + 1) * n, *map(np.concatenate, zip(*within, *into, strict=True)))


def _second_moment(count: str, base: Description) -> Description:
    """What may be taken from the total has a copy of its own."""
    weights, known = base.counts[count], isinstance(base.counts[count], np.ndarray)
    counted = weights.any(1) if known else np.ones(len(weights), bool)
    signs = [1] if known and weights.min(initial=0) >= 0 else [1, -1]
    parts = [jnp.where(weights >= 0, weights, 0.0), jnp.where(weights < 0, -weights, 0.0)]
    leaks = [_CHANCE * take(base.rates * x, np.flatnonzero(counted)) for x in parts[: len(signs)]]
    rate, squares = base.rate_of(weights), base.rate_of(weights**2)
    return Description(
        _copies(base.graph, counted.tobytes(), len(signs)),
        _joined([base.rates] * (len(signs) + 1) + leaks),
        _joined([base.start] + [0 * base.start] * len(signs)),
        {"square": _joined([squares, *(2 * sign / _CHANCE * rate for sign in signs)])},
    )


def _joined(arrays: list[Any]) -> Any:
    xp = np if all(isinstance(x, np.ndarray) for x in arrays) else jnp
    chains = max(x.shape[1] for x in arrays)
    return xp.concatenate([xp.broadcast_to(x, (len(x), chains)) for x in arrays])


def _activity(count: str, base: Description) -> Description:
    return base._replace(rewards={"activity": base.rate_of(base.counts[count] ** 2)})


def _in_time(dynamics: Dynamics, count: str, mean: Array, square: Array, given: Arguments) -> Array:
    plain, chains = jnp.maximum(square - mean**2, 0), dynamics.chains(None, given)
    if chains.size > SMALL:
        return plain
    cancels = (square > _CANCELLATION * plain) & (given["t"].value < jnp.inf)

    def block(counted: central_moments.Counted, t: Array, cancels: Array) -> Array:
        t = safe(cancels, t, 0.0)
        return if_needed(cancels.any(), lambda: central_moments.variance(counted, t), t)

    def build(some: Arguments) -> central_moments.Counted:
        return central_moments.Counted.of(dynamics.describe(**some), count)

    def again() -> Array:
        counted, shape = chains._replace(build=build), jnp.shape(cancels)
        return map_blocks(counted, block, shape, given["t"].or_zero, cancels).reshape(shape)

    return jnp.where(cancels, if_needed(cancels.any(), again, plain), plain)


def variance(dynamics: Dynamics, count: str, mean: Kernel, what: str) -> Kernel:
    """The kernel `<count>_variance`, given that of the mean total."""
    name, copied = f"{count}_variance", dynamics.derived(functools.partial(_second_moment, count))
    square = copied.cumulative(copied.expected("square", ""))
    active = dynamics.derived(functools.partial(_activity, count))

    def compute(given: Arguments) -> dict[str, Array]:
        t, first, second = given["t"], mean.value(given), square.value(given)
        found = jnp.maximum(second - first**2, 0)
        found = _in_time(dynamics, count, first, second, given) if t.finite else found
        if t.infinite:
            endless = steady.long_run_total(active.chains("activity", given))[..., 0]
            found = jnp.where((t.value == jnp.inf) & (endless == jnp.inf), endless, found)
        return {name: found}

    def check(given: Arguments) -> None:
        mean.traits.check(given)
        square.traits.check(given)

    def cost(given: Arguments) -> float:
        return 2 * square.traits.cost(given)

    traits = Traits(f"variance of the {what}", check=check, cost=cost, failure=mean.traits.failure)
    doc = f"$E[C^2] - E[C]^2$, where $C$ is the {what} in $(0, t)$."
    return Kernel(name, mean.__signature__, compute, traits, doc=doc)
