"""What the Markov models of a single channel share: states 0..N, filled one particle at a time.

Functions take a model's parameters by name. Those say which law a blockage has, if any, and whether
a transit has several stages.
"""

import functools
import inspect
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Label
from .._core.parameters import Count, Real, is_traced
from .._markov.chains.description import Description, stacked
from .._markov.chains.graph import Graph
from .._markov.outputs.dynamics import Dynamics
from .._special.elementary import proportion
from . import lattice
from .laws import Law, Phases, named_law
from .transform import transform_for

OCCUPANCY = Label("mean number of particles inside", 0, r"$\sum_k k\,p_k(t)$.")


def stages_of(given: Arguments) -> int:
    return given["transit_shape"].largest if "transit_shape" in given else 1


def size(given: Arguments) -> int:
    N, stages, law = given["N"], stages_of(given), named_law(given)
    return (N.largest if stages == 1 else lattice.open_states(N, stages)) + (
        law.PHASES if law else 1
    )


def numbers_inside(given: Arguments) -> Array:
    """For each state, as [..., state]."""
    inside = np.full(size(given), given["N"].largest)
    if stages_of(given) == 1:
        inside[: given["N"].largest] = range(given["N"].largest)
    else:
        while_open = lattice.numbers_inside(given["N"], stages_of(given))
        inside[: while_open.size] = while_open
    N = given["N"].value
    return (jnp if is_traced(N) else np).minimum(inside, N[..., None])


def groups(given: Arguments) -> dict[str, range]:
    N = int(given["N"].value)
    return {"open": range(N), "blocked": range(N, N + 1)}


def recurrence_cost(given: Arguments) -> float:
    """A steady state takes one pass over the states for each λ, μ and N, whatever else varies."""
    passes = math.prod(shape_of({key: given[key] for key in ("lam", "mu", "N")}))
    return 1 + 3 * (given["N"].largest + 1) * passes / math.prod(shape_of(given))


def _listed(given: Arguments) -> list[Hashable]:
    """The number inside, or that in each stage of transit. Phases are ("blocked", phase)."""
    N, stages, law = given["N"], stages_of(given), named_law(given)
    states: list[Hashable] = [*range(N.largest)] if stages == 1 else lattice.listed(N, stages)
    phases = 1 + int(np.cumprod(np.ravel(law.phases().onward) > 0).sum()) if law else 1
    if phases == stages == 1:
        return [*states, N.largest]
    return [*states, *(("blocked", phase) for phase in range(phases))]


def check_start(arguments: Arguments) -> None:
    initial, N = arguments["initial"], arguments["N"].value
    if not is_traced(initial, N) and np.max(initial) > np.min(N):
        beyond = np.asarray(initial > N)
        if beyond.any():
            start, capacity = (np.broadcast_to(x, beyond.shape)[beyond][0] for x in (initial, N))
            raise ValueError(f"initial must be at most N, got {start} with N={capacity}")


@functools.lru_cache(maxsize=64)
def _graph(size: int, flushes: bool) -> Graph:
    """Each state has an edge up, one down, and with flushing one to the empty channel."""
    k = np.arange(size)
    targets = [np.minimum(k + 1, size - 1), np.maximum(k - 1, 0)]
    if flushes:
        targets.append(0 * k)
    return Graph(size, np.tile(k, len(targets)), np.concatenate(targets))


