"""The circular model: a channel that blocks when it holds N particles, and is then flushed.

Below N a particle enters at rate `lam` and each one inside leaves at rate `mu`. State N empties in
one jump at rate `mu_star`. Derivatives and maxima are attributes too: `dthroughput_dlam`,
`lam_at_max_throughput` and so on.
"""

import jax.numpy as jnp
from jax import Array

from . import _simulation, circular_n2
from ._channel import single
from ._channel.flushed import Flushed
from ._channel.flushed.peaks import ExactPeak
from ._channel.laws import Exponential
from ._channel.quantities import Capacity, ExitRate, FlushRate, Intensity, Start
from ._core.absence import ABSENT, or_absent
from ._core.autodiff import Arguments
from ._model import Model
from ._special.elementary import TINY


def _has_closed_form(given: Arguments) -> Array:
    return (given["N"].value == 2) & (given.get("initial", 0) == 0) & (given["prominence"] == 0)


def _peak_time(given: Arguments) -> Array:
    return or_absent(circular_n2.t_at_max_throughput.value(given))


def _overshoot(given: Arguments) -> Array:
    """One that underflows must still be above 0, so that it begins where `phase` changes."""
    t_max = _peak_time(given)
    exact = circular_n2._overshoot(given["lam"], given["mu_star"], given["mu"], t_max)
    return jnp.where(t_max > ABSENT, jnp.maximum(exact, 1e8 * TINY), 0.0)


def _simulated(
    lam: Intensity, mu_star: FlushRate, N: Capacity, mu: ExitRate = 1.0, initial: Start = 0
) -> _simulation.Channel:
    return _simulation.Memoryless(lam, N, mu, mu_star, initial)


_CHANNEL = Flushed(Exponential, exact_peak=ExactPeak(_has_closed_form, _peak_time, _overshoot))
MODEL = Model(
    "circular",
    "a channel that blocks at N particles and is flushed at rate mu_star",
    _CHANNEL.outputs,
    _simulation.kernels(_simulated, _CHANNEL.simulated, single.check_start),
)
globals().update(MODEL.outputs)
__getattr__ = MODEL.attribute
