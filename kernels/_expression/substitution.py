"""The node for an output with some of its parameters given by formulas.

It offers whatever its base does, with the arguments translated on the way.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.absence import ABSENT
from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Kernel, Label, Sharing, States, Support, Values, groups, lazy
from .._core.kinks import Kinks
from .._core.offers import CheckedRoute, Events, Looks, Moves, PeakFinder, Routes, Shortcut
from .._core.parameters import ROUTE, Prepared, Times
from .._special.elementary import safe
from .assignments import Assignments
from .formula import Formula, unaffected_or_under


def substituted(base: Kernel, assignments: Assignments) -> Kernel:
    """The base as it is, if it has none of those parameters."""
    own = assignments.among(base.parameters)
    return Substitution(base, own) if own.formulas else base


@dataclass(frozen=True, eq=False, repr=False)
class Substitution(Kernel):
    """Its parameters are the base's others, and those of the formulas."""

    base: Kernel
    assignments: Assignments

    @lazy
    def name(self) -> str:
        return self.base.name

    @lazy
    def provides(self) -> tuple[str, ...]:
        return self.base.provides

    @lazy
    def label(self) -> Label:
        return self.base.label

    @lazy
    def signature(self) -> inspect.Signature:
        return self.assignments.signature_for(self.base.signature)

    @lazy
    def _parts(self) -> list[Kernel]:
        return [self.base, *self.assignments.formulas.values()]

    @lazy
    def may_be_absent(self) -> bool:
        return any(part.may_be_absent for part in self._parts)

    @lazy
    def runs_on_host(self) -> bool:
        return any(part.runs_on_host for part in self._parts)

    @lazy
    def takes_blocks(self) -> bool:
        return all(part.takes_blocks for part in self._parts)

    @lazy
    def has_many_parameters(self) -> bool:
        return self.base.has_many_parameters

    @lazy
    def has_plateaus(self) -> bool:
        return self.base.has_plateaus

    @lazy
    def tends_to_its_limit(self) -> bool:
        return self.base.tends_to_its_limit and self._is_untouched("t")

    @lazy
    def failure(self) -> str:
        formulas = self.assignments.formulas.items()
        listed = " or ".join(f"{name} = {formula.body.written}" for name, formula in formulas)
        return f"{listed} is not valid there, or {self.base.failure}"

    @lazy
    def states(self) -> States | None:
        listed = self.base.states
        return listed and (lambda given: listed(given | self.assignments.constants()))

    def _sources(self, names: Any) -> set[str]:
        """The parameters from which some of the base's get their values."""
        formulas = self.assignments.formulas
        return {key for x in names for key in (formulas[x].parameters if x in formulas else [x])}

    def _setting_only(self, names: frozenset[str]) -> frozenset[str]:
        """The parameters that set some of the base's, and none of its others."""
        return frozenset(self._sources(names) - self._sources(self.base.parameters.keys() - names))

    @lazy
    def times(self) -> frozenset[str]:
        return self._setting_only(self.base.times)

    @lazy
    def sharing(self) -> Sharing:
        return groups(*map(self._setting_only, self.base.sharing))

    @lazy
    def kinks(self) -> Kinks | None:
        kinks, t = self.base.kinks, self.assignments.constants().get("t")
        if kinks is None or (t is not None and not t.finite):
            return None
        moving = self.assignments.among(kinks.parameters)
        if not moving.formulas:
            return kinks
        sources = self._sources(kinks.parameters)
        curved = {
            x for x in sources for formula in moving.formulas.values() if formula.degree(x) > 1
        }

        def translate(values: Arguments, xp: Any) -> Arguments:
            found: Arguments = {}
            for name, formula in moving.formulas.items():
                if xp is np and formula.is_plain:
                    found[name] = formula.on_host(values)
                else:
                    given = {k: p.wrapped(values[k]) for k, p in formula.parameters.items()}
                    found[name] = xp.asarray(formula.value(given))
            return values | found

        return kinks.through(translate, sources, curved | self._sources(kinks.curved))

    @lazy
    def events(self) -> Events | None:
        events = self.base.events
        if events is None or not self._is_untouched(events.variable):
            return None
        wrap = functools.partial(substituted, assignments=self.assignments)
        logarithms = events.logarithms
        return events._replace(
            exactly=events.exactly and wrap(events.exactly),
            beyond=events.beyond and wrap(events.beyond),
            logarithms=logarithms and (wrap(logarithms[0]), wrap(logarithms[1])),
            has_other_end=lambda given: events.has_other_end(given | self.assignments.constants()),
        )

    @lazy
    def looks(self) -> Looks | None:
        looks = self.base.looks
        if looks is None or not self._is_untouched("t"):
            return None
        wrap = functools.partial(substituted, assignments=self.assignments)
        return Looks(
            functools.lru_cache(8)(lambda *details: wrap(looks.transition(*details))),
            lambda given: looks.layout(self._planned(given)),
            {name: x._replace(survival=wrap(x.survival)) for name, x in looks.spells.items()},
        )

    def _is_untouched(self, name: str) -> bool:
        """Whether a parameter reaches the base as it is, and in no other way."""
        assignments = self.assignments
        return name not in assignments.names and not assignments.depending_on([name])

    def _for_base(self, arguments: Arguments) -> Arguments:
        """Those that the base takes, or a search that it offers."""
        wanted = *self.base.parameters, "prominence"
        return {key: arguments[key] for key in wanted if key in arguments}

    def _planned(self, arguments: Arguments) -> Arguments:
        return self._for_base(self.assignments.on_host(arguments, unknown=1.0))

    def _traced(self, arguments: Arguments) -> tuple[Arguments, Array]:
        """The base's arguments, and 0, or else NaN or ABSENT where a formula is so."""
        values = self.assignments.values(arguments)
        usable = {name: safe(x > ABSENT, x) for name, x in values.items()}
        inner = self._for_base(self.assignments.with_values(arguments, usable))
        if ROUTE in arguments:
            prepared = dict(arguments[ROUTE].data)
            inner[ROUTE] = prepared.pop(ROUTE)
            inner |= {key: replace(t, value=inner[key].value) for key, t in prepared.items()}
        return inner, sum((safe(~(x > ABSENT), x, 0.0) for x in values.values()), jnp.zeros(()))

    def _through(self, function: Callable[[Arguments], Any], arguments: Arguments) -> Any:
        """What a function of the base's arguments gives, wherever the formulas are valid."""
        inner, fault = self._traced(arguments)
        dims = len(shape_of(inner))

        def masked(y: Array) -> Array:
            aligned = fault[..., None] if jnp.ndim(y) > dims else fault
            return jnp.where(aligned == 0, y, aligned)

        return jax.tree.map(masked, function(inner))

    def compute(self, arguments: Arguments) -> Values:
        return self._through(self.base.evaluate, arguments)

    def key(self, arguments: Arguments) -> str | None:
        base = self.base.key(arguments | self.assignments.constants())
        formulas = self.assignments.key(arguments)
        return base and formulas and f"({base}) with {formulas}"

    def check(self, arguments: Arguments) -> None:
        self.base.check(self._for_base(self.assignments.checked(arguments)))

    def cost(self, arguments: Arguments) -> float:
        return self.base.cost(self._planned(arguments))

    def needs_capacity(self, arguments: Arguments) -> bool:
        formulas = self.assignments.formulas.values()
        in_a_formula = any(x.needs_capacity(x.own(arguments)) for x in formulas)
        return in_a_formula or self.base.needs_capacity(self._planned(arguments))

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return self.base.noise(self._traced(arguments)[0], values)

    def is_monotone(self, arguments: Arguments) -> bool:
        return self._is_untouched("t") and self.base.is_monotone(self._traced(arguments)[0])

    def support(self, arguments: Arguments) -> Support:
        return self.base.support(self._planned(arguments))

    def moves(self, arguments: Arguments) -> Moves | None:
        return self.base.moves(self._traced(arguments)[0])

    def is_sought_below_zero(self, name: str) -> bool:
        users = (part for part in self._parts if name in part.parameters)
        is_allowed = all(part.is_sought_below_zero(name) for part in users)
        return is_allowed and not self.assignments.must_be_positive(name)

    def _route(self, route: CheckedRoute) -> CheckedRoute:
        def prepare(given: Arguments, wanted: np.ndarray) -> Arguments:
            """What the host has seen of the times travels with the route."""
            inner = route.prepare(self._planned(given), wanted)
            times = {
                k: x
                for k, x in inner.items()
                if k in self.assignments.names and isinstance(x, Times)
            }
            return given | {ROUTE: Prepared(None, times | {ROUTE: inner[ROUTE]})}

        def cost(given: Arguments, wanted: np.ndarray) -> Any:
            return route.cost(self._planned(given), wanted)

        return route._replace(cost=cost, prepare=prepare)

    def _routes(self, routes: Routes, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        """A checked route needs the plain values of its arguments."""
        if not all(formula.is_plain for formula in self.assignments.formulas.values()):
            return []
        kept = self.base.parameters.keys() - self.assignments.names
        moved = [x for name in by for x in (*kept & {name}, *self.assignments.depending_on([name]))]
        return list(map(self._route, routes(self._planned(grid), tuple(moved))))

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return self._routes(self.base.routes, grid, by)

    def peak_finder(self, over: str) -> PeakFinder | None:
        finder = self.base.peak_finder(over) if self._is_untouched(over) else None
        if finder is None:
            return None
        return PeakFinder(
            functools.partial(self._through, finder.solve),
            lambda given: finder.cost(self._planned(given)),
            functools.partial(self._routes, finder.routes),
        )

    def _by_keywords(self, function: Callable[..., Any] | None, over: str) -> Any:
        if function is None or not self._is_untouched(over):
            return None
        return lambda **given: self._through(lambda inner: function(**inner), given)

    def shortcut(self, over: str) -> Shortcut | None:
        return self._by_keywords(self.base.shortcut(over), over)

    def jump(self, over: str) -> Callable[..., Array] | None:
        return self._by_keywords(self.base.jump(over), over)

    def under(self, schedule: Any) -> Kernel | None:
        """A formula for a rate holds within each stage. One for the time stays outside them."""
        assignments = self.assignments
        outside = {*self.base.times, *assignments.constants()}
        rates = assignments.among(set(assignments.names) - outside)
        if rates.depending_on(self.base.times):
            return None
        base = self.base.under(schedule._replace(formulas=(rates, *schedule.formulas)))
        times = {
            k: unaffected_or_under(x, schedule)
            for k, x in assignments.among(outside).formulas.items()
        }
        formulas = {key: x for key, x in times.items() if isinstance(x, Formula)}
        if base is None or len(formulas) < len(times):
            return None
        # Any rate's formula that the base still needs, as for a price, has no stage that moves it.
        left = rates.among(base.parameters.keys() - self.parameters.keys()).formulas
        return substituted(base, replace(assignments, formulas={**left, **formulas}))