def _in_a_line(lam: Real, mu: Real, N: Count, initial: Any, blockage: Phases | None) -> Description:
    """The phases of a blockage are the states from N on. Any after those are padding."""
    phases = len(blockage.ending) if blockage else 1
    state = np.arange(N.largest + phases, dtype=float)[:, None]
    is_open = state < N.value
    full = ~is_open & (state < N.value + phases)

    def by_state(rates: Array) -> Array:
        if phases > 1:
            phase = jnp.clip(state - N.value, 0, phases - 1).astype(int)
            rates = jnp.take_along_axis(rates, phase, 0)
        return jnp.where(full, rates, 0.0)

    inside: Any = state if phases == 1 else jnp.minimum(state, N.value)
    leaving = jnp.where(is_open | (full & (blockage is None)), state * mu, 0.0)
    rates, exits = [jnp.where(is_open, lam, 0.0), leaving], [0 * state, 1 + 0 * state]
    if blockage:
        rates[0] += by_state(blockage.onward) if phases > 1 else 0
        rates.append(by_state(blockage.ending))
        exits.append(inside)
        leaving = leaving + inside * rates[-1]
    return Description(
        _graph(len(state), blockage is not None),
        stacked(rates),
        jnp.where(initial <= N.value, state == initial, jnp.nan),
        {
            "throughput": leaving,
            "p_blocked": full * 1.0,
            "occupancy": inside,
            "survival": is_open * 1.0,
            "blocking": lam * (state == N.value - 1),
        },
        {"exited": stacked(exits)},
        has_no_losses=True,
    )


def describe(**given: Any) -> Description:
    """Without a law, a full channel empties particle by particle."""
    lam, mu, N, initial = (given[key] for key in ("lam", "mu", "N", "initial"))
    law = named_law(given)
    blockage = law.phases() if law else None
    if stages_of(given) == 1:
        return _in_a_line(lam, mu, N, initial, blockage)
    return lattice.describe(lam, mu, N, stages_of(given), initial, blockage)


def _fastest(lam: Any, mu: Any, N: Any, transit_shape: Any = 1, **others: Any) -> np.ndarray:
    law = named_law(others)
    return np.maximum(lam + N * transit_shape * mu, law.fastest if law else 0)


def _check(given: Arguments) -> None:
    check_start(given)
    law, t = named_law(given), given["t"].value if "t" in given else np.zeros(())
    if law and not is_traced(law, t):
        law.check(t)


def dynamics(
    declared: inspect.Signature,
    law: type[Law] | None = None,
    describe: Callable[..., Description] = describe,
) -> Dynamics:
    transform = transform_for(law)
    fields = size, _check, recurrence_cost, transform, _fastest, declared
    return Dynamics(describe, *fields, listed=_listed)


def from_ratios(ratios: Array) -> Array:
    """The distribution with p[k + 1] = ratios[k] p[k], with the states moved to the last axis.

    Ratios below 1 are multiplied upwards and the others divided downwards, so that the most likely
    state has weight 1 and nothing overflows.
    """

    def multiply(total: Array, factor: Array) -> tuple[Array, Array]:
        return total * factor, total * factor

    one = jnp.ones_like(ratios, shape=ratios.shape[1:])
    small = ratios < 1
    _, above = lax.scan(multiply, one, jnp.where(small, ratios, 1.0))
    _, below = lax.scan(multiply, one, 1 / jnp.where(small, 1.0, ratios), reverse=True)
    weights = jnp.concatenate([one[None], above]) * jnp.concatenate([below, one[None]])
    return jnp.moveaxis(weights / weights.sum(0), 0, -1)


def first_exit(given: Arguments) -> Array:
    """The Fano factor as t falls to 0, which is how many leave at first.

    After several stages, a single exit may be no sooner than a flush. Each has a chance of
    c t^e / Γ(e + 1), for the number e of stages that it takes.
    """
    lam, N, initial, stages = given["lam"], given["N"].value, given["initial"], stages_of(given)
    law = named_law(given)
    if stages == 1 or law is None:
        return jnp.where(initial == N, N, 1.0)
    to_exit, to_flush = stages + (initial == 0), N - initial + 1 / law.variation
    of_exit = jnp.where(initial == 0, lam, initial) * (stages * given["mu"]) ** stages
    of_flush = lam ** (N - initial) * law.pace ** (1 / law.variation)
    tied = 1 + (N - 1) * proportion(N * of_flush, of_exit)
    cases = [initial == N, of_flush == 0, to_flush < to_exit, to_flush == to_exit]
    return jnp.select(
        jnp.broadcast_arrays(*cases), jnp.broadcast_arrays(1.0 * N, 1.0, 1.0 * N, tied), 1.0
    )
