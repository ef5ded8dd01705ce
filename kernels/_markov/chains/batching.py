"""Running broadcast parameters through a solver, one cache-sized block of chains at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.autodiff import Arguments, shape_of
from ..._core.hardware import accelerator_memory
from .generator import MATMUL_FROM
from .graph import Graph, SparseProcess, constant
from .stages import Stages

T = TypeVar("T")

# The keys, among the arguments, of each chain's row in a table of its own. No parameter has them.
_ROW, _STOPS = "the row", "the row of dead ends"

# On an accelerator, the bytes set aside for each entry of a chain's largest array: a float in a few
# dozen such arrays, with their derivatives, for each of two tiles at a time.
_BYTES_FOR_AN_ENTRY = 1024

# On a CPU, the most states and the chains of a block whose matrices then stay in a core's cache.
# From MATMUL_FROM on, the library's product does its own blocking.
_CPU_BLOCKS = ((6, 120), (MATMUL_FROM - 1, 40))

# The floats in a vector register.
_LANES = 4

# How many points of a grid are looked at, to foresee its stiffest chain.
_SPREAD = 16


class Chains(NamedTuple):
    """Chains of one size. `build` and `sparse` make a block of them from flat arguments."""

    build: Callable[[Arguments], Any]
    sparse: Callable[[Arguments], SparseProcess]
    count_states: Callable[[], int]  # which a route that serves every N never calls
    arguments: Arguments
    graph: Callable[[], Graph]
    # On the host, the largest rate out of any state, at each of some listed points.
    fastest_at: Callable[[Arguments], np.ndarray]
    # If the rates change, `build` and `sparse` take the arguments of one stage: see `timetable.py`.
    stages: Stages | None = None

    @classmethod
    def of(cls, process: SparseProcess) -> Self:
        """The chains of a block that is built already."""

        def sparse(block: Arguments) -> SparseProcess:
            by_chain = process.rates, process.start, process.reward
            rates, start, reward = jax.tree.map(lambda x: x[:, block[_ROW]], by_chain)
            return process._replace(rates=rates, start=start, reward=reward)

        graph, rows = process.graph, {_ROW: np.arange(process.start.shape[1])}
        unknown = np.array(np.inf)
        return cls(
            lambda x: sparse(x).dense(),
            sparse,
            lambda: graph.size,
            rows,
            lambda: graph,
            lambda _: unknown,
        )

    @property
    def size(self) -> int:
        return self.count_states()

    def starting_from(self, distribution: Array, keeps_reward: bool = False) -> "Chains":
        """The same moves, from a distribution [..., state] that broadcasts."""
        starts = jnp.asarray(distribution).reshape(-1, self.size)

        def parameters(block: Arguments) -> Arguments:
            return {key: x for key, x in block.items() if key != _ROW}

        def sparse(block: Arguments) -> SparseProcess:
            process = self.sparse(parameters(block)).broadcast(len(block[_ROW]))
            start = jnp.where(jnp.isnan(process.start), jnp.nan, starts[block[_ROW]].T)
            return process._replace(
                start=start, reward=process.reward if keeps_reward else None, origins=None
            )

        rows = np.arange(len(starts)).reshape(jnp.shape(distribution)[:-1])
        return self._replace(
            build=lambda block: sparse(block).dense(),
            sparse=sparse,
            arguments=self.arguments | {_ROW: rows},
            fastest_at=lambda points: self.fastest_at(parameters(points)),
        )

    def stopped_outside(self, inside: Array) -> "Chains":
        """The same chains, which never leave a state unless it is `inside` [..., state]."""
        table = jnp.asarray(inside).reshape(-1, self.size)

        def parameters(block: Arguments) -> Arguments:
            return {key: x for key, x in block.items() if key != _STOPS}

        def sparse(block: Arguments) -> SparseProcess:
            process = self.sparse(parameters(block)).broadcast(len(block[_STOPS]))
            goes_on = table[block[_STOPS]].T[constant(process.graph.sources)]
            return process._replace(rates=jnp.where(goes_on, process.rates, 0.0))

        rows = np.arange(len(table)).reshape(jnp.shape(inside)[:-1])
        return self._replace(
            build=lambda block: sparse(block).dense(),
            sparse=sparse,
            arguments=self.arguments | {_STOPS: rows},
            fastest_at=lambda points: self.fastest_at(parameters(points)),
        )

    def without_reward(self) -> "Chains":
        def sparse(block: Arguments) -> SparseProcess:
            return self.sparse(block)._replace(reward=None)

        return self._replace(build=lambda block: sparse(block).dense(), sparse=sparse)

    def in_last_stage(self) -> "Chains":
        """The chains whose rates stay as they are in the last stage."""
        assert self.stages is not None
        arguments = self.stages.on_host(len(self.stages) - 1, self.arguments)
        return self._replace(arguments=arguments, stages=None)

    @property
    def sparse_entries(self) -> int:
        return self.size + self.graph().sources.size

    def as_sparse(self) -> "Chains":
        return self._replace(build=self.sparse)

    def fastest(self) -> float:
        return self.fastest_at(spread_points(self.arguments)).max()


def at_points(arguments: Arguments, index: Any) -> Arguments:
    shape = shape_of(arguments) or (1,)
    return jax.tree.map(lambda x: np.broadcast_to(x, shape)[index], arguments)


def spread_points(arguments: Arguments) -> Arguments:
    """A few points of a grid on the host, with its corners. An unknown value counts as 1."""
    shape = shape_of(arguments) or (1,)
    each = max(int(_SPREAD ** (1 / max(sum(n > 1 for n in shape), 1))), 2)
    places = np.meshgrid(*(np.linspace(0, n - 1, min(each, n)).astype(int) for n in shape))
    index = tuple(np.resize(x, x.size + -x.size % _SPREAD) for x in places)
    return jax.tree.map(lambda x: np.nan_to_num(x, nan=1), at_points(arguments, index))


def _block(chains: Chains, count: int, most: int, entries: float) -> int:
    """Chains per block. A CPU wants them in cache, and an accelerator all that it has room for."""
    if accelerator_memory():
        most = max(int(accelerator_memory() / _BYTES_FOR_AN_ENTRY / (entries or chains.size**2)), 1)
    most = most or next((width for states, width in _CPU_BLOCKS if chains.size <= states), 1)
    blocks = math.ceil(count / most)
    even = math.ceil(count / blocks)
    return min(even + -even % _LANES, most, count)


def map_blocks(
    chains: Chains,
    solve: Callable[..., T],
    shape: tuple[int, ...],
    *extra: Array,
    most: int = 0,
    entries: float = 0,
) -> T:
    """Call solve(process, *extra) on blocks of all chains in `shape`. Returns [chain, ...].

    `most` is the chains that suit a CPU's cache, and `entries` those of a chain's largest array.
    By default both are those of a solver with matrices.
    """
    count = math.prod(shape)
    block = _block(chains, count, most, entries)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (chains.arguments, extra))

    def solve_block(given: tuple[Arguments, tuple[Array, ...]]) -> T:
        # A chain without parameters is built only once.
        return solve(chains.build(given[0]).broadcast(block), *given[1])

    if block == count:
        return solve_block(flat)
    spare = -count % block
    blocks = jax.tree.map(lambda x: jnp.pad(x, (0, spare), "edge").reshape(-1, block), flat)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], lax.map(solve_block, blocks))


def share_an_axis(chains: tuple[int, ...], times: tuple[int, ...]) -> bool:
    """Whether chains and times of these shapes vary along the same axis."""
    return any(c != 1 and t != 1 for c, t in zip(chains[::-1], times[::-1], strict=False))


def interleave(values: Array, chains: tuple[int, ...], times: tuple[int, ...]) -> Array:
    """Turn [chain, time, ...] into [*broadcast shape, reward], for shapes that share no axis."""
    shape = jnp.broadcast_shapes(chains, times)
    chains, times = ((1,) * (len(shape) - len(s)) + s for s in (chains, times))
    order = [axis for i in range(len(shape)) for axis in (i, i + len(shape))]
    return values.reshape(*chains, *times, -1).transpose(*order, -1).reshape(*shape, -1)
