"""A kernel: one node in the tree of an output, and a pure function of broadcast parameters.

A leaf is a closed form, or poses a problem about a chain. Every other node is built on operands.
Each kind of node is a frozen dataclass that overrides what it must of the class here.
"""

import abc
import enum
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .absence import absent_as_nan
from .autodiff import Arguments, pointwise, shape_of
from .kinks import Kinks
from .offers import CheckedRoute, Events, Looks, Moves, PeakFinder, Shortcut
from .parameters import Parameter
from .precision import documented, require_x64
from .signatures import REQUIRED, rules_of

T = TypeVar("T")

Values = dict[str, Array]

Sharing = tuple[frozenset[str], ...]

OVERFLOW = "the numbers there leave the range of 64-bit floats"


class States(Protocol):
    """Gives the states along an output's last axis, from the whole numbers among some arguments."""

    def __call__(self, arguments: Arguments, /) -> Sequence[Hashable]: ...


class Support(enum.IntEnum):
    """Each lies within those before it."""

    REAL = 0
    NOT_NEGATIVE = 1
    PROBABILITY = 2


def lazy(compute: Callable[[Any], T]) -> T:
    """`functools.cached_property`, typed as the plain attribute for which it stands in a node."""
    return cast(T, functools.cached_property(compute))


def groups(*names: Iterable[str]) -> Sharing:
    """Those that are not empty."""
    return tuple(filter(None, map(frozenset, names)))


@dataclass(frozen=True, eq=False)
class Label:
    """How an output is shown. Nothing that is computed depends on it."""

    long_name: str
    time_power: int | None = 0  # -1 for a rate, 1 for a duration, None where unknown
    definition: str = ""
    flags: tuple[str, ...] = ()  # what each value of a category means
    strength: str | None = None  # for a category, the output that gives the size of the effect
    companions: tuple[str, ...] = ()  # outputs that a sweep always gives along with this one
    axes: Mapping[str, int] = field(default_factory=dict)  # trailing ones, other than `state`
    ticks: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the names along those
    attrs: Mapping[str, Any] = field(default_factory=dict)  # further ones, for a Dataset

    @property
    def is_probability(self) -> bool:
        return self.long_name.startswith("probability ")


