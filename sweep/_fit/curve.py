"""A model's output at the points of the data, with its derivatives by the parameters sought."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._input.bounds import Bounds
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel, standard_settings


def _with(kernel: Kernel, arguments: Arguments, chosen: Mapping[str, Any]) -> Arguments:
    return arguments | {key: kernel.parameters[key].sought(x) for key, x in chosen.items()}


@functools.lru_cache(maxsize=32)
def _program(kernel: Kernel, names: tuple[str, ...]) -> Any:
    def values(x: Array, arguments: Arguments) -> tuple[Array, Array]:
        y = jnp.ravel(kernel.value(_with(kernel, arguments, dict(zip(names, x, strict=True)))))
        return y, y

    return jax.jit(jax.jacfwd(values, has_aux=True))


class Curve:
    """`known` has each other parameter, as one value or one for each of `count` points."""

    def __init__(
        self, kernel: Kernel, known: dict[str, np.ndarray], bounds: Bounds, count: int
    ) -> None:
        self.kernel, self.bounds, self.count = kernel, bounds, count
        shapes = [x for key, x in known.items() if kernel.parameters[key].kind == "shape"]
        labels = np.stack(np.broadcast_arrays(np.zeros(count), *shapes), 1)
        groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        rows = (np.flatnonzero(groups == group) for group in range(groups.max() + 1))
        self._parts = [(some, self._arguments(known, some)) for some in rows]

    def _arguments(self, known: dict[str, np.ndarray], rows: np.ndarray) -> Arguments:
        """A column that does not vary becomes one value, so that the points share its work."""
        found = {key: x[rows] if x.ndim else x for key, x in known.items()}
        found = {
            key: np.array(x.flat[0]) if (x == x.flat[0]).all() else x for key, x in found.items()
        }
        return {key: self.kernel.parameters[key].describe(x) for key, x in found.items()}

    def check(self) -> None:
        for _, arguments in self._parts:
            for side in (0, 1):
                corner = {key: np.array(ends[side]) for key, ends in self.bounds.items()}
                self.kernel.traits.check(_with(self.kernel, arguments, corner))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values [point], and the Jacobian [point, parameter]."""
        values, slopes = np.empty(self.count), np.empty((self.count, x.size))
        with standard_settings():
            for rows, arguments in self._parts:
                slopes[rows], values[rows] = _program(self.kernel, tuple(self.bounds))(x, arguments)
        return values, slopes
