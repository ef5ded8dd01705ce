"""The program that computes a tile of a kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._plan.job import Job
from .._system.progress import stage
from ..kernels._core import hardware
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.memory import kept_with_first_argument
from ..kernels._core.precision import standard_settings
from ..kernels._core.program import Program
from .devices import host

# Each core has a tile of its own, so XLA's splitting of single operations only gets in the way.
ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# For a small job: little more than half the compile time, for code about five times slower.
# (xla_cpu_use_fusion_emitters=False compiles faster still, but its nested loops can hang.)
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@kept_with_first_argument(most=8)
def _program(
    kernel: Kernel, outputs: tuple[str, ...], cpu: bool, small: bool
) -> Callable[..., Any]:
    def tile(arguments: Arguments) -> dict[str, Array]:
        found = kernel.evaluate(arguments)
        return {name: found[name].astype(float) for name in outputs}

    if kernel.runs_on_host:
        return tile
    options = ONE_CORE | _UNOPTIMISED if small else ONE_CORE
    return Program(
        tile,
        functools.partial(kernel.program_key, f"the outputs {outputs}"),
        options if cpu else {},
        functools.partial(stage, "compiling"),
    )


def compute(job: Job, arguments: Arguments, device: Any) -> dict[str, Array]:
    """A job's outputs. One that was planned for a CPU stays there, whichever device is offered."""
    if not job.memory and device.platform != "cpu":
        device = host()
    program = _program(job.kernel, job.outputs, device.platform == "cpu", job.small)
    with standard_settings(), jax.default_device(device), hardware.shaped_for(job.memory):
        # A result that could not be allocated raises here. Reading it unchecked ends the process.
        return jax.block_until_ready(program(arguments))
