"""The node for a formula of parameters and other outputs."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.absence import ABSENT
from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Kernel, Label, Sharing, States, Support, Values, groups, lazy
from .._core.kinks import Kinks
from .._core.offers import EVERY_POINT, CheckedRoute
from .._core.parameters import ROUTE, Prepared, value_of
from .._core.precision import standard_settings
from .._core.signatures import signature_of
from .._search.peaks import ROUNDING
from .._special.elementary import safe
from .function import Function
from .text import Text

# The relative error of an operand on a checked route, which is a tenth of what is promised. On its
# own routes it is ROUNDING, and that of a parameter is a unit in the last place.
_ON_A_CHECKED_ROUTE, _LAST_PLACE = 1e-11, 2e-16


def unaffected_or_under(kernel: Kernel, schedule: Any) -> Kernel | None:
    """An operand under a schedule, or as it is if the stages change nothing that it depends on."""
    is_affected = kernel.parameters.keys() & schedule.changed
    return kernel.under(schedule) or (None if is_affected else kernel)


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Kernel):
    """Each name in the `body` is among the `inputs`, which are parameters, or the `operands`."""

    name: str
    label: Label
    body: Text | Function
    inputs: Mapping[str, inspect.Parameter]
    operands: Mapping[str, Kernel]

    @lazy
    def signature(self) -> inspect.Signature:
        declared = (p for x in self.operands.values() for p in x.signature.parameters.values())
        return signature_of([*declared, *self.inputs.values()])

    @lazy
    def states(self) -> States | None:
        """Text acts on each state. A function gets them all, and gives one number."""
        if isinstance(self.body, Function):
            return None
        return next((x.states for x in self.operands.values() if x.states), None)

    @lazy
    def may_be_absent(self) -> bool:
        return any(x.may_be_absent for x in self.operands.values())

    @lazy
    def runs_on_host(self) -> bool:
        return any(x.runs_on_host for x in self.operands.values())

    @lazy
    def takes_blocks(self) -> bool:
        """A function that gets all the states would also get those that a block adds to N."""
        sees_states = not self.states and any(x.states for x in self.operands.values())
        is_padded = any(rule.kind == "size" for rule in self.parameters.values())
        return all(x.takes_blocks for x in self.operands.values()) and not (
            sees_states and is_padded
        )

    @lazy
    def has_many_parameters(self) -> bool:
        return any(x.has_many_parameters for x in self.operands.values())

    @lazy
    def kinks(self) -> Kinks | None:
        return next((x.kinks for x in self.operands.values() if x.kinks), None)

    @lazy
    def times(self) -> frozenset[str]:
        own = (key for key in self.inputs if self.parameters[key].kind == "time")
        return frozenset(own).union(*(x.times for x in self.operands.values()))

    @lazy
    def sharing(self) -> Sharing:
        """A parameter is cheap if each operand that takes it shares work along it."""
        operands = self.operands.values()
        dear = (x.parameters.keys() - set().union(*x.sharing) for x in operands)
        return groups(self.parameters.keys() - self.times.union(*dear), self.times)

    @lazy
    def failure(self) -> str:
        causes = [f"{self.name} = {self.body.written} has no value there"]
        return ", or ".join(dict.fromkeys(causes + [x.failure for x in self.operands.values()]))

    @lazy
    def _noise_name(self) -> str:
        return f"the noise of {self.name}"

    def trailing(self, arguments: Arguments) -> dict[str, tuple[int, ...]]:
        """For each name, the length of its axis of states, if it has one."""
        states = {key: x.states for key, x in self.operands.items()}
        found = {key: (len(listed(arguments)),) if listed else () for key, listed in states.items()}
        return {**dict.fromkeys(self.inputs, ()), **found}

    def _apply(self, values: Mapping[str, Any], arguments: Arguments) -> Array:
        if isinstance(self.body, Function):
            return self.body.at_each_point(values, self.trailing(arguments))
        return jnp.asarray(self.body(values, jnp), float)

    def _aligned(self, key: str, x: Any) -> Array:
        """A name's values as floats, with an axis for the states if the result has one."""
        has_states = key in self.operands and self.operands[key].states
        x = jnp.asarray(x, float)
        return x[..., None] if self.states and not has_states else x

    def at_a_point(self, arguments: Arguments) -> Array:
        """The plain value for scalar arguments. A function need have only a reverse mode here."""
        values = {key: value_of(arguments[key]) for key in self.inputs}
        values |= {key: x.value(arguments) for key, x in self.operands.items()}
        if isinstance(self.body, Function):
            return self.body.at_a_point(values)
        return self._apply({key: self._aligned(key, x) for key, x in values.items()}, arguments)

    def _error(self, values: Values, errors: Values, arguments: Arguments) -> Array:
        """To first order: the sum of |∂f/∂x| times the error of x, over the names x."""
        total = jnp.zeros(())
        for key, error in errors.items():

            def along(x: Array, key: str = key) -> Array:
                return self._apply(values | {key: x}, arguments)

            step = jnp.broadcast_to(safe(error < jnp.inf, error, 0.0), values[key].shape)
            total += abs(jnp.nan_to_num(jax.jvp(along, (values[key],), (step,))[1]))
        return total

    def compute(self, arguments: Arguments) -> Values:
        values = {key: self._aligned(key, value_of(arguments[key])) for key in self.inputs}
        errors = {key: _LAST_PLACE * abs(x) for key, x in values.items()}
        prepared = arguments[ROUTE].data if ROUTE in arguments else {}
        for key, operand in self.operands.items():
            route = {ROUTE: prepared[key]} if key in prepared else {}
            y, noise = operand.with_noise(arguments, **route)
            share = _ON_A_CHECKED_ROUTE if route else ROUNDING
            values[key], errors[key] = (self._aligned(key, x) for x in (y, noise + share * abs(y)))
        found = self._apply(values, arguments)
        noise = self._error(*lax.stop_gradient((values, errors)), arguments)
        # An operand that is absent, or that gave up, must not be lost in a `where` or a `min`.
        is_reduced = {key: x.states and not self.states for key, x in self.operands.items()}
        lowest = {key: values[key].min(-1) if x else values[key] for key, x in is_reduced.items()}
        for key, y in lowest.items():
            found = jnp.where(y == ABSENT, y, found) if self.operands[key].may_be_absent else found
        for y in lowest.values():
            found = jnp.where(jnp.isnan(y), y, found)
        return {self.name: found, self._noise_name: noise}

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return values[self._noise_name]

    def on_host(self, arguments: Arguments) -> np.ndarray | None:
        """Its values for plain arguments, or None if they need an output of the model."""
        values = {key: np.asarray(value_of(arguments[key]), float) for key in self.inputs}
        for key, operand in self.operands.items():
            found = operand.on_host(arguments) if isinstance(operand, Formula) else None
            if found is None:
                return None
            values[key] = found
        if isinstance(self.body, Function):
            with standard_settings(), jax.core.eval_context():
                return np.asarray(self._apply(values, arguments))
        with np.errstate(all="ignore"):
            return np.asarray(self.body(values, np), float)

    @lazy
    def is_plain(self) -> bool:
        """Whether it needs no output of the model."""
        return all(isinstance(x, Formula) and x.is_plain for x in self.operands.values())

    def degree(self, name: str) -> float:
        """As a polynomial in a parameter, or inf if it is not known to be one."""
        if name not in self.parameters:
            return 0
        if isinstance(self.body, Function):
            return math.inf
        degrees: dict[str, float] = {key: key == name for key in self.inputs}
        for key, x in self.operands.items():
            unknown = math.inf if name in x.parameters else 0
            degrees[key] = x.degree(name) if isinstance(x, Formula) else unknown
        return self.body.degree(degrees)

    def support(self, arguments: Arguments) -> Support:
        """Only what is plain from the text is known."""
        if isinstance(self.body, Function):
            return Support.REAL
        positive = [key for key in self.inputs if self.parameters[key].minimum >= 0]
        positive += [key for key, x in self.operands.items() if x.support(x.own(arguments))]
        return Support.NOT_NEGATIVE if self.body.is_positive(positive) else Support.REAL

    def is_sought_below_zero(self, name: str) -> bool:
        users = (x for x in self.operands.values() if name in x.parameters)
        return super().is_sought_below_zero(name) and all(
            x.is_sought_below_zero(name) for x in users
        )

    def key(self, arguments: Arguments) -> str | None:
        operands = {key: x.key(arguments) for key, x in self.operands.items()}
        if None in operands.values():
            return None
        body = self.body.written
        if isinstance(self.body, Function):
            body = self.body.content(self.trailing(arguments))
        return f"{self.name} = {body} of {operands}"

    def check(self, arguments: Arguments) -> None:
        for operand in self.operands.values():
            operand.check(operand.own(arguments))
        if isinstance(self.body, Function):
            self.body.probe(self.trailing(arguments))

    def _share(self, operand: Kernel, arguments: Arguments) -> float:
        """An operand's points, over its own."""
        return math.prod(shape_of(operand.own(arguments))) / math.prod(shape_of(arguments))

    def cost(self, arguments: Arguments) -> float:
        each = (
            x.cost(x.own(arguments)) * self._share(x, arguments) for x in self.operands.values()
        )
        return 1.0 + sum(each)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return any(x.needs_capacity(x.own(arguments)) for x in self.operands.values())

    def _together(self, routes: Mapping[str, CheckedRoute], grid: Arguments) -> CheckedRoute:
        """The route on which these operands take theirs, and the others their own."""

        def for_operand(key: str, given: Arguments, wanted: np.ndarray) -> tuple[Arguments, Any]:
            own = self.operands[key].own(given)
            if wanted is EVERY_POINT:
                return own, wanted
            shape = np.broadcast_shapes(shape_of(own), (1,) * wanted.ndim)
            shared = tuple(axis for axis, n in enumerate(shape) if n == 1)
            return own, wanted.any(shared, keepdims=True)

        def cost(given: Arguments, wanted: np.ndarray) -> Any:
            total: Any = 1.0
            for key, x in self.operands.items():
                own, points = for_operand(key, given, wanted)
                each = routes[key].cost(own, points) if key in routes else x.cost(own)
                total = total + each * self._share(x, given)
            return total

        def prepare(given: Arguments, wanted: np.ndarray) -> Arguments:
            data = {k: x.prepare(*for_operand(k, given, wanted))[ROUTE] for k, x in routes.items()}
            return given | {ROUTE: Prepared(None, data)}

        needs_capacity = any(
            routes[key].needs_capacity if key in routes else x.needs_capacity(x.own(grid))
            for key, x in self.operands.items()
        )
        name = " and ".join(route.name for route in routes.values())
        return CheckedRoute(name, cost, prepare, needs_capacity)

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        each = {
            key: x.routes(x.own(grid), tuple(name for name in by if name in x.parameters))
            for key, x in self.operands.items()
            if not self.states and not any(x.states for x in self.operands.values())
        }
        count = max(map(len, each.values()), default=0)
        return [
            self._together({k: x[i] for k, x in each.items() if i < len(x)}, grid)
            for i in range(count)
        ]

    def under(self, schedule: Any) -> Kernel | None:
        """A parameter that the stages change has no one value, so a formula cannot use it."""
        operands = {key: unaffected_or_under(x, schedule) for key, x in self.operands.items()}
        is_changed = any(operands[key] is not x for key, x in self.operands.items())
        uses_a_stage = self.inputs.keys() & schedule.changed
        if None in operands.values() or uses_a_stage or not is_changed:
            return None
        return replace(self, operands=operands)  # type: ignore[arg-type]
