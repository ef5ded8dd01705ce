"""The leaves that follow a chain in time: its distribution, the mean of a reward, and its total."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.autodiff import Arguments
from ..._core.kernel import Label, States, Values, lazy
from ..._core.offers import CheckedRoute, Layout, Looks, PeakFinder, Shortcut, Spell
from ..._core.parameters import ROUTE
from ..._search.peaks import Peak
from .. import solving
from ..peaks.problem import PeakSearch
from ..transient.problem import Transient
from . import limits, long_run
from .dynamics import ChainOutput, Dynamics, Staging
from .transition import Transition


@dataclass(frozen=True, eq=False, repr=False)
class _InTime(ChainOutput):
    """`steady` is the model's own formula for t = inf, which then needs no matrices."""

    steady: Callable[..., Array] | None = None

    is_integrated: ClassVar[bool] = False

    def _pose(self, by: tuple[str, ...], arguments: Arguments) -> Transient:
        return self.dynamics.transient(self.measure, self.is_integrated, by, arguments)

    def _as_shown(self, values: Array, arguments: Arguments) -> Array:
        return values

    def _at_infinity(self, arguments: Arguments) -> Array:
        """[..., reward]"""
        if self.steady is None:
            limit = long_run.mean(self.dynamics.long_run(self.measure, arguments))
            return self._as_shown(limit, arguments)
        value = self.steady(**{key: arguments[key] for key in self.dynamics.family.names})
        return value if self.measure is None else value[..., None]

    def compute(self, arguments: Arguments) -> Values:
        t = arguments["t"]
        if t.finite:
            values = solving.solve(self._pose((), arguments), arguments.get(ROUTE))
            values = self._as_shown(values, arguments)
        else:
            values = self._at_infinity(arguments)
        if t.finite and t.infinite:  # only times that the host has not seen can be negative
            values = jnp.where((t.value >= 0)[..., None], values, jnp.nan)
            values = jnp.where(
                (t.value == jnp.inf)[..., None], self._at_infinity(arguments), values
            )
        return {self.name: values if self.measure is None else values[..., 0]}

    def check(self, arguments: Arguments) -> None:
        t = arguments["t"]
        needs_chains = t.finite or not self.steady
        chains = self.dynamics.chains(self.measure, arguments) if needs_chains else None
        (self.dynamics.check if needs_chains else self.dynamics.check_formulas)(arguments)
        if t.infinite and not self.steady:
            limits.check_steady(self.dynamics.long_run(self.measure, arguments))
        if chains and t.finite:
            limits.check_transient(chains, t, self.measure is None)

    def cost(self, arguments: Arguments) -> float:
        if arguments["t"].finite:
            return solving.cost(self._pose((), arguments))
        if self.steady:
            return self.dynamics.steady_cost(arguments)
        return solving.cost(self.dynamics.long_run(self.measure, arguments))

    def needs_capacity(self, arguments: Arguments) -> bool:
        return arguments["t"].finite or not self.steady or self.measure is None

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        if not grid["t"].finite:
            return []
        return solving.checked_routes(functools.partial(self._pose, by), grid)

    def under(self, schedule: Staging) -> Self | None:
        staged = super().under(schedule)
        return replace(staged, steady=None) if staged else None


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(_InTime):
    """`listed` gives the states, if they are not just numbered.

    If several of the chain's states are shown as one, `shown_as` gives the place [..., state] of
    each among those listed. `groups` and `spells` are for `Looks`.
    """

    listed: States | None = None
    shown_as: Callable[[Arguments], Any] | None = None
    groups: Callable[[Arguments], Mapping[str, Sequence[int]]] = lambda _: {}
    spells: Mapping[str, Spell] = field(default_factory=dict)

    @classmethod
    def of(cls, dynamics: Dynamics, **fields: Any) -> Self:
        definition = "The distribution $p(t) = p(0)\\,e^{Qt}$, with the states along a last axis."
        label = Label("probability of the state", 0, definition)
        return cls(dynamics, None, "probability", label, **fields)

    @lazy
    def states(self) -> States:
        return self.listed or (lambda given: range(self.dynamics.family.states(given)))

    def _as_shown(self, values: Array, arguments: Arguments) -> Array:
        if self.shown_as is None:
            return values
        belongs = self.shown_as(arguments)[..., None] == np.arange(len(self.states(arguments)))
        return jnp.einsum("...h,...hs->...s", values, 1.0 * belongs)

    def _places(self, arguments: Arguments) -> Any:
        if self.shown_as is None:
            return np.arange(self.dynamics.family.states(arguments))
        return self.shown_as(self.dynamics.at_first(arguments))

    def _layout(self, arguments: Arguments) -> Layout:
        graph = self.dynamics.outline(arguments).graph
        return Layout(self._places(arguments), graph.sources, graph.targets, self.groups(arguments))

    @lazy
    def looks(self) -> Looks:
        transition = functools.lru_cache(8)(functools.partial(Transition, self, self._places))
        return Looks(transition, self._layout, {} if self.dynamics.stages else self.spells)


@dataclass(frozen=True, eq=False, repr=False)
class Mean(_InTime):
    """The mean of a reward, or the rate of a count."""

    shortcuts: Mapping[str, Shortcut] = field(default_factory=dict)

    @classmethod
    def of(cls, dynamics: Dynamics, measure: str, label: Label, **fields: Any) -> Self:
        return cls(dynamics, measure, measure, label, **fields)

    def shortcut(self, over: str) -> Shortcut | None:
        return None if self.dynamics.stages else self.shortcuts.get(over)

    def peak_finder(self, over: str) -> PeakFinder | None:
        return self.in_time("time") if over == "t" and not self.dynamics.stages else None

    def in_time(self, asks_for: Any) -> PeakFinder:
        """The search for its highest maximum in time. See `PeakSearch` for `asks_for`."""
        defaults = {key: np.array(x) for key, x in self.defaults.items() if key != "t"}

        def pose(by: tuple[str, ...], given: Arguments) -> PeakSearch:
            return PeakSearch(
                chains=self.dynamics.chains(self.measure, defaults | given),
                prominence=given["prominence"],
                reward=self.measure,
                asks_for=asks_for,
                transform=self.dynamics.transform_at(given),
                pace=self.dynamics.pace,
                limit=self.steady,
                derivatives=by,
            )

        def solve(given: Arguments) -> Peak:
            return solving.solve(pose((), given), given.get(ROUTE))

        return PeakFinder(
            solve,
            lambda given: solving.cost(pose((), given)),
            lambda grid, by: solving.checked_routes(functools.partial(pose, by), grid),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Total(_InTime):
    """The integral of a mean over (0, t)."""

    is_integrated = True

    @classmethod
    def of(cls, mean: Mean) -> Self:
        power = mean.label.time_power
        label = Label(
            f"{mean.label.long_name} integrated over time",
            None if power is None else power + 1,
            f"The integral of `{mean.name}` over $(0, t)$.",
        )
        return cls(mean.dynamics, mean.measure, f"cumulative_{mean.name}", label)

    @classmethod
    def within(cls, dynamics: Dynamics, measure: str) -> Self:
        """One that is a part of another output, and is never shown."""
        return cls(dynamics, measure, "total", Label("total"))

    def _at_infinity(self, arguments: Arguments) -> Array:
        problem = self.dynamics.long_run(self.measure, arguments)
        growth = long_run.growth(arguments["t"], lambda: long_run.mean(problem)[..., 0])
        return long_run.total(problem) + growth[..., None]
