"""Equal steps, by baby steps and giant steps.

With P the exponential of one step, point ab + c is (p P^(ab)) · (P^c r): a dot product of length N.
"""

import math

from jax import Array, lax

from ..._special.elementary import if_needed
from ..chains.generator import MATMUL_FROM, Process, add, product
from .common_times import dense_route
from .exponential import exponential, square

# Up to this many states, multiply-adds that XLA fuses are quicker than a matrix product.
_MOST_UNROLLED = 6


def _factors(process: Process, t: Array) -> tuple[Array, Array]:
    generator, start, rewards = process
    n, m, chains = rewards.shape
    # About √T steps of each kind are the fewest. A short one is dearer by the number of rewards.
    doublings = round(math.log2(max(t.size / m, 1)) / 2)
    short, long = 2**doublings, -(-t.size // 2**doublings)
    step = exponential(generator, (t[-1] - t[0]) / (t.size - 1))
    stride = square(step, doublings, generator.accumulates)
    first = if_needed(
        t[0] > 0, lambda: product(start[None], exponential(generator, t[0])), start[None]
    )
    unroll = 4 if n >= MATMUL_FROM else 1  # with a single chain, the loop costs more than its body
    _, left = lax.scan(lambda p, _: (product(p, stride), p[0]), first, length=long, unroll=unroll)
    _, right = lax.scan(lambda r, _: (product(step, r), r), rewards, length=short, unroll=unroll)
    return left.transpose(2, 0, 1), right.transpose(3, 1, 0, 2).reshape(chains, n, short * m)


def _multiply(factors: tuple[Array, Array]) -> Array:
    """The points, as [chain, time × reward], with a few spare times at the end.

    Done once for all blocks, this writes each point straight to its place.
    """
    (left, right), n = factors, factors[1].shape[1]
    if n > _MOST_UNROLLED:
        return (left @ right).reshape(len(left), -1)
    return add(left[:, :, k, None] * right[:, None, k] for k in range(n)).reshape(len(left), -1)


ROUTE = dense_route("stepping", lambda t: t.even, lambda n: n / 2, _factors, _multiply)
