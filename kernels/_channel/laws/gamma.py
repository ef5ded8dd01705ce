"""The gamma law of any real shape k, with the mean 1 / μ* and so the rate β = k μ*.

It is n whole stages of the rate β, followed by a gamma time of the shape f = k - n, in (0, 1]. That
one is a mixture of exponentials (Gleser 1989), with the rates β (1 + exp(u)) and the weights

    w(u) du = sin(π f) / π × exp((1 - f) u) / (1 + exp(u)) du.                                 (1)

The phases take the trapezoid rule for it. The transform has a closed form.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.parameters import Parameter
from ..._special import orders
from ..._special.elementary import Pair, Real, choose, complex_reciprocal, safe, unbounded
from ..._special.gamma import log_gamma_density, log_gamma_tail
from ..quantities import FlushRate
from .law import Law, Phases, in_series, refuse

# Each whole stage is a phase, so there is a limit to the shapes that can be followed in time.
_LARGEST_IN_TIME = 100

Shape = Annotated[
    Real,
    Parameter(
        "shape of a blockage",
        positive=True,
        maximum=1e6,
        may_be_infinite=True,
        sought_up_to=_LARGEST_IN_TIME,
        is_constant=True,
    ),
]

# The rule's step in v, where u is v but for its two ends. Its error is about exp(-π² / step).
_STEP = 0.28

# At each end u runs away as exp(|v|) (Takahasi and Mori 1974), and has gained this many e-folds on
# v by the outermost phase. The slow end starts to do so at the third number.
_SLOW_GAIN, _FAST_GAIN, _SLOW_END = 30.0, 28.0, -6.0

# The further terms that each outermost phase stands for. They hold all of its weight if that falls
# at least as fast as exp(-|u| / 4). Otherwise the weight is whatever the others leave.
_LUMPED, _LEAST_DECAY = 8, 0.25

# The phases that the stages leave over resolve times from this many 1 / β on, or else from when
# the density is 1e-100. Their fastest rate is about the second number of β.
_EARLIEST, _FASTEST = 1e-13, 1e28


def _mixture(f: Array, first: Array, count: int) -> Pair:
    """The weights (1) and exp(u), as [phase, chain], for the phases from `first` on."""
    phase, last = np.arange(-_LUMPED, count + _LUMPED)[:, None], count - 1
    v = _SLOW_END - math.log(_SLOW_GAIN) + _STEP * (last - phase)
    slow = np.exp(_SLOW_END - v)
    fast = _FAST_GAIN * jnp.exp(_STEP * jnp.minimum(first - phase, _LUMPED + 1))
    u = v - slow + fast
    terms = _STEP * (1 + slow + fast) * jnp.exp(-f * u - jnp.logaddexp(0, -u))
    factor = jnp.sin(math.pi * jnp.where(f < 0.5, f, 1 - f)) / math.pi

    def total(chosen: Any) -> Array:
        return jnp.where(chosen, terms, 0.0).sum(0)

    fastest, slowest = total(phase <= first), total(phase >= last)
    between = factor * total((phase > first) & (phase < last))
    is_nearly_instant, is_nearly_whole = f < _LEAST_DECAY, 1 - f < _LEAST_DECAY
    fast_weight = jnp.where(is_nearly_instant, 1 - between - factor * slowest, factor * fastest)
    slow_weight = jnp.where(is_nearly_whole, 1 - between - factor * fastest, factor * slowest)

    own = slice(_LUMPED, -_LUMPED)
    cases = [phase[own] < first, phase[own] == first, phase[own] == last]
    weights = jnp.select(cases, [0.0, fast_weight, slow_weight], factor * terms[own])
    return weights, jnp.where(cases[0] | cases[2], 0.0, jnp.exp(safe(~cases[0], u[own])))


def _draws(key: Array, k: Array, shape: tuple[int, ...]) -> Array:
    """Gamma times of rate 1 (Marsaglia and Tsang 2000). JAX's own takes one at a time on a CPU.

    One of shape k is one of shape k + 1, times a uniform number to the power 1 / k.
    """
    d = k + 2 / 3

    def propose(state: Pair) -> Pair:
        key, *keys = jax.random.split(state[0], 3)
        x = jax.random.normal(keys[0], shape)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        limit = x**2 / 2 + d * (1 - v + jnp.log(safe(v > 0, v)))
        is_kept = (v > 0) & (-jax.random.exponential(keys[1], shape) < limit)
        return key, jnp.where((state[1] < 0) & (is_kept | jnp.isnan(v)), d * v, state[1])

    keys = jax.random.split(key)
    larger = lax.while_loop(lambda x: (x[1] < 0).any(), propose, (keys[0], jnp.full(shape, -1.0)))
    return larger[1] * jnp.exp(-jax.random.exponential(keys[1], shape) / k)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gamma(Law):
    """An infinite shape is a fixed duration."""

    mu_star: FlushRate
    blockage_shape: Shape = 1.0

    PHASES = 176
    COST = 100.0
    RINGS = True

    @property
    def rate(self) -> Any:
        return self.mu_star

    @property
    def variation(self) -> Real:
        return 1 / self.blockage_shape

    @property
    def _is_fixed(self) -> Any:
        return self.blockage_shape == jnp.inf

    @property
    def _k(self) -> Array:
        return safe(~jnp.asarray(self._is_fixed), self.blockage_shape)

    @property
    def pace(self) -> Array:
        return self._k * self.mu_star

    def log_survival(self, t: Array) -> Array:
        k, x = self._k, self.pace * t
        at_zero = jnp.select([k < 1, k == 1], [-unbounded(x), -x], 0.0)
        spread = jnp.where(x == 0, at_zero, log_gamma_tail(k, safe(x != 0, x)))
        return jnp.where(self._is_fixed, jnp.where(x < 1, 0.0, -jnp.inf), spread)

    def log_pdf(self, t: Array) -> Array:
        x = self.pace * t
        is_plain = (x != 0) & ~jnp.asarray(self._is_fixed)
        plain = jnp.log(safe(is_plain, self.pace)) + log_gamma_density(self._k, safe(is_plain, x))
        return jnp.where(is_plain, plain, jnp.log(safe(~is_plain, self._singular_pdf(x))))

    def _singular_pdf(self, x: Array) -> Array:
        """Where x = β t is 0, with the slope from above, or for a fixed duration."""
        k, beta = self._k, self.pace
        cases = [self._is_fixed, k < 1, k == 1, k < 2, k == 2]
        fixed = jnp.where(x == 1, jnp.inf, 0.0)
        values = [fixed, unbounded(beta / (1 + x)), beta * jnp.exp(-x), unbounded(x), beta * x]
        return jnp.select(jnp.broadcast_arrays(*cases), jnp.broadcast_arrays(*values), 0.0)

    def pdf(self, t: Array) -> Array:
        x = self.pace * t
        is_plain = (x != 0) & ~jnp.asarray(self._is_fixed)
        plain = self.pace * jnp.exp(log_gamma_density(self._k, safe(is_plain, x)))
        return jnp.where(is_plain, plain, self._singular_pdf(x))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        stages = jnp.where(self._is_fixed, 1.0, _draws(key, self._k, shape))
        return jnp.where(self.mu_star > 0, stages / self.pace, jnp.inf)

    @property
    def _in_time(self) -> Array:
        k = self.blockage_shape
        return jnp.where((k > 0) & (k <= _LARGEST_IN_TIME), k, jnp.nan)

    def _in_stages(self, s: Array) -> Array:
        return s * (1 / safe(self.mu_star != 0, self.pace))

    def lag(self, s: Array) -> Array:
        w = self._in_stages(s)
        return self._in_time * jnp.arctan2(w.imag, 1 + w.real)

    def flushing(self, s: Array) -> Array:
        """s b / (1 - b), for b = (1 + s / β)^-k = exp(-p - i q), in which nothing cancels."""
        w, k = self._in_stages(s), self._in_time
        p, q = k / 2 * jnp.log1p(w.real * (2 + w.real) + w.imag**2), self.lag(s)
        size, half_sine, half_cosine = jnp.exp(-p), jnp.sin(q / 2), jnp.cos(q / 2)
        lost, sine = 2 * size * half_sine**2, 2 * size * half_sine * half_cosine
        b, rest = lax.complex(size - lost, -sine), lax.complex(lost - jnp.expm1(-p), sine)
        # At μ* = 0 only a single stage has a slope by μ*.
        unflushed = jnp.where(k == 1, self.mu_star, 0 * k)
        return jnp.where(self.mu_star == 0, unflushed, s * b * complex_reciprocal(rest))

    def phases(self) -> Phases:
        k = jnp.atleast_1d(self._in_time)
        n = lax.stop_gradient(jnp.ceil(k) - 1)
        is_stage = 1.0 * (np.arange(self.PHASES)[:, None] < n)
        stages = Phases(onward=is_stage, ending=1 - is_stage)
        mixed = in_series(*_mixture(k - n, n, self.PHASES), least=1.0, skipped=n)
        # A whole shape needs no fast phases, unless for its derivative by the shape.
        is_whole = (k == n + 1) & ~orders.is_differentiated(k)
        return choose(is_whole | (is_stage > 0), stages, mixed).times(k * self.mu_star)

    @property
    def fastest(self) -> Any:
        k = self.blockage_shape
        return k * self.mu_star * np.where(k == np.floor(k), 1, _FASTEST)

    def check(self, t: np.ndarray) -> None:
        k, mu_star = self.blockage_shape, self.mu_star
        rule = (
            f"blockage_shape must be at most {_LARGEST_IN_TIME} to follow a channel in time, got "
            "{}; use method=simulate"
        )
        refuse(k > _LARGEST_IN_TIME, rule, blockage_shape=k)
        with np.errstate(invalid="ignore"):  # t may be inf where mu_star is 0
            scaled = k * mu_star * t
        rule = (
            f"t × mu_star × blockage_shape must be 0 or at least {_EARLIEST:g}, unless the shape "
            "is whole, got {}"
        )
        is_early = (scaled > 0) & (scaled < _EARLIEST) & (k != np.floor(k))
        refuse(is_early, rule, t=t, mu_star=mu_star, blockage_shape=k)
