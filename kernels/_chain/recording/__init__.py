"""Recording the arithmetic in a user's functions, so that it can be replayed for many points."""

import functools
import warnings

import jax
import numpy as np

from ..._core.precision import standard_settings
from .operations import Recorder
from .staging import Stager


def _tried_interpreter() -> type[Recorder]:
    """Raises if this JAX does not let the interpreter record and replay a small function."""
    from .interpreter import Interpreter

    recorder = Interpreter()
    with standard_settings():
        with recorder.recording():
            operation = jax.lax.neg(recorder.parameter("x")).operation  # type: ignore[arg-type, attr-defined]
        jax.eval_shape(operation.function, np.float64(1))
    return Interpreter


@functools.cache
def _working_recorder() -> type[Recorder]:
    try:
        return _tried_interpreter()
    except Exception as error:  # a change in JAX's internals can raise anything
        warnings.warn(
            f"chains are read by a slower method, since JAX {jax.__version__} does not support the "
            f"quick one ({type(error).__name__}: {error}); an older JAX or a newer clogsweep may",
            stacklevel=2,
        )
        return Stager


def new_recorder() -> Recorder:
    return _working_recorder()()
