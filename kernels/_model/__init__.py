"""A model: its own outputs, and the derivatives, maxima and levels that follow from their names."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._core.identity import Digest
from .._core.kernel import Kernel
from .._expression.parser import Parser, forms_of

Identity = Callable[[Mapping[str, Any]], dict[str, Digest]]


class Model:
    """A named set of kernels. `simulated` are the ones that an event simulation can estimate.

    A model that is not `smooth` has no derivatives or maxima. `identity` digests, over a grid,
    whatever the model's name does not fix. A `parser` is given if it is not the plain one.
    """

    def __init__(
        self,
        name: str,
        summary: str,
        outputs: Sequence[Kernel],
        simulated: Sequence[Kernel] = (),
        smooth: bool = True,
        identity: Identity = lambda _: {},
        parser: Parser | None = None,
    ) -> None:
        self.name, self.summary, self.smooth, self.identity = name, summary, smooth, identity
        self.simulated = None
        if simulated:
            self.simulated = Model(name, summary, simulated, smooth=False, identity=identity)
        self.outputs = {output.name: output for output in outputs}
        self.parameters = {k: p for output in outputs for k, p in output.parameters.items()}
        self.parser = parser or Parser(self.outputs)

    def kernel(self, name: str) -> Kernel:
        """The output of this name: one of the model's own, a derivative, a maximum, or a mix."""
        found = self.parser.find(name) if self.smooth else self.outputs.get(name)
        if found is None:
            raise ValueError(self._unknown(name))
        return found

    def attribute(self, name: str) -> Kernel:
        """`kernel`, in the manner of a module's `__getattr__`."""
        try:
            return self.kernel(name)
        except ValueError as error:
            raise AttributeError(str(error)) from None

    def names(self) -> list[str]:
        """The model's own outputs, and their first derivatives, maxima and levels."""
        derived = [
            form.format(A=output.name, X=over)
            for output in self.outputs.values()
            for over in output.parameters
            for form in forms_of(output, over)
        ]
        return [*self.outputs, *derived] if self.smooth else list(self.outputs)

    def _unknown(self, name: str) -> str:
        close = difflib.get_close_matches(name, self.names(), n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(self.outputs)}"
        reworded = re.sub("_(at|for|when|given|of|from|if)_", "_where_", name, count=1)
        if reworded in self.names():
            hint = f"did you mean {reworded!r}, with a level in the grid?"
        note = "" if self.smooth else " (simulated, so without derivatives, maxima or levels)"
        return f"unknown output {name!r} for {self.name}{note}; {hint}"
