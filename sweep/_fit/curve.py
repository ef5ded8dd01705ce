"""A model's output at the points of the data, with its derivatives by the parameters sought."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._bounded.box import Box
from .._bounded.problem import with_chosen
from .._execute.compiling import ONE_CORE
from .._system.progress import stage
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.memory import kept_with_first_argument
from ..kernels._core.program import Program

_compiling = functools.partial(stage, "compiling")


@kept_with_first_argument(most=8)
def program(kernel: Kernel, names: tuple[str, ...]) -> Program:
    """From the values of the parameters named, and the other arguments: the Jacobian and values."""

    def values(x: Array, arguments: Arguments) -> tuple[Array, Array]:
        chosen = dict(zip(names, x, strict=True))
        y = jnp.ravel(kernel.value(with_chosen(kernel.parameters, arguments, chosen)))
        return y, y

    def key(_: Array, arguments: Arguments) -> str | None:
        return kernel.program_key(f"the values and slopes by {names}", arguments)

    return Program(jax.jacfwd(values, has_aux=True), key, ONE_CORE, _compiling)


class Prediction:
    """`known` has each other parameter, as one value or one for each of `count` points.

    `parts` are the rows and the arguments of each size of chain, which has a program of its own.
    """

    def __init__(self, kernel: Kernel, known: dict[str, np.ndarray], box: Box, count: int) -> None:
        self.kernel, self.box, self.count = kernel, box, count
        shapes = [x for key, x in known.items() if kernel.parameters[key].kind == "shape"]
        labels = np.stack(np.broadcast_arrays(np.zeros(count), *shapes), 1)
        groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        rows = (np.flatnonzero(groups == group) for group in range(groups.max() + 1))
        self.parts = [(some, self._arguments(known, some)) for some in rows]

    def _arguments(self, known: dict[str, np.ndarray], rows: np.ndarray) -> Arguments:
        """A column that does not vary becomes one value, so that the points share its work."""
        arguments = {}
        for key, column in known.items():
            x = column[rows] if column.ndim else column
            if (x == x.flat[0]).all():
                x = np.array(x.flat[0])
            arguments[key] = self.kernel.parameters[key].describe(x)
        return arguments

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [point], and the Jacobian [point, parameter]."""
        values, slopes = np.empty(self.count), np.empty((self.count, x.size))
        for rows, arguments in self.parts:
            slopes[rows], values[rows] = program(self.kernel, self.box.names)(x, arguments)
        return values, slopes
