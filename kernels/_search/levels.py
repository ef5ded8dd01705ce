"""The kernel `<parameter>_where_<output>`, for any kernel and any of its parameters."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.absence import ABSENT
from .._core.autodiff import Arguments, shape_of
from .._core.kernel import Kernel, Traits, relative_noise, with_parameter
from .._core.parameters import LARGEST, Count, Parameter, Times, UnknownSize, is_traced
from .._core.program import Program
from .._special.elementary import Pair, if_needed
from . import crossing, scan
from .galloping import Gallop, Strides
from .implicit import implicit
from .periods import follow_periods

Search = Callable[[Arguments], Array]

# The error of the place of a crossing: a hundredth of what is promised.
_PLACE_NOISE = 1e-10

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
_OVERHEAD, _GALLOPING, _POLISHING, _SCANNING, _MONOTONE = 2000, 60, 12, 300, 8


def _shape(base: Kernel, arguments: Arguments, probe: Callable[[], Array]) -> tuple[int, ...]:
    """The result's shape. Arguments for an output with states already have an axis for them."""
    shape = shape_of(arguments)
    return (*shape[:-1], jax.eval_shape(probe).shape[-1]) if base.traits.states else shape


def _is_monotone(base: Kernel, name: str, given: Arguments) -> bool:
    is_time = base.parameters[name].kind == "time"
    return is_time and base.traits.monotone(scan.completed(base, name, given))


def _crosses_too_late(
    base: Kernel, given: Arguments, level: crossing.Level, outcome: crossing.Outcome
) -> Array:
    """Where a chain's output has not crossed by the last node, and yet its limit is across."""
    forever = given | {"t": Times(jnp.full((1,) * outcome.side.ndim, jnp.inf), finite=False)}
    is_open = ~outcome.crossed & ~outcome.failed
    no = jnp.zeros_like(is_open)
    if base.traits.recipe is None:
        return no
    try:
        base.traits.check(forever)
    except ValueError:  # the chain is too large for its limit to be known
        return no

    def is_across() -> Array:
        limit, noise = scan.curve_of(base)(forever)
        return is_open & (outcome.side * (limit - level.value) < -_LIMIT * level.margin(noise))

    return if_needed(is_open.any(), is_across, no)


def _real(base: Kernel, name: str, level: str) -> Search:
    rule, curve = base.parameters[name], scan.curve_of(base)

    def at(arguments: Arguments, x: Array) -> Pair:
        y, noise = curve(scan.insert(base, name, arguments, x))
        return y.astype(float), noise

    def search(arguments: Arguments) -> Array:
        timed, traits = rule.kind == "time", base.traits
        given = arguments if timed else scan.scanned(arguments)
        along = functools.partial(at, given)
        sought = crossing.Level(
            given[level],
            always_defined=timed,
            may_be_absent=traits.may_be_absent,
            ties_are_below=traits.has_plateaus or bool(traits.flags),
            monotone=_is_monotone(base, name, given),
        )
        shape = _shape(base, given, lambda: along(jnp.ones((1,) * len(shape_of(given))))[0])
        middle = scan.middle(base, name, given)
        multiples = sought.nodes.reshape(*sought.nodes.shape, *(1,) * len(shape))
        nodes, promised = (
            jnp.minimum(multiples * middle, rule.maximum),
            crossing.UNPROMISED * middle,
        )
        line = None if sought.monotone else scan.kinks_along(base, name, given)
        if line is None:
            stretch, nothing = (
                crossing.Stretch(nodes, promised),
                crossing.Outcome.nothing_yet(shape),
            )
            outcome = crossing.follow(along, sought, stretch, nothing, jnp.ones(shape, bool))
        else:
            in_one_list = nodes.reshape(-1, *nodes.shape[2:])
            outcome = follow_periods(along, sought, line, in_one_list, promised, shape)
        if timed:
            too_late = _crosses_too_late(base, given, sought, outcome)
            outcome = outcome._replace(failed=outcome.failed | too_late)
        return crossing.place_of(along, sought, outcome)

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
            return base.traits.check(arguments | {name: _counted(rule, np.array(n), n)})
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _whole(base: Kernel, name: str, level: str) -> Search:
    rule, curve = base.parameters[name], scan.curve_of(base)
    # Each value of a shape is compiled on its own, so those take long strides.
    divisor, patience = (2, 4) if rule.kind == "shape" else (8, 16)
    strides = Strides(int(max(rule.minimum, 0)), int(rule.maximum), divisor, patience)
    # A size without a value is one that is too large to solve, and there the search gives up.
    beyond = np.nan if rule.sizes and not base.traits.may_be_absent else ABSENT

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

    whole_search = Program(in_one_program, lambda x: base.meaning(f"{level} over {name}", x))
    at_one_size = Program(outputs, functools.partial(base.meaning, "the value and the noise"))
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
            if rule.kind != "shape":
                power_of_two = 1 << (bound - 1).bit_length()
                bound = min(max(power_of_two, _SMALLEST_PROGRAM), strides.most)
            asked = active & (wanted <= bound)
            n = np.array(bound) if rule.kind == "shape" else np.where(asked, wanted, bound)
            try:
                base.traits.check(at(arguments, np.array(bound), bound))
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


