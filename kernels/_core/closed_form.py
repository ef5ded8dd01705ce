"""The leaf for an output that a model computes by a function of its own."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from .autodiff import Arguments
from .kernel import OVERFLOW, Kernel, Label, Sharing, Support, Values
from .kinks import Kinks
from .offers import CheckedRoute, Events, Routes, Shortcut

# The error of a ratio of two outputs, less 1: a hundredth of what is promised, and ten times the
# largest that is seen.
RATIO_NOISE = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class ClosedForm(Kernel):
    """`body` takes the parameters by name. The other fields stand for the methods of a kernel."""

    name: str
    label: Label
    signature: inspect.Signature
    body: Callable[..., Array]
    rules: Callable[[Arguments], None] = lambda _: None
    rough_cost: Callable[[Arguments], float] = lambda _: 2.0
    error: Callable[[Arguments, Array], Any] = lambda *_: 0.0
    fast_routes: Routes = lambda *_: []
    shortcuts: Mapping[str, Shortcut] = field(default_factory=dict)
    jumps: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    sharing: Sharing = ()
    has_states_within: bool = False  # whether its arrays are as long as the largest N
    has_plateaus: bool = False
    may_be_negative: bool = False
    runs_on_host: bool = False
    takes_blocks: bool = True
    failure: str = OVERFLOW
    kinks: Kinks | None = None
    events: Events | None = None
    # The same output as a problem about a chain, which is slower but allows a schedule.
    by_chain: Kernel | None = None

    def compute(self, arguments: Arguments) -> Values:
        return {self.name: self.body(**arguments)}

    def key(self, arguments: Arguments) -> str:
        return f"{self.body.__module__}.{self.body.__qualname__}{list(self.parameters)}"

    def check(self, arguments: Arguments) -> None:
        self.rules(arguments)

    def cost(self, arguments: Arguments) -> float:
        return self.rough_cost(arguments)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return self.error(arguments, values[self.name])

    def routes(self, grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        return self.fast_routes(grid, by)

    def needs_capacity(self, arguments: Arguments) -> bool:
        return self.has_states_within

    def support(self, arguments: Arguments) -> Support:
        if self.may_be_negative:
            return Support.REAL
        return Support.PROBABILITY if self.label.is_probability else Support.NOT_NEGATIVE

    def shortcut(self, over: str) -> Shortcut | None:
        return self.shortcuts.get(over)

    def jump(self, over: str) -> Callable[..., Array] | None:
        return self.jumps.get(over)

    def under(self, schedule: Any) -> Kernel | None:
        return self.by_chain and self.by_chain.under(schedule)


def kernel(
    long_name: str,
    time_power: int | None = 0,
    flags: tuple[str, ...] = (),
    strength: str | None = None,
    **fields: Any,
) -> Callable[[Callable[..., Array]], ClosedForm]:
    """Make a leaf of a function whose arguments are annotated with their `Parameter`.

    One with fast routes takes the prepared route among further keywords.
    """

    def decorate(body: Callable[..., Array]) -> ClosedForm:
        signature = inspect.signature(body)
        named = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        label = Label(long_name, time_power, body.__doc__ or "", flags, strength)
        return ClosedForm(body.__name__, label, signature.replace(parameters=named), body, **fields)

    return decorate
