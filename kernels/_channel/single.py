"""What the Markov models of a single channel share: states 0..N, filled one particle at a time."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.parameters import Count, Real, is_traced
from .._markov.dynamics import Description, Dynamics
from .._markov.generator import Generator
from .._markov.transform import Rational, Transform


def size(arguments: Arguments) -> int:
    return arguments["N"].largest + 1


def recurrence_cost(arguments: Arguments) -> float:
    """A steady state takes one pass over the states for each λ, μ and N, whatever else varies."""
    passes = math.prod(shape_of({key: arguments[key] for key in ("lam", "mu", "N")}))
    return 1 + 3 * size(arguments) * passes / math.prod(shape_of(arguments))


def check_start(arguments: Arguments) -> None:
    initial, N = arguments["initial"], arguments["N"].value
    if not is_traced(initial, N) and np.max(initial) > np.min(N):
        beyond = np.asarray(initial > N)
        if beyond.any():
            start, capacity = (np.broadcast_to(x, beyond.shape)[beyond][0] for x in (initial, N))
            raise ValueError(f"initial must be at most N, got {start} with N={capacity}")


def describe(lam: Real, mu: Real, N: Count, initial: Array, flush: Real | None) -> Description:
    """A full channel empties at the rate `flush`, or particle by particle if that is None.

    States above a chain's own N are padding, which nothing enters.
    """
    k = np.arange(N.largest + 1)
    state = k[:, None]
    full = state == N.value
    leaving = jnp.where((state < N.value) | (full & (flush is None)), state * mu, 0.0)
    moves = [(np.minimum(k + 1, k[-1]), jnp.where(state < N.value, lam, 0.0))]
    moves.append((np.maximum(k - 1, 0), leaving))
    if flush is not None:
        moves.append((0 * k, jnp.where(full, flush, 0.0)))
        leaving = leaving + state * moves[-1][1]
    targets, rates = zip(*moves, strict=True)
    return Description(
        Generator(np.stack(targets), jnp.stack(rates)),
        jnp.where(initial <= N.value, state == initial, jnp.nan),
        {"throughput": leaving, "p_blocked": full * 1.0, "occupancy": jnp.asarray(state * 1.0)},
    )


def _rational(
    reward: str,
    s: Array,
    lam: Array,
    mu: Array,
    N: Array,
    initial: Array,
    mu_star: Array | None = None,
) -> Rational:
    """The transform of a reward of a channel that starts empty.

    Let p[k] be the transforms of the probabilities, `flux` that of the rate of blocking, and S the
    sum of p over the open states above k. The flow across each cut gives

        λ p[k] = flux + s S + (k + 1) μ p[k + 1].

    That runs down from the top, up to a factor which the total probability fixes. Only this last
    step involves μ*.
    """

    def descend(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        flux, pr, pi, sr, si, mr, mi, lowest = state  # p, S, and M, the sum of k p: as real pairs
        k = top - 1.0 - step
        turn = s.real * si + s.imag * sr
        ur = flux + s.real * sr - s.imag * si + (k + 1) * mu * pr
        ui = turn + (k + 1) * mu * pi
        # Any scale would do. With its derivative, it keeps the others' from growing with N.
        scale = 1 / (lam * (abs(sr) + abs(si)) + abs(ur) + abs(ui))
        keep = jnp.where(k < N, lam * scale, 1.0)
        ur, ui = (jnp.where(k < N, u * scale, 0.0) for u in (ur, ui))
        sums = keep * sr + ur, keep * si + ui, keep * mr + k * ur, keep * mi + k * ui
        pr, pi = jnp.where(k < N, ur, pr), jnp.where(k < N, ui, pi)
        return keep * flux, pr, pi, *sums, jnp.minimum(lowest, turn)

    top, zero = jnp.max(N), jnp.zeros(jnp.shape(lam * mu * N * s))
    full = zero + (mu_star is None)  # without blocking, state N is open like any other
    start = 1 - full, full, zero, full, zero, N * full, zero, zero
    flux, _, _, sr, si, mr, mi, lowest = lax.fori_loop(0, top, descend, start)
    x = jnp.zeros(()) if mu_star is None else mu_star
    total, norm = lax.complex(sr, si), 1 / (sr**2 + si**2)
    inverse = lax.complex(sr * norm, -si * norm)  # a complex division is slow to compile
    mean, blocking = lax.complex(mr, mi) * inverse, flux * inverse
    if reward == "throughput":
        a, b = s * mu * mean, mu * mean + N * blocking
    else:
        a, b = s * mean + N * blocking, mean
    # Off the real axis, a pole is where the transform of one cycle, flux / q × μ* / (s + μ*), is 1.
    # That takes a full turn of phase, so over half a turn in q. Phase and size both grow towards
    # the sector's edge, so it is enough that one of them falls short there.
    q = flux + s * total
    unturned = jnp.minimum(lowest, q.imag) >= 0
    damped = (flux * x) ** 2 <= (q.real**2 + q.imag**2) * ((s.real + x) ** 2 + s.imag**2)
    return Rational(a, b, s + blocking, x, unturned | damped)


def dynamics(describe: Callable[..., Description]) -> Dynamics:
    transform = Transform(
        ("throughput", "occupancy"),  # p_blocked is too often tiny beside its largest value
        _rational,
        lambda initial, **_: not initial.any(),
        ("lam", "mu", "N"),
    )
    return Dynamics(describe, size, check_start, recurrence_cost, transform)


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