def where(base: Kernel, name: str, level: str) -> Kernel:
    """`level` names the new parameter."""
    over, output = base.parameters[name], f"{name}_where_{base.name}"
    if over.sizes and base.traits.states:
        raise ValueError(f"output {output!r} does not exist, since {name} changes the states")
    search = (_whole if over.whole else _real)(base, name, level)

    def compute(arguments: Arguments) -> dict[str, Array]:
        if base.traits.states:
            arguments = jax.tree.map(lambda x: jnp.asarray(x)[..., None], arguments)
        return {output: search(arguments)}

    def completed(arguments: Arguments) -> Arguments:
        given = {key: x for key, x in arguments.items() if key != level}
        if over.whole:
            typical = 2 if over.kind == "shape" else 16
            return given | {name: _counted(over, np.array(typical), typical)}
        return scan.completed(base, name, given)

    def check(arguments: Arguments) -> None:
        if over.sizes:
            _check_some(base, name, arguments)
        else:
            base.traits.check(completed(arguments) | ({name: np.array(0)} if over.whole else {}))
        if not over.whole and not _is_monotone(base, name, arguments):
            scan.warn_of_unsampled_kinks(base, name, arguments)

    def cost(arguments: Arguments) -> float:
        given = completed(arguments)
        sharing = np.prod(shape_of(given)) / np.prod(shape_of(arguments))
        scanning = sharing * (_MONOTONE if _is_monotone(base, name, given) else _SCANNING)
        evaluations = _GALLOPING if over.whole else _POLISHING + scanning
        return _OVERHEAD + base.traits.cost(given) * evaluations

    others = [p for p in base.__signature__.parameters.values() if p.name != name]
    annotation = Annotated[Any, Parameter("level", base.traits.time_power, minimum=-LARGEST)]
    signature = base.__signature__.replace(parameters=others)
    signature = with_parameter(signature, level, annotation, inspect.Parameter.empty, first=True)
    ends = f"the level lies beyond the values of {name} at which {base.name} can be computed"
    failure = ends if over.whole else scan.failure(base, name)
    if over.kind == "time":
        failure = f"{base.name} reaches the level only after t=1e98, or {failure}"
    traits = Traits(
        f"{over.long_name} where {base.traits.long_name} reaches the level",
        over.time_power,
        states=base.traits.states,
        may_be_absent=True,
        noise=relative_noise(output, 0 if over.whole else _PLACE_NOISE),
        kinks=scan.kinks_left(base, name),
        failure=failure,
        check=check,
        cost=cost,
        stepwise=over.sizes,
    )
    reaches = "has reached" if over.whole else "crosses"
    doc = f"The smallest `{name}` at which `{base.name}` {reaches} `{level}`, or NaN."
    return Kernel(output, signature, compute, traits, doc=doc)
