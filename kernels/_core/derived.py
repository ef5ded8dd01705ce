"""What the nodes have in common that do something to one output along one parameter."""

from dataclasses import dataclass, replace
from typing import Any

from .autodiff import Arguments
from .kernel import Kernel, Sharing, States, Support, groups, lazy


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Kernel):
    """A derivative, a maximum or a level of `base`, along the parameter `over`."""

    base: Kernel
    over: str

    @lazy
    def states(self) -> States | None:
        return self.base.states

    @lazy
    def takes_blocks(self) -> bool:
        return self.base.takes_blocks

    @lazy
    def sharing(self) -> Sharing:
        return groups(*(group & self.parameters.keys() for group in self.base.sharing))

    @lazy
    def support_of_a_place(self) -> Support:
        """That of a value of `over` which a search has found."""
        return Support.REAL if self.base.is_sought_below_zero(self.over) else Support.NOT_NEGATIVE

    def is_sought_below_zero(self, name: str) -> bool:
        return name in self.base.parameters and self.base.is_sought_below_zero(name)

    def key(self, arguments: Arguments) -> str | None:
        base = self.base.key(arguments)
        return base and f"{self.name}: {type(self).__name__} over {self.over} of ({base})"

    def under(self, schedule: Any) -> Kernel | None:
        base = self.base.under(schedule)
        return replace(self, base=base) if base and self.over in base.parameters else None
