"""The parameters that several models of a channel have."""

from typing import Annotated, Any

from .._core.parameters import Count, Parameter
from .._special.elementary import Real

Intensity = Annotated[Real, Parameter("intensity λ", -1)]
ExitRate = Annotated[Real, Parameter("exit rate μ", -1, positive=True)]
FlushRate = Annotated[Real, Parameter("flushing rate μ*", -1)]
Transit = Annotated[Real, Parameter("transit time τ", 1, positive=True)]
Capacity = Annotated[Count, Parameter("capacity N", kind="size", minimum=1, maximum=1e6)]
TransitStages = Annotated[
    Count, Parameter("number of stages of a transit", kind="shape", minimum=1, maximum=1000)
]
Start = Annotated[Any, Parameter("starting state", kind="whole", maximum=1e6)]
Particles = Annotated[Any, Parameter("number of particles n", kind="whole", maximum=1e7)]
