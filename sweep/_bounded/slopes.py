"""All that a solver compiles: an output's values, and their derivatives by what is sought."""

import jax
import jax.numpy as jnp
from jax import Array

from .._execute import compiling
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.memory import kept_with_first_argument
from ..kernels._core.program import Program
from .problem import with_chosen


@kept_with_first_argument(most=8)
def _program(
    kernel: Kernel, names: tuple[str, ...], options: tuple[tuple[str, object], ...]
) -> Program:
    def with_slopes(x: Array, arguments: Arguments) -> tuple[Array, Array]:
        def values(shift: Array) -> tuple[Array, Array]:
            chosen = {name: x[i] + shift[i] for i, name in enumerate(names)}
            y = kernel.value(with_chosen(kernel.parameters, arguments, chosen))
            return (jnp.atleast_1d(y).astype(float),) * 2

        return jax.jacfwd(values, has_aux=True)(jnp.zeros(len(names)))

    def key(_: Array, arguments: Arguments) -> str | None:
        return kernel.program_key(f"the values and slopes by {names}", arguments)

    return Program(with_slopes, key, dict(options), compiling.waiting_for_the_compiler)


def slopes_program(kernel: Kernel, names: tuple[str, ...]) -> Program:
    """It gives the Jacobian [row, ..., parameter] and the values [row, ...].

    It takes the parameters named, as [parameter] or as [parameter, row], and the other arguments.
    """
    return _program(kernel, names, tuple(compiling.ONE_CORE.items()))
