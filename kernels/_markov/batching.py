"""Running broadcast parameters through a route, one cache-sized block of chains at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.parameters import Times
from .._special.elementary import horner, safe
from .routes import digits
from .generator import MATMUL_FROM, Process, product

T = TypeVar("T")

# Sharing costs about as much as this many exponentials, and takes twice as long to compile.
FEW_TIMES = 3


class Chains(NamedTuple):
    """Chains of one size. `build` makes a block of them from flat arguments."""

    build: Callable[[Arguments], Process]
    size: int
    arguments: Arguments


def _block(size: int, count: int) -> int:
    """Chains per block. A CPU wants them in cache; an accelerator wants all it can hold."""
    if platform() != "cpu":
        return min(max(1, 2**22 // size**2), count)
    most = 120 if size <= 6 else 40 if size < MATMUL_FROM else 1
    even = -(-count // -(-count // most))
    return min(even + -even % 4, most, count)  # whole vectors


def map_blocks(chains: Chains, solve: Callable[..., T], shape: tuple[int, ...], *extra: Array) -> T:
    """Call solve(process, *extra) on blocks of all chains in `shape`. Returns [chain, ...]."""
    count = math.prod(shape)
    block = _block(chains.size, count)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (chains.arguments, extra))

    def solve_block(given: tuple[Arguments, tuple[Array, ...]]) -> T:
        # A chain without parameters is built only once.
        generator, *rest = chains.build(given[0])
        rates, start, rewards = (
            jnp.broadcast_to(x, (*x.shape[:-1], block)) for x in (generator.rates, *rest)
        )
        return solve(Process(generator._replace(rates=rates), start, rewards), *given[1])

    if block == count:
        return solve_block(flat)
    blocks = jax.tree.map(
        lambda x: jnp.pad(x, (0, -count % block), "edge").reshape(-1, block), flat
    )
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


def at_finite_times(chains: Chains, t: Times) -> Array:
    """Expected rewards, [*broadcast shape, reward]. Infinite times are read as 0."""
    shapes = shape_of(chains.arguments), jnp.shape(t.value)
    shape = jnp.broadcast_shapes(*shapes)
    valid = (t.value >= 0) & (t.value < jnp.inf)
    times = safe(valid, t.value, 0.0)
    if share_an_axis(*shapes) or times.size <= FEW_TIMES:
        values = map_blocks(chains, digits.paired, shape, times).reshape(*shape, -1)
    else:
        values = interleave(_shared(chains, shapes[0], t, times.ravel()), *shapes)
    if t.infinite:  # only times that the host has not seen can be negative or NaN
        values = jnp.where(jnp.expand_dims(t.value >= 0, -1), values, jnp.nan)
    return values


def _shared(chains: Chains, shape: tuple[int, ...], t: Times, times: Array) -> Array:
    """All chains at all times, as [chain, time, reward]."""
    fixed = lax.stop_gradient(times)
    # Derivatives stretch all times by one factor, which is the same as scaling the rates.
    longest = safe(fixed.max() > 0, times[jnp.argmax(fixed)])

    def solve(process: Process) -> tuple[Array | tuple[Array, Array], list[Array]]:
        generator, start, rewards = process
        # A stretch cannot move t = 0, where the first terms of the Taylor series stand in.
        terms = [product(start[None], rewards).transpose(2, 0, 1)]
        if t.differentiated:
            for k in range(1, 4):
                rewards = (generator.gather(rewards) - generator.exits[:, None] * rewards) / k
                terms.append(product(start[None], rewards).transpose(2, 0, 1))
            rates = generator.rates * (longest / lax.stop_gradient(longest))
            process = process._replace(generator=generator._replace(rates=rates))
        found = (
            digits.even(process, fixed, t.from_zero) if t.even else digits.uneven(process, fixed)
        )
        return found, terms

    found, terms = map_blocks(chains, solve, shape)
    count, _, rewards = terms[0].shape
    values = digits.multiply(*found) if isinstance(found, tuple) else found
    values = values.reshape(count, -1, rewards)[:, : times.size]
    return (
        jnp.where(fixed[:, None] > 0, values, horner(terms, times[:, None]))
        if t.differentiated
        else values
    )
