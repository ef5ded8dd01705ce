"""Evaluating a job on a device, with one compilation per shape."""

import functools
import itertools
import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from .._input import parse
from .._plan.job import Box, Job, Selection
from .._system.progress import stage
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel, standard_settings

Values = dict[str, np.ndarray]

DEVICES = ("auto", "cpu", "gpu", "cuda")


def check_device(device: Any) -> str:
    if parse.match(device, ["tpu"]):
        raise ValueError(
            "device must be auto, cpu or gpu, got 'tpu', whose 64-bit floats are emulated with the "
            "range of 32-bit ones, which these kernels exceed"
        )
    return parse.choice(device, DEVICES, "device")


def find_devices(device: str) -> list[Any]:
    try:
        if device == "auto":
            device = "cpu" if jax.default_backend() == "tpu" else jax.default_backend()
        return jax.local_devices(backend=device)
    except RuntimeError:
        raise ValueError(
            f"device must be one that JAX can see here, got {device!r}; "
            "an NVIDIA GPU needs its driver, and clogsweep's cuda12 or cuda13 extra"
        ) from None


# Each core has a tile of its own, so XLA's splitting of single operations only gets in the way.
_ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# For a small job: little more than half the compile time, for code about five times slower.
# (xla_cpu_use_fusion_emitters=False compiles faster still, but its nested loops can hang.)
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def _exists(option: str, value: Any) -> bool:
    """XLA drops and renames its options from one release to the next."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except RuntimeError:
        return False
    return True


class _Program:
    """A jitted kernel. Threads that meet a new shape together wait for one compilation."""

    def __init__(self, kernel: Kernel, outputs: tuple[str, ...], cpu: bool, small: bool) -> None:
        def tile(arguments: Arguments) -> dict[str, Array]:
            found = kernel.evaluate(arguments)
            return {name: found[name].astype(float) for name in outputs}

        wanted = _ONE_CORE | (_UNOPTIMISED if small else {})
        options = {key: value for key, value in wanted.items() if cpu and _exists(key, value)}
        self._jitted = jax.jit(tile, compiler_options=options)
        self._locks: dict[Any, threading.Lock] = {}
        self._ready: set[Any] = set()

    def __call__(self, arguments: Arguments, device: Any) -> dict[str, Array]:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, device, *(leaf.shape for leaf in leaves)
        with standard_settings(), jax.default_device(device):
            if key not in self._ready:
                with self._locks.setdefault(key, threading.Lock()):
                    if key not in self._ready:
                        with stage("compiling"):
                            self._jitted.lower(arguments).compile()
                        self._ready.add(key)
            return self._jitted(arguments)


_program = functools.lru_cache(maxsize=128)(_Program)
_finding = threading.Lock()


def call(job: Job, selection: Selection, device: Any) -> Values:
    """What the kernel gives, unchecked."""
    with _finding:
        program = _program(job.kernel, job.outputs, device.platform == "cpu", job.small)
    arguments = job.arguments(selection)
    results = program(job.attempt.prepare(arguments) if job.attempt else arguments, device)
    return {name: np.asarray(y) for name, y in results.items()}


def failures(job: Job, selection: Selection, values: Values) -> list[tuple[Box, Selection]]:
    """The tiles of the fallback in which an attempt gave up: within its values, and in the grid."""
    if not job.attempt or not any(np.isnan(y.min()) for y in values.values()):
        return []
    failed = np.logical_or.reduce([np.isnan(y) for y in values.values()])
    parts = [
        [slice(max(min(i, n - step), 0), min(i + step, n)) for i in range(0, n, step)]
        for n, step in zip(failed.shape, job.fallback.tile, strict=False)
    ]
    boxes = [box for box in itertools.product(*parts) if failed[box].any()]
    return [(box, tuple(map(_within, selection, box))) for box in boxes]


def _within(chosen: slice | np.ndarray, part: slice) -> slice | np.ndarray:
    if isinstance(chosen, slice):
        return slice(chosen.start + part.start, chosen.start + part.stop)
    return chosen[part]


def evaluate(job: Job, selection: Selection, device: Any) -> Values:
    """The job's outputs at a selection along each of its dimensions."""
    values = call(job, selection, device)
    if not job.attempt:
        return {k: pad_states(job, _without_nan(job, k, y, selection)) for k, y in values.items()}
    if again := failures(job, selection, values):
        values = {name: y.copy() for name, y in values.items()}
    for box, part in again:
        for name, y in evaluate(job.fallback, part, device).items():
            values[name][box] = y
    return values


def full_tile(job: Job, box: Box) -> Box:
    """A short last tile slides back over its neighbour, so that it has the one compiled shape."""
    return tuple(slice(s.stop - n, s.stop) for s, n in zip(box, job.tile, strict=True))


def evaluate_tile(job: Job, box: Box, device: Any) -> Values:
    full = full_tile(job, box)
    crop: Any = (*(slice(s.start - f.start, None) for s, f in zip(box, full, strict=True)), ...)
    return {name: y[crop] for name, y in evaluate(job, full, device).items()}


def pad_states(job: Job, y: np.ndarray) -> np.ndarray:
    """States that a smaller chain lacks have probability 0, and so no maximum."""
    if not job.states or y.shape[-1:] == job.states:
        return y
    widths = [(0, 0)] * (y.ndim - 1) + [(0, job.states[0] - y.shape[-1])]
    return np.pad(y, widths, constant_values=np.nan if job.kernel.traits.may_be_nan else 0.0)


def _without_nan(job: Job, name: str, y: np.ndarray, selection: Selection) -> np.ndarray:
    traits = job.request.kernels[name].traits
    if traits.may_be_nan or not np.isnan(y.min()):
        return y
    index, shape = tuple(np.argwhere(np.isnan(y))[0][: len(job.dims)]), y.shape[: len(job.dims)]
    at = (f"{key}={np.broadcast_to(x, shape)[index]:g}" for key, x in job.values(selection).items())
    raise ValueError(f"{name} cannot be computed at {', '.join(at)}: {traits.failure}")
