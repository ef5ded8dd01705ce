"""What one batch of paths shows of each output.

An observation is a matrix [path, quantity], NaN in the rows of unfinished paths. The output is a
`statistic` of its column means: by default the leading columns over the last one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.autodiff import Arguments
from .._special.elementary import safe
from .events import BATCH, Channel, Clocked, Drawn, Memoryless, Path, admit, begin, follow, unused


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
    return follow(channel, begin(channel, channel.initial, key), key, t)


def _cycles(channel: Channel, key: Array, reward: Callable[[Array], Array]) -> tuple[Path, Array]:
    """Independent tours from the home state back to it, whose totals give long-time averages.

    A channel that nothing enters, or whose blockages have no finite mean, rests for one unit of
    time instead.
    """
    sealed = channel.flush is not None and channel.flush == 0
    rests = (channel.lam == 0) | sealed
    stays_full = channel.blockage.never_ends if isinstance(channel, Drawn) else True
    full = sealed & ((channel.lam > 0) | ((channel.initial == channel.N.value) & stays_full))
    start = begin(channel, jnp.where(rests, full * channel.N.value, channel.home), key, reward)
    start = start._replace(exit_times=jnp.where(sealed, jnp.inf, start.exit_times))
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

        return lax.cond(given["in_time"], now, ever) if _reopens(channel) else now()

    return Observable(observe)


def _flux_of_the_first(channel: Drawn, key: Array, t: Array) -> tuple[Array, Array]:
    """That of the particles which were inside at the start, and which paths are finished."""
    N, count = channel.N.value, channel.initial
    start = begin(channel, count, key)
    start = start._replace(exit_times=start.exit_times.at[:, 0].set(t))
    paths = follow(channel, start, key, jnp.where((count > 0) & (count < N), t, 0.0))
    one_by_one = jnp.where(count > 0, count * channel.transit.pdf(t), 0.0) * (paths.blockages == 0)
    return jnp.where(count == N, N * channel.blockage.pdf(t), one_by_one), paths.stopped


def _flux(channel: Channel, key: Array, t: Array) -> Array:
    """The rate of exits at the instant t, with no bin in time."""
    if isinstance(channel, Memoryless):
        paths = _at(channel, key, t)
        rate, leaving = channel.departures(paths.inside)
        return _table(paths.stopped, rate * leaving)
    # An exit at t is an arrival one stay earlier that gets through, or one a blockage earlier that
    # blocks.
    keys, N = jax.random.split(key, 3), channel.N.value
    stay, blockage = durations = channel.durations(unused(key, 1))
    before = _at(channel, keys[0], jnp.maximum(t - stay, 0))
    admitted = jax.vmap(functools.partial(admit, channel))(before, durations)
    after = follow(channel, admitted, keys[1], t)
    exits = (t >= stay) & (before.inside < N) & (after.blockages == before.blockages)
    finished = before.stopped & after.stopped
    if channel.flush is not None:
        before = _at(channel, keys[2], jnp.maximum(t - blockage, 0))
        exits += N * ((t >= blockage) & (before.inside == N - 1))
        finished &= before.stopped
    if isinstance(channel, Clocked):
        return _table(finished, channel.lam * exits)
    first, is_over = _flux_of_the_first(channel, unused(key, 2), t)
    return _table(finished & is_over, channel.lam * exits + first)


def _throughput(channel: Channel, given: Arguments, key: Array) -> Array:
    def ever() -> Array:
        if not _reopens(channel):
            return _table(jnp.ones(BATCH, bool), jnp.zeros(BATCH))
        paths, duration = _cycles(channel, key, lambda _: jnp.zeros(0))
        return _table(paths.stopped, paths.exited, duration)

    return lax.cond(given["in_time"], lambda: _flux(channel, key, given["t"]), ever)


def _at_blockage(read: Callable[[Path, Arguments], Array]) -> Observable:
    """The mean of a function of a path from an empty channel to its first blockage."""

    def observe(channel: Channel, given: Arguments, key: Array) -> Array:
        paths = follow(
            channel, begin(channel, 0, key), key, jnp.inf, lambda path: path.blockages > 0
        )
        return _table(paths.stopped, read(paths, given))

    return Observable(observe)


def _burst(paths: Path, given: Arguments) -> Array:
    """The exits before the blockage. Where nothing enters, it is the limit of rare entries."""
    return jnp.where((paths.blockages > 0) | (given["N"] == 1), paths.exited, jnp.inf)


def _survival(channel: Channel, given: Arguments, key: Array) -> Array:
    start = begin(channel, channel.initial, key)
    paths = follow(channel, start, key, given["t"], lambda path: path.blockages > 0)
    return _table(paths.stopped, (paths.blockages == 0) & (start.inside < channel.N.value))


def _exits_and_time(channel: Channel, given: Arguments, key: Array) -> Array:
    """Their products up to the second order: until t, or over a tour."""

    def table(paths: Path, time: Array) -> Array:
        exits = paths.exited * 1.0
        return _table(
            paths.stopped, jnp.column_stack([exits, time, exits**2, exits * time]), time**2
        )

    return lax.cond(
        given["in_time"],
        lambda: table(_at(channel, key, given["t"]), jnp.ones(BATCH)),
        lambda: table(*_cycles(channel, key, lambda _: jnp.zeros(0))),
    )


def _fano(means: Array) -> Array:
    exits, time, square, product, time_square = means
    rate = exits / time
    spread = square - 2 * rate * product + rate**2 * time_square
    return jnp.where(exits == 0, 1.0, spread / safe(exits != 0, exits))[None]


def _variance(means: Array) -> Array:
    return jnp.where(means[:1] == jnp.inf, jnp.inf, means[1:2] - means[:1] ** 2)


def _count(read: Callable[[Path, Array, Arguments], Array]) -> Observable:
    """The mean of a function of a path's counts at t, and of whether it is open then."""

    def observe(channel: Channel, given: Arguments, key: Array) -> Array:
        paths = _at(channel, key, given["t"])
        return _table(paths.stopped, read(paths, paths.inside < channel.N.value, given))

    return Observable(observe)


