"""The law with S(t) = (1 + t / τ)^-a, where a = α - 1 (Lomax 1954).

It is a mixture of exponentials, whose rates r / τ have a gamma law. With u = log r,

    S(t) = ∫ w(u) exp(-r t / τ) du / Γ(a),    w(u) = exp(a u - r).                             (1)

The trapezoid rule in u has the same relative error at every t, which falls exponentially with the
number of terms (Trefethen and Weideman 2014). Both the phases and the transform take that rule.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import loops
from ..._core.parameters import Parameter
from ..._special.elementary import Pair, Real, complex_reciprocal, safe
from .law import Law, Phases, in_series, refuse

_Sums = tuple[Array, Array, Array]

Scale = Annotated[Real, Parameter("time scale of a blockage τ_b", 1, positive=True)]
Exponent = Annotated[
    Real,
    Parameter("exponent α", minimum=1, positive=True, sought_up_to=100, is_constant=True),
]

# The step shrinks as α grows, and beyond this the terms would be too many.
_LARGEST_IN_TIME = 1000

# The phases resolve times up to this many τ.
_LATEST = 1e12

# Towards the last phase the steps grow, by this many in all and e-fold in the second number of
# terms. That takes the slowest rates out of the way in few phases (Takahasi and Mori 1974).
_STRETCH, _GROWTH = 100.0, 3.7

# The further terms that the last phase stands for. They hold all of the mean unless α is within
# rounding of 2.
_LUMPED = 150

# The rate, times τ, of a last phase whose mean should be infinite. It ends, as every blockage does,
# and yet so late that no long-run value above 1e-100 can tell.
_BARELY = 1e-200

# In the transform, the rates below this share of min(|s τ|, 1) are summed as a series, of which so
# many terms give all digits.
_SLOW, _SERIES = 1 / 64, 9

# The terms in one turn of its loop, which then passes over its arrays less often.
_IN_A_TURN = 4

# A bound on that loop for times that a search tries. The inversion gives up long before.
_LEAST_SIZE = 1e-150


def _step_and_top(a: Array) -> Pair:
    """The rule's step in u, and its largest u. They are no part of a derivative.

    A step h errs by 2 |Γ(a + 2πi / h)| / Γ(a). This one keeps that below 1e-13 up to a + 2, as the
    slope of the density needs. Beyond the top, the rates have a chance below 1e-16.
    """
    a = lax.stop_gradient(a)
    step = 2 * math.pi / jnp.sqrt(620 + 62 * a + 90 * jnp.sqrt(a))
    return step, jnp.log(a + 33 + 8.6 * jnp.sqrt(a + 2))


def _log_weight(a: Array, u: Array, r: Any) -> Array:
    """log w(u), less about its largest value."""
    peak = lax.stop_gradient(a + 1)
    return a * (u - jnp.log(peak)) - (r - peak)


def _slow_sums(a: Array, z: Array, first: Array, step: Array) -> Pair:
    """Σ w / (r + z) and Σ w r / (r + z), over the terms from u = `first` down.

    With exp(-r) / (r + z) as a power series in r, each power is a geometric series over the terms.
    """
    r, per_z = jnp.exp(first), complex_reciprocal(z)
    term, of_survival, of_density = 0 * z, 0 * z, 0 * z
    for m in range(_SERIES):
        term = ((-r) ** m / math.factorial(m) - r * term) * per_z
        of_survival += term * (-1 / jnp.expm1(-(a + m) * step))
        of_density += term * (-r / jnp.expm1(-(a + m + 1) * step))
    weight = jnp.exp(_log_weight(a, first, 0.0))
    return weight * of_survival, weight * of_density


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerLaw(Law):
    tau_b: Scale
    alpha: Exponent

    PHASES = 200
    COST = 120.0
    HAS_HEAVY_TAIL = True

    @property
    def rate(self) -> Array:
        return jnp.where(self.alpha >= 2, self.alpha - 2, 0.0) / self.tau_b

    @property
    def variation(self) -> Array:
        is_finite = self.alpha > 3
        return jnp.where(is_finite, (self.alpha - 1) / safe(is_finite, self.alpha - 3), jnp.inf)

    @property
    def never_ends(self) -> Any:
        return np.False_

    def log_survival(self, t: Array) -> Array:
        return (1 - self.alpha) * jnp.log1p(t / self.tau_b)

    def log_pdf(self, t: Array) -> Array:
        return jnp.log((self.alpha - 1) / self.tau_b) - self.alpha * jnp.log1p(t / self.tau_b)

    def pdf(self, t: Array) -> Array:
        return jnp.exp(self.log_pdf(t))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.tau_b * jnp.expm1(jax.random.exponential(key, shape) / (self.alpha - 1))

    @property
    def _a(self) -> Array:
        is_valid = (self.alpha > 1) & (self.alpha <= _LARGEST_IN_TIME)
        return jnp.where(is_valid, self.alpha - 1, jnp.nan)

    def flushing(self, s: Array) -> Array:
        """With z = s τ, that is Σ w r / (r + z) over τ Σ w / (r + z)."""
        a, z = self._a, s * self.tau_b
        (step, top), (x, y) = _step_and_top(a), (z.real, z.imag)
        size = lax.stop_gradient(jnp.clip(jnp.maximum(abs(x), abs(y)), _LEAST_SIZE, 1))
        terms = (top - jnp.log(_SLOW * size.min(-1, keepdims=True))) / step
        turns = jnp.ceil(jnp.nan_to_num(terms).max() / _IN_A_TURN).astype(int)

        # 1 / (r + z) = (r + conj(z)) / |r + z|², so three real sums give both complex ones.
        def add_terms(turn: Array, sums: _Sums) -> _Sums:
            for offset in range(_IN_A_TURN):
                u = top - step * (turn * _IN_A_TURN + offset)
                r = jnp.exp(u)
                term = jnp.exp(_log_weight(a, u, r)) / ((r + x) ** 2 + y**2)
                sums = sums[0] + term, sums[1] + term * r, sums[2] + term * r**2
            return sums

        zero = jnp.zeros(jnp.broadcast_shapes(a.shape, z.shape))
        plain, by_r, by_square = loops.count(0, turns, add_terms, (zero, zero, zero))
        slow = _slow_sums(a, z + zero, top - step * turns * _IN_A_TURN, step)
        of_survival = by_r + z.conj() * plain + slow[0]
        of_density = by_square + z.conj() * by_r + slow[1]
        return of_density * complex_reciprocal(of_survival) * (1 / self.tau_b)

    def phases(self) -> Phases:
        a, last = jnp.atleast_1d(self._a), self.PHASES - 1
        (step, top), j = _step_and_top(a), np.arange(last + _LUMPED)[:, None]
        stretch = _STRETCH * np.exp((j - last) / _GROWTH)
        u, log_width = top - step * (j + stretch), np.log1p(stretch / _GROWTH)
        rates = jnp.exp(u[: self.PHASES])
        weights = jnp.exp(_log_weight(a, u[: self.PHASES], rates) + log_width[: self.PHASES])

        # The last phase has the chance of all terms from there on, and their mean.
        def lumped(power: Array) -> Array:
            return jnp.exp(power * (u[last:] - u[last]) + log_width[last:] - log_width[last]).sum(0)

        chance, mean = lumped(a), lumped(safe(a > 1, a - 1))
        slowest = jnp.where(a > 1, rates[last] * chance / mean, _BARELY)
        line = in_series(weights.at[last].multiply(chance), rates.at[last].set(slowest))
        return line.times(1 / self.tau_b)

    @property
    def pace(self) -> Any:
        return self.alpha / self.tau_b

    @property
    def fastest(self) -> Any:
        return (self.alpha + 32 + 8.6 * np.sqrt(self.alpha + 1)) / self.tau_b

    @property
    def latest(self) -> Real:
        return _LATEST * self.tau_b

    def check(self, t: np.ndarray) -> None:
        rule = f"alpha must be at most {_LARGEST_IN_TIME:,} to follow a channel in time, got {{}}"
        refuse(self.alpha > _LARGEST_IN_TIME, rule, alpha=self.alpha)
        rule = f"t must be at most {_LATEST:g} tau_b, or inf, got {{}}"
        refuse((t > self.latest) & (t < np.inf), rule, t=t, tau_b=self.tau_b)
