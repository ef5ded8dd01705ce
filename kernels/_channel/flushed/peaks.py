"""The outputs that depend on the maximum in time of the throughput, from an empty channel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.absence import ABSENT
from ..._core.autodiff import Arguments
from ..._core.closed_form import RATIO_NOISE
from ..._core.kernel import Kernel
from ..._core.parameters import ROUTE
from ..._markov.outputs import limits
from ..._markov.outputs.means import Mean
from ..._special.elementary import safe, unbounded
from .. import single
from ..laws import law_of
from . import steady


class ExactPeak(NamedTuple):
    """A closed form, which sees maxima far below rounding. Each function takes the arguments."""

    applies: Callable[[Arguments], Any] = lambda _: False
    time: Callable[[Arguments], Any] = lambda _: ABSENT
    overshoot: Callable[[Arguments], Any] = lambda _: 0.0


def _dies_out(given: Arguments) -> Array:
    """Whether j is above 0 at first and tends to 0, however long it may take to fall."""
    law = law_of(given)
    return (given["lam"] > 0) & (law.rate == 0) & ((given["N"].value > 1) | ~law.never_ends)


class Peaks(NamedTuple):
    throughput: Mean
    highest: Kernel  # `max_throughput_over_t`
    exact: ExactPeak

    def time(self, **given: Any) -> Array:
        found = self.throughput.in_time("time").solve(given)[0]
        return jnp.where(self.exact.applies(given), self.exact.time(given), found)

    def overshoot(self, **given: Any) -> Array:
        """The largest j(t)/j(∞) - 1, or 0. It is infinite where j(∞) is 0, as without flushing."""
        given["initial"] = jnp.zeros((), int)
        if ROUTE in given:
            highest = self.throughput.in_time("height").solve(given)[1]
        else:  # this way has derivatives
            highest = self.highest.evaluate(given)["max_throughput_over_t"]
        limit = steady.throughput(**given)
        excess = jnp.where(highest > limit, highest / safe(limit > 0, limit) - 1, 0.0)
        found = jnp.where(jnp.isnan(highest), jnp.nan, excess)
        found = jnp.where(self.exact.applies(given), self.exact.overshoot(given), found)
        return jnp.where(_dies_out(given), unbounded(1 / (1 + law_of(given).rate)), found)

    def error_of_overshoot(self, given: Arguments, overshoot: Array) -> Array:
        return RATIO_NOISE * (overshoot + jnp.logical_not(self.exact.applies(given)))

    def phase(self, **given: Any) -> Array:
        """1 if j(t) has a maximum at this λ, plus 2 if steady j has one over λ."""
        given["initial"] = jnp.zeros((), int)
        peak = self.throughput.in_time("existence").solve(given)[0]
        peak = jnp.where(self.exact.applies(given), self.exact.time(given), peak)
        peak = jnp.where(_dies_out(given), jnp.inf, peak)
        in_intensity = steady.renewal(given).has_maximum(steady.relative_flushing(given))
        found = (peak > ABSENT) + 2 * in_intensity
        # Without a checked route the search ends with matrices, which never give up.
        return (
            jnp.where(jnp.isnan(peak), jnp.nan, found) if ROUTE in given else found.astype(jnp.int8)
        )

    def check(self, given: Arguments) -> None:
        """These have no way to report that they gave up, and so must end with matrices."""
        limits.check_dense(single.size(given), given)
        self.throughput.dynamics.check(given | {"initial": np.zeros((), int)})
