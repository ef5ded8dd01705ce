"""The M/M/N/N loss queue: the circular model's chain, except that a full channel never blocks.

Its N particles leave one by one at rate `mu` each, and arrivals are lost while it is full.
"""

import inspect

import jax.numpy as jnp
from jax import Array

from . import _simulation
from ._channel import blockage, filling, single
from ._channel.quantities import Capacity, ExitRate, Intensity, Start
from ._core import loops
from ._core.autodiff import Arguments
from ._core.kernel import Kernel, Label
from ._core.parameters import Count, Real
from ._markov.outputs.counting import Variance
from ._markov.outputs.fano import Fano
from ._markov.outputs.means import Distribution, Mean, Total
from ._model import Model
from ._special.elementary import proportion


def _overflow(lam: Real, N: Count, mu: Real) -> Array:
    """The intensity that N - 1 servers would lose, by Erlang's recurrence."""

    def add_server(k: Array, lost: Array) -> Array:
        return jnp.where(k < N.value, lam * proportion(lost, k * mu), lost)

    return loops.count(1, jnp.max(N.value), add_server, lam + jnp.zeros_like(mu * N.value))


def _throughput(lam: Real, N: Count, mu: Real, initial: Array) -> Array:
    return lam * proportion(N.value * mu, _overflow(lam, N, mu))


def _p_blocked(lam: Real, N: Count, mu: Real, initial: Array) -> Array:
    return proportion(_overflow(lam, N, mu), N.value * mu)


def _occupancy(lam: Real, N: Count, mu: Real, initial: Array) -> Array:
    return _throughput(lam, N, mu, initial) / mu


def _probability(lam: Real, N: Count, mu: Real, initial: Array) -> Array:
    k = jnp.arange(1, N.largest + 1).reshape((-1,) + (1,) * jnp.ndim(lam * mu * N.value))
    return single.from_ratios(jnp.where(k <= N.value, lam / (k * mu), 0.0))


def _simulated(
    lam: Intensity, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0
) -> _simulation.Channel:
    return _simulation.Memoryless(lam, N, mu, None, initial)


_CHAIN = single.dynamics(inspect.signature(_simulated))

probability = Distribution.of(_CHAIN, steady=_probability, groups=single.groups)
throughput = Mean.of(
    _CHAIN,
    "throughput",
    Label("throughput j", -1, r"$j = \sum_k k\mu\,p_k(t)$."),
    steady=_throughput,
)
p_blocked = Mean.of(
    _CHAIN,
    "p_blocked",
    Label("probability of being full", 0, "$p_N(t)$, which in the long run is Erlang's B formula."),
    steady=_p_blocked,
)
occupancy = Mean.of(_CHAIN, "occupancy", single.OCCUPANCY, steady=_occupancy)
cumulative_throughput = Total.of(throughput)


def _long_run_fano(given: Arguments) -> Array:
    lam, mu, N = given["lam"], given["mu"], given["N"]
    return filling.waits(lam, mu, N)[0].fano(lam, N.value * mu)


exited_variance = Variance.of(_CHAIN, "exited", "number of exits")
fano = Fano(throughput, exited_variance, _long_run_fano, lambda _: jnp.ones(()))
time_to_block, time_to_block_variance, survival, burst_mean, burst_pmf, time_to_block_pdf = (
    blockage.ONE_STAGE
)

_OUTPUTS: list[Kernel] = [throughput, probability, p_blocked, occupancy, cumulative_throughput]
_OUTPUTS += [*blockage.ONE_STAGE.simulated, exited_variance, fano]
MODEL = Model(
    "erlang",
    "the M/M/N/N loss queue, which fills but never blocks",
    [*_OUTPUTS, time_to_block_pdf],
    _simulation.kernels(_simulated, _OUTPUTS, single.check_start),
)
__getattr__ = MODEL.attribute
