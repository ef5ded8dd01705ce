"""The Laplace transforms of a single channel's rewards, in one pass over its states.

Let P[k] be the transform of the probability of k particles, up to the first blockage, and `flux`
that of the rate of blocking. Let S be the sum of P over the open states above k. Adding up the
forward equations of those states gives, for any k at or above the start,

    λ P[k] = flux + s S + (k + 1) μ P[k + 1].                                                  (1)

That runs down from the top, and gives P up to a factor. With T the sum of all P, the total
probability says that the factor is q = flux + s T.

A blockage is flushed at the rate x = μ*, which renews the channel. So a whole cycle has the
transform (flux / q) x / (s + x), and the cycles add up as a geometric series (Cox 1962, Renewal
Theory). For a reward r, and a channel that starts empty, that leaves

    s F(s) = (m (s + x) + β r[N]) / (s + β + x),    m = Σ r[k] P[k] / T,    β = flux / T.     (2)

Only this last step involves the blockage. If its duration has another law, (2) still holds, with
the x(s) of `Law.flushing`. Without any law, state N is open like any other, and β = x = 0.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import loops
from .._markov.chains.transform import Phased, Rational, Transform
from .._special.elementary import Pair, choose, complex_reciprocal, safe
from .laws import Law, law_of, named_law

# In mean stays. A channel that takes longer to fill does so at a nearly exponential time.
_SLOWEST_FILLING = 100

# A curve rings once in each pass, if at all. So it would rise between this many and twice as many.
_RINGING_PASSES = 4


class _Complex(NamedTuple):
    """A complex number as two real arrays, which XLA vectorises in a loop."""

    real: Array
    imag: Array

    @property
    def joined(self) -> Array:
        return lax.complex(self.real, self.imag)

    def scaled_plus(self, factor: Array, weight: Any, other: Self) -> "_Complex":
        """factor × self + weight × other, for a real factor and weight."""
        return _Complex(
            factor * self.real + weight * other.real, factor * self.imag + weight * other.imag
        )


class _Sums(NamedTuple):
    """What (1) has given down to a state k, all multiplied by one unknown real factor."""

    top: Array  # the flux, or P[N] if the channel never blocks
    p: _Complex  # P[k]
    total: _Complex  # the sum of P from k up
    moments: tuple[_Complex, ...]  # the sum of k P[k], and that of k² P[k] if it is wanted
    least_imag: Array  # the least imaginary part of s S so far


def _at_top(zero: Array, N: Array, blocks: bool, moments: int = 1) -> _Sums:
    """State N is among the open ones only in a channel that never blocks."""
    p_top = zero if blocks else zero + 1
    p = _Complex(p_top, zero)
    powers = tuple(_Complex(N**power * p_top, zero) for power in range(1, moments + 1))
    return _Sums(top=zero + 1, p=p, total=p, moments=powers, least_imag=zero)


def _descend(
    sums: _Sums, s: Array, lam: Array, mu: Array, high: Array, low: Any, flux_per_top: Any
) -> _Sums:
    """Apply (1) to the states from high - 1 down to low. Each chain may have its own ends."""

    def step(count: Array, above: _Sums) -> _Sums:
        k = jnp.max(high) - 1.0 - count
        is_own_state = (k < high) & (k >= low)

        # λ P[k] = flux + s S + (k + 1) μ P[k + 1]
        flux, total, leaving = above.top * flux_per_top, above.total, (k + 1) * mu
        s_total = _Complex(
            s.real * total.real - s.imag * total.imag, s.real * total.imag + s.imag * total.real
        )
        inflow = _Complex(
            flux + s_total.real + leaving * above.p.real, s_total.imag + leaving * above.p.imag
        )

        # Every sum is multiplied by λ × scale, which spares the division by λ. The scale keeps the
        # sums near 1, and its derivative keeps theirs from growing with N.
        size_of_total = abs(total.real) + abs(total.imag)
        scale = 1 / (lam * size_of_total + abs(inflow.real) + abs(inflow.imag))
        factor = jnp.where(is_own_state, lam * scale, 1.0)
        p = _Complex(*(jnp.where(is_own_state, part * scale, 0.0) for part in inflow))
        return _Sums(
            top=factor * above.top,
            p=choose(is_own_state, p, above.p),
            total=total.scaled_plus(factor, 1, p),
            moments=tuple(
                moment.scaled_plus(factor, k**power, p)
                for power, moment in enumerate(above.moments, 1)
            ),
            least_imag=jnp.minimum(above.least_imag, s_total.imag),
        )

    return loops.count(0, jnp.max(high) - jnp.min(low), step, sums)


def _below_start(s: Array, lam: Array, mu: Array, start: Array) -> Pair:
    """The sums of P[k] and of k P[k] over the states below the start, divided by P[start]."""

    def step(k: Array, sums: Pair) -> Pair:
        total, moment = sums  # over the states below k, and divided by P[k]
        # (k + 1) μ P[k + 1] = λ P[k] + s (P[0] + ... + P[k]),  and the ratio is P[k] / P[k + 1].
        ratio = (k + 1) * mu * complex_reciprocal(lam + s * (1 + total))
        return choose(k < start, (ratio * (1 + total), ratio * (k + moment)), sums)

    zero = jnp.zeros_like(lam * mu * start * s)
    return loops.count(0, jnp.max(start), step, (zero, zero))


def _square(z: Array) -> Array:
    """|z|²"""
    return z.real**2 + z.imag**2


def _has_no_pole_outside(whole: _Sums, s: Array, x: Array, law: Law | None) -> Array:
    """For s on the sector's edge: that no pole of its size lies nearer to the imaginary axis.

    Off the real axis, a pole is where a cycle's transform, (flux / q) x / (s + x), is 1. That takes
    a full turn of phase, and so over half a turn in q, unless the blockage lags by more than that.
    Phase and size both grow towards the sector's edge, so it is enough that one falls short there.
    """
    flux = whole.top * (law is not None)
    q = flux + s * whole.total.joined
    is_under_a_turn = jnp.minimum(whole.least_imag, q.imag) >= 0
    lag = law.lag(s) if law else None
    if lag is not None:
        is_under_a_turn &= jnp.arctan2(q.imag, q.real) + lag < 2 * np.pi
    return is_under_a_turn | (flux**2 * _square(x) <= _square(q) * _square(s + x))


class _Reward(NamedTuple):
    """r[k] = constant + per_particle k while open, and r[N] = blocked + flushed x."""

    constant: Any = 0
    per_particle: Any = 0
    blocked: Any = 0
    flushed: Any = 0


def _reward(name: str, mu: Array, N: Array) -> _Reward:
    exits = _Reward(per_particle=mu, flushed=N)
    return {
        "throughput": exits,
        "exited": exits,
        "occupancy": _Reward(per_particle=1, blocked=N),
        "p_blocked": _Reward(blocked=1),
        "survival": _Reward(constant=1),
    }[name]


def _rational(
    reward: str,
    s: Array,
    empty: bool,
    lam: Array,
    mu: Array,
    N: Array,
    initial: Array,
    **others: Any,
) -> Rational:
    """s F(s) as (a + b x) / (c + x), for a channel that starts `empty` or else from `initial`."""
    law = named_law(others)
    blocks = law is not None
    x = law.flushing(s) if law else jnp.zeros(())
    if reward == "exited_square":
        return _exits_squared(s, lam, mu, N, x, law)
    r = _reward(reward, mu, N)

    def while_open(top: Array, total: Array, moment: Array) -> Array:
        """Σ r[k] P[k]. Each reward has one such term."""
        if r.constant:
            return total
        if reward == "p_blocked" and not blocks:
            return top
        return r.per_particle * moment

    # The pass stops at the start on its way down, since a first cycle from there needs those sums.
    zero = jnp.zeros(jnp.shape(lam * mu * N * s * (1 if empty else initial)))
    at_start = _at_top(zero, N, blocks)
    if not empty:
        at_start = _descend(at_start, s, lam, mu, N, initial, blocks)
    whole = _descend(at_start, s, lam, mu, N if empty else initial, 0, blocks)

    per_total = complex_reciprocal(whole.total.joined)
    m = while_open(whole.top, whole.total.joined, whole.moments[0].joined) * per_total
    beta = whole.top * blocks * per_total
    c = s + beta
    clear = _has_no_pole_outside(whole, s, x, law)
    if empty:  # which is (2)
        return Rational((s * m + r.blocked * beta, m + r.flushed * beta), c, x, clear)

    # The first cycle has P of its own: those of (1) from the start up, and others below it.
    total_below, moment_below = _below_start(s, lam, mu, initial)
    total = at_start.total.joined + at_start.p.joined * total_below
    moment = at_start.moments[0].joined + at_start.p.joined * moment_below
    flux = at_start.top * blocks
    per_q = complex_reciprocal(flux + s * total)
    until_blocked = s * per_q * while_open(at_start.top, total, moment)
    passage = flux * per_q

    # From state N, (2) gives s F(s) = (c r[N] + m x) / (c + x). So from the start,
    #     s F(s) = until_blocked + passage (c r[N] + m x) / (c + x).
    a = c * (until_blocked + passage * r.blocked)
    b = until_blocked + passage * (c * r.flushed + m)
    return Rational((a, b), c, x, clear)


def _exits_squared(
    s: Array, lam: Array, mu: Array, N: Array, x: Array, law: Law | None
) -> Rational:
    """The rate at which E[C²] grows, for the number C that have left a channel that was empty.

    Let j be the rate of exits, which is k μ while open and N x while blocked. C is the number A
    that have entered, less those inside. So the rate is 2 E[A j] plus the mean of the reward

        k μ - 2 k² μ while open,    and - N² x while blocked.

    E[A j] is the derivative of E[exp(θ A) j] at θ = 0, and a prime below is such a derivative. With
    g = λ (exp(θ) - 1), the weight acts as the rate λ + g, and wherever a particle can enter, as
    s - g in place of s. Then (2) becomes

        F(s) = (m (s + x) + β N x) / ((s - g) (s + x) + β s).                                  (3)
    """
    blocks = law is not None

    def weighted(g: Array) -> tuple[Pair, _Sums]:
        top = _at_top(jnp.zeros(jnp.shape(lam * mu * N * s)), N, blocks, moments=2)
        # Nothing enters an open state N, which keeps its s by losing g P[N].
        whole = _descend(top, s - g, lam + g, mu, N, 0, 1 if blocks else g)
        per_total = complex_reciprocal(whole.total.joined)
        return (mu * whole.moments[0].joined * per_total, whole.top * blocks * per_total), whole

    # At θ = 0, g is 0 and its derivative is λ.
    (m, beta), (m_prime, beta_prime), whole = jax.jvp(
        weighted, (jnp.zeros_like(lam),), (lam,), has_aux=True
    )
    m_of_squares = mu * whole.moments[1].joined * complex_reciprocal(whole.total.joined)
    while_open = m - 2 * m_of_squares + 2 * m_prime
    c = s + beta
    clear = _has_no_pole_outside(whole, s, x, law)
    if not blocks:
        # F(s) = m / (s - g (1 - P[N] / T)). The rate of entering, λ (1 - P[N] / T), is that of
        # leaving plus that of filling up, m + s m / μ.
        ratio = while_open + 2 * m**2 * (1 / mu + complex_reciprocal(s))
        return Rational((ratio * c, ratio), c, x, clear)

    # The reward and the derivative of the numerator of (3) give the first term, and that of its
    # denominator the second:
    #     s F(s) = (a + b x) / (c + x) + (n0 + n1 x) (d0 + d1 x) / (c + x)².
    a = s * while_open
    b = while_open + N * (2 * beta_prime - N * beta)
    n0, n1 = s * m, m + N * beta
    d0, d1 = 2 * (lam - beta_prime), 2 * lam * complex_reciprocal(s)
    numerator = (a * c + n0 * d0, a + b * c + n0 * d1 + n1 * d0, b + n1 * d1)
    return Rational(numerator, c, x, clear)


def _at_start(reward: str, lam: Array, mu: Array, N: Array, initial: Array, **others: Any) -> Pair:
    """f(0) = r[k] at the starting state k, and f'(0) = Σ Q[k, i] (r[i] - r[k]).

    A blockage that has just begun ends at the rate of its density, which may be infinite.
    """
    if reward == "exited_square":  # which is only ever integrated, from an empty channel
        return jnp.zeros(()), jnp.zeros(())
    law, r = named_law(others), _reward(reward, mu, N)
    density, its_slope = jax.jvp(law.pdf, (0.0,), (1.0,)) if law else (0.0, 0.0)

    def times(weight: Any, rate: Any) -> Array:
        return weight * safe(weight != 0, rate)

    def at(k: Array) -> Array:
        while_open = r.constant + r.per_particle * k
        when_full = r.blocked + times(r.flushed, density) if law else while_open
        when_full = 1 if reward == "p_blocked" else when_full
        return 1.0 * jnp.where(k == N, when_full, while_open)

    here, is_full = at(initial), initial == N
    entering = jnp.where(is_full, 0.0, lam * (at(initial + 1) - here))
    leaving = initial * mu * (at(initial - 1) - here)
    if law:
        flushing = times(r.constant - r.blocked, density) + times(r.flushed, its_slope)
        leaving = jnp.where(is_full, flushing, leaving)
    return here, entering + leaving


def _rising(lam: Array, mu: Array, N: Array, **_: Any) -> Array:
    """An empty channel fills for at least a quarter of the time that N arrivals take."""
    return 1 / (4 * lam / N + 2 * mu)


def _first_pass(lam: Array, mu: Array, N: Array, **_: Any) -> Array:
    """The mean time to fill, which is T / flux at s = 0. A channel that is slower cannot ring."""
    zero = jnp.zeros(jnp.shape(lam * mu * N))
    whole = _descend(_at_top(zero, N, blocks=True), zero, lam, mu, N, 0, 1)
    return jnp.fmin(whole.total.real / whole.top, _SLOWEST_FILLING / mu)


def _first_cycle(**given: Any) -> Array:
    """Under a heavy tail, the time by which any ringing from the first passes has shown itself.

    Otherwise that by which a regular blockage has ended, to three standard deviations.
    """
    law, first_pass = law_of(given), _first_pass(**given)
    if law.HAS_HEAVY_TAIL:
        return _RINGING_PASSES * first_pass
    is_regular = (law.variation < 1) & (law.rate > 0)
    blockage = (1 + 3 * jnp.sqrt(law.variation)) / safe(is_regular, law.rate)
    return jnp.where(is_regular, first_pass + blockage, 0.0)


def _has_single_stages(given: Mapping[str, Any]) -> bool:
    return "transit_shape" not in given or given["transit_shape"].largest == 1


_PLAIN = Transform(
    _rational,
    shared=("lam", "mu", "N", "initial", "transit_shape"),
    from_zero=lambda initial, **_: not initial.any(),
    at_start=_at_start,
    rising=_rising,
    first_pass=_first_pass,
    unsearched=("p_blocked", "survival"),
    squared=("exited",),
    applies=_has_single_stages,
)


def transform_for(law: type[Law] | None) -> Transform:
    if law is None or law.PHASES == 1:
        return _PLAIN
    phases = Phased(
        states=law.PHASES - 1,
        cost=law.COST,
        rings=law.RINGS,
        has_heavy_tail=law.HAS_HEAVY_TAIL,
        first_cycle=_first_cycle,
        latest=lambda **given: law_of(given).latest,
        rate="mu_star" if "mu_star" in law.declared() else None,
    )
    return _PLAIN._replace(phases=phases)


# For `survival`, which starts from 1, of a channel that is never flushed.
UNTIL_BLOCKED = _PLAIN._replace(
    rational=functools.partial(_rational, mu_star=np.zeros(())),
    from_zero=lambda **_: False,
    at_start=functools.partial(_at_start, mu_star=np.zeros(())),
)
