"""The kernels of a user's chain."""

import functools
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._core.autodiff import Arguments
from .._core.identity import Digest
from .._core.kernel import Kernel, Label
from .._core.parameters import LARGEST, Parameter, is_traced
from .._core.precision import standard_settings
from .._core.signatures import declare
from .._markov.chains.description import Description
from .._markov.outputs.count_fano import of_a_count
from .._markov.outputs.counting import Variance
from .._markov.outputs.dynamics import Dynamics
from .._markov.outputs.means import Distribution
from .._markov.outputs.passage import Passage
from .._markov.outputs.signed import SignedMean, SignedTotal
from .._model import Model
from . import checks
from .definition import Measure
from .digests import digests_of_parts
from .network import Network
from .parts import NeedsNumbers
from .reader import LARGEST_WHOLE, Reader
from .table import Table


def _needs_a_number(place: str) -> str:
    return (
        f"{place or 'the chain'} uses it where Python needs a plain number, as in range(), if, "
        "min() or math.exp(); write rates with jax.numpy, as in jnp.minimum(n, c), and without a "
        "test for 0"
    )


class _Family:
    """The chain with one of its measures, or with none, for any values of their parameters."""

    def __init__(self, reader: Reader, whole: Mapping[str, str], measure: Measure | None) -> None:
        self.reader, self.measure = reader, measure
        self.names = reader.definition.names(measure)
        self.whole = {name: whole[name] for name in self.names if name in whole}

    def _parameter(self, name: str) -> inspect.Parameter:
        rule = Parameter(name, None, minimum=-LARGEST)
        if name in self.whole:
            reason = _needs_a_number(self.whole[name])
            rule = Parameter(name, 0, "shape", -LARGEST_WHOLE, LARGEST_WHOLE, reason=reason)
        return declare(name, rule, self.reader.definition.defaults[name])

    def _split(self, given: Arguments) -> tuple[dict[str, int], Arguments]:
        real = {name: given[name] for name in self.names if name not in self.whole}
        return {name: given[name].largest for name in self.whole}, real

    def _read(self, whole: dict[str, int]) -> tuple[Network, Table | None]:
        try:
            network = self.reader.network(whole)
            return network, self.reader.measure(self.measure, whole) if self.measure else None
        except NeedsNumbers as needed:
            at = ", ".join(f"{name}={value}" for name, value in whole.items())
            raise ValueError(
                f"{needed.names[0]} must be a real number for all of the grid or for none, got a "
                f"need for a whole one at {at}: {_needs_a_number(needed.place)}"
            ) from None

    def _describe(self, /, **given: Any) -> Description:
        whole, real = self._split(given)
        network, table = self._read(whole)
        rates, start = network.rates.values(real), network.start.values(real)
        keeps_rules = checks.is_the_matrix(network, rates, real)
        found = Description(network.graph, rates, start, {}, keeps_rules=keeps_rules)
        if self.measure is None or table is None:
            return found
        field: Arguments = {f"{self.measure[0]}s": {self.measure[1]: table.values(real)}}
        return found._replace(**field)

    def _check(self, given: Arguments) -> None:
        whole, real = self._split(given)
        network, table = self._read(whole)
        if is_traced(real):
            return
        titled = None if table is None else ("the {} {!r}".format(*self.measure or ()), table)
        key = self.measure, *whole.items(), Digest.of(real.values()), *map(np.shape, real.values())
        with standard_settings(), jax.core.eval_context():
            self.reader.once(key, lambda: checks.check(network, titled, real, whole))

    def _states(self, given: Arguments) -> Sequence[Hashable]:
        return self._read({name: given[name].largest for name in self.whole})[0].states

    def kernels(self) -> list[Kernel]:
        signature = inspect.Signature([self._parameter(name) for name in self.names])
        dynamics = Dynamics(
            self._describe,
            rules=self._check,
            declared=signature,
            content=self._content,
            listed=self._states,
        )
        if self.measure is None:
            return [Distribution.of(dynamics, listed=self._states)]
        kind, name = self.measure
        if kind == "target":
            first = Passage(dynamics, name, name, f"time_to_{name}")
            further = self._if_free(first.variance(), first.density())
            return [first.reached(), first.mean(), *further]
        if kind == "reward":
            mean = SignedMean.of(dynamics, name, Label(f"mean {name}", None))
            return [mean, SignedTotal.of(mean)]
        rate = SignedMean.of(dynamics, name, Label(f"rate of {name}", -1))
        variance = Variance.of(dynamics, name, f"total of {name}")
        return [rate, SignedTotal.of(rate), variance, *self._if_free(of_a_count(rate, variance))]

    def _if_free(self, *further: Kernel) -> list[Kernel]:
        """These give way to anything that the user has given such a name."""
        return [x for x in further if x.name not in self.reader.definition.taken]

    def _content(self, given: Arguments) -> str | None:
        """The fingerprints of its parts. An output that searches among sizes fixes none yet."""
        if not self.whole.keys() <= given.keys():
            return None
        counts = {name: given[name].largest for name in self.whole}
        parts = (self.reader.key(measure, counts) for measure in (None, self.measure))
        return f"{sorted(self.whole)} {self.measure} {list(map(self.reader.fingerprint, parts))}"


def model(reader: Reader, whole: Mapping[str, str]) -> Model:
    """`whole` has the whole parameters, each with the line that needs it so."""
    families = (_Family(reader, whole, x) for x in (*reader.definition.measures, None))
    outputs = [kernel for family in families for kernel in family.kernels()]
    digests = functools.partial(digests_of_parts, reader, frozenset(whole))
    return Model("chain", "a user's own chain", outputs, identity=digests)
