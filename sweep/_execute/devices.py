"""Finding the devices to compute on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from .._input import parse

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


def host() -> Any:
    """The CPU, unless JAX has been told to use nothing but an accelerator."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Reading and checking a chain runs small programs, which must not claim a GPU."""
    with jax.default_device(host()):
        yield
