"""Running broadcast parameters through a route, one cache-sized block of chains at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff import Arguments, shape_of
from .._numerics import horner, safe
from .._parameters import Times
from . import routes
from .generator import MATMUL_FROM, Process, product


class Chains(NamedTuple):
    """Chains of one size. `build` makes a block of them from flat arguments."""

    build: Callable[[Arguments], Process]
    size: int
    arguments: Arguments


def _block(size: int, platform: str) -> int:
    """Chains per block. A CPU wants them in cache; an accelerator wants all it can hold."""
    if platform != "cpu":
        return max(1, 2**22 // size**2)
    return 64 if size <= 6 else 16 if size < MATMUL_FROM else 4 if size < 64 else 1


def each(
    chains: Chains, solve: Callable[..., Array], shape: tuple[int, ...], *extra: Array
) -> Array:
    """Call solve(process, *extra) on blocks of all chains in `shape`. Returns [chain, ...]."""
    count = math.prod(shape)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (chains.arguments, extra))
    block = min(_block(chains.size, platform()), count)

    def solve_from(first: Array | int) -> Array:
        some, more = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, block), flat)
        return solve(chains.build(some), *more)

    if block == count:
        return solve_from(0)
    # The last block slides back over the one before it, so nothing is padded.
    firsts = jnp.minimum(jnp.arange(0, count, block), count - block)
    values = lax.map(solve_from, firsts)
    values = values.reshape(-1, *values.shape[2:])
    if count % block == 0:
        return values
    return jnp.concatenate([values[: count - count % block], values[-(count % block) :]])


def platform() -> str:
    device = jax.config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def at_finite_times(chains: Chains, t: Times) -> Array:
    """Expected rewards, [*broadcast shape, reward]. Infinite times are read as 0."""
    shape = jnp.broadcast_shapes(shape_of(chains.arguments), jnp.shape(t.value))
    chain_shape, time_shape = (
        (1,) * (len(shape) - len(s)) + s for s in (shape_of(chains.arguments), jnp.shape(t.value))
    )
    valid = (t.value >= 0) & (t.value < jnp.inf)
    times = safe(valid, t.value, 0.0)
    if times.size <= 1 or any(
        c != 1 and s != 1 for c, s in zip(chain_shape, time_shape, strict=True)
    ):
        values = each(chains, routes.paired, shape, times).reshape(*shape, -1)
    else:
        values = each(chains, _sharing(t, times.ravel()), chain_shape)
        # Interleave the chains' axes with the times'. Of each pair, one has length 1.
        values = values.reshape(*chain_shape, *time_shape, -1)
        order = [axis for i in range(len(shape)) for axis in (i, i + len(shape))]
        values = values.transpose(*order, -1).reshape(*shape, -1)
    if t.infinite:  # only times that the host has not seen can be negative or NaN
        values = jnp.where(jnp.expand_dims(t.value >= 0, -1), values, jnp.nan)
    return values


def _sharing(t: Times, times: Array) -> Callable[[Process], Array]:
    """The route for chains that all need the same times."""
    fixed = lax.stop_gradient(times)
    order = None if t.rising else jnp.argsort(fixed)
    back = None if order is None else jnp.argsort(order)

    def route(process: Process) -> Array:
        if t.even:
            return routes.even(process, fixed, t.from_zero)
        if order is None:
            return routes.uneven(process, fixed)
        return routes.uneven(process, fixed[order])[:, back]

    def varied(process: Process) -> Array:
        # Derivatives stretch all times by one factor, which is the same as scaling the rates.
        # A stretch cannot move t = 0, where the first terms of the Taylor series stand in.
        generator, start, rewards = process
        longest = safe(fixed.max() > 0, times[jnp.argmax(fixed)])
        scaled = generator._replace(rates=generator.rates * (longest / lax.stop_gradient(longest)))
        terms = []
        for k in range(1, 4):
            terms.append(product(start[None], rewards).transpose(2, 0, 1))
            rewards = (generator.gather(rewards) - generator.exits[:, None] * rewards) / k
        values = route(process._replace(generator=scaled))
        return jnp.where(fixed[:, None] > 0, values, horner(terms, times[:, None]))

    return varied if t.varied else route
