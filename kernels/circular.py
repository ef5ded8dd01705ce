"""The circular model: a channel that blocks when it holds N particles, and is then flushed.

Below N a particle enters at rate `lam` and each one inside leaves at rate `mu`. State N empties in
one jump at rate `mu_star`. Derivatives and maxima are attributes too: `dthroughput_dlam`,
`lam_at_max_throughput` and so on.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from . import _simulation, circular_n2
from ._channel import blockage, single
from ._channel.quantities import Capacity, ExitRate, FlushRate, Intensity, Start
from ._channel.renewal import REGIMES, Renewal
from ._core.absence import ABSENT, or_absent
from ._core.autodiff import Arguments, shape_of
from ._core.closed_form import RATIO_NOISE, kernel
from ._core.kernel import Kernel, Label, groups
from ._core.parameters import Count, Prepared, Prominence, Real, Times
from ._markov.chains.description import Description
from ._markov.outputs import limits
from ._markov.outputs.counting import Variance
from ._markov.outputs.fano import Fano
from ._markov.outputs.means import Distribution, Mean, Total
from ._model import Model
from ._search.peaks import PROMINENCE
from ._special.elementary import TINY, proportion, safe, unbounded


def _describe(
    lam: Intensity, mu_star: FlushRate, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0
) -> Description:
    return single.describe(lam, mu, N, initial, flush=mu_star)


_CHAIN = single.dynamics(_describe)

# The loops over the states do not involve μ*.
_ALONG_FLUSHING = groups(["mu_star"])


def _blocking(lam: Real, mu_star: Real, N: Count, mu: Real) -> Array:
    """The rate of blocking. If there is no flushing it counts, even where it has underflowed."""
    rate = blockage.filling(lam, mu, N)[0]
    return jnp.where((rate == 0) & (lam > 0) & (mu_star == 0), TINY, rate)


def _open_and_blocked(
    lam: Real, mu_star: Real, N: Count, mu: Real, initial: Array
) -> tuple[Array, Array]:
    blocking = _blocking(lam, mu_star, N, mu)
    frozen, full = (lam == 0) & (mu_star == 0), initial == N.value
    is_open = proportion(mu_star, blocking) + (frozen & ~full)
    return is_open, proportion(blocking, mu_star) + (frozen & full)


def _throughput(lam: Real, mu_star: Real, N: Count, mu: Real, initial: Array) -> Array:
    return lam * proportion(mu_star, _blocking(lam, mu_star, N, mu))


def _p_blocked(lam: Real, mu_star: Real, N: Count, mu: Real, initial: Array) -> Array:
    return _open_and_blocked(lam, mu_star, N, mu, initial)[1]


def _occupancy(lam: Real, mu_star: Real, N: Count, mu: Real, initial: Array) -> Array:
    is_open, blocked = _open_and_blocked(lam, mu_star, N, mu, initial)
    return is_open * blockage.filling(lam, mu, N)[1] + blocked * N.value


def _probability(lam: Real, mu_star: Real, N: Count, mu: Real, initial: Array) -> Array:
    def descend(rate: Array, k: Array) -> tuple[Array, Array]:
        """From one over the time spent in state k per cycle, that of k - 1, and their ratio."""
        ratio = lam / (rate + k * mu)
        return jnp.where(k < N.value, rate * ratio, rate), jnp.where(k < N.value, ratio, 0.0)

    top = lam + jnp.zeros_like(mu * N.value)
    _, ratios = lax.scan(descend, top, jnp.arange(1, N.largest + 1), reverse=True)
    is_open, blocked = _open_and_blocked(lam, mu_star, N, mu, initial)
    full = jnp.arange(N.largest + 1) == jnp.expand_dims(N.value, -1)
    return jnp.where(full, blocked[..., None], is_open[..., None] * single.from_ratios(ratios))


def _renewal(N: Count) -> Renewal:
    return Renewal(lambda x: blockage.filling(1.0, x, N)[0], jnp.asarray(N.value, float))


def _best_intensity(
    mu_star: Real, N: Count, t: Times, mu: Real, prominence: Real, **_: Any
) -> Array | None:
    r = jnp.asarray(mu_star / mu)
    return None if t.finite else mu * _renewal(N).best_intensity(r, prominence)


def _has_closed_form(given: Arguments) -> Array:
    return (given["N"].value == 2) & (given.get("initial", 0) == 0) & (given["prominence"] == 0)


def _closed_form_peak(given: Arguments) -> tuple[Array, Array]:
    """Where the closed form decides, since it sees maxima far below rounding, and its answer."""
    return _has_closed_form(given), or_absent(circular_n2.t_at_max_throughput.value(given))


def _peak_time(**given: Any) -> Array:
    applies, t_max = _closed_form_peak(given)
    return jnp.where(applies, t_max, throughput.in_time("time").solve(given)[0])


probability = Distribution.of(_CHAIN, steady=_probability)
throughput = Mean.of(
    _CHAIN,
    "throughput",
    Label("throughput j", -1, r"$j = \sum_{k<N} k\mu\,p_k(t) + N\mu^* p_N(t)$."),
    steady=_throughput,
    shortcuts={"lam": _best_intensity, "t": _peak_time},
)
p_blocked = Mean.of(
    _CHAIN, "p_blocked", Label("probability of being blocked", 0, "$p_N(t)$."), steady=_p_blocked
)
occupancy = Mean.of(_CHAIN, "occupancy", single.OCCUPANCY, steady=_occupancy)
cumulative_throughput = Total.of(throughput)


def _long_run_fano(given: Arguments) -> Array:
    lam = given["lam"]
    return blockage.waits(lam, given["mu"], given["N"])[1].fano(lam, given["mu_star"])


exited_variance = Variance.of(_CHAIN, "exited", "number of exits")
fano = Fano(throughput, exited_variance, _long_run_fano, single.first_exit)
time_to_block, time_to_block_variance, survival, burst_mean, burst_pmf = blockage.KERNELS
time_to_block_pdf = blockage.time_to_block_pdf


@kernel("throughput at infinite intensity", -1)
def throughput_limit(mu_star: FlushRate, N: Capacity) -> Array:
    """N μ*: every particle leaves in a flush."""
    return N.value * mu_star


@kernel("throughput to two terms in small intensity", -1)
def throughput_low_intensity(
    lam: Intensity, mu_star: FlushRate, N: Capacity, mu: ExitRate = 1.0
) -> Array:
    """λ - λ^(N+1) / ((N-1)! μ^(N-1) μ*)."""
    steps = N.value - 1.0
    power = steps * jnp.log(safe(lam > 0, lam) / mu) - lax.lgamma(steps + 1)
    size = power + 2 * jnp.log(safe(lam > 0, lam)) - jnp.log(safe(mu_star > 0, mu_star))
    finite = (lam == 0) | ((mu_star > 0) & (size < 709))
    at_zero = lam**2 * (steps == 0) / safe(mu_star > 0, mu_star)
    loss = jnp.where(lam > 0, jnp.exp(safe(finite, size)), at_zero)
    trend = lam / ((1 + mu_star) * (1 + mu * (steps > 0)))
    return jnp.where(finite, lam - loss, -unbounded(trend))


def _threshold_cost(given: Arguments) -> float:
    return 2 + 1000.0 * given["N"].largest * given["N"].value.size / math.prod(shape_of(given))


@kernel("μ*/μ below which steady j has a maximum over λ", rough_cost=_threshold_cost)
def r_critical_local(N: Capacity) -> Array:
    """(N - 1)/(2N) up to N = 5, and more from there on."""
    return _renewal(N).critical_local()


@kernel("μ*/μ below which that maximum is above N μ*", rough_cost=_threshold_cost)
def r_critical_global(N: Capacity) -> Array:
    """Equal to `r_critical_local` up to N = 5, and below it from there on."""
    return _renewal(N).critical_global()


@kernel(
    "shape of steady j against λ",
    flags=REGIMES,
    rough_cost=_threshold_cost,
    sharing=_ALONG_FLUSHING,
)
def steady_regime(mu_star: FlushRate, N: Capacity, mu: ExitRate = 1.0) -> Array:
    """0 monotone, 1 a local maximum below N μ*, 2 a global maximum."""
    return _renewal(N).regime(jnp.asarray(mu_star / mu))


def _from_empty(**given: object) -> Arguments:
    return given | {"initial": jnp.zeros((), int)}


def _peak_kernel(
    asks_for: str, long_name: str, **fields: Any
) -> Callable[[Callable[..., Array]], Kernel]:
    """Decorate an output that depends on the maximum in time of j, from an empty channel."""

    def rules(given: Arguments) -> None:
        """These have no way to report that they gave up, and so must end with matrices."""
        limits.check_dense(single.size(given), given)

    _, cost, routes = throughput.in_time(asks_for)
    return kernel(
        long_name,
        rules=rules,
        rough_cost=cost,
        fast_routes=routes,
        sharing=_ALONG_FLUSHING,
        has_states_within=True,
        **fields,
    )


@_peak_kernel(
    "height",
    "overshoot of j(t) above its long-time value",
    error=lambda given, overshoot: RATIO_NOISE * (overshoot + ~_has_closed_form(given)),
    has_plateaus=True,
)
def overshoot(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    mu: ExitRate = 1.0,
    prominence: Prominence = PROMINENCE,
    **route: Prepared,
) -> Array:
    """The largest j(t)/j(∞) - 1, or 0. Without flushing j(∞) is 0, and this is infinite."""
    given = _from_empty(lam=lam, mu_star=mu_star, N=N, mu=mu, prominence=prominence)
    if route:
        highest = throughput.in_time("height").solve(given | route)[1]
    else:  # this way has derivatives
        highest = MODEL.kernel("max_throughput_over_t").evaluate(given)["max_throughput_over_t"]
    steady = _throughput(lam, mu_star, N, mu, given["initial"])
    ratio = jnp.where(steady > 0, highest / safe(steady > 0, steady), unbounded(1 / (1 + mu_star)))
    found = jnp.where(jnp.isnan(highest), jnp.nan, jnp.where(highest > steady, ratio - 1, 0.0))
    applies, t_max = _closed_form_peak(given)
    # One that underflows must still be above 0, so that it begins where `phase` changes.
    exact = jnp.maximum(circular_n2._overshoot(lam, mu_star, mu, t_max), 1e8 * TINY)
    return jnp.where(applies & (steady > 0), jnp.where(t_max > ABSENT, exact, 0.0), found)


@_peak_kernel(
    "existence",
    "maxima of j",
    flags=("neither", "in_time", "in_intensity", "both"),
    strength="overshoot",
)
def phase(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    mu: ExitRate = 1.0,
    prominence: Prominence = PROMINENCE,
    **route: Prepared,
) -> Array:
    """1 if j(t) has a maximum at this λ, plus 2 if steady j has one over λ."""
    given = _from_empty(lam=lam, mu_star=mu_star, N=N, mu=mu, prominence=prominence)
    applies, t_max = _closed_form_peak(given)
    peak = jnp.where(applies, t_max, throughput.in_time("existence").solve(given | route)[0])
    found = (peak > ABSENT) + 2 * _renewal(N).has_maximum(jnp.asarray(mu_star / mu))
    # Without a checked route the search ends with matrices, which never give up.
    return jnp.where(jnp.isnan(peak), jnp.nan, found) if route else found.astype(jnp.int8)


def _simulated(
    lam: Intensity, mu_star: FlushRate, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0
) -> _simulation.Channel:
    return _simulation.Memoryless(lam, N, mu, mu_star, initial)


_SIMULATED: list[Kernel] = [throughput, probability, p_blocked, occupancy, cumulative_throughput]
_SIMULATED += [*blockage.KERNELS, exited_variance, fano]
_EXACT = [time_to_block_pdf, throughput_limit, throughput_low_intensity]
MODEL = Model(
    "circular",
    "a channel that blocks at N particles and is flushed at rate mu_star",
    [*_SIMULATED, *_EXACT, steady_regime, r_critical_local, r_critical_global, overshoot, phase],
    _simulation.kernels(_simulated, _SIMULATED, single.check_start),
)
__getattr__ = MODEL.attribute
