"""A channel with fixed times: transit takes exactly `tau`, and a blockage exactly `tau_b`.

The arrival that makes N inside blocks the channel, and all N leave together when it reopens.
There are formulas for the steady state with N up to 3, and for N = 1 in time.
"""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _simulation
from ._channel.quantities import Capacity, Intensity, Transit
from ._channel.renewal import REGIMES, Renewal
from ._core.autodiff import Arguments
from ._core.closed_form import kernel
from ._core.kinks import Kinks
from ._core.parameters import FOREVER, Count, Parameter, Real, Time, Times, is_traced
from ._model import Model
from ._special.elementary import choose, decay_moment, mean_wait, periods, proportion, safe
from ._special.poisson import poisson

Blockage = Annotated[Real, Parameter("blockage time τ_b", 1, positive=True)]

# The terms of the sum over blockages, from 20 before the likeliest. They spread by at most 2, so
# this is ten standard deviations on either side.
_TERMS = 48


def _check(given: Arguments) -> None:
    N, t = given["N"].value, given["t"].value if "t" in given else np.inf
    if not is_traced(N) and np.max(N) > 3:
        raise _no_formula(f"N={np.max(N)}")
    if not is_traced(N, t) and np.any((N > 1) & (t < np.inf)):
        raise _no_formula(f"N={np.max(N)} at t={np.min(t):g}")


def _no_formula(case: str) -> ValueError:
    return ValueError(
        "fixed_time is exact in the steady state for N up to 3, and in time for N = 1, "
        f"got {case}; method=simulate answers any N and t"
    )


