"""What a cycle gains over the best that a constant intensity can do."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._core.autodiff import Arguments
from .._core.closed_form import RATIO_NOISE
from .._core.kernel import Kernel, Label, Values, lazy
from .._core.parameters import Times
from .._core.signatures import signature_of, without
from .._search.peaks import PROMINENCE
from .._special.elementary import safe, unbounded
from . import Model

_IN_THE_LONG_RUN = {"t": Times(np.array(np.inf), finite=False), "prominence": np.array(PROMINENCE)}


def is_defined(base: Model, offered: Mapping[str, Kernel]) -> bool:
    """The best intensity may be an infinite one, so the model must know that limit."""
    is_built_in = not base.name.startswith("chain") and "throughput_limit" in base.outputs
    return is_built_in and "throughput" in offered and "t" in offered["throughput"].parameters


@dataclass(frozen=True, eq=False, repr=False)
class Gain(Kernel):
    """`throughput` is the one under the schedule. Its peak and its limit are those without."""

    throughput: Kernel
    peak: Kernel
    limit: Kernel

    name = "throughput_gain"
    label = Label("relative gain from the cycle")

    @classmethod
    def of(cls, base: Model, throughput: Kernel) -> Self:
        return cls(
            throughput, base.kernel("max_throughput_over_lam"), base.kernel("throughput_limit")
        )

    @lazy
    def signature(self) -> inspect.Signature:
        declared = {**self.peak.signature.parameters, **self.throughput.signature.parameters}
        return without(signature_of(declared.values()), _IN_THE_LONG_RUN)

    @lazy
    def failure(self) -> str:
        return self.throughput.failure

    def compute(self, arguments: Arguments) -> Values:
        steady = arguments | _IN_THE_LONG_RUN
        mean = self.throughput.value(steady)
        best = jnp.fmax(self.peak.value(steady), self.limit.value(steady))
        return {self.name: jnp.where(best > 0, mean / safe(best > 0, best) - 1, unbounded(mean))}

    def key(self, arguments: Arguments) -> str | None:
        peak = self.peak.key(arguments)
        return peak and self.throughput.program_key(f"the gain over {peak}", arguments)

    def check(self, arguments: Arguments) -> None:
        self.throughput.check(arguments | _IN_THE_LONG_RUN)

    def cost(self, arguments: Arguments) -> float:
        return self.throughput.cost(arguments | _IN_THE_LONG_RUN)

    def noise(self, arguments: Arguments, values: Values) -> Any:
        return RATIO_NOISE * (1 + abs(values[self.name]))
