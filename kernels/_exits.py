"""Sums over the particles that leave an irreversible channel, at a cost that does not grow with t.

In units of τ, with load a = λτ and time s, at least k particles have left with probability
T_k = exp(-ak) P(k, a(s - k)). Expanding P turns every sum over k into exp(-as) times a polynomial
in a whose coefficients depend on s alone, so a grid pays for them once per time. Past the horizon
a single pole of the Laplace transform is left, and the sums continue in closed form.
"""

import math
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._numerics import decay_moment, lambert_w, periods, safe
from ._parameters import Real

# By now the other poles have died out to 1e-15, even in a survival as small as 1e-100.
HORIZON = 32

# Below this mean number of arrivals P is summed as a series, and above it as a complement.
_FEW, _SERIES_TERMS = 0.5, 17

_K = np.arange(HORIZON + 2)
_FACTORIALS = np.array([float(math.factorial(i)) for i in _K])


def _powers(x: Array) -> Array:
    return lax.scan(lambda power, _: (power * x, power), jnp.ones_like(x), length=_K.size)[1]


def _dot(a: Array, b: Array) -> Array:
    """The sum over the first axis, which on a grid of λ and t is one matrix product."""
    return jnp.einsum("i...,i...->...", a, b)


class Exits:
    """The channel at the finite time t."""

    def __init__(self, lam: Real, tau: Real, t: Array) -> None:
        self.load = jnp.asarray(lam * tau)
        self.late = t > HORIZON * tau
        self.beyond = jnp.where(self.late, t / tau - HORIZON, 0.0)
        whole, fraction = periods(safe(~self.late, t, 0.0), tau)
        self.whole = jnp.where(self.late, HORIZON, whole)
        self.k = _K.reshape((-1,) + (1,) * self.whole.ndim)
        self.lags = self.whole - self.k + fraction  # s - k, as [k, ...]
        self.arrivals = self.load * self.lags[0]

    @cached_property
    def _pole(self) -> tuple[Array, Array, Array]:
        """W(a), the decay rate a - W, and the time past the horizon for which it still matters."""
        w = lambert_w(self.load)
        rate = w * jnp.expm1(w)
        dead = rate * self.beyond > 1000
        return w, rate, jnp.where(dead, 1000 / safe(dead, rate), self.beyond)

    @cached_property
    def _load_powers(self) -> Array:
        # Past the cap, exp(-as) is 0 wherever a power above the first has a coefficient.
        return _powers(jnp.minimum(self.load, 1e8)).at[1].set(self.load)

    @cached_property
    def _lag_powers(self) -> Array:
        """(s - k)^i as [i, k, ...], and 0 for k > s."""
        return _powers(self.lags) * (self.k <= self.whole)

    def _polynomial(self, weights: np.ndarray) -> Array:
        """exp(-as) times the sum over i and k ≤ s of weights[i, k] (a(s - k))^i / i!."""
        terms = len(weights)
        weights = weights / _FACTORIALS[:terms, None]
        coefficients = jnp.einsum("ik,ik...->i...", weights, self._lag_powers[:terms])
        return jnp.exp(-self.arrivals) * _dot(self._load_powers[:terms], coefficients)

    def _flux(self, weights: np.ndarray) -> Array:
        """The sum of weights[k] dT_k/ds, over a."""
        return self._polynomial(weights * (_K[:HORIZON, None] + 1 == _K))

    def _total(self, weights: np.ndarray) -> Array:
        """The sum of weights[k] T_k, for weights[1] = 1."""
        late_first = self.load * safe(self.whole > 0, self.lags[1], 0.0)
        first = jnp.exp(-self.load) * late_first * decay_moment(0, late_first)
        weights, i = weights * (_K > 1), _K[:HORIZON, None]
        series = self._polynomial((weights * (i >= _K))[:_SERIES_TERMS])
        ever = _dot(
            _powers(jnp.exp(-self.load)), weights.reshape(self.k.shape) * (self.k <= self.whole)
        )
        complement = ever - self._polynomial(weights * (i < _K))
        return first + jnp.where(self.arrivals < _FEW, series, complement)

    def _decayed(self, value: Array) -> Array:
        _, rate, span = self._pole
        return value * jnp.exp(-rate * span)

    def _integral(self, order: int) -> Array:
        """The integral of a u^order exp(-rate u) over the time past the horizon."""
        _, rate, span = self._pole
        return self.load * span * decay_moment(order, rate * span) * span**order

    def flux(self) -> Array:
        """j / λ."""
        return self._decayed(self._flux(np.ones(_K.size)))

    def survival(self) -> Array:
        return self._decayed(self._polynomial(1.0 * (np.maximum(_K[:, None] - 1, 0) == _K)))

    def mean(self) -> Array:
        ones = np.ones(_K.size)
        return self._total(ones) + self._flux(ones) * self._integral(0)

    def second_moment(self) -> Array:
        # The double pole: late exits have a mean rank k that grows by W / (1 + W) per unit time.
        odd, w = 2.0 * _K - 1, self._pole[0]
        growth = 2 * w / (1 + w) * self._flux(np.ones(_K.size))
        return self._total(odd) + self._flux(odd) * self._integral(0) + growth * self._integral(1)
