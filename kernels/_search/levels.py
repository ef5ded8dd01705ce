"""The kernel `<parameter>_where_<output>`, for any kernel and any of its parameters."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.absence import ABSENT
from .._core.autodiff import Arguments, shape_of
from .._core.derived import Derived
from .._core.kernel import Kernel, Label, Sharing, Support, Values, groups, lazy
from .._core.kinks import Kinks
from .._core.offers import EVERY_POINT, CheckedRoute
from .._core.parameters import (
    LARGEST,
    ROUTE,
    Count,
    Parameter,
    Prepared,
    Times,
    UnknownSize,
    is_traced,
)
from .._core.program import Program
from .._core.signatures import REQUIRED, with_parameter, without
from .._special.elementary import Pair, if_needed
from . import crossing, scan
from .galloping import Gallop, Strides
from .implicit import implicit
from .periods import follow_periods

Locate = Callable[[Arguments], Array]

# The error of the place of a crossing: a hundredth of what is promised.
_PLACE_NOISE = 1e-10

# The relative error of a value on a checked route: a tenth of what is promised.
_ON_A_CHECKED_ROUTE = 1e-11

# An output that misses its level by more than this share, at the place found, jumps across it.
_JUMP = 1e-6

# A limit is found by another method than the curve, and so may differ by this many margins, which
# is the promised error.
_LIMIT = 500

# Smaller capacities are padded to this, since their programs would be no quicker.
_SMALLEST_PROGRAM = 8

# Values at which a model's rules are tried. Each value of a shape means reading a chain anew.
_TRIAL_SHAPES = (1, 2, 3, 8)
_TRIAL_SIZES = (*_TRIAL_SHAPES, 64, 1024)

# For tile sizes: the search's own nanoseconds a point, and its evaluations of the output. Those of
# a scan, which typically ends after two thirds of the nodes, are shared by all levels.
_OVERHEAD, _GALLOPING, _POLISHING, _SCANNING, _MONOTONE = 2000, 60, 10, 250, 20
_SCANNING_A_ROUTE = 100


def _shape(base: Kernel, arguments: Arguments, probe: Callable[[], Array]) -> tuple[int, ...]:
    """The result's shape. Arguments for an output with states already have an axis for them."""
    shape = shape_of(arguments)
    return (*shape[:-1], jax.eval_shape(probe).shape[-1]) if base.states else shape


def _is_monotone(base: Kernel, name: str, given: Arguments) -> bool:
    is_time = base.parameters[name].kind == "time"
    return is_time and base.is_monotone(scan.completed(base, name, given))


def _crosses_too_late(
    base: Kernel, given: Arguments, level: crossing.Threshold, outcome: crossing.Outcome
) -> Array:
    """Where a chain's output has not crossed by the last node, and yet its limit is across."""
    forever = given | {"t": Times(jnp.full((1,) * outcome.side.ndim, jnp.inf), finite=False)}
    is_open = ~outcome.crossed & ~outcome.failed
    no = jnp.zeros_like(is_open)
    if not base.tends_to_its_limit:
        return no
    try:
        base.check(forever)
    except ValueError:  # the chain is too large for its limit to be known
        return no

    def is_across() -> Array:
        limit, noise = scan.curve_of(base)(forever)
        return is_open & (outcome.side * (limit - level.value) < -_LIMIT * level.margin(noise))

    return if_needed(is_open.any(), is_across, no)