def _beta_of_three(load: Real) -> Array:
    """D / (D + U), from Barré, Talbot, Viot, Angelani and Gabrielli (arXiv:1505.03724).

    With a = λτ, E = exp(-a), and H(a) the solution of H'' = H' - E H with H(0) = 0 and H'(0) = 1,
    U = H + exp(a) and D = H' - E H - 1. A series serves at small a, where the exponents of H may be
    complex and D cancels. At large a both are divided by exp(a).
    """
    small = jnp.less(load, 3)
    a = safe(small, load)
    damping = jnp.exp(-a)

    def add(n: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, before, h, above, below = state  # a^n / n!, and two derivatives of H at 0
        power, after = power * a / n, h - damping * before
        return power, h, after, above + power * h, below + power * (after - damping * h)

    first = a, jnp.ones_like(a), jnp.ones_like(a), a + 1 / damping, -jnp.expm1(-a) * a
    *_, above, below = lax.fori_loop(2, 34, add, first)

    a = safe(~small, load, 3.0)
    damping = jnp.exp(-a)
    gap = jnp.sqrt(1 - 4 * damping)
    slow = 2 * damping / (1 + gap)
    early, late = jnp.exp(-slow * a), jnp.exp((slow - 1) * a)
    h, slope = (early - late) / gap, ((1 - slow) * early - slow * late) / gap
    above, below = choose(small, (above, below), (h + 1, slope - damping * (h + 1)))
    return below / (above + below)


def _beta(load: Real, N: Count) -> Array:
    """The chance that an entering particle is the one that blocks, at load λτ."""
    overlap = -jnp.expm1(-load)
    found = jnp.where(N.value == 1, 1.0, overlap / (1 + overlap))
    if N.bound is None or N.bound > 2:
        found = jnp.where(N.value == 3, _beta_of_three(load), found)
    return found * safe(N.value <= 3, 1.0, jnp.nan)


def _single(lam: Real, tau_b: Real, t: Array) -> tuple[Array, Array]:
    """For N = 1 at a finite t, the chances of being open and of being blocked.

    The channel is open after k blockages with probability Poisson(k; λ(t - k τ_b)). Only the k
    near `likely` count. Once they spread by more than 2, the sum is steady to 20 digits.
    """
    load, mean = lam * tau_b, lam * t
    whole, fraction = periods(t, tau_b)
    likely = lax.stop_gradient(mean / (1 + load))
    first = jnp.maximum(jnp.floor(likely) - 20, 0)
    # Where blockages are rare, 1 - open cancels. Compare with the plain Poisson sum instead.
    rare = ((load < 0.1) & (mean < 10)) | (mean < 0.1)

    def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        k = first + i
        free = jnp.maximum(whole - k, 0) + fraction
        term = jnp.where(k <= whole, poisson(k, load * free), 0.0)
        fits = rare & (k > 0) & (k < whole + fraction)
        ratio = k * (load + jnp.log1p(-safe(fits, k * tau_b, 0.0) / safe(fits, t)))
        lost = jnp.where(fits, -jnp.expm1(safe(fits, ratio)), k > 0) * poisson(k, mean)
        return sums[0] + term, sums[1] + lost

    zero = jnp.zeros_like(likely)
    is_open, blocked = lax.fori_loop(0, _TERMS, add, (zero, zero))
    steady = jnp.sqrt(likely) > 2 * (1 + load)
    blocked = jnp.where(steady, proportion(load, 1.0), jnp.where(rare, blocked, 1 - is_open))
    return jnp.where(steady, proportion(1.0, load), is_open), blocked


def _state(lam: Real, tau_b: Real, N: Count, t: Time, tau: Real, ago: Real) -> list[Array]:
    """The chances of being open and of being blocked at the time t - ago; both 0 before time 0."""
    odds = lam * tau_b * _beta(lam * tau, N)
    chances = [proportion(1.0, odds), proportion(odds, 1.0)]
    if not t.finite:
        return chances
    running = (t.value >= ago) & (t.value < jnp.inf)
    known = safe((N.value == 1) & (t.value >= 0), 1.0, jnp.nan)
    timed = _single(lam, tau_b, safe(running, t.value - ago, 0.0))
    return [
        jnp.where(t.value == jnp.inf, steady, now * running * known)
        for steady, now in zip(chances, timed, strict=True)
    ]


_TIMED: dict[str, Any] = {
    "rules": _check,
    "rough_cost": lambda x: 2000.0 if x["t"].finite else 3.0,
    "kinks": Kinks(np.zeros(2), {"tau_b": np.arange(2.0)}, repeat=True),  # at each multiple of τ_b
}


def _renewal(N: Count) -> Renewal:
    return Renewal(lambda x: _beta(1 / x, N), jnp.asarray(N.value, float))


def _best_intensity(tau_b: Array, N: Count, t: Times, tau: Real, prominence: Real) -> Array | None:
    return None if t.finite else _renewal(N).best_intensity(tau / tau_b, prominence) / tau


def _first_exit(lam: Real, tau_b: Real, prominence: Real, **_: Any) -> Array:
    """j jumps to λ at τ_b, and then falls by the share 1 - exp(-λτ_b)."""
    return tau_b * jnp.where(-jnp.expm1(-lam * tau_b) > prominence, 1.0, jnp.nan)


@kernel("throughput j", -1, shortcuts={"lam": _best_intensity}, jumps={"t": _first_exit}, **_TIMED)
def throughput(
    lam: Intensity, tau_b: Blockage, N: Capacity, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """λ times the chance of being open: in the steady state, or for N = 1 at t - τ_b."""
    return lam * _state(lam, tau_b, N, t, tau, ago=tau_b)[0]


@kernel("probability of being blocked", **_TIMED)
def p_blocked(
    lam: Intensity, tau_b: Blockage, N: Capacity, t: Time = FOREVER, tau: Transit = 1.0
) -> Array:
    """τ_b / (τ_b + time_to_block) in the steady state."""
    return _state(lam, tau_b, N, t, tau, ago=0.0)[1]


@kernel("mean time from empty to blocked", 1, rules=_check)
def time_to_block(lam: Intensity, N: Capacity, tau: Transit = 1.0) -> Array:
    r"""$1/(\lambda\beta)$, where $\beta$ is the chance that an entering particle blocks."""
    beta = _beta(lam * tau, N)
    return mean_wait(lam * beta, 1 / ((1 + lam) * (1 + tau * (N.value > 1)))) + 0 * beta


@kernel("exit rate of the equivalent circular model", -1)
def mu_effective(lam: Intensity, tau: Transit = 1.0) -> Array:
    """λ / (exp(λτ) - 1). With μ* = 1/τ_b it maps the steady state of N = 2 onto `circular`."""
    return jnp.exp(-lam * tau) / (tau * decay_moment(0, lam * tau))


@kernel("τ/τ_b below which steady j has a maximum over λ", rules=_check)
def r_critical_local(N: Capacity) -> Array:
    """About 0.16 for N = 2, and 0 for N = 1."""
    return _renewal(N).critical_local()


@kernel("τ/τ_b below which that maximum is above N/τ_b", rules=_check)
def r_critical_global(N: Capacity) -> Array:
    """About 0.116 for N = 2, and 0 for N = 1."""
    return _renewal(N).critical_global()


@kernel("shape of steady j against λ", flags=REGIMES, rules=_check)
def steady_regime(tau_b: Blockage, N: Capacity, tau: Transit = 1.0) -> Array:
    """0 monotone, 1 a local maximum below N/τ_b, 2 a global maximum."""
    return _renewal(N).regime(jnp.asarray(tau / tau_b))


def _simulated(
    lam: Intensity, tau_b: Blockage, N: Capacity, tau: Transit = 1.0
) -> _simulation.Channel:
    return _simulation.Clocked(lam, N, tau, tau_b)


_SIMULATED = [throughput, p_blocked, time_to_block]
MODEL = Model(
    "fixed_time",
    "a channel with a fixed transit time tau and a fixed blockage time tau_b",
    [*_SIMULATED, mu_effective, steady_regime, r_critical_local, r_critical_global],
    _simulation.kernels(_simulated, _SIMULATED),
)
__getattr__ = MODEL.attribute
