"""Expected rewards of a block of chains at finite times, as [chain, time, reward].

Each route wins where it shares the most: nothing, the powers of one step, or the binary digits.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.parameters import LARGEST
from ..exponential import exponential, power_of_two, square, taylor_degree
from ..generator import MATMUL_FROM, Process, add, identity, product

Triple = tuple[Array, Array, Array]


def paired(process: Process, t: Array) -> Array:
    """One time for each chain, so there is nothing to share."""
    generator, start, rewards = process
    reached = product(start[None], exponential(generator, t))
    return jnp.moveaxis(product(reached, rewards), -1, 0)


def even(process: Process, t: Array, from_zero: bool) -> tuple[Array, Array]:
    """Equal steps: with P the exponential of one step, point ab + c is (p P^(ab)) · (P^c r).

    Returns the two factors, for `multiply`.
    """
    generator, start, rewards = process
    n, m, chains = rewards.shape
    doublings = round(math.log2(max(t.size / m, 1)) / 2)
    short, long = 2**doublings, -(-t.size // 2**doublings)
    step = exponential(generator, (t[-1] - t[0]) / (t.size - 1))
    stride = square(step, doublings, generator.accumulates)
    first = start[None] if from_zero else product(start[None], exponential(generator, t[0]))
    unroll = 4 if n >= MATMUL_FROM else 1  # with a single chain, the loop costs more than its body
    _, left = lax.scan(lambda p, _: (product(p, stride), p[0]), first, length=long, unroll=unroll)
    _, right = lax.scan(lambda r, _: (product(step, r), r), rewards, length=short, unroll=unroll)
    return left.transpose(2, 0, 1), right.transpose(3, 1, 0, 2).reshape(chains, n, short * m)


def multiply(left: Array, right: Array) -> Array:
    """The points of `even`, as [chain, time × reward], with a few spare times at the end.

    Done once for all blocks, this writes each point straight to its place.
    """
    n = right.shape[1]
    if n > 6:
        return (left @ right).reshape(len(left), -1)
    return add(left[:, :, k, None] * right[:, None, k] for k in range(n)).reshape(len(left), -1)


def uneven(process: Process, t: Array) -> Array:
    """Any times. Each is split into a whole number of short steps and a remainder.

    The remainders share one Poisson-weighted series, which makes them a single matrix product.
    The whole numbers share one ladder of squarings, with a rung for each binary digit, which is
    applied only to the times that have that digit.
    """
    generator, start, rewards = process
    n, _, chains = rewards.shape
    jumps, group = 4.0, min(16, t.size)
    exits = generator.exits
    fastest = jnp.maximum(lax.stop_gradient(exits.max()), 1 / LARGEST)
    unit = power_of_two(jnp.floor(jnp.log2(jumps / fastest)))
    steps = jnp.floor(t / unit)
    rest = (t / unit - steps) * jumps
    shift = jumps / unit
    jump = (generator.off_diagonal() + identity(n, chains) * (shift - exits)[:, None]) / shift

    orders = np.arange(1.0, n + taylor_degree(jumps))
    _, visited = lax.scan(lambda p, _: (product(p, jump), p[0]), start[None], orders)
    _, weights = lax.scan(lambda w, k: (w * rest / k, w), jnp.exp(-rest), orders)

    def climb(carry: Triple) -> Triple:
        p, steps, rung = carry
        higher = jnp.floor(steps / 2)
        odd = steps > 2 * higher
        (moving,) = jnp.nonzero(odd, size=t.size + group, fill_value=t.size)

        def advance(g: Array, p: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(moving, g * group, group)
            return p.at[rows].set(
                product(p.at[rows].get(mode="clip"), rung), mode="drop", unique_indices=True
            )

        p = lax.fori_loop(0, -(-odd.sum() // group), advance, p)
        return p, higher, square(rung, higher.max() > 0, generator.accumulates)

    ladder = (jnp.tensordot(weights.T, visited, 1), steps, exponential(generator, unit))
    p, _, _ = lax.while_loop(lambda carry: carry[1].max() > 0, climb, ladder)
    return jnp.moveaxis(product(p, rewards), -1, 0)
