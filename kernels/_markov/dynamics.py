"""From a description of a chain to its kernels."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import GIVEN_UP, CheckedRoute, Kernel, Search, Shortcut, Traits, with_parameter
from .._core.parameters import FOREVER, ROUTE, Time
from .._special.elementary import Pair
from . import routes
from .batching import Chains, map_blocks
from .generator import Generator, Process, identity
from .gth import long_run, long_run_total
from .routes.route import Peak, PeakSearch, Transient
from .transform import Transform

# A dense matrix of this order takes 8 MB, and a squaring a tenth of a second.
MOST_STATES = 1024


class Description(NamedTuple):
    """A block of chains. Arrays are [state, chain], or broadcast to that."""

    generator: Generator
    start: Array
    rewards: Mapping[str, Array]


@dataclass(eq=False)
class Dynamics:
    """A family of continuous-time Markov chains.

    `describe` takes the model's parameters, one value per chain, and its signature becomes that of
    the kernels, with `t` added. `size` gives the number of states, and `check` any further rule.
    `steady_cost` is the cost of the model's own formulas for the long-time values, and `transform`
    lets a sweep do without matrices.
    """

    describe: Callable[..., Description]
    size: Callable[[Arguments], int]
    check: Callable[[Arguments], None]
    steady_cost: Callable[[Arguments], float] = lambda _: 2.0
    transform: Transform | None = None

    def __post_init__(self) -> None:
        own = inspect.signature(self.describe)
        self._names = tuple(own.parameters)
        optional = (p for p in own.parameters.values() if p.default is not p.empty)
        self._defaults = {p.name: np.array(p.default) for p in optional}
        self._limits: dict[str, Callable[..., Array] | None] = {}
        self._signature = with_parameter(own, "t", Time, FOREVER, first=True)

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

    def _pose(
        self, reward: str | None, integrated: bool, by: tuple[str, ...], arguments: Arguments
    ) -> Transient:
        plain = self._chains(reward, arguments)
        totals = plain._replace(build=lambda block: plain.build(block).integrated())
        chains = totals if integrated else plain
        return Transient(chains, arguments["t"], reward, integrated, self.transform, by)

    def _at_infinity(
        self, solve: Callable[[Process], Array], reward: str | None, arguments: Arguments
    ) -> Array:
        chains = self._chains(reward, arguments)
        shape = shape_of(chains.arguments)
        return map_blocks(chains, solve, shape).reshape(*shape, -1)

    def _kernel(
        self,
        name: str,
        traits: Traits,
        reward: str | None,
        at_infinity: Callable[[Arguments], Array],
        integrated: bool = False,
        closed: bool = False,
    ) -> Kernel:
        """A `closed` one has a formula at infinite time, and so needs no matrices there."""
        pose = functools.partial(self._pose, reward, integrated)

        def check(arguments: Arguments) -> None:
            if arguments["t"].finite or not closed:
                self.check_size(arguments)
            self.check(arguments)

        def cost(arguments: Arguments) -> float:
            if closed and not arguments["t"].finite:
                return self.steady_cost(arguments)
            return routes.cheapest(problem := pose((), arguments)).cost(problem)

        def worth_trying(grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
            return routes.worth_trying(functools.partial(pose, by), grid)

        def compute(arguments: Arguments) -> dict[str, Array]:
            t, way = arguments["t"], arguments.get(ROUTE)
            values = routes.solve(pose((), arguments), way) if t.finite else at_infinity(arguments)
            if t.finite and t.infinite:  # only times that the host has not seen can be negative
                values = jnp.where((t.value >= 0)[..., None], values, jnp.nan)
                values = jnp.where((t.value == jnp.inf)[..., None], at_infinity(arguments), values)
            return {name: values if reward is None else values[..., 0]}

        traits = replace(traits, check=check, cost=cost, routes=worth_trying)
        return Kernel(name, self._signature, compute, traits)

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
        shortcuts: Mapping[str, Shortcut] | None = None,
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

        def checked_peak(arguments: Arguments) -> Pair:
            _, time, height, failed = self.peak(name, "time", arguments)
            return jnp.where(failed, GIVEN_UP, time), height

        self._limits[name] = steady
        shortcuts = {"t": lambda **given: self.peak(name, "time", given).time, **(shortcuts or {})}
        searches = {"t": Search(checked_peak, **self.peak_traits(name, "time"))}
        traits = Traits(long_name, time_power, shortcuts=shortcuts, searches=searches)
        traits = traits if reward else Traits(long_name, time_power, states=self.size)
        return self._kernel(name, traits, reward, at_infinity, closed=bool(steady))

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

        long_name = f"{rate.traits.long_name} integrated over time"
        traits = Traits(long_name, None if power is None else power + 1)
        return self._kernel(name, traits, rate.name, at_infinity, integrated=True)

    def _search(
        self, reward: str, wanted: Any, by: tuple[str, ...], given: Arguments
    ) -> PeakSearch:
        chains = self._chains(reward, self._defaults | given)
        limit = self._limits[reward]
        return PeakSearch(chains, given["prominence"], reward, wanted, self.transform, limit, by)

    def peak(self, reward: str, wanted: str, arguments: Arguments) -> Peak:
        """The highest maximum in time of a reward's mean. `PeakSearch` says what may be wanted."""
        return routes.solve(self._search(reward, wanted, (), arguments), arguments.get(ROUTE))

    def peak_traits(self, reward: str, wanted: str) -> dict[str, Any]:
        """The cost and the routes of a kernel that calls `peak`."""
        pose = functools.partial(self._search, reward, wanted)
        return {
            "cost": lambda given: routes.cheapest(problem := pose((), given)).cost(problem),
            "routes": lambda grid, by: routes.worth_trying(functools.partial(pose, by), grid),
        }


@jax.custom_jvp
def _displacement(t: Array) -> Array:
    """0, with the derivative of t, even where t is infinite."""
    return jnp.zeros_like(t)


_displacement.defjvps(lambda step, *_: step)
