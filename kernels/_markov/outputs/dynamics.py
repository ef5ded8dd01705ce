"""From a description of a chain to its kernels."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import CheckedRoute, Kernel, Search, Shortcut, Traits, with_parameter
from ..._core.parameters import FOREVER, ROUTE, Time
from ..._search.peaks import Peak
from .. import solving
from ..chains.batching import Chains
from ..chains.description import Description
from ..chains.family import Family, check_size
from ..chains.transform import Transform
from ..peaks.problem import PeakSearch
from ..steady.problem import LongRun
from ..transient.problem import Transient
from ..transient.uniformisation import is_large
from . import limits, long_run
from .transition import transition


class Recipe(NamedTuple):
    """What an output is of a family of chains, so that it can be had with rates that change too.

    A passage is the total of its reward over all time.
    """

    dynamics: "Dynamics"
    kind: Literal["distribution", "mean", "total", "variance", "passage"]
    measure: str | None
    may_be_signed: bool = False  # whether it is a user's own, and so may have both signs

    def chains(self, arguments: Arguments) -> Chains:
        return self.dynamics.chains(self.measure, arguments)


@dataclass(eq=False)
class Dynamics:
    """A family of continuous-time Markov chains.

    `describe` takes the model's parameters, one value per chain. Its signature, unless another is
    given, becomes that of the kernels, with `t` added. `size` tells the number of states without
    listing them, and `check` raises on any further rule. `steady_cost` is the cost of the model's
    own formulas for the long-time values, and `transform` lets a sweep do without matrices.
    """

    describe: Callable[..., Description]
    size: Callable[[Arguments], int] | None = None
    check: Callable[[Arguments], None] = lambda _: None
    steady_cost: Callable[[Arguments], float] = lambda _: 2.0
    transform: Transform | None = None
    signature: inspect.Signature | None = None

    def __post_init__(self) -> None:
        own = self.signature = self.signature or inspect.signature(self.describe)
        self._names = tuple(own.parameters)
        optional = (p for p in own.parameters.values() if p.default is not p.empty)
        self._defaults = {p.name: np.array(p.default) for p in optional}
        self._limits: dict[str, Callable[..., Array] | None] = {}
        self._signature = with_parameter(own, "t", Time, FOREVER, first=True)
        self._family = Family(self.describe, self._names, self.size)
        self.chains = self._family.chains
        self.outline = self._family.outline

    def derived(self, change: Callable[[Description], Description]) -> "Dynamics":
        """Another family with the same parameters."""

        def describe(**block: Any) -> Description:
            if self.size:
                check_size(self.size(block), block)
            whole = self.describe(**block)
            return change(whole)._replace(keeps_rules=whole.is_valid())

        return Dynamics(describe, check=self.check, signature=self.signature)

    def transient(
        self, reward: str | None, integrated: bool, by: tuple[str, ...], arguments: Arguments
    ) -> Transient:
        return Transient(
            chains=self.chains(reward, arguments),
            t=arguments["t"],
            reward=reward,
            integrated=integrated,
            transform=self.transform,
            derivatives=by,
        )

    def long_run(self, reward: str | None, arguments: Arguments) -> LongRun:
        return LongRun(chains=self.chains(reward, arguments), reward=reward)

    def _kernel(
        self,
        name: str,
        traits: Traits,
        reward: str | None,
        at_infinity: Callable[[Arguments], Array],
        integrated: bool = False,
        closed: bool = False,
        doc: str | None = None,
    ) -> Kernel:
        """A `closed` one has a formula at infinite time, and so needs no matrices there."""
        pose = functools.partial(self.transient, reward, integrated)

        def check(arguments: Arguments) -> None:
            t = arguments["t"]
            chains = self.chains(reward, arguments) if t.finite or not closed else None
            self.check(arguments)
            if chains and t.infinite and not closed:
                limits.check_steady(self.long_run(reward, arguments))
            if chains and t.finite:
                limits.check_transient(chains, t, reward is None)

        def cost(arguments: Arguments) -> float:
            if arguments["t"].finite:
                return solving.cost(pose((), arguments))
            if closed:
                return self.steady_cost(arguments)
            return solving.cost(self.long_run(reward, arguments))

        def checked_routes(grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
            if not grid["t"].finite:
                return []
            return solving.checked_routes(functools.partial(pose, by), grid)

        def compute(arguments: Arguments) -> dict[str, Array]:
            t = arguments["t"]
            if t.finite:
                values = solving.solve(pose((), arguments), arguments.get(ROUTE))
            else:
                values = at_infinity(arguments)
            if t.finite and t.infinite:  # only times that the host has not seen can be negative
                values = jnp.where((t.value >= 0)[..., None], values, jnp.nan)
                values = jnp.where((t.value == jnp.inf)[..., None], at_infinity(arguments), values)
            return {name: values if reward is None else values[..., 0]}

        kind: Any = "total" if integrated else "mean" if reward else "distribution"
        traits = replace(
            traits,
            recipe=Recipe(self, kind, reward),
            check=check,
            cost=cost,
            routes=checked_routes,
            failure=limits.TOO_STIFF,
        )
        return Kernel(name, self._signature, compute, traits, doc=doc)

    def _limit(
        self, reward: str | None, formula: Callable[..., Array] | None, arguments: Arguments
    ) -> Array:
        if formula is None:
            return long_run.mean(self.long_run(reward, arguments))
        value = formula(**{key: arguments[key] for key in self._names})
        return value if reward is None else value[..., None]

    def distribution(
        self,
        formula: Callable[..., Array] | None = None,
        labels: Callable[[Arguments], Sequence[Hashable]] | None = None,
    ) -> Kernel:
        """The kernel `probability`. A `formula` for the long-time value spares the elimination."""
        traits = Traits(
            "probability of the state", states=labels or (lambda x: range(self._family.states(x)))
        )
        doc = "The distribution $p(t) = p(0)\\,e^{Qt}$, with the states along a last axis."
        limit = functools.partial(self._limit, None, formula)
        found = self._kernel("probability", traits, None, limit, closed=bool(formula), doc=doc)
        return found.with_traits(transition=transition(found, functools.partial(self.chains, None)))

    def expected(
        self,
        name: str,
        long_name: str,
        time_power: int | None = 0,
        formula: Callable[..., Array] | None = None,
        shortcuts: Mapping[str, Shortcut] | None = None,
        doc: str | None = None,
        monotone: bool = False,
    ) -> Kernel:
        """The kernel for the mean of a reward, or for the rate of a count."""

        def is_monotone_by_matrices(arguments: Arguments) -> bool:
            return monotone and not is_large(self.transient(name, False, (), arguments))

        self._limits[name] = formula
        in_time = Search(
            functools.partial(self.peak, name, "time"), **self.peak_traits(name, "time")
        )
        traits = Traits(
            long_name,
            time_power,
            shortcuts=shortcuts or {},
            searches={"t": in_time},
            monotone=is_monotone_by_matrices,
        )
        limit = functools.partial(self._limit, name, formula)
        return self._kernel(name, traits, name, limit, closed=bool(formula), doc=doc)

    def cumulative(self, rate: Kernel) -> Kernel:
        """The kernel for the integral over (0, t) of one of the `expected` kernels."""
        name, power = f"cumulative_{rate.name}", rate.traits.time_power

        def at_infinity(arguments: Arguments) -> Array:
            problem = self.long_run(rate.name, arguments)
            growth = long_run.growth(arguments["t"], lambda: long_run.mean(problem)[..., 0])
            return long_run.total(problem) + growth[..., None]

        long_name = f"{rate.traits.long_name} integrated over time"
        traits = Traits(long_name, None if power is None else power + 1)
        doc = f"The integral of `{rate.name}` over $(0, t)$."
        return self._kernel(name, traits, rate.name, at_infinity, integrated=True, doc=doc)

    def _search(
        self, reward: str, asks_for: Any, by: tuple[str, ...], given: Arguments
    ) -> PeakSearch:
        return PeakSearch(
            chains=self.chains(reward, self._defaults | given),
            prominence=given["prominence"],
            reward=reward,
            asks_for=asks_for,
            transform=self.transform,
            limit=self._limits[reward],
            derivatives=by,
        )

    def peak(self, reward: str, asks_for: str, arguments: Arguments) -> Peak:
        """The highest maximum in time of a reward's mean. See `PeakSearch` for `asks_for`."""
        return solving.solve(self._search(reward, asks_for, (), arguments), arguments.get(ROUTE))

    def check_peak(self, arguments: Arguments) -> None:
        """The check of a kernel that calls `peak`, and has no way to report that it gave up."""
        limits.check_dense(self._family.states(arguments), arguments)

    def peak_traits(self, reward: str, asks_for: str) -> dict[str, Any]:
        """The cost and the routes of a kernel that calls `peak`."""
        pose = functools.partial(self._search, reward, asks_for)
        return {
            "cost": lambda given: solving.cost(pose((), given)),
            "routes": lambda grid, by: solving.checked_routes(functools.partial(pose, by), grid),
        }