def _real(base: Kernel, name: str, level: str) -> Locate:
    rule, curve = base.parameters[name], scan.curve_of(base)

    def at(arguments: Arguments, x: Array, route: Prepared | None = None) -> Pair:
        given = scan.insert(base, name, arguments, x)
        y, noise = base.with_noise(given, **{ROUTE: route}) if route else curve(given)
        if route:
            noise += _ON_A_CHECKED_ROUTE * jnp.where(y > ABSENT, abs(y), 0.0)
        return y.astype(float), noise

    def search(arguments: Arguments) -> Array:
        timed = rule.kind == "time"
        route: scan.ScanRoute | None = arguments[ROUTE].data if ROUTE in arguments else None
        scanning, polishing = (route.scanning, route.last_steps) if route else (None, None)
        given = {key: x for key, x in arguments.items() if key != ROUTE}
        given = given if timed else scan.scanned(given)
        along = functools.partial(at, given, route=scanning)
        sought = crossing.Threshold(
            given[level],
            always_defined=timed,
            may_be_absent=base.may_be_absent,
            ties_are_below=base.has_plateaus or bool(base.label.flags),
            monotone=_is_monotone(base, name, given),
            signed=scan.is_signed(base, name, given),
            is_checked=route is not None,
        )
        shape = _shape(base, given, lambda: along(jnp.ones((1,) * len(shape_of(given))))[0])
        middle = scan.middle(base, name, given)
        multiples = sought.nodes.reshape(*sought.nodes.shape, *(1,) * len(shape))
        nodes = jnp.minimum(scan.nodes_along(base, name, given, multiples), rule.maximum)
        promised = crossing.UNPROMISED * middle
        line = None if sought.monotone else scan.kinks_along(base, name, given)
        if line is None:
            stretch = crossing.Stretch(nodes, promised)
            if route:
                stretch = crossing.Stretch(route.nodes, promised, route.runs)
            nothing = crossing.Outcome.nothing_yet(shape)
            outcome = crossing.follow(along, sought, stretch, nothing, jnp.ones(shape, bool))
        else:
            in_one_list = nodes.reshape(-1, *nodes.shape[2:])
            outcome = follow_periods(along, sought, line, in_one_list, promised, shape)
        if timed:
            too_late = _crosses_too_late(base, given, sought, outcome)
            outcome = outcome._replace(failed=outcome.failed | too_late)
        return crossing.place_of(functools.partial(at, given, route=polishing), sought, outcome)

    def residual(arguments: Arguments, x: Array) -> Array:
        """Across a jump it is not 0, and gives no derivative."""
        y, wanted = at(arguments, x)[0], arguments[level]
        met = (abs(y - wanted) <= _JUMP * abs(wanted)) | (wanted == 0)
        return (y - wanted) * jnp.where(met, 1.0, jnp.nan)

    return implicit(search, residual)


def _counted(rule: Parameter, n: Any, bound: int | None) -> Any:
    return Count(n.astype(int), bound) if rule.sizes else n.astype(int)


def _check_some(base: Kernel, name: str, arguments: Arguments) -> None:
    """The base's rules must hold for some small value of a whole number."""
    rule, errors = base.parameters[name], []
    for n in _TRIAL_SIZES if rule.kind == "size" else _TRIAL_SHAPES:
        try:
            return base.check(arguments | {name: _counted(rule, np.array(n), n)})
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _whole(base: Kernel, name: str, level: str) -> Locate:
    rule, curve = base.parameters[name], scan.curve_of(base)
    # Each value of a shape is compiled on its own, so those take long strides.
    divisor, patience = (2, 4) if rule.kind == "shape" else (8, 16)
    strides = Strides(int(max(rule.minimum, 0)), int(rule.maximum), divisor, patience)
    # A size without a value is one that is too large to solve, and there the search gives up.
    beyond = np.nan if rule.sizes and not base.may_be_absent else ABSENT

    def at(arguments: Arguments, n: Any, bound: int | None) -> Arguments:
        return arguments | {name: _counted(rule, n, bound)}

    def outputs(arguments: Arguments) -> Pair:
        y, noise = curve(arguments)
        return base.as_answer(y.astype(float)), noise

    def in_one_program(arguments: Arguments) -> Array:
        def step(state: Gallop) -> Gallop:
            asked = state.active(strides)
            n = jnp.where(asked, state.next(strides), strides.least)
            return state.take(strides, *outputs(at(arguments, n, None)), arguments[level], asked)

        ones = jnp.ones((1,) * len(shape_of(arguments)))
        shape = _shape(base, arguments, lambda: outputs(at(arguments, ones, None))[0])
        first = Gallop.begin(strides, shape)
        return lax.while_loop(lambda state: state.active(strides).any(), step, first).result(beyond)

    whole_search = Program(in_one_program, lambda x: base.program_key(f"{level} over {name}", x))
    at_one_size = Program(outputs, functools.partial(base.program_key, "the value and the noise"))
    ask = Program(
        lambda state: (state.active(strides), state.next(strides)), lambda _: f"ask {strides}"
    )
    take = Program(lambda state, *rest: state.take(strides, *rest), lambda *_: f"take {strides}")
    finish = Program(lambda state: state.result(beyond), lambda _: f"finish with {beyond}")

    def size_by_size(arguments: Arguments) -> Array:
        """The smallest pending size first, with a program for each shape or power of two."""
        if is_traced(arguments):
            raise ValueError(
                f"{name} sets the number of states of {base.name}, so its search cannot be traced, "
                "differentiated or searched again"
            )
        state = Gallop.begin(strides, shape_of(arguments))
        while True:
            active, wanted = map(np.asarray, ask(state))
            if not active.any():
                return finish(state)
            bound = int(wanted[active].min())
            if rule.kind != "shape" and not base.is_shaped(arguments):
                power_of_two = 1 << (bound - 1).bit_length()
                bound = min(max(power_of_two, _SMALLEST_PROGRAM), strides.most)
            asked = active & (wanted <= bound)
            n = np.array(bound) if rule.kind == "shape" else np.where(asked, wanted, bound)
            try:
                base.check(at(arguments, np.array(bound), bound))
                y, noise = at_one_size(at(arguments, n, bound))
            except ValueError:  # too small a chain to make sense, or too large to solve
                y, noise = np.array(np.nan), np.zeros(())
            state = take(state, y, noise, arguments[level], asked)

    def search(arguments: Arguments) -> Array:
        arguments = lax.stop_gradient(arguments) if is_traced(arguments) else arguments
        if rule.kind != "shape":
            with contextlib.suppress(UnknownSize):
                return whole_search(arguments)
        return size_by_size(arguments)

    return search


