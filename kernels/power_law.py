"""The circular model with blockages whose durations have a power-law tail.

A blockage outlasts b with the probability (1 + b / tau_b)^(1 - alpha). At alpha ≤ 2 its mean is
infinite, and the channel clogs: its throughput tends to 0.
"""

from . import _simulation
from ._channel import single
from ._channel.flushed import Flushed
from ._channel.laws import Exponential, PowerLaw
from ._channel.laws.law import refuse
from ._channel.laws.power_law import Exponent, Scale
from ._channel.quantities import Capacity, ExitRate, Intensity, Start
from ._core.autodiff import Arguments
from ._core.parameters import is_traced
from ._model import Model


def _simulated(
    lam: Intensity,
    tau_b: Scale,
    alpha: Exponent,
    N: Capacity,
    mu: ExitRate = 1.0,
    initial: Start = 0,
) -> _simulation.Channel:
    return _simulation.Drawn(lam, N, Exponential(mu), PowerLaw(tau_b, alpha), initial)


def _check_simulated_fano(given: Arguments) -> None:
    single.check_start(given)
    if not is_traced(given):
        alpha, is_forever = given["alpha"], given["t"].value == float("inf")
        rule = "alpha must be above 3 to simulate fano at t=inf, which is else infinite, got {}"
        refuse((alpha <= 3) & is_forever, rule, alpha=alpha)


_CHANNEL = Flushed(PowerLaw)
_OTHERS = [output for output in _CHANNEL.simulated if output is not _CHANNEL.fano]
MODEL = Model(
    "power_law",
    "circular, with blockages whose durations have a power-law tail",
    _CHANNEL.outputs,
    _simulation.kernels(_simulated, _OTHERS, single.check_start)
    + _simulation.kernels(_simulated, [_CHANNEL.fano], _check_simulated_fano),
)
globals().update(MODEL.outputs)
__getattr__ = MODEL.attribute
