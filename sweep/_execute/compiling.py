"""The program that computes a tile of a kernel."""

import contextlib
import functools
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
from jax import Array

from .._plan.job import Job
from .._system.progress import note, stage
from ..kernels._core import cache, hardware
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.memory import kept_with_first_argument
from ..kernels._core.offers import CheckedRoute
from ..kernels._core.parameters import Count
from ..kernels._core.precision import standard_settings
from ..kernels._core.program import Program
from .devices import host

# Each core has a tile of its own, so XLA's splitting of single operations only gets in the way.
ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# Taken by the first to mention `clogsweep compile`, or by that command, and never given back.
MENTIONED = threading.Lock()


@contextlib.contextmanager
def waiting_for_the_compiler() -> Iterator[None]:
    """Say so on the progress line. While the cache is still empty, also say how to fill it."""
    folder = cache.usable_folder()
    if folder and not cache.entries(folder) and MENTIONED.acquire(blocking=False):
        note(
            "Each kind of question is compiled once, and then kept. `clogsweep compile` does that "
            "ahead of time."
        )
    with stage("waiting for the compiler"):
        yield


@kept_with_first_argument(most=8)
def _program(
    kernel: Kernel, outputs: tuple[str, ...], options: tuple[tuple[str, Any], ...]
) -> Callable[..., Any]:
    def tile(arguments: Arguments) -> dict[str, Array]:
        found = kernel.evaluate(arguments)
        return {name: found[name].astype(float) for name in outputs}

    if kernel.runs_on_host:
        return tile
    key = functools.partial(kernel.program_key, f"the outputs {outputs}")
    return Program(tile, key, dict(options), waiting_for_the_compiler)


def program_of(kernel: Kernel, outputs: Collection[str], cpu: bool) -> Callable[..., Any]:
    """A search gives all that it finds, so that its place and its height are one program."""
    names = sorted(kernel.provides if kernel.may_be_absent else outputs)
    return _program(kernel, tuple(names), tuple(ONE_CORE.items()) if cpu else ())


def without_capacity(arguments: Arguments, kernel: Kernel) -> Arguments:
    """The arguments for a program that serves every N."""
    sizes = (key for key, rule in kernel.parameters.items() if rule.kind == "size")
    return arguments | {key: Count(arguments[key].value) for key in sizes if key in arguments}


def on_its_route(
    kernel: Kernel, route: CheckedRoute | None, is_sized: bool, arguments: Arguments, wanted: Any
) -> Arguments:
    """The arguments as the program takes them."""
    arguments = route.prepare(arguments, wanted) if route else arguments
    return arguments if is_sized else without_capacity(arguments, kernel)


def compute(job: Job, arguments: Arguments, device: Any, wanted: Any) -> dict[str, Array]:
    """A job's outputs. One that was planned for a CPU stays there, whichever device is offered."""
    if not job.memory and device.platform != "cpu":
        device = host()
    program = program_of(job.kernel, job.outputs, device.platform == "cpu")
    with standard_settings(), jax.default_device(device), hardware.shaped_for(job.memory):
        arguments = on_its_route(job.kernel, job.route, job.needs_capacity, arguments, wanted)
        # A result that could not be allocated raises here. Reading it unchecked ends the process.
        found = jax.block_until_ready(program(arguments))
    return {name: found[name] for name in job.outputs}
