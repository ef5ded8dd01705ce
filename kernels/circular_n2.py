"""Closed forms for the circular model with N = 2, which hold for μ* above μ too.

With σ = λ + (μ + μ*)/2 and D = (μ - μ*)(μ - μ* + 4λ)/4, the eigenvalues are 0 and -σ ± √D.
Everything in time is written as a function of D itself, so it passes smoothly through D = 0.
"""

import math

import jax.numpy as jnp
from jax import Array

from ._channel.quantities import ExitRate, FlushRate, Intensity
from ._core.closed_form import kernel
from ._core.parameters import FOREVER, Real, Time
from ._core.precision import formula_of
from ._special.elementary import horner, proportion, safe

__all__ = [
    "eigenvalues",
    "kinetic_boundary",
    "lam_at_max_throughput",
    "max_throughput_over_lam",
    "t_at_max_throughput",
    "throughput",
]


def _spectrum(lam: Real, mu_star: Real, mu: Real) -> tuple[Real, Real, Real]:
    """σ, D, and the product σ² - D of the two eigenvalues."""
    gap = mu - mu_star
    return lam + (mu + mu_star) / 2, gap * (gap + 4 * lam) / 4, lam**2 + mu_star * (2 * lam + mu)


@formula_of(lam="The intensity λ.", mu_star="The flushing rate μ*.", mu="The exit rate μ.")
def eigenvalues(lam: Real, mu_star: Real, mu: Real = 1.0) -> tuple[Array, Array]:
    """-σ ∓ √D, the faster first, as complex numbers: they are so for μ < μ* < μ + 4λ."""
    sigma, d, product = _spectrum(*(jnp.asarray(x, float) for x in (lam, mu_star, mu)))
    fast = -sigma - jnp.sqrt(d + 0j)
    return fast, product / fast


@kernel("throughput j", -1)
def throughput(lam: Intensity, mu_star: FlushRate, t: Time = FOREVER, mu: ExitRate = 1.0) -> Array:
    """j(t) = λμ K(t) + λμ*(2λ + μ) ∫K, where K = exp(-σt) sinh(t√D)/√D."""
    sigma, d, product = _spectrum(lam, mu_star, mu)
    finite = t.value < jnp.inf
    time = safe(finite, t.value)

    # Short times: the Taylor series of K, from K'' = -2σ K' - (σ² - D) K.
    early = sigma * time < 1
    u = safe(early, time, 0.0)
    terms = [0 * u, u]
    for k in range(24):
        terms.append(-(2 * sigma * u * (k + 1) * terms[-1] + product * u**2 * terms[-2]))
        terms[-1] /= (k + 1) * (k + 2)
    series = sum(terms), sum(term * u / (k + 1) for k, term in enumerate(terms))

    # Well-separated real eigenvalues: each mode is integrated on its own.
    apart = d > sigma**2 / 16
    root = jnp.sqrt(safe(apart, d))
    fast = sigma + root
    slow = product / fast
    slow_area = jnp.where(slow > 0, -jnp.expm1(-slow * time) / safe(slow > 0, slow), time)
    modes = (
        jnp.exp(-slow * time) * -jnp.expm1(-2 * root * time) / (2 * root),
        (slow_area + jnp.expm1(-fast * time) / fast) / (2 * root),
    )

    # Close or complex eigenvalues. Past σt = 1000 the transient has underflowed.
    time = jnp.minimum(time, 1000 / sigma)
    even, odd = _cosh_sinhc(safe(~apart, d * time**2, 0.0))
    decay = jnp.exp(-sigma * time)
    close = decay * time * odd, (1 - decay * (even + sigma * time * odd)) / safe(~apart, product)

    pulse, area = (
        jnp.where(early, a, jnp.where(apart, b, c))
        for a, b, c in zip(series, modes, close, strict=True)
    )
    inflow = mu_star * (2 * lam + mu)
    return lam * jnp.where(finite, mu * pulse + inflow * area, proportion(inflow, lam**2))


