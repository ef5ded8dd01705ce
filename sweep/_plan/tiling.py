"""The shape of a job's tiles, and the sizes to compile for, from rough costs alone."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .domain import Domain

# Nanoseconds per point in a tile of a shape, with capacities as keywords if not the largest.
Cost: TypeAlias = Callable[..., float]

# The most values in a tile, and the nanoseconds past which it is halved further. A CPU's tile is
# also halved down to its cache, unless calling the kernel would then cost more than running it.
_CPU_TILE = 2**20, 5e7
_CACHED_VALUES, _CALL = 2**18, 3e6

# An accelerator's tile is sized by its memory: these bytes for each value, and for each nanosecond
# of a CPU's work, which touches at most about one float. A tile is also a chunk of 128 MB at most.
_BYTES_A_VALUE, _BYTES_A_NANOSECOND, _LARGEST_CHUNK = 1024, 8, 2**24

# An accelerator's fallback takes this share of such a tile's time in one call, spare rows included.
_FALLBACK_SHARE = 1 / 4

# The routes through time keep a few dozen numbers per time and chain.
_MOST_TIMES = 4096

# Nanoseconds of padding worth one more compilation, which the disk cache makes cheap to repeat.
_COMPILATION = 1e9

# A checked route works on a whole tile at once, so its tiles are this much quicker, for cache.
_CHECKED_TILE = 1 / 4

# The chains in one such call. Beyond the second number a call's own cost no longer shows.
_FEWEST_CHAINS, _MOST_CHAINS = 256, 2**14

# The most capacities that get a tile each, where padding the small ones would be dear.
_MOST_CAPACITIES = 256

# A tile is halved for time only while that makes a point dearer by less than the first factor.
# Costs within the second count as equal, and then the earlier dimension is cut.
_MOST_LOSS, _ALIKE = 1.3, 1.02


def _halved(tile: list[int], i: int, in_blocks: bool) -> list[int]:
    """Blocks fill a power of 2 exactly. A program of a job's own wants its tiles equal."""
    half = 1 << ((tile[i] - 1).bit_length() - 1) if in_blocks else -(-tile[i] // 2)
    return [*tile[:i], half, *tile[i + 1 :]]


def choose_tile(
    domain: Domain, cost_of: Cost, memory: int, checked: bool, block: int = 0
) -> tuple[int, ...]:
    """Halve whichever dimension shares the least work, until a tile is small and quick.

    `block` is the number of points in a block, if the job is computed in those.
    """
    in_blocks = block > 0
    most_values, most_time = _CPU_TILE
    most_time *= _CHECKED_TILE if checked else 1
    if memory:
        most_values = min(memory // _BYTES_A_VALUE, _LARGEST_CHUNK)
        most_time = memory / _BYTES_A_NANOSECOND
    tile, times = list(domain.shape), domain.along("time")
    smallest = {key: int(x.min()) for key, (x, _) in domain.capacities.items()}
    padding = (cost_of(tile) - cost_of(tile, **smallest)) * math.prod(tile)
    uneven = [
        i
        for i in domain.along("size")
        if padding > 2 * _COMPILATION and tile[i] <= _MOST_CAPACITIES
    ]
    for i in domain.along("shape") + uneven:
        tile[i] = 1
    for i in times:
        tile[i] = -(-tile[i] // -(-tile[i] // _MOST_TIMES))
    cost = cost_of(tile)
    # A checked route shares the most among its times, so they stay together.
    divisible = [i for i in range(len(tile)) if not (checked and i in times)]
    while any(tile[i] > 1 for i in divisible):
        points = math.prod(tile)
        values = points * math.prod(domain.states)
        cached = values <= max(_CACHED_VALUES, block) or memory > 0
        # Several blocks are copied once more on the way to their tile, which then must be cached.
        large = values > most_values or (in_blocks and not cached)
        if not large and cost * points < (most_time if cached else _CALL):
            break
        halves = [_halved(tile, i, in_blocks) for i in divisible if tile[i] > 1]
        costs = [cost_of(half) for half in halves]
        if not large and min(costs) > _MOST_LOSS * cost:
            break
        best = next(i for i, c in enumerate(costs) if c < _ALIKE * min(costs))
        tile, cost = halves[best], costs[best]
    return tuple(tile)


def batch(chains: int, chain_cost: float, most: int, memory: int) -> int:
    """How many of some chains an accelerator computes again at a time. Few lengths are used."""
    call = _FALLBACK_SHARE * memory / _BYTES_A_NANOSECOND
    most = min(2 ** int(math.log2(max(call / chain_cost, 1))), most, _MOST_CHAINS)
    length = _FEWEST_CHAINS
    while length < chains:
        length *= 4
    return min(length, most)


def paddings(domain: Domain, cost_of: Cost, tile: tuple[int, ...], key: str) -> list[int]:
    """The capacities to compile for. Smaller ones are padded until that costs a compilation."""
    x, axes = domain.capacities[key]
    step = tile[axes[0]] if len(axes) == 1 else 1
    tops = np.maximum.reduceat(x.ravel(), np.arange(0, x.size, step))
    sizes, tiles = np.unique(tops, return_counts=True)
    bounds, waste, padded = [int(sizes[-1])], 0.0, cost_of(tile)
    for size, count in zip(sizes[-2::-1].tolist(), tiles[-2::-1], strict=True):
        cost = cost_of(tile, **{key: size})
        waste += (padded - cost) * math.prod(domain.shape) / tops.size * count
        if waste > _COMPILATION:
            bounds, waste, padded = [*bounds, size], 0.0, cost
    return bounds
