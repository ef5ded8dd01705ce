"""A proof that a reward rises above its limit, from its transform on a line right of every pole.

With s[k] = σ + 2πi k / T, and a[k] = exp(-(k α)² / 2) for all whole k,

    Σ a[k] exp(2πi k t0 / T) G(s[k]) = ∫ w(t) g(t) dt,                                         (1)

where G is the transform of g, and w is exp(-σt) times a Gaussian about t0 that repeats with the
period T (Poisson's summation formula). Since w is positive, a positive sum shows that g is positive
somewhere. Here g is the reward less its limit. This decides the chains that ring, whose poles no
contour of `inversion` can enclose.
"""

import numpy as np
from jax import Array

from ..transient.inversion import samples
from .problem import PeakSearch

# The period T, in first passes through the chain. A first peak comes after about one.
_PERIOD = 3.0

# The terms kept, and α. The Gaussian's width is then T / 40, and those left out add up to 3e-12.
_TERMS, _ALPHA = 48, 0.157

# σT. Later periods then count for 2% at most, and little is lost in rounding.
_DAMPING = 4.0

# A bound on the error of (1), relative to ∫ exp(-σt) |g| dt: what is left out, and the rounding.
_ERROR = 1e-11

_K = np.arange(_TERMS)
_NODES = _DAMPING + 2j * np.pi * _K
_PLACES = np.linspace(0, 1, 32, endpoint=False)

# From s G(s) to (1), for T = 1, as [node, t0]. The terms for -k are the conjugates of those for k.
_FACTORS = np.where(_K > 0, 2, 1) * np.exp(-((_K * _ALPHA) ** 2) / 2) / _NODES
_WEIGHTS = _FACTORS[:, None] * np.exp(2j * np.pi * _K[:, None] * _PLACES)


def exceeds(problem: PeakSearch, level: Array) -> Array:
    """For each chain, in a row: True if its reward is surely above a level at some time."""
    assert problem.transform is not None
    chain = samples.with_node_axis(problem)
    # The last node is σ again, for the size of the transform there.
    s = np.append(_NODES, _DAMPING) / (_PERIOD * problem.transform.first_pass(**chain))
    rational = problem.transform.rational(problem.reward, s, True, **chain)
    parts, size = samples.sample(rational, problem.shape, edge=1)
    of_the_reward = parts @ np.vstack([_WEIGHTS.real, -_WEIGHTS.imag])
    sums = of_the_reward - level[:, None] * _WEIGHTS.real.sum(0)
    return (sums > _ERROR * (size + level[:, None]) / _DAMPING).any(1)
