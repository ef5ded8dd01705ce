"""A kernel: a pure function of broadcast parameters, with what the engine must know about it."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .absence import absent_as_nan
from .autodiff import Arguments, pointwise, shape_of
from .kinks import Kinks
from .parameters import Parameter

P = ParamSpec("P")
R = TypeVar("R")

# Finds the place of the highest maximum over one parameter from the others, which it takes by
# name. It gives ABSENT where there is none, or declines with None.
Shortcut: TypeAlias = Callable[..., Array | None]

# The error of a ratio of two outputs, less 1: a hundredth of what is promised, and ten times the
# largest that is seen.
RATIO_NOISE = 1e-12

# The points that are wanted of the first route that a sweep tries.
EVERY_POINT: Any = np.True_


class CheckedRoute(NamedTuple):
    """A fast route as a sweep sees it: one that gives NaN wherever it cannot bound its error.

    Both functions take the arguments, and a mask of the points that are still wanted. `cost` gives
    nanoseconds a point, for all chains or for each, and inf for one that the route declines.
    `prepare` gives the arguments with which the kernel takes this route.
    """

    name: str
    cost: Callable[[Arguments, np.ndarray], Any]
    prepare: Callable[[Arguments, np.ndarray], Arguments]


# The routes to try first on a grid, given the parameters by which it will be differentiated.
Routes: TypeAlias = Callable[[Arguments, tuple[str, ...]], list[CheckedRoute]]


class Search(NamedTuple):
    """The search for a maximum over one parameter. `solve` gives its place and its height."""

    solve: Callable[[Arguments], tuple[Array, Array]]
    cost: Callable[[Arguments], float]
    routes: Routes


class Events(NamedTuple):
    """What a likelihood needs of an output that is the distribution of a time or of a size."""

    variable: str  # the parameter that an experiment records
    exactly: "Kernel | None"  # its density or its probability, unless that is the output itself
    beyond: "Kernel | None"  # the same for the chance that it is greater
    # The logarithms of those two, which are slower, and hold where the chances underflow.
    logarithms: "tuple[Kernel, Kernel] | None" = None
    # Whether a run can end in some other way, after which the event can no longer come.
    has_other_end: Callable[[Arguments], bool] = lambda _: False


# The further parameters of a `transition`: the places of two states, and whether the time is the
# moment of entering the second. FROM_THE_START stands for the model's own start. If rates change,
# it also has SINCE, the time of the first state, and t is then that of the second.
SINCE = "_since"
BEFORE, SEEN, IS_ENTRY, FROM_THE_START = "_state_before", "_state_seen", "_is_entry", -1


@dataclass(frozen=True, eq=False)
class Traits:
    """All that describes an output besides its formula."""

    long_name: str
    time_power: int | None = 0
    # What each value of a categorical output means.
    flags: tuple[str, ...] = ()
    # For a category, the output that gives the size of the effect.
    strength: str | None = None
    # The states along the trailing `state` axis, for an output that has one.
    states: Callable[[Arguments], Sequence[Hashable]] | None = None
    # The names and lengths of any other trailing axes.
    axes: Mapping[str, int] = field(default_factory=dict)
    # Further attributes of the output in a Dataset.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # Whether "there is none" is an answer, as it is for a maximum. See `absence.py`.
    may_be_absent: bool = False
    # The error of its values, given them and the arguments, where terms cancel and so leave more
    # than a relative error. Searches take no notice of a sign or a peak that lies within it.
    noise: Callable[[Arguments, dict[str, Array]], Any] = lambda *_: 0.0
    # Whether it is exactly constant over whole regions, so that a tie with a level is no rounding.
    has_plateaus: bool = False
    # Whether it only rises or only falls in time, and a very late time costs little more than any.
    monotone: Callable[[Arguments], bool] = lambda _: False
    # The times at which it may jump or have a kink, if it has any that are known.
    kinks: Kinks | None = None
    # What a failure means.
    failure: str = "the numbers there leave the range of 64-bit floats"
    # Outputs that a sweep always gives along with this one.
    companions: tuple[str, ...] = ()
    # Raises ValueError on a combination of arguments that has no answer.
    check: Callable[[Arguments], None] = lambda _: None
    # Rough nanoseconds per point, by which tiles are sized.
    cost: Callable[[Arguments], float] = lambda _: 2.0
    # Whether it compiles its own steps, and so must be given plain arguments if it can.
    stepwise: bool = False
    # Whether derivatives by dozens of parameters are to be expected. See `pointwise`.
    has_many_parameters: bool = False
    routes: Routes = lambda *_: []
    # For an output of a Markov chain, how it follows from that. See `_markov/outputs/dynamics.py`.
    recipe: Any = None
    events: Events | None = None
    # For a distribution over states: the chance of going from one to another in the time t.
    transition: "Kernel | None" = None
    # By parameter: a search for the maximum that replaces the general scan.
    searches: Mapping[str, Search] = field(default_factory=dict)
    # By parameter: a formula for the place of the maximum, which is tried before any search.
    shortcuts: Mapping[str, Shortcut] = field(default_factory=dict)
    # The same for a maximum at a jump, or NaN. No slope is 0 there, so this is differentiated.
    jumps: Mapping[str, Callable[..., Array]] = field(default_factory=dict)


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """What a sweep computes under, in this thread, whatever the caller has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield


def _require_x64(name: str) -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise RuntimeError(
            f"{name} needs 64-bit floats: call jax.config.update('jax_enable_x64', True) "
            "first, or put the whole computation inside `with jax.enable_x64(True):`"
        )


