"""Running broadcast parameters through a solver, one cache-sized block of chains at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .generator import MATMUL_FROM
from .graph import Graph, SparseProcess

T = TypeVar("T")


class Chains(NamedTuple):
    """Chains of one size. `build` and `sparse` make a block of them from flat arguments."""

    build: Callable[[Arguments], Any]
    sparse: Callable[[Arguments], SparseProcess]
    size: int
    arguments: Arguments
    graph: Callable[[], Graph]
    # On the host, the largest rate out of any state, at each of some listed points.
    fastest_at: Callable[[Arguments], np.ndarray]

    def as_sparse(self) -> "Chains":
        return self._replace(build=self.sparse)

    def fastest(self) -> float:
        return self.fastest_at(spread_points(self.arguments)).max()


def at_points(arguments: Arguments, index: Any) -> Arguments:
    shape = shape_of(arguments) or (1,)
    return jax.tree.map(lambda x: np.broadcast_to(x, shape)[index], arguments)


def spread_points(arguments: Arguments) -> Arguments:
    """16 or more points of a grid on the host, with its corners. An unknown value counts as 1."""
    shape = shape_of(arguments) or (1,)
    each = max(int(16 ** (1 / max(sum(n > 1 for n in shape), 1))), 2)
    places = np.meshgrid(*(np.linspace(0, n - 1, min(each, n)).astype(int) for n in shape))
    index = tuple(np.resize(x, x.size + -x.size % 16) for x in places)
    return jax.tree.map(lambda x: np.nan_to_num(x, nan=1), at_points(arguments, index))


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
        return solve(chains.build(given[0]).broadcast(block), *given[1])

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
