"""Running broadcast parameters through a solver, one cache-sized block of chains at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.autodiff import Arguments
from .generator import MATMUL_FROM, Process

T = TypeVar("T")


class Chains(NamedTuple):
    """Chains of one size. `build` makes a block of them from flat arguments."""

    build: Callable[[Arguments], Process]
    size: int
    arguments: Arguments


def _block(size: int, count: int, most: int) -> int:
    """Chains per block. A CPU wants them in cache, which by default holds their matrices."""
    if platform() != "cpu":
        return min(max(1, 2**22 // size**2), count)
    most = most or (120 if size <= 6 else 40 if size < MATMUL_FROM else 1)
    even = -(-count // -(-count // most))
    return min(even + -even % 4, most, count)  # whole vectors


def map_blocks(
    chains: Chains, solve: Callable[..., T], shape: tuple[int, ...], *extra: Array, most: int = 0
) -> T:
    """Call solve(process, *extra) on blocks of all chains in `shape`. Returns [chain, ...]."""
    count = math.prod(shape)
    block = _block(chains.size, count, most)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (chains.arguments, extra))

    def solve_block(given: tuple[Arguments, tuple[Array, ...]]) -> T:
        # A chain without parameters is built only once.
        generator, *rest = chains.build(given[0])
        arrays = generator.rates, *rest
        rates, start, rewards = (jnp.broadcast_to(x, (*x.shape[:-1], block)) for x in arrays)
        return solve(Process(generator._replace(rates=rates), start, rewards), *given[1])

    if block == count:
        return solve_block(flat)
    spare = -count % block
    blocks = jax.tree.map(lambda x: jnp.pad(x, (0, spare), "edge").reshape(-1, block), flat)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], lax.map(solve_block, blocks))


def platform() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def share_an_axis(chains: tuple[int, ...], times: tuple[int, ...]) -> bool:
    """Whether chains and times of these shapes vary along the same axis."""
    return any(c != 1 and t != 1 for c, t in zip(chains[::-1], times[::-1], strict=False))


def interleave(values: Array, chains: tuple[int, ...], times: tuple[int, ...]) -> Array:
    """From [chain, time, ...] to [*broadcast shape, reward], for shapes that are not tied."""
    shape = jnp.broadcast_shapes(chains, times)
    chains, times = ((1,) * (len(shape) - len(s)) + s for s in (chains, times))
    order = [axis for i in range(len(shape)) for axis in (i, i + len(shape))]
    return values.reshape(*chains, *times, -1).transpose(*order, -1).reshape(*shape, -1)
