"""Following a batch of independent channels from event to event."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .._core import loops
from .._core.parameters import Count, Real
from .._special.elementary import Pair, choose

# The paths that are followed together. A seed's results depend on this.
BATCH = 500

# A path that needs more events than this is abandoned, and the estimate with it.
MOST_EVENTS = 200_000


class Path(NamedTuple):
    now: Array
    inside: Array
    entered: Array
    exited: Array
    blockages: Array
    exit_times: Array  # when the particles inside are to leave, if that is settled at their entry
    area: Array  # the reward, integrated over time
    stopped: Array


class Memoryless(NamedTuple):
    """Exponential stays. A full channel is flushed at the rate `flush`, or drains if it is None."""

    lam: Real
    N: Count
    mu: Real
    flush: Real | None
    initial: Any

    @property
    def home(self) -> Array:
        """A state that paths keep returning to, and in which they forget their past."""
        return jnp.minimum(jnp.floor(self.lam / self.mu), self.N.value - 1).astype(int)

    def departures(self, inside: Array) -> tuple[Array, Array]:
        """The rate of the next departure, and how many particles it takes."""
        if self.flush is None:
            return inside * self.mu, jnp.ones_like(inside)
        full = inside == self.N.value
        return jnp.where(full, self.flush, inside * self.mu), jnp.where(full, inside, 1)

    def departure(self, path: Path, draw: Array) -> tuple[Array, Array]:
        rate, leaving = self.departures(path.inside)
        return path.now + draw / rate, leaving

    def durations(self, key: Array) -> Pair:
        return jnp.zeros(BATCH), jnp.zeros(BATCH)

    def first_exits(self, inside: Any, key: Array) -> Array:
        return jnp.zeros(0)

    def schedule(self, path: Path, stay: Array, blockage: Array) -> Array:
        return path.exit_times

    def release(self, path: Path) -> Array:
        return path.exit_times


class Clocked(NamedTuple):
    """Fixed stays. A full channel is flushed after the time `flush`, or never if it is None."""

    lam: Real
    N: Count
    tau: Real
    flush: Real | None
    initial: Any = 0
    home: int = 0

    @property
    def ring(self) -> int:
        return self.N.largest

    def departure(self, path: Path, draw: Array) -> tuple[Array, Array]:
        full = path.inside == self.N.value
        leader = path.entered - jnp.where(full, 1, path.inside)
        when = jnp.where(path.inside > 0, path.exit_times[leader % self.ring], jnp.inf)
        return when, jnp.where(full, path.inside, 1)

    def durations(self, key: Array) -> Pair:
        return jnp.full(BATCH, self.tau), jnp.full(
            BATCH, jnp.inf if self.flush is None else self.flush
        )

    def first_exits(self, inside: Any, key: Array) -> Array:
        return jnp.zeros(self.ring)

    def schedule(self, path: Path, stay: Array, blockage: Array) -> Array:
        """The exit times in a ring, with that of a particle that enters now."""
        stay = jnp.where(path.inside + 1 == self.N.value, blockage, stay)
        slot = jnp.arange(self.ring) == path.entered % self.ring
        return jnp.where(slot, path.now + stay, path.exit_times)

    def release(self, path: Path) -> Array:
        return path.exit_times


class Law(Protocol):
    @property
    def rate(self) -> Array: ...
    @property
    def variation(self) -> Real: ...
    @property
    def never_ends(self) -> Any: ...
    def pdf(self, t: Array) -> Array: ...
    def sample(self, key: Array, shape: tuple[int, ...]) -> Array: ...


class Drawn(NamedTuple):
    """Stays and blockages of any laws. Each particle has a slot for its exit time; inf if free."""

    lam: Real
    N: Count
    transit: Law
    blockage: Law
    initial: Any

    @property
    def flush(self) -> Array:
        return self.blockage.rate

    @property
    def home(self) -> Array:
        """Unless stays are exponential, only an empty channel has no memory."""
        likeliest = jnp.minimum(jnp.floor(self.lam / self.transit.rate), self.N.value - 1)
        return jnp.where(self.transit.variation == 1, likeliest, 0).astype(int)

    def departure(self, path: Path, draw: Array) -> tuple[Array, Array]:
        return path.exit_times.min(), jnp.where(path.inside == self.N.value, path.inside, 1)

    def durations(self, key: Array) -> Pair:
        """For each path, the stay of its next particle, and the blockage that this may cause."""
        keys = jax.random.split(key)
        return self.transit.sample(keys[0], (BATCH,)), self.blockage.sample(keys[1], (BATCH,))

    def first_exits(self, inside: Any, key: Array) -> Array:
        """Those inside have just entered."""
        keys, slots = jax.random.split(key), jnp.arange(self.N.largest)
        stays = jax.vmap(
            lambda slot: self.transit.sample(jax.random.fold_in(keys[0], slot), (BATCH,))
        )
        blockage = self.blockage.sample(keys[1], (BATCH, 1))
        times = jnp.where(inside == self.N.value, blockage, stays(slots).T)
        return jnp.where(slots < inside, times, jnp.inf)

    def schedule(self, path: Path, stay: Array, blockage: Array) -> Array:
        is_taken = jnp.arange(self.N.largest) == path.exit_times.argmax()
        entered = jnp.where(is_taken, path.now + stay, path.exit_times)
        return jnp.where(path.inside + 1 == self.N.value, path.now + blockage, entered)

    def release(self, path: Path) -> Array:
        """The exit times after the next departure."""
        leaves = jnp.arange(self.N.largest) == path.exit_times.argmin()
        return jnp.where(leaves | (path.inside == self.N.value), jnp.inf, path.exit_times)


Channel: TypeAlias = Memoryless | Clocked | Drawn
Reward: TypeAlias = Callable[[Array], Array]


def _nothing(inside: Array) -> Array:
    return jnp.zeros(0)


def unused(key: Array, number: Any) -> Array:
    """A stream apart from those that `follow` takes from the same key for its events."""
    return jax.random.fold_in(key, MOST_EVENTS * 2 + number)


def begin(channel: Channel, inside: Any, key: Array, reward: Reward = _nothing) -> Path:
    """A batch of paths at time 0."""
    zero = jnp.zeros((), int)
    area = jnp.zeros(reward(zero).shape)
    path = Path(jnp.zeros(()), zero + inside, zero, zero, zero, zero, area, zero > 0)
    paths = jax.tree.map(lambda x: jnp.broadcast_to(x, (BATCH, *x.shape)), path)
    exits = channel.first_exits(inside, unused(key, 0))
    return paths._replace(exit_times=jnp.broadcast_to(exits, (BATCH, exits.shape[-1])))


def admit(channel: Channel, path: Path, durations: Pair) -> Path:
    """One path after an arrival, which a full channel turns away."""
    admitted = path._replace(
        inside=path.inside + 1,
        entered=path.entered + 1,
        blockages=path.blockages + (path.inside + 1 == channel.N.value),
        exit_times=channel.schedule(path, *durations),
    )
    return choose(path.inside < channel.N.value, admitted, path)


def follow(
    channel: Channel,
    paths: Path,
    key: Array,
    until: Real,
    stop: Callable[[Path], Array] | None = None,
    reward: Reward = _nothing,
) -> Path:
    """Run each path to the time `until`, or to the first event after which `stop` holds.

    A path that comes back with `stopped` false has run out of events.
    """

    def step(path: Path, draws: Array, durations: Pair, until: Array) -> Path:
        is_open = path.inside < channel.N.value
        arrival = jnp.where(is_open, path.now + draws[0] / channel.lam, jnp.inf)
        departure, leaving = channel.departure(path, draws[1])
        event = jnp.minimum(arrival, departure)
        now = jnp.minimum(event, until)
        waited = path._replace(now=now, area=path.area + reward(path.inside) * (now - path.now))
        left = waited._replace(inside=path.inside - leaving, exited=path.exited + leaving)
        left = left._replace(exit_times=channel.release(path))
        moved = choose(arrival < departure, admit(channel, waited, durations), left)
        if stop is not None:
            moved = moved._replace(stopped=stop(moved))
        happens = (event <= until) & (event < jnp.inf)
        after = choose(happens, moved, waited._replace(stopped=jnp.ones((), bool)))
        return choose(path.stopped, path, after)

    def advance(state: tuple[Array, Path]) -> tuple[Array, Path]:
        count, paths = state
        uniform = jax.random.uniform(jax.random.fold_in(key, count), (2, BATCH), minval=2.0**-60)
        durations = channel.durations(unused(jax.random.fold_in(key, count), 0))
        each = paths, -jnp.log(uniform), durations, jnp.broadcast_to(until, BATCH)
        return count + 1, jax.vmap(step, (0, 1, 0, 0))(*each)

    return loops.repeat(
        lambda state: (state[0] < MOST_EVENTS) & ~state[1].stopped.all(),
        advance,
        (jnp.zeros((), int), paths._replace(stopped=jnp.zeros(BATCH, bool))),
    )[1]