def _cosh_sinhc(z: Array) -> tuple[Array, Array]:
    """cosh √z and sinh(√z)/√z, for z of either sign."""
    small = jnp.abs(z) < 1
    root = jnp.sqrt(safe(~small, jnp.abs(z)))
    real = safe(z > 0, root)
    series = [horner([1 / math.factorial(2 * k + odd) for k in range(10)], z) for odd in (0, 1)]
    return (
        jnp.where(small, series[0], jnp.where(z > 0, jnp.cosh(real), jnp.cos(root))),
        jnp.where(small, series[1], jnp.where(z > 0, jnp.sinh(real), jnp.sin(root)) / root),
    )


@kernel("flushing rate below which j(t) has a maximum", -1)
def kinetic_boundary(lam: Intensity, mu: ExitRate = 1.0) -> Array:
    """μ*_b = (μ/2)(1 - √(μ/(2λ + μ)))."""
    return -mu / 2 * jnp.expm1(-jnp.log1p(2 * lam / mu) / 2)


def _vanishing(lam: Real, mu_star: Real, mu: Real) -> Array:
    """The denominator of the paper's ratio for t_max, factored through the kinetic boundary."""
    boundary = kinetic_boundary(lam, mu)
    return 2 * lam * (2 * lam + mu) * (boundary - mu_star) * (mu - boundary - mu_star)


@kernel("time of the highest maximum of throughput j", 1)
def t_at_max_throughput(lam: Intensity, mu_star: FlushRate, mu: ExitRate = 1.0) -> Array:
    """The first root of j'(t), however slight the maximum; NaN where there is none."""
    sigma, d, _ = _spectrum(lam, mu_star, mu)
    root = jnp.sqrt(safe(d != 0, jnp.abs(d)))
    below = mu_star < kinetic_boundary(lam, mu)
    inflow = mu_star * (2 * lam + mu)
    top = mu * (sigma + root) - inflow
    vanishing = _vanishing(lam, mu_star, mu)
    decaying = jnp.log1p(2 * mu * root * top / safe(below, vanishing)) / (2 * root)
    ringing = jnp.arctan2(mu * root, mu * sigma - inflow) / root
    return jnp.where(below, decaying, ringing) * jnp.where(below | (d < 0), 1.0, jnp.nan)


def _overshoot(lam: Real, mu_star: Real, mu: Real, t_max: Array) -> Array:
    """j(t_max)/j(∞) - 1 for μ* > 0, as a product, which keeps its digits however small it is.

    With c = μ*(2λ + μ), j' = 0 gives μK' = -cK, and the ratio is K(t_max) × `_vanishing` / (μc).
    """
    sigma, d, product = _spectrum(lam, mu_star, mu)
    root = jnp.sqrt(safe(d != 0, jnp.abs(d)))
    decaying = jnp.exp(-product / (sigma + root) * t_max) * -jnp.expm1(-2 * root * t_max) / 2
    ringing = jnp.exp(-sigma * t_max) * jnp.sin(root * t_max)
    pulse = jnp.where(d > 0, decaying, ringing) / root
    return pulse * _vanishing(lam, mu_star, mu) / (mu * mu_star * (2 * lam + mu))


def _root_ratio(mu_star: Real, mu: Real) -> Array:
    r = mu_star / mu
    return jnp.sqrt(r) * jnp.where((r > 0) & (r < 0.25), 1.0, jnp.nan)


@kernel("intensity of the highest steady throughput", -1)
def lam_at_max_throughput(mu_star: FlushRate, mu: ExitRate = 1.0) -> Array:
    """μ √r / (1 - 2√r) with r = μ*/μ, or NaN unless 0 < r < 1/4."""
    root = _root_ratio(mu_star, mu)
    return mu * root * (1 + 2 * root) / (1 - 4 * mu_star / mu)


@kernel("highest steady throughput", -1)
def max_throughput_over_lam(mu_star: FlushRate, mu: ExitRate = 1.0) -> Array:
    """μ √r / (2 (1 - √r)) with r = μ*/μ, or NaN unless 0 < r < 1/4."""
    root = _root_ratio(mu_star, mu)
    return mu * root / (2 * (1 - root))
