"""From a description of a chain to its kernels."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Attempt, Kernel, Traits, with_parameter
from .._core.parameters import FOREVER, Time, Times
from .batching import FEW_TIMES, Chains, at_finite_times, map_blocks
from .generator import Generator, Process, identity, padded_size
from .gth import long_run, long_run_total
from .routes.laplace import Transform
from .peak import peak_time, track_peaks

# A dense matrix of this order takes 8 MB, and a squaring a tenth of a second.
MOST_STATES = 1024


class Description(NamedTuple):
    """A block of chains. Arrays are [state, chain], or broadcast to that."""

    generator: Generator
    start: Array
    rewards: Mapping[str, Array]


class Dynamics:
    """A family of continuous-time Markov chains.

    `describe` takes the model's parameters, one value per chain, and its signature becomes that of
    the kernels, with `t` added. `size` gives the number of states, and `check` any further rule.
    `steady_cost` is the cost of the model's own formulas for the long-time values, and `transform`
    lets a sweep do without matrices.
    """

    def __init__(
        self,
        describe: Callable[..., Description],
        size: Callable[[Arguments], int],
        check: Callable[[Arguments], None] = lambda _: None,
        steady_cost: Callable[[Arguments], float] = lambda _: 2.0,
        transform: Transform | None = None,
    ) -> None:
        self.describe, self.size, self.check, self.steady_cost = describe, size, check, steady_cost
        self.transform = transform
        self._names = tuple(inspect.signature(describe).parameters)
        self._signature = with_parameter(
            inspect.signature(describe), "t", Time, FOREVER, first=True
        )

    def _chains(self, reward: str | None, arguments: Arguments) -> Chains:
        def build(block: Arguments) -> Process:
            generator, start, rewards = self.describe(**block)
            _, n, count = generator.rates.shape
            # A traced rate cannot be refused. A bad one gives NaN, for its own chain alone.
            valid = ((generator.rates >= 0) & (generator.rates < jnp.inf)).all((0, 1))
            generator = generator._replace(rates=jnp.where(valid, generator.rates, 0.0))
            start = jnp.broadcast_to(start * jnp.where(valid, 1.0, jnp.nan), (n, count))
            if reward is None:
                return Process(generator, start, identity(n, count)).padded()
            column = jnp.broadcast_to(rewards[reward], (n, count))[:, None]
            return Process(generator, start, column).padded()

        return Chains(build, self.size(arguments), {k: arguments[k] for k in self._names})

    def _at_finite_times(
        self, reward: str | None, arguments: Arguments, integrated: bool = False
    ) -> Array:
        if self.transform and reward and arguments["t"].windows:
            return self.transform.at_finite_times(reward, arguments, integrated)
        plain = self._chains(reward, arguments)
        totals = plain._replace(build=lambda block: plain.build(block).integrated())
        return at_finite_times(totals if integrated else plain, arguments["t"])

    def _attempt(self, reward: str) -> Attempt | None:
        known = self.transform
        return known.attempt(self.size) if known and reward in known.rewards else None

    def _at_infinity(
        self, solve: Callable[[Process], Array], reward: str | None, arguments: Arguments
    ) -> Array:
        chains = self._chains(reward, arguments)
        shape = shape_of(chains.arguments)
        return map_blocks(chains, solve, shape).reshape(*shape, -1)

    def _traits(self, long_name: str, time_power: int | None, closed: bool, **more: Any) -> Traits:
        def dense(arguments: Arguments) -> bool:
            return arguments["t"].finite or not closed

        def check(arguments: Arguments) -> None:
            if dense(arguments):
                self.check_size(arguments)
            self.check(arguments)

        def cost(arguments: Arguments) -> float:
            if not dense(arguments):
                return self.steady_cost(arguments)
            n, t = padded_size(self.size(arguments)), arguments["t"]
            if jnp.size(t.value) <= FEW_TIMES:
                return 600.0 + 5 * n**3
            chains = math.prod(shape_of({key: arguments[key] for key in self._names}))
            each_chain = (600 + 5 * n**3) * chains / math.prod(shape_of(arguments))
            return each_chain + (n / 2 if t.even else 2 * n**2)

        return Traits(long_name, time_power, check=check, cost=cost, **more)

    def check_size(self, arguments: Arguments) -> None:
        if (size := self.size(arguments)) > MOST_STATES:
            sizes = (f"{k}={a.bound}" for k, a in arguments.items() if hasattr(a, "bound"))
            raise ValueError(
                f"a chain solved by matrices must have at most {MOST_STATES} states, "
                f"got {size} ({', '.join(sizes) or 'from its transitions'})"
            )

    def expected(
        self,
        name: str,
        long_name: str,
        time_power: int | None = 0,
        steady: Callable[..., Array] | None = None,
        shortcuts: Mapping[str, Callable[[Arguments], Array | None]] | None = None,
    ) -> Kernel:
        """The kernel for the mean of a reward, or for the distribution if named `probability`.

        `steady` is a formula for the long-time value, which spares the elimination.
        """
        reward = None if name == "probability" else name

        def at_infinity(arguments: Arguments) -> Array:
            if steady is None:
                return self._at_infinity(long_run, reward, arguments)
            value = steady(**{k: arguments[k] for k in self._names})
            return value if reward is None else value[..., None]

        def compute(arguments: Arguments) -> dict[str, Array]:
            values = _by_time(
                arguments["t"],
                lambda: self._at_finite_times(reward, arguments),
                lambda: at_infinity(arguments),
            )
            return {name: values if reward is None else values[..., 0]}

        if reward is None:
            traits = self._traits(long_name, time_power, bool(steady), states=self.size)
        else:
            shortcuts = {
                "t": lambda arguments: self.peak_time(name, arguments),
                **(shortcuts or {}),
            }
            traits = self._traits(
                long_name,
                time_power,
                bool(steady),
                shortcuts=shortcuts,
                attempt=self._attempt(name),
            )
        return Kernel(name, self._signature, compute, traits)

    def cumulative(self, rate: Kernel) -> Kernel:
        """The kernel for the integral over (0, t) of one of the `expected` kernels."""
        name, power = f"cumulative_{rate.name}", rate.traits.time_power

        def at_infinity(arguments: Arguments) -> Array:
            t = arguments["t"]
            total = self._at_infinity(long_run_total, rate.name, arguments)
            if not t.differentiated:
                return total
            limit = self._at_infinity(long_run, rate.name, arguments)
            return total + limit * jnp.expand_dims(_displacement(t.value), -1)

        def compute(arguments: Arguments) -> dict[str, Array]:
            values = _by_time(
                arguments["t"],
                lambda: self._at_finite_times(rate.name, arguments, integrated=True),
                lambda: at_infinity(arguments),
            )
            return {name: values[..., 0]}

        long_name = f"{rate.traits.long_name} integrated over time"
        power = None if power is None else power + 1
        traits = self._traits(long_name, power, False, attempt=self._attempt(rate.name))
        return Kernel(name, self._signature, compute, traits)

    def peak_time(self, reward: str, arguments: Arguments) -> Array:
        """When the mean of a reward has its highest maximum, or NaN."""
        return self._scan(peak_time, reward, arguments)

    def has_peak(self, reward: str, arguments: Arguments) -> Array:
        return self._scan(lambda *given: track_peaks(*given).found, reward, arguments)

    def _scan(self, solve: Callable[..., Array], reward: str, arguments: Arguments) -> Array:
        shape = shape_of(arguments)
        found = map_blocks(self._chains(reward, arguments), solve, shape, arguments["prominence"])
        return found.reshape(shape)


def _by_time(t: Times, finite: Callable[[], Array], infinite: Callable[[], Array]) -> Array:
    if not (t.finite and t.infinite):
        return finite() if t.finite else infinite()
    return jnp.where(jnp.expand_dims(t.value == jnp.inf, -1), infinite(), finite())


@jax.custom_jvp
def _displacement(t: Array) -> Array:
    """0, with the derivative of t, even where t is infinite."""
    return jnp.zeros_like(t)


_displacement.defjvps(lambda step, *_: step)
