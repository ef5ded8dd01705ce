"""Expected rewards of a block of chains at finite times, as [chain, time, reward]."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._parameters import LARGEST
from .exponential import exponential, power_of_two, square, taylor_degree
from .generator import MATMUL_FROM, Process, add, identity, product

Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]


def paired(process: Process, t: Array) -> Array:
    """One time for each chain, so there is nothing to share."""
    generator, start, rewards = process
    reached = product(start[None], exponential(generator, t))
    return jnp.moveaxis(product(reached, rewards), -1, 0)


def even(process: Process, t: Array, from_zero: bool) -> Array:
    """Equal steps: one exponential P per chain, then one dot product per point."""
    generator, start, rewards = process
    n, m, chains = rewards.shape
    doublings = round(math.log2(max(t.size / m, 1)) / 2)
    short, long = 2**doublings, -(-t.size // 2**doublings)
    step = exponential(generator, (t[-1] - t[0]) / (t.size - 1))
    stride = lax.fori_loop(0, doublings, lambda _, p: square(p, generator.tallies), step)
    first = start[None] if from_zero else product(start[None], exponential(generator, t[0]))
    _, left = lax.scan(lambda p, _: (product(p, stride), p[0]), first, length=long)
    _, right = lax.scan(lambda r, _: (product(step, r), r), rewards, length=short)
    left = left.transpose(2, 0, 1)
    right = right.transpose(3, 1, 0, 2).reshape(chains, n, short * m)
    left, right = lax.optimization_barrier((left, right))
    if n >= MATMUL_FROM:
        values = left @ right
    else:
        values = add(left[:, :, k, None] * right[:, None, k] for k in range(n))
    return values.reshape(chains, long * short, m)[:, : t.size]


def uneven(process: Process, t: Array) -> Array:
    """Any rising times. Each is split into a whole number of short steps and a remainder.

    The remainders share one Poisson-weighted series, which makes them a single matrix product.
    The whole numbers share one ladder of squarings, a rung for each binary digit; the times too
    short to have that digit lead the list, and are skipped.
    """
    generator, start, rewards = process
    n, _, chains = rewards.shape
    jumps, wanted = 4.0, t.size
    group = min(16 if n < MATMUL_FROM else 64, t.size)
    t = jnp.pad(t, (0, -t.size % group), mode="edge")
    exits = generator.exits
    fastest = jnp.maximum(lax.stop_gradient(exits.max()), 1 / LARGEST)
    unit = power_of_two(jnp.floor(jnp.log2(jumps / fastest)))
    steps = jnp.floor(t / unit)
    rest = (t / unit - steps) * jumps
    shift = jumps / unit
    jump = (generator.off_diagonal() + identity(n, chains) * (shift - exits)[:, None]) / shift

    def term(carry: Pair, k: Array) -> tuple[Pair, Pair]:
        p, weight = carry
        return (product(p, jump), weight * rest / k), (p[0], weight)

    orders = np.arange(1.0, n + taylor_degree(jumps))
    _, (visited, weights) = lax.scan(term, (start[None], jnp.exp(-rest)), orders)

    def climb(carry: Triple) -> Triple:
        p, steps, rung = carry
        higher = jnp.floor(steps / 2)
        odd = (steps > 2 * higher)[:, None, None]

        def advance(g: Array, p: Array) -> Array:
            rows, moved = (lax.dynamic_slice_in_dim(x, g * group, group) for x in (p, odd))
            rows = lax.optimization_barrier(jnp.where(moved, product(rows, rung), rows))
            return lax.dynamic_update_slice_in_dim(p, rows, g * group, 0)

        p = lax.fori_loop((steps == 0).sum() // group, t.size // group, advance, p)
        return p, higher, square(rung, generator.tallies)

    ladder = (jnp.tensordot(weights, visited, (0, 0)), steps, exponential(generator, unit))
    p, _, _ = lax.while_loop(lambda carry: carry[1][-1] > 0, climb, ladder)
    return jnp.moveaxis(product(p, rewards), -1, 0)[:, :wanted]