@dataclass(frozen=True, eq=False, repr=False)
class Level(Derived):
    """`<over>_where_<base>`. `level` names the parameter that `base` is to reach."""

    level: str

    may_be_absent = True

    @lazy
    def _rule(self) -> Parameter:
        return self.base.parameters[self.over]

    @lazy
    def name(self) -> str:
        return f"{self.over}_where_{self.base.name}"

    @lazy
    def label(self) -> Label:
        reaches = "has reached" if self._rule.whole else "crosses"
        return Label(
            f"{self._rule.long_name} where {self.base.label.long_name} reaches the level",
            self._rule.time_power,
            f"The smallest `{self.over}` at which `{self.base.name}` {reaches} `{self.level}`, "
            "or NaN.",
        )

    @lazy
    def signature(self) -> inspect.Signature:
        rule = Parameter("level", self.base.label.time_power, minimum=-LARGEST)
        others = without(self.base.signature, [self.over])
        return with_parameter(others, self.level, Annotated[Any, rule], REQUIRED, first=True)

    @lazy
    def runs_on_host(self) -> bool:
        return self._rule.sizes

    def support(self, arguments: Arguments) -> Support:
        return self.support_of_a_place

    @lazy
    def kinks(self) -> Kinks | None:
        return scan.kinks_left(self.base, self.over)

    @lazy
    def sharing(self) -> Sharing:
        """One scan of a real parameter serves all levels."""
        of_the_base = (group - {self.over} for group in self.base.sharing)
        return groups([] if self._rule.whole else [self.level], *of_the_base)

    @lazy
    def failure(self) -> str:
        base, over = self.base, self.over
        if self._rule.whole:
            return (
                f"the level lies beyond the values of {over} at which {base.name} can be computed"
            )
        if self._rule.kind == "time":
            return f"{base.name} reaches the level only after t=1e98, or {scan.failure(base, over)}"
        return scan.failure(base, over)

    @functools.cached_property
    def _search(self) -> Locate:
        return (_whole if self._rule.whole else _real)(self.base, self.over, self.level)

    def compute(self, arguments: Arguments) -> Values:
        if self.states:
            arguments = jax.tree.map(lambda x: jnp.asarray(x)[..., None], arguments)
        return {self.name: self._search(arguments)}

    def key(self, arguments: Arguments) -> str | None:
        key = super().key(arguments)
        return key and f"{key} at {self.level}"

    def _completed(self, arguments: Arguments) -> Arguments:
        given = {key: x for key, x in arguments.items() if key != self.level}
        if self._rule.whole:
            typical = 2 if self._rule.kind == "shape" or self.base.is_shaped(given) else 16
            return given | {self.over: _counted(self._rule, np.array(typical), typical)}
        return scan.completed(self.base, self.over, given)

    def check(self, arguments: Arguments) -> None:
        base, over = self.base, self.over
        if self._rule.sizes:
            _check_some(base, over, arguments)
        elif self._rule.whole:
            base.check(self._completed(arguments) | {over: np.array(0)})
        else:
            base.check(self._completed(arguments))
            if not _is_monotone(base, over, arguments):
                scan.warn_of_unsampled_kinks(base, over, arguments)

    def _at_nodes(self, arguments: Arguments) -> Arguments:
        """The base's arguments as in a scan, with stand-ins for its nodes along a first axis."""
        nodes = np.ones((crossing.NODES.shape[1], *(1,) * len(shape_of(arguments))))
        return scan.insert(self.base, self.over, self.base.own(arguments), nodes)

    def _at_each_point(self, arguments: Arguments) -> Arguments:
        return self.base.own(scan.at_each_point(self.base, self.over, arguments))

    def _cost_with(
        self, cost_of: Callable[[Arguments], Any], arguments: Arguments, on_route: bool = False
    ) -> float:
        """For a real parameter, given the cost of the base."""
        base, over, given = self.base, self.over, self._completed(arguments)
        each = np.max(cost_of(self._at_each_point(arguments)))
        if on_route:
            scanning = _SCANNING_A_ROUTE * np.max(cost_of(self._at_nodes(arguments)))
        elif _is_monotone(base, over, given):
            scanning = _MONOTONE * each
        else:
            scanning = _SCANNING * np.max(cost_of(self._at_nodes(arguments)))
        scanning *= 2 if scan.is_signed(base, over, given) else 1
        sharing = np.prod(shape_of(given)) / np.prod(shape_of(arguments))
        searches = scan.states_searched(base, given)
        return searches * (_OVERHEAD + sharing * scanning + _POLISHING * each)

    def cost(self, arguments: Arguments) -> float:
        if self._rule.whole:
            return _OVERHEAD + _GALLOPING * self.base.cost(self._completed(arguments))
        return self._cost_with(self.base.cost, arguments)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return self.base.needs_capacity(self._completed(arguments))

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        """A category has none, since a route gives up at the very edge that is sought."""
        base, over = self.base, self.over
        if by or self._rule.whole or base.label.flags or base.kinks or self.states:
            return []
        routes = base.routes(self._at_nodes(grid), ()) if scan.can_share_nodes(base, over) else []
        routes = [x for x in routes if scan.takes_unseen_values(base, over, x)]
        searches = [self._scanning(route) for route in routes]
        # A route gives up at a node where a peak is about as high as the prominence. That is mere
        # chance, so the same program tries again between the nodes.
        if routes and "prominence" in base.parameters:
            searches.append(self._scanning(routes[-1], offset=0.5))
        return searches

    def _scanning(self, route: CheckedRoute, offset: float = 0.0) -> CheckedRoute:
        """The search that takes all its samples on a route of the base. `offset` is in steps."""
        base, over = self.base, self.over

        def cost(given: Arguments, _wanted: np.ndarray) -> float:
            return self._cost_with(lambda x: route.cost(x, EVERY_POINT), given, on_route=True)

        def prepare(given: Arguments, _wanted: np.ndarray) -> Arguments:
            run = crossing.LOWEST.size
            nodes = scan.shared_nodes(base, over, given, crossing.PER_DECADE, run)
            nodes = nodes * 10 ** (offset / crossing.PER_DECADE)
            runs = nodes.reshape(-1, run, *nodes.shape[1:])
            lowest = runs[0, 0] * 10.0**scan.DECADES * crossing.LOWEST.reshape(runs[0].shape)
            both = self._at_nodes(given), self._at_each_point(given)
            scanning, polishing = (route.prepare(x, EVERY_POINT)[ROUTE] for x in both)
            runs = np.concatenate([lowest[None], runs])
            return given | {ROUTE: scan.ScanRoute.prepared(runs, scanning, polishing)}

        return route._replace(cost=cost, prepare=prepare)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return 0.0 if self._rule.whole else _PLACE_NOISE * abs(values[self.name])
