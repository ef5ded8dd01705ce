"""What the Laplace routes share: a transform's values at nodes, in real numbers.

XLA does not vectorise complex arithmetic, so it is kept to the part that chains share.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.autodiff import shape_of
from ...._core.parameters import value_of
from ...._special import orders
from ...._special.elementary import Pair, horner
from ...chains.transform import Rational
from ...route import Problem
from . import contour

# A tenth of the promised error, since the bound is an integral over samples, and no proof.
TOLERANCE = 1e-11

# Squared products of rates and times must neither overflow nor underflow.
RANGE = 1e30

# The longer a cycle of states, the nearer its poles come to the imaginary axis. With more states
# than this, too many channels would have poles outside the narrow sector.
_MOST_IN_NARROW_SECTOR = 12


# Nanoseconds at a node: for a chain's ratio, and for each state in the loop that chains share.
_RATIO, _STATE = 3, 8


def states(problem: Problem) -> int:
    """Those that the transform's loop goes over."""
    return problem.chains.size - (problem.phased.states if problem.phased else 0)


def choose_contour(problem: Problem, fine: bool) -> contour.Contour:
    rings = problem.phased is not None and problem.phased.rings
    return contour.CONTOURS[rings or states(problem) > _MOST_IN_NARROW_SECTOR, fine]


def in_range(*arguments: object) -> bool:
    numbers = (np.asarray(value_of(x)) for x in arguments)
    extremes = (x[(x < 1 / RANGE) | (x > RANGE)] for x in numbers)
    return all(((x == 0) | (x == np.inf)).all() for x in extremes)


def node_cost(problem: Problem, times: tuple[int, ...] = ()) -> float:
    """Nanoseconds for a transform at one node: its own ratio, and its share of a loop.

    `times` is their shape, if each has nodes of its own.
    """
    assert problem.transform is not None
    chain = problem.chains.arguments
    shared = shape_of({key: x for key, x in chain.items() if key in problem.transform.shared})
    loops, ratios = (math.prod(np.broadcast_shapes(x, times)) for x in (shared, shape_of(chain)))
    cost = _RATIO + _STATE * states(problem) * loops / ratios
    if problem.phased is None:
        return cost
    others = shape_of({key: x for key, x in chain.items() if key not in problem.transform.shared})
    durations = math.prod(np.broadcast_shapes(others, times))
    return cost + _RATIO + problem.phased.cost * durations / ratios


def with_node_axis(problem: Problem) -> dict[str, Array]:
    return {key: jnp.expand_dims(value_of(x), -1) for key, x in problem.chains.arguments.items()}


def _times_linear(polynomial: tuple[Array, ...], c: Array) -> tuple[Array, ...]:
    """The coefficients of a polynomial in x, multiplied by c + x."""
    middle = (lower + higher * c for lower, higher in itertools.pairwise(polynomial))
    return polynomial[0] * c, *middle, polynomial[-1]


class Samples(NamedTuple):
    parts: Array  # [chain, part]: the real and then the imaginary parts of s F(s) at the nodes
    sizes: Array  # [chain, edge point]: |z F(z)|, or NaN where a pole may lie outside the sector


def _at_real_rates(rational: Rational, edge: int) -> tuple[Array, Pair]:
    """Both parts side by side at the nodes, and each part along the edge."""
    numerator, c, x, _ = rational
    degree = len(numerator) - 1

    def ratio(terms: Array) -> Array:
        return horner(terms[:-2], x) / ((terms[-2] + x) ** 2 + terms[-1]) ** degree

    # Over a real denominator, a power of |c + x|², both parts are real polynomials in x.
    for _ in range(degree):
        numerator = _times_linear(numerator, c.conj())
    above = jnp.stack(jnp.broadcast_arrays(*numerator))
    below = jnp.stack([c.real, c.imag**2])
    real, imaginary = (jnp.concatenate([part, below]) for part in (above.real, above.imag))
    # Side by side, both parts come from one loop and go into one product.
    parts = ratio(jnp.concatenate([real[..., :-edge], imaginary[..., :-edge]], -1))
    return parts, (ratio(real[..., -edge:]), ratio(imaginary[..., -edge:]))


def _product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _at_complex_rates(rational: Rational, edge: int) -> tuple[Array, Pair]:
    """The same where x depends on s."""

    def real_part(c: Pair, x: Pair, *numerator: Pair) -> Array:
        """That of n(x) / (c + x)^k."""
        norm = 1 / ((c[0] + x[0]) ** 2 + (c[1] + x[1]) ** 2)
        inverse, ratio = ((c[0] + x[0]) * norm, -(c[1] + x[1]) * norm), numerator[-1]
        for real, imaginary in numerator[-2::-1]:
            ratio = _product(ratio, x)
            ratio = ratio[0] + real, ratio[1] + imaginary
        for _ in numerator[1:]:
            ratio = _product(ratio, inverse)
        return ratio[0]

    def both_parts(some: slice) -> Array:
        """The imaginary part is the real one for the numerator times -i."""

        def side_by_side(z: Array, turn: complex) -> Pair:
            both = jnp.concatenate([z[..., some], turn * z[..., some]], -1)
            real, imaginary = lax.optimization_barrier((both.real, both.imag))
            return real, imaginary

        numerator = (side_by_side(z, -1j) for z in jnp.broadcast_arrays(*rational.numerator))
        return real_part(side_by_side(rational.c, 1), side_by_side(rational.x, 1), *numerator)

    along_edge = both_parts(slice(-edge, None))
    return both_parts(slice(-edge)), (along_edge[..., :edge], along_edge[..., edge:])


def sample(rational: Rational, shape: tuple[int, ...], edge: int) -> Samples:
    """For the chains of a shape, in a row. The last nodes are so many points along the edge."""
    _, c, x, clear = rational

    def in_a_row(y: Array) -> Array:
        return jnp.broadcast_to(y, (*shape, y.shape[-1])).reshape(-1, y.shape[-1])

    evaluate = _at_complex_rates if jnp.iscomplexobj(x) else _at_real_rates
    parts, along_edge = evaluate(rational, edge)
    # A search may try rates and times that the host has not seen.
    size = abs(c.real) + abs(c.imag)
    clear &= (size > RANGE**-1.5) & (size + abs(x.real) + abs(x.imag) < RANGE**1.5)
    sizes = jnp.where(clear[..., -edge:], _modulus(*along_edge), jnp.nan)
    return Samples(in_a_row(parts), in_a_row(sizes))


# The modulus of the derivative bounds that one's error in turn.
_modulus = orders.of_each_order(lambda real, imaginary: jnp.sqrt(real**2 + imaginary**2))