def _documented(definition: str, meanings: Mapping[str, str]) -> str:
    lines = [inspect.cleandoc(definition)]
    if meanings:
        lines += ["", "Args:", *(f"    {name}: {meaning}" for name, meaning in meanings.items())]
    return "\n".join(lines)


def _in_64_bits(x: Any) -> Any:
    is_narrow = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)
    return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if is_narrow else x


def formula_of(**meanings: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator for plain functions, which no sweep calls, given what their arguments mean.

    It makes them compute in 64-bit floats, and adds those meanings to their docstrings.
    """

    def formula(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
            _require_x64(function.__name__)
            args, kwargs = jax.tree.map(_in_64_bits, (args, kwargs))
            return function(*args, **kwargs)

        own = {name: meanings[name] for name in inspect.signature(function).parameters}
        guarded.__doc__ = _documented(function.__doc__ or "", own)
        return guarded

    return formula


def rules_of(declared: Mapping[str, inspect.Parameter]) -> dict[str, Parameter]:
    return {key: p.annotation.__metadata__[0] for key, p in declared.items()}


class Kernel:
    """`compute` maps arguments to named arrays: this output, and any others found on the way."""

    def __init__(
        self,
        name: str,
        signature: inspect.Signature,
        compute: Callable[[Arguments], dict[str, Array]],
        traits: Traits,
        also: tuple[str, ...] = (),
        doc: str | None = None,
    ) -> None:
        self.name = self.__name__ = name
        self.__signature__ = signature
        self.traits = traits
        self.provides = (name, *also)
        given = signature.parameters.values()
        self.parameters = rules_of(signature.parameters)
        self.defaults = {p.name: p.default for p in given if p.default is not p.empty}
        self.definition = doc or ""
        summary = f"The {traits.long_name}.\n\n{inspect.cleandoc(self.definition)}"
        self.__doc__ = _documented(summary, {k: p.meaning for k, p in self.parameters.items()})
        self._compute = compute
        self.evaluate = pointwise(self._broadcast, traits.has_many_parameters)
        # Set by the model that offers it: a text for all that the model is, at some arguments.
        self.origin: Callable[[Arguments], str | None] = lambda _: None

    def meaning(self, use: str, arguments: Arguments) -> str | None:
        """The meaning of a `Program` that makes some use of this kernel, if that can be told."""
        origin = self.origin(arguments)
        return origin and f"{use} of {self.name} of {origin}"

    def _broadcast(self, arguments: Arguments) -> dict[str, Array]:
        """The outputs at every point. Those that were computed on the host are so already."""
        shape, values = shape_of(arguments), self._compute(arguments)
        for name, y in values.items():
            if not (self.traits.stepwise and isinstance(y, np.ndarray)):
                states = jnp.shape(y)[-1:] if self.traits.states else ()
                values[name] = jnp.broadcast_to(y, shape + states)
        return values

    def value(self, arguments: Arguments) -> Array:
        """This output alone, from accepted arguments, of which it takes the ones it knows."""
        own = {name: arguments[name] for name in self.parameters}
        return self.as_answer(self.evaluate(own)[self.name])

    def as_answer(self, y: Array) -> Array:
        """A value of this output as a caller sees it."""
        return absent_as_nan(y) if self.traits.may_be_absent else y

    def with_traits(self, **changes: Any) -> "Kernel":
        traits = replace(self.traits, **changes)
        also = self.provides[1:]
        return Kernel(self.name, self.__signature__, self._compute, traits, also, self.definition)

    def with_noise(self, arguments: Arguments) -> tuple[Array, Any]:
        """This output, in which ABSENT stays as it is, and its error from cancellation."""
        own = {name: arguments[name] for name in self.parameters}
        values = self.evaluate(own)
        noise = self.traits.noise(*jax.lax.stop_gradient((own, values)))
        return values[self.name], jnp.where(noise < jnp.inf, noise, 0.0)

    @cached_property
    def _compiled(self) -> Callable[[Arguments], Array]:
        return self.value if self.traits.stepwise else jax.jit(self.value)

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        _require_x64(self.name)
        bound = self.__signature__.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments = {k: self.parameters[k].accept(k, v) for k, v in bound.arguments.items()}
        self.traits.check(arguments)
        return self._compiled(arguments)

    def __repr__(self) -> str:
        names = (f"{k}={self.defaults[k]}" if k in self.defaults else k for k in self.parameters)
        return f"<kernel {self.name}({', '.join(names)})>"


def relative_noise(name: str, share: float, offset: float = 0.0) -> Callable[..., Array]:
    """The trait `noise`, for an output whose error is this share of its size plus `offset`."""
    return lambda _, values: share * (abs(values[name]) + offset)


def kernel(
    long_name: str, time_power: int | None = 0, **traits: Any
) -> Callable[[Callable[..., Array]], Kernel]:
    """Make a kernel of a function whose arguments are annotated with their `Parameter`.

    One with checked routes takes the prepared route among further keywords.
    """

    def decorate(body: Callable[..., Array]) -> Kernel:
        name, signature = body.__name__, inspect.signature(body)
        named = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        return Kernel(
            name,
            signature.replace(parameters=named),
            lambda arguments: {name: body(**arguments)},
            Traits(long_name, time_power, **traits),
            doc=body.__doc__,
        )

    return decorate


def with_parameter(
    signature: inspect.Signature, name: str, annotation: Any, default: Any, first: bool = False
) -> inspect.Signature:
    """The signature with one more optional parameter, first or last among the optional ones."""
    given = [p for p in signature.parameters.values() if p.name != name]
    at = sum(p.default is p.empty for p in given) if first else len(given)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    given.insert(at, inspect.Parameter(name, kind, default=default, annotation=annotation))
    return signature.replace(parameters=given)
