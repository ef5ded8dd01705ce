"""What one batch of paths shows of each output.

An observation is a matrix [path, quantity], NaN in the rows of unfinished paths. The output is a
`statistic` of its column means: by default the leading columns over the last one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.autodiff import Arguments
from .events import BATCH, Channel, Clocked, Path, admit, begin, follow


def _ratio(means: Array) -> Array:
    return means[:-1] / means[-1]


class Observable(NamedTuple):
    observe: Callable[[Channel, Arguments, Array], Array]
    statistic: Callable[[Array], Array] = _ratio


def _table(finished: Array, values: Array, weight: Any = 1.0) -> Array:
    columns = jnp.column_stack([values, jnp.broadcast_to(weight, BATCH)])
    return jnp.where(finished[:, None], columns, jnp.nan)


def _reopens(channel: Channel) -> bool:
    return not (isinstance(channel, Clocked) and channel.flush is None)


def _at(channel: Channel, key: Array, t: Array) -> Path:
    return follow(channel, begin(channel, channel.initial), key, t)


def _cycles(channel: Channel, key: Array, reward: Callable[[Array], Array]) -> tuple[Path, Array]:
    """Independent tours from the home state back to it, whose totals give long-time averages.

    A channel that nothing enters, or that is never flushed, rests for one unit of time instead.
    """
    sealed = channel.flush is not None and channel.flush == 0
    rests = (channel.lam == 0) | sealed
    full = sealed & ((channel.lam > 0) | (channel.initial == channel.N.value))
    start = begin(channel, jnp.where(rests, full * channel.N.value, channel.home), reward)
    until = jnp.where(rests, 1.0, jnp.inf)
    paths = follow(channel, start, key, until, lambda path: path.inside == channel.home, reward)
    return paths, paths.now


def _state(reward: Callable[[Channel, Array], Array]) -> Observable:
    """The mean of a function of the number inside."""

    def observe(channel: Channel, given: Arguments, key: Array) -> Array:
        def value(inside: Array) -> Array:
            return jnp.atleast_1d(reward(channel, inside)).astype(float)

        def now() -> Array:
            paths = _at(channel, key, given["t"])
            return _table(paths.stopped, jax.vmap(value)(paths.inside))

        def ever() -> Array:
            paths, duration = _cycles(channel, key, value)
            return _table(paths.stopped, paths.area, duration)

        return lax.cond(given["t"] < jnp.inf, now, ever) if _reopens(channel) else now()

    return Observable(observe)


def _flux(channel: Channel, key: Array, t: Array) -> Array:
    """The rate of exits at the instant t, with no bin in time."""
    if not isinstance(channel, Clocked):
        paths = _at(channel, key, t)
        rate, leaving = channel.departures(paths.inside)
        return _table(paths.stopped, rate * leaving)
    # An exit at t is an arrival at t - τ that gets through, or one at t - τ_b that blocks.
    keys, N = jax.random.split(key, 3), channel.N.value
    before = _at(channel, keys[0], jnp.maximum(t - channel.tau, 0))
    after = follow(channel, jax.vmap(lambda path: admit(channel, path))(before), keys[1], t)
    exits = (t >= channel.tau) & (before.inside < N) & (after.blockages == before.blockages)
    finished = before.stopped & after.stopped
    if channel.flush is not None:
        before = _at(channel, keys[2], jnp.maximum(t - channel.flush, 0))
        exits += N * ((t >= channel.flush) & (before.inside == N - 1))
        finished &= before.stopped
    return _table(finished, channel.lam * exits)


def _throughput(channel: Channel, given: Arguments, key: Array) -> Array:
    def ever() -> Array:
        if not _reopens(channel):
            return _table(jnp.ones(BATCH, bool), jnp.zeros(BATCH))
        paths, duration = _cycles(channel, key, lambda _: jnp.zeros(0))
        return _table(paths.stopped, paths.exited, duration)

    return lax.cond(given["t"] < jnp.inf, lambda: _flux(channel, key, given["t"]), ever)


def _time_to_block(channel: Channel, given: Arguments, key: Array) -> Array:
    paths = follow(channel, begin(channel, 0), key, jnp.inf, lambda path: path.blockages > 0)
    return _table(paths.stopped, paths.now)


def _count(read: Callable[[Path, Array, Arguments], Array]) -> Observable:
    """The mean of a function of a path's counts at t, and of whether it is open then."""

    def observe(channel: Channel, given: Arguments, key: Array) -> Array:
        paths = _at(channel, key, given["t"])
        return _table(paths.stopped, read(paths, paths.inside < channel.N.value, given))

    return Observable(observe)


def _powers(paths: Path, *_: Any) -> Array:
    return jnp.column_stack([paths.exited, paths.exited**2])


OBSERVABLES = {
    "throughput": Observable(_throughput),
    "time_to_block": Observable(_time_to_block),
    "probability": _state(lambda channel, inside: inside == jnp.arange(channel.N.largest + 1)),
    "p_blocked": _state(lambda channel, inside: inside == channel.N.value),
    "survival": _state(lambda channel, inside: inside < channel.N.value),
    "occupancy": _state(lambda channel, inside: inside),
    "cumulative_throughput": _count(lambda paths, *_: paths.exited),
    "exited_mean": _count(lambda paths, *_: paths.exited),
    "exited_second_moment": _count(lambda paths, *_: paths.exited**2),
    "exited_variance": _count(_powers)._replace(statistic=lambda m: m[1:2] - m[:1] ** 2),
    "exited_pmf": _count(lambda paths, _, given: paths.exited == given["particles"]),
    "exited_pmf_open": _count(lambda p, is_open, given: is_open & (p.exited == given["particles"])),
    "exited_pmf_blocked": _count(
        lambda paths, is_open, given: ~is_open & (paths.exited == given["particles"])
    ),
    "entered_pmf_open": _count(
        lambda paths, is_open, given: is_open & (paths.entered == given["particles"])
    ),
}