class Kernel(abc.ABC):
    """Each kind of node has these three, as fields or worked out when first needed."""

    name: str
    label: Label
    signature: inspect.Signature

    # Whether "there is none" is an answer, as it is for a maximum. See `absence.py`.
    may_be_absent: bool = False
    # Whether it is exactly constant over whole regions, so that a tie with a level is no rounding.
    has_plateaus: bool = False
    # Whether its value at t = inf is the limit of its values in time, even at a rate of 0.
    tends_to_its_limit: bool = False
    # Whether it is steered from Python, and so must be given plain arguments if it can.
    runs_on_host: bool = False
    # Whether a sweep may pad its points into blocks of a fixed shape. See `_plan/blocks.py`.
    takes_blocks: bool = True
    # Whether derivatives by dozens of parameters are to be expected. See `pointwise`.
    has_many_parameters: bool = False
    # What it means if the value is NaN.
    failure: str = OVERFLOW
    states: States | None = None
    kinks: Kinks | None = None
    events: Events | None = None
    looks: Looks | None = None

    @abc.abstractmethod
    def compute(self, arguments: Arguments) -> Values:
        """This output by its name, and any others that are found on the way."""

    @abc.abstractmethod
    def key(self, arguments: Arguments) -> str | None:
        """A text that fixes all that it computes, or None if only tracing it can tell."""

    def check(self, arguments: Arguments) -> None:  # noqa: B027
        """Raise ValueError on a combination of arguments that has no answer."""

    def cost(self, arguments: Arguments) -> float:
        """Rough nanoseconds a point, by which tiles are sized."""
        return 2.0

    def noise(self, arguments: Arguments, values: Values) -> Any:
        """The error of its values, where terms cancel and so leave more than a relative error.

        Searches take no notice of a sign or a peak that lies within it.
        """
        return 0.0

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        """Those to try first on a grid, given the parameters that it will be differentiated by."""
        return []

    def needs_capacity(self, arguments: Arguments) -> bool:
        """Whether the largest N sets the shape of any array. If not, one program serves every N."""
        return True

    def is_monotone(self, arguments: Arguments) -> bool:
        """Whether it only rises or only falls in time, and late times cost little more than any."""
        return False

    def support(self, arguments: Arguments) -> Support:
        """The values that it can take, whatever its real parameters are."""
        return Support.REAL

    def is_sought_below_zero(self, name: str) -> bool:
        """Whether a search over a parameter must try negative values too."""
        return self.parameters[name].is_sought_below_zero

    def peak_finder(self, over: str) -> PeakFinder | None:
        """A search for its maximum over a parameter, in place of the general scan."""
        return None

    def shortcut(self, over: str) -> Shortcut | None:
        """A formula for the place of that maximum, which is tried before any search."""
        return None

    def jump(self, over: str) -> Callable[..., Array] | None:
        """The same for a maximum at a jump, or NaN. This one is differentiated itself."""
        return None

    def moves(self, arguments: Arguments) -> Moves | None:
        """Those of the chain behind it, at one point, if its states have names."""
        return None

    def under(self, schedule: Any) -> "Kernel | None":
        """The same output with rates that change in stages, if it can be had so."""
        return None

    @lazy
    def provides(self) -> tuple[str, ...]:
        """The outputs that `compute` gives, with its own first."""
        return (self.name,)

    @lazy
    def times(self) -> frozenset[str]:
        """The parameters along which its points share one chain."""
        return frozenset(key for key, rule in self.parameters.items() if rule.kind == "time")

    @lazy
    def sharing(self) -> Sharing:
        """The groups of parameters along which its points share work, the best group last."""
        return groups(self.times)

    # The rest follows from the above, alike for every node.

    def __post_init__(self) -> None:
        """A kernel is public, and so presents itself as a function does."""
        summary = f"The {self.label.long_name}.\n\n{inspect.cleandoc(self.label.definition)}"
        doc = documented(summary, {key: p.description for key, p in self.parameters.items()})
        vars(self).update(__name__=self.name, __signature__=self.signature, __doc__=doc)

    @lazy
    def parameters(self) -> dict[str, Parameter]:
        return rules_of(self.signature.parameters)

    @lazy
    def defaults(self) -> dict[str, Any]:
        declared = self.signature.parameters.values()
        return {p.name: p.default for p in declared if p.default is not REQUIRED}

    def own(self, arguments: Arguments) -> Arguments:
        """The arguments that it takes, out of more."""
        return {name: arguments[name] for name in self.parameters if name in arguments}

    def is_shaped(self, arguments: Arguments) -> bool:
        """Whether a shape is above 1. The states then grow too fast with N for padding."""
        shaping = (key for key, rule in self.parameters.items() if rule.kind == "shape")
        return any(arguments[key].largest > 1 for key in shaping if key in arguments)

    def program_key(self, use: str, arguments: Arguments) -> str | None:
        """The key of a `Program` that makes some use of this kernel."""
        key = self.key(arguments)
        return key and f"{use} of {key}"

    @functools.cached_property
    def evaluate(self) -> Callable[[Arguments], Values]:
        """`compute` at every point, with derivatives in both modes."""
        return pointwise(self._broadcast, self.has_many_parameters)

    def _broadcast(self, arguments: Arguments) -> Values:
        """Outputs that were computed on the host have every point already."""
        shape, values = shape_of(arguments), self.compute(arguments)
        for name, y in values.items():
            if not (self.runs_on_host and isinstance(y, np.ndarray)):
                states = jnp.shape(y)[-1:] if self.states else ()
                values[name] = jnp.broadcast_to(y, shape + states)
        return values

    def value(self, arguments: Arguments) -> Array:
        """This output alone, as a caller sees it."""
        return self.as_answer(self.evaluate(self.own(arguments))[self.name])

    def as_answer(self, y: Array) -> Array:
        return absent_as_nan(y) if self.may_be_absent else y

    def with_noise(self, arguments: Arguments, **route: Any) -> tuple[Array, Any]:
        """This output, in which ABSENT stays as it is, and its error from cancellation."""
        own = self.own(arguments) | route
        values = self.evaluate(own)
        noise = self.noise(*jax.lax.stop_gradient((own, values)))
        return values[self.name], jnp.where(noise < jnp.inf, noise, 0.0)

    @functools.cached_property
    def _compiled(self) -> Callable[[Arguments], Array]:
        return self.value if self.runs_on_host else jax.jit(self.value)

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        require_x64(self.name)
        bound = self.signature.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments = {k: self.parameters[k].accept(k, v) for k, v in bound.arguments.items()}
        self.check(arguments)
        return self._compiled(arguments)

    def __repr__(self) -> str:
        names = (f"{k}={self.defaults[k]}" if k in self.defaults else k for k in self.parameters)
        return f"<kernel {self.name}({', '.join(names)})>"
