"""The circular model with durations that have gamma laws.

A blockage has the mean 1 / mu_star and any real shape. A transit has the mean 1 / mu, and a whole
number of exponential stages. With both shapes at 1 it is `circular`, and as they grow it tends to
`fixed_time`.
"""

from . import _simulation
from ._channel import single
from ._channel.flushed import Flushed
from ._channel.laws import Gamma
from ._channel.laws.gamma import Shape
from ._channel.quantities import Capacity, ExitRate, FlushRate, Intensity, Start, TransitStages
from ._model import Model


def _simulated(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    blockage_shape: Shape = 1.0,
    mu: ExitRate = 1.0,
    transit_shape: TransitStages = 1,  # type: ignore[assignment]
    initial: Start = 0,
) -> _simulation.Channel:
    transit = Gamma(mu, 1.0 * transit_shape.value)
    return _simulation.Drawn(lam, N, transit, Gamma(mu_star, blockage_shape), initial)


_CHANNEL = Flushed(Gamma, has_stages=True)
MODEL = Model(
    "gamma_time",
    "circular, with gamma laws for the durations of a blockage and of a transit",
    _CHANNEL.outputs,
    _simulation.kernels(_simulated, _CHANNEL.simulated, single.check_start),
)
globals().update(MODEL.outputs)
__getattr__ = MODEL.attribute