def _powers(x: Array) -> Array:
    return jnp.column_stack([x, x**2])


OBSERVABLES = {
    "throughput": Observable(_throughput),
    "time_to_block": _at_blockage(lambda paths, _: paths.now),
    "time_to_block_variance": _at_blockage(lambda p, _: _powers(p.now))._replace(
        statistic=_variance
    ),
    "burst_mean": _at_blockage(_burst),
    "burst_pmf": _at_blockage(lambda p, given: _burst(p, given) == given["particles"]),
    "fano": Observable(_exits_and_time, _fano),
    "probability": _state(lambda channel, inside: inside == jnp.arange(channel.N.largest + 1)),
    "p_blocked": _state(lambda channel, inside: inside == channel.N.value),
    "p_open": _state(lambda channel, inside: inside < channel.N.value),
    "survival": Observable(_survival),
    "occupancy": _state(lambda channel, inside: inside),
    "cumulative_throughput": _count(lambda paths, *_: paths.exited),
    "exited_mean": _count(lambda paths, *_: paths.exited),
    "exited_second_moment": _count(lambda paths, *_: paths.exited**2),
    "exited_variance": _count(lambda paths, *_: _powers(paths.exited))._replace(
        statistic=_variance
    ),
    "exited_pmf": _count(lambda paths, _, given: paths.exited == given["particles"]),
    "exited_pmf_open": _count(lambda p, is_open, given: is_open & (p.exited == given["particles"])),
    "exited_pmf_blocked": _count(
        lambda paths, is_open, given: ~is_open & (paths.exited == given["particles"])
    ),
    "entered_pmf_open": _count(
        lambda paths, is_open, given: is_open & (paths.entered == given["particles"])
    ),
}
