"""A channel that two particles block for good. Transit takes exactly `tau`.

`t` is the stopping time: exits are counted in (0, t). At a jump or a kink in time, values and
derivatives are those just after it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _simulation, fixed_time
from ._channel.exits import Exits
from ._channel.quantities import Capacity, Intensity, Particles, Transit
from ._core.autodiff import Arguments, shape_of
from ._core.closed_form import kernel
from ._core.kernel import groups
from ._core.kinks import Kinks
from ._core.offers import Events
from ._core.parameters import FOREVER, Count, Real, Time, Times
from ._model import Model
from ._special.elementary import periods, reciprocal, safe, unbounded
from ._special.poisson import at_least, poisson

# The first multiples of τ. At each later one, a higher derivative jumps.
_KINKS = Kinks(np.zeros(4), {"tau": np.arange(4.0)}, repeat=False)


def _until(t: Times, finite: Callable[[Array], Array], limit: Real) -> Array:
    if not t.finite:
        return jnp.asarray(limit)
    if not t.infinite:
        return finite(t.value)
    valid = (t.value >= 0) & (t.value < jnp.inf)
    value = finite(safe(valid, t.value, 0.0)) * safe(valid, 1.0, jnp.nan)
    return jnp.where(t.value == jnp.inf, limit, value)


def _final_moment(load: Real, spread: int) -> Array:
    """m (1 + spread m), where m = 1 / (exp(λτ) - 1) is the mean of a geometric count."""
    mean = jnp.exp(-load) * reciprocal(-jnp.expm1(-safe(load > 0, load)))
    moment = mean * (1 + spread * mean) if spread else mean
    return jnp.where(load > 0, moment, unbounded(load))


def _sum_cost(given: Arguments) -> float:
    """The coefficients depend on t and τ alone, and the powers and the last pole on λ and τ."""
    if not given["t"].finite:
        return 10.0
    times, loads = (math.prod(shape_of({k: given[k] for k in (x, "tau")})) for x in ("t", "lam"))
    return 10 + (5000 * times + 300 * loads) / math.prod(shape_of(given))


_SUMS: dict[str, Any] = {"rough_cost": _sum_cost, "sharing": groups(["tau"], ["t"])}


def _first_exit(lam: Real, tau: Real, **_: Any) -> Array:
    return tau * jnp.where(lam > 0, 1.0, jnp.nan)


@kernel("throughput j", -1, kinks=_KINKS, jumps={"t": _first_exit}, **_SUMS)
def throughput(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """λ exp(-λt) Σ (λ(t - kτ))^(k-1) / (k-1)!, over 1 ≤ k ≤ t/τ."""
    return lam * _until(t, lambda t: Exits(lam, tau, t).flux(), (lam == 0) * 1.0)


@kernel("density of the time to block", -1, kinks=_KINKS, **_SUMS)
def time_to_block_pdf(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """λ times the chance of being open with one particle inside."""
    return lam * _until(t, lambda t: Exits(lam, tau, t).occupied(), 0.0)


@kernel(
    "probability of being open",
    kinks=_KINKS,
    events=Events("t", time_to_block_pdf, None),
    **_SUMS,
)
def survival(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """The sum of `entered_pmf_open` over all n."""
    return _until(t, lambda t: Exits(lam, tau, t).survival(), (lam == 0) * 1.0)


@kernel("mean number of exits", **_SUMS)
def exited_mean(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """Σ T_k, where T_k = exp(-λkτ) P(k, λ(t - kτ)) is the chance of at least k exits."""
    return _until(t, lambda t: Exits(lam, tau, t).mean(), _final_moment(lam * tau, 0))


@kernel("second moment of the number of exits", **_SUMS)
def exited_second_moment(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """Σ (2k - 1) T_k."""
    return _until(t, lambda t: Exits(lam, tau, t).second_moment(), _final_moment(lam * tau, 2))


@kernel("variance of the number of exits", **_SUMS)
def exited_variance(lam: Intensity, t: Time = FOREVER, tau: Transit = 1.0) -> Array:
    """The second moment less the squared mean."""

    def variance(t: Array) -> Array:
        exits = Exits(lam, tau, t)
        return exits.second_moment() - exits.mean() ** 2

    return _until(t, variance, _final_moment(lam * tau, 1))


@kernel("mean time from empty to blocked", 1)
def time_to_block(lam: Intensity, tau: Transit = 1.0) -> Array:
    """The integral of `survival` over all time."""
    return fixed_time.time_to_block.value({"lam": lam, "tau": tau, "N": Count(2, 2)})


def _lag(t: Array, tau: Real, n: Array) -> Array:
    """t/τ - n."""
    whole, fraction = periods(t, tau)
    return whole - n + fraction


def _spaced(load: Real, k: Array, gaps: Array, lag: Array) -> Array:
    """The chance of exactly k arrivals, with a transit time clear after `gaps` of them."""
    return jnp.exp(-load * gaps) * poisson(k, load * safe(lag >= 0, lag, 0.0)) * (lag >= 0)


def _open(lam: Real, tau: Real, n: Array, t: Array) -> Array:
    """n have left, and the channel is empty or holds one that came less than τ ago."""
    load, lag = lam * tau, _lag(t, tau, n)
    recent = jnp.where(lag > 1, -jnp.expm1((n + 1) * jnp.log1p(-1 / safe(lag > 1, lag, 2.0))), 1.0)
    recent = jnp.where((lag == 1) & (n == 0), 1 / safe(lag == 1, lag), recent)
    return _spaced(load, n, n, lag) + _spaced(load, n + 1, n, lag) * recent


def _blocked(lam: Real, tau: Real, n: Array, t: Array) -> Array:
    """exp(-an) [P(n + 2, x) - exp(-a) P(n + 2, x - a)], with a = λτ and x = λ(t - nτ)."""
    load, lag = lam * tau, _lag(t, tau, n)
    now, before = (load * safe(lag >= k, lag - k, 0.0) for k in (0, 1))
    earlier = at_least(n + 2, before)
    # Where the two would cancel, their difference is the integral of a nearly constant density.
    nodes, weights = np.polynomial.legendre.leggauss(6)
    nodes = nodes.reshape((-1,) + (1,) * before.ndim)
    between = load * jnp.tensordot(weights / 2, poisson(n + 1, before + load * (nodes + 1) / 2), 1)
    gained = jnp.where((load < 0.1) & (lag > n + 1), between, at_least(n + 2, now) - earlier)
    return jnp.exp(-load * n) * (gained - jnp.expm1(-load) * earlier)


def _finally_blocked(load: Real, n: Array) -> Array:
    return jnp.where(load > 0, jnp.exp(-load * n) * -jnp.expm1(-load), 0.0)


def _finally_open(load: Real, n: Array) -> Array:
    """Only a channel that nothing enters stays open."""
    return jnp.where(load > 0, 0.0, (n == 0) + unbounded(load * ((n == 1) * 1.0 - (n == 0))))


def _tail_cost(given: Arguments) -> float:
    return 600 + 100 * math.sqrt(np.max(given["particles"]))


@kernel("probability of more than n exits", rough_cost=_tail_cost)
def _exited_beyond(
    lam: Intensity, particles: Particles, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """T_(n+1)."""
    k, load = jnp.asarray(particles, float) + 1, lam * tau

    def entered_in_time(t: Array) -> Array:
        lag = _lag(t, tau, k)
        return at_least(k, load * safe(lag >= 0, lag, 0.0))

    return jnp.exp(-load * k) * _until(t, entered_in_time, (load > 0) * 1.0)


@kernel(
    "probability of n exits",
    rough_cost=_tail_cost,
    events=Events("particles", None, _exited_beyond),
)
def exited_pmf(
    lam: Intensity, particles: Particles, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """f(n) = T_n - T_(n+1), summed as g(n) + h(n) so that nothing cancels."""
    given = {"lam": lam, "particles": particles, "t": t, "tau": tau}
    return exited_pmf_open.value(given) + exited_pmf_blocked.value(given)


@kernel("probability of n exits and an open channel", rough_cost=lambda _: 100.0)
def exited_pmf_open(
    lam: Intensity, particles: Particles, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """g(n) = A(n, n) + A(n+1, n) - A(n+1, n+1), with A(k, d) = exp(-λt) (λ(t - dτ))^k / k!."""
    n = jnp.asarray(particles, float)
    return _until(t, lambda t: _open(lam, tau, n, t), _finally_open(lam * tau, n))


@kernel("probability of n exits and a blocked channel", rough_cost=_tail_cost)
def exited_pmf_blocked(
    lam: Intensity, particles: Particles, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """h(n) = f(n) - g(n), from incomplete gamma functions and without that subtraction."""
    n = jnp.asarray(particles, float)
    return _until(t, lambda t: _blocked(lam, tau, n, t), _finally_blocked(lam * tau, n))


@kernel("probability of n entries and an open channel", rough_cost=lambda _: 50.0)
def entered_pmf_open(
    lam: Intensity, particles: Particles, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """q_s(n) = exp(-λt) (λ(t - (n-1)τ))^n / n!."""
    n = jnp.asarray(particles, float)
    gaps, load = jnp.maximum(n - 1, 0), lam * tau
    return _until(t, lambda t: _spaced(load, n, gaps, _lag(t, tau, gaps)), _finally_open(load, n))


def _simulated(
    lam: Intensity,
    tau: Transit = 1.0,
    N: Capacity = 2,  # type: ignore[assignment]
) -> _simulation.Channel:
    return _simulation.Clocked(lam, N, tau, None)


_PMFS = [exited_pmf, exited_pmf_open, exited_pmf_blocked, entered_pmf_open]
_MOMENTS = [exited_mean, exited_second_moment, exited_variance]
_OUTPUTS = [throughput, *_MOMENTS, survival, time_to_block, *_PMFS]
MODEL = Model(
    "irreversible",
    "a channel with a fixed transit time that two particles block for good",
    [*_OUTPUTS, time_to_block_pdf],
    _simulation.kernels(_simulated, _OUTPUTS),
)
__getattr__ = MODEL.attribute
