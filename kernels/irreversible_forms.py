"""Laplace transforms in time, generating functions and long-time forms of the irreversible model.

With e = exp(-(u + λ)τ), the transforms share the denominator D(z) = u + λ - zλe.
"""

import math

import jax.numpy as jnp
from jax import Array

from ._core.parameters import Real
from ._core.precision import formula_of
from ._special.elementary import decay_moment

__all__ = [
    "generating_entered_open",
    "generating_exited",
    "generating_exited_blocked",
    "generating_exited_open",
    "laplace_exited_mean",
    "laplace_exited_second_moment",
    "laplace_survival",
    "laplace_throughput",
    "long_time_best_lam",
    "long_time_exited_mean",
    "long_time_throughput",
]

_formula = formula_of(
    z="The variable that marks a particle, which may be complex.",
    u="The Laplace variable, which may be complex.",
    lam="The intensity λ.",
    t="The stopping time.",
    tau="The transit time τ.",
)


def _passing(u: Real, lam: Real, tau: Real) -> Array:
    """λe, with e = exp(-(u + λ)τ)."""
    return lam * jnp.exp(-(u + lam) * tau)


def _colliding(u: Real, lam: Real, tau: Real) -> Array:
    """λ(1 - e)."""
    return -lam * jnp.expm1(-(u + lam) * tau)


def _denominator(z: Real, u: Real, lam: Real, tau: Real) -> Array:
    """D(z) = u + λ - zλe, as a sum that does not cancel near z = 1 and u = 0."""
    return u + _colliding(u, lam, tau) + (1 - z) * _passing(u, lam, tau)


@_formula
def generating_exited(z: Real, u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of Σ zⁿ f(n): D(1) / (u D(z))."""
    return _denominator(1.0, u, lam, tau) / (u * _denominator(z, u, lam, tau))


@_formula
def generating_exited_open(z: Real, u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of Σ zⁿ g(n): (1 + λ(1 - e)/(u + λ)) / D(z)."""
    return (1 + _colliding(u, lam, tau) / (u + lam)) / _denominator(z, u, lam, tau)


@_formula
def generating_exited_blocked(z: Real, u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of Σ zⁿ h(n): λ²(1 - e) / (u (u + λ) D(z))."""
    return lam * _colliding(u, lam, tau) / (u * (u + lam) * _denominator(z, u, lam, tau))


@_formula
def generating_entered_open(z: Real, u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of Σ zⁿ q_s(n): (1 + zλ/D(z)) / (u + λ)."""
    return (1 + z * lam / _denominator(z, u, lam, tau)) / (u + lam)


@_formula
def laplace_survival(u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of `survival`, (1 + λ/D(1)) / (u + λ). At u = 0 it is `time_to_block`."""
    return generating_entered_open(1.0, u, lam, tau)


@_formula
def laplace_throughput(u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of j, λe / D(1). At u = 0 it is the mean number of exits in all time."""
    return _passing(u, lam, tau) / _denominator(1.0, u, lam, tau)


@_formula
def laplace_exited_mean(u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of `exited_mean`, λe / (u D(1))."""
    return laplace_throughput(u, lam, tau) / u


@_formula
def laplace_exited_second_moment(u: Real, lam: Real, tau: Real = 1.0) -> Array:
    """The transform of `exited_second_moment`, λe (u + λ + λe) / (u D(1)²)."""
    flux = laplace_throughput(u, lam, tau)
    return flux * (1 + 2 * flux) / u


@_formula
def long_time_throughput(lam: Real, t: Real, tau: Real = 1.0) -> Array:
    """j = λ exp(-λ²τt), for λτ ≪ 1 and t ≫ τ."""
    return lam * jnp.exp(-(lam**2) * tau * t)


@_formula
def long_time_exited_mean(lam: Real, t: Real, tau: Real = 1.0) -> Array:
    """The mean number of exits, (1 - exp(-λ²τt)) / (λτ), for λτ ≪ 1 and t ≫ τ."""
    return lam * t * decay_moment(0, lam**2 * tau * t)


@_formula
def long_time_best_lam(t: Real, tau: Real = 1.0) -> Array:
    """C / √(τt), which maximises `long_time_exited_mean`: C² solves x = log(1 + 2x)."""
    x = 1.0
    for _ in range(80):
        x = math.log1p(2 * x)
    return jnp.sqrt(x / (tau * t))
