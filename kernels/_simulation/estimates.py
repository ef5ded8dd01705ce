"""Kernels that estimate an output and its standard error from simulated paths."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of
from .._core.hardware import accelerator_memory
from .._core.kernel import Kernel, Label, States, Values, lazy
from .._core.parameters import Parameter, value_of
from .._core.signatures import with_parameter
from .._special.elementary import Pair
from .events import BATCH, MOST_EVENTS, Channel
from .observations import OBSERVABLES, Observable

Seed = Annotated[Any, Parameter("random seed", kind="whole", maximum=2**53)]
Samples = Annotated[Any, Parameter("number of paths", kind="whole", minimum=2, maximum=1e10)]

# Enough for a standard error of about 1%.
SAMPLES = 20_000

# Each path carries a number for each state, or for each particle inside.
LARGEST_CAPACITY = 1000

# An accelerator follows the default number of paths at once, for as many points as it has room for.
# A path takes about these bytes, and as many again for each state or particle that it carries.
_BATCHES_TOGETHER, _PATH_BYTES = SAMPLES // BATCH, 256

# Stand-ins for the parameters that the first blockage does not depend on.
_IDLE = {"mu_star": 1.0, "tau_b": 1.0, "alpha": 2.0, "blockage_shape": 1.0, "initial": 0}


_POWERS = np.array([float(f"1e{k}") for k in range(-120, 121)])


def _rounded(x: Array) -> Array:
    """Round to 12 digits, which keeps a number as typed. Axes differ in the 16th between CPUs."""
    powers = jnp.asarray(_POWERS)
    places = 132 - jnp.searchsorted(powers, x, "right", method="compare_all")
    scale = powers[120 + jnp.minimum(abs(places), 120)]
    digits = jnp.round(jnp.where(places < 0, x / scale, x * scale))
    return jnp.where(places < 0, digits * scale, digits / scale)


def _key(seed: Array, channel: Channel) -> Array:
    """A stream that depends on the seed and the parameters, and not on their place in a grid."""
    parameters = _rounded(jnp.array(jax.tree.leaves(channel), float))
    words = lax.bitcast_convert_type(parameters, jnp.uint32)
    halves = jnp.array([seed >> 32, seed & 0xFFFFFFFF]).astype(jnp.uint32)
    key = jax.random.wrap_key_data(halves, impl="threefry2x32")
    return lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words.ravel())[0]


def _estimate(
    observable: Observable, channel: Channel, given: Arguments, failed: Array
) -> tuple[Array, Array]:
    """The statistic at one point, and its standard error by the delta method."""
    key, samples = _key(given["seed"], channel), given["samples"]

    def observe(batch: Array | int) -> Array:
        table = observable.observe(channel, given, jax.random.fold_in(key, batch))
        return jnp.where((batch * BATCH + jnp.arange(BATCH) < samples)[:, None], table, 0.0)

    def observe_together(first: Array) -> Array:
        return jnp.concatenate(jax.vmap(observe)(first + jnp.arange(together)))

    together = _BATCHES_TOGETHER if accelerator_memory() else 1

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table = observe(state[0]) if together == 1 else observe_together(state[0])
        return state[0] + together, state[1] + table.sum(0), state[2] + table.T @ table

    width = jax.eval_shape(observe, 0).shape[1]
    _, sums, products = lax.while_loop(
        lambda state: (state[0] * BATCH < samples) & ~jnp.isnan(state[1][0]),
        add,
        (
            jnp.zeros((), int),
            jnp.full(width, jnp.where(failed, jnp.nan, 0)),
            jnp.zeros((width,) * 2),
        ),
    )
    means = sums / samples
    value, slopes = observable.statistic(means), jax.jacfwd(observable.statistic)(means)
    variance = ((slopes @ (products / samples - jnp.outer(means, means))) * slopes).sum(1)
    error = jnp.sqrt(jnp.maximum(variance, 0) / (samples - 1))
    return value, jnp.where(value == jnp.inf, 0.0, error)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Kernel):
    """The simulated twin of an exact kernel, or if it `is_error` the standard error of that.

    `describe` makes a channel of the model's parameters, and `check_start` is the model's own rule.
    """

    exact: Kernel
    describe: Callable[..., Channel]
    check_start: Callable[[Arguments], None]
    is_error: bool

    failure = f"a simulated path needed more than {MOST_EVENTS:,} events"

    @lazy
    def provides(self) -> tuple[str, ...]:
        value, error = self.exact.name, f"{self.exact.name}_stderr"
        return (error, value) if self.is_error else (value, error)

    @lazy
    def name(self) -> str:
        return self.provides[0]

    @lazy
    def label(self) -> Label:
        exact = self.exact.label
        if self.is_error:
            return Label(f"standard error of {exact.long_name}", exact.time_power)
        return Label(exact.long_name, exact.time_power, companions=self.provides[1:])

    @lazy
    def signature(self) -> inspect.Signature:
        signature = self.exact.signature
        for p in inspect.signature(self.describe).parameters.values():
            if p.name not in self.exact.parameters and p.name not in _IDLE:
                signature = with_parameter(signature, p.name, p.annotation, p.default)
        signature = with_parameter(signature, "samples", Samples, SAMPLES)
        return with_parameter(signature, "seed", Seed, 0)

    @lazy
    def states(self) -> States | None:
        return self.exact.states

    def compute(self, arguments: Arguments) -> Values:
        t, described = arguments.get("t"), inspect.signature(self.describe).parameters
        has_both_kinds_of_time = t is not None and t.finite and t.infinite

        def one(failed: Array, point: Arguments) -> tuple[Array, Pair]:
            channel = self.describe(**{key: (_IDLE | point)[key] for key in described})
            given = {key: value_of(value) for key, value in point.items()}
            if t is not None:
                given["in_time"] = given["t"] < jnp.inf if has_both_kinds_of_time else t.finite
            value, error = _estimate(OBSERVABLES[self.exact.name], channel, given, failed)
            return jnp.isnan(value[0]), (value, error)

        shape = shape_of(arguments)
        points = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments)
        none_failed = jnp.zeros((), bool)
        # Points that went together would each follow both kinds of time.
        if accelerator_memory() and not has_both_kinds_of_time:
            point_bytes = SAMPLES * _PATH_BYTES * (arguments["N"].largest + 1)
            together = min(max(accelerator_memory() // point_bytes, 1), math.prod(shape))
            found = lax.map(lambda point: one(none_failed, point)[1], points, batch_size=together)
        else:  # one by one, which can stop at the first failure
            _, found = lax.scan(one, none_failed, points)
        states = found[0].shape[1:] if self.states else ()
        value, error = (x.reshape(shape + states) for x in found)
        return {self.exact.name: value, f"{self.exact.name}_stderr": error}

    def key(self, arguments: Arguments) -> str:
        return f"{self.name} simulated by {self.describe.__module__}"

    def check(self, arguments: Arguments) -> None:
        name, capacity = self.exact.name, arguments["N"].largest
        if capacity > LARGEST_CAPACITY:
            raise ValueError(
                f"N must be at most {LARGEST_CAPACITY} in a simulation, got {capacity}"
            )
        endless = name in ("cumulative_throughput", "exited_variance") and "mu" in arguments
        if endless and arguments["t"].infinite:
            raise ValueError(f"t must be finite to simulate {name}, got inf")
        if "initial" in arguments:
            self.check_start(arguments)

    def cost(self, arguments: Arguments) -> float:
        t = arguments["t"].value if "t" in arguments else np.inf
        events = np.max(arguments["lam"]) * np.max(t, where=np.isfinite(t), initial=0)
        each_event = 80.0 + 5 * arguments["N"].largest
        return each_event * np.max(arguments["samples"]) * min(20 + 2 * events, MOST_EVENTS)


def kernels(
    describe: Callable[..., Channel],
    outputs: Sequence[Kernel],
    check: Callable[[Arguments], None] = lambda _: None,
) -> list[Kernel]:
    """The simulated twins of exact kernels, each with an `<output>_stderr`."""
    return [
        Estimate(exact, describe, check, is_error)
        for exact in outputs
        for is_error in (False, True)
    ]
