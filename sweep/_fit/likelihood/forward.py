"""The forward recursion, for rows after which a chain could be in any of several states.

With p the distribution at one row and M the matrix of chances for the next, that row has the chance
c = Σ p M, and the distribution there is p M / c. Dividing by c at each row keeps a long record from
underflowing (Rabiner 1989). The derivatives are carried along.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._bounded.box import Box
from ..._execute import compiling
from ...kernels._core.program import Program
from .terms import Logarithms, Term

# The rows of one call: so many, unless their matrices would have more entries than the second.
_ROWS, _ENTRIES = 1024, 2**20


def _recursion(first: Array, matrices: Array, begins: Array) -> tuple[Array, tuple[Array, Array]]:
    """Arrays have the value and then each derivative along an axis before the states."""
    afresh = jnp.zeros_like(first).at[0, 0].set(1.0)

    def step(p: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        matrix, p = row[0], jnp.where(row[1], afresh, p)
        is_slope = np.arange(len(p))[:, None] > 0
        joint = (p[0, :, None] * matrix).sum(1) + is_slope * (p[..., None] * matrix[0]).sum(1)
        chance = joint.sum(1, keepdims=True)
        later = (joint - is_slope * chance * joint[0] / chance[0]) / chance[0]
        # After a row that has no chance, the others must still guide a search.
        return jnp.where(jnp.isfinite(later).all(), later, afresh), (chance[:, 0], p[0])

    return lax.scan(step, first, (matrices, begins))


_PROGRAM = Program(
    _recursion, lambda *_: "the forward recursion", compiling=compiling.waiting_for_the_compiler
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Forward(Term):
    """Its kernel gives a matrix for each kind of step. Steps are in order within each subject.

    `origins` and `ends` [kind, place] list the states that are possible before and after a step,
    filled up with -1. Where a step `begins` anew, its origin is known.
    """

    origins: np.ndarray
    ends: np.ndarray
    kinds: np.ndarray  # [step]
    begins: np.ndarray  # [step]
    counted: np.ndarray  # the steps that are its `rows`

    def _among_the_possible(self, matrices: np.ndarray) -> np.ndarray:
        """From the kernel's [kind, entry, ...] to [kind, origin, state, ...]."""
        size = math.isqrt(matrices.shape[1])
        square = matrices.reshape(len(matrices), size + 1, size, *matrices.shape[2:])
        # The last row, -1, is that from the start. As a filling it has no weight.
        return square[np.arange(len(matrices))[:, None], self.origins]

    def _follow(self, values: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each step its chance with the derivatives, and the distribution before it."""
        rows = self._among_the_possible(np.concatenate([values[..., None], slopes], -1))
        ends = self.ends[:, None, :, None]
        table = np.where(ends < 0, 0.0, np.take_along_axis(rows, ends, 2)).transpose(0, 3, 1, 2)
        length = min(_ROWS, max(_ENTRIES // table[0].size, 1))
        p, found = np.zeros(table.shape[1:3]), []
        for first in range(0, self.kinds.size, length):
            steps = np.arange(first, first + length).clip(max=self.kinds.size - 1)
            p, each = _PROGRAM(p, table[self.kinds[steps]], self.begins[steps])
            found.append(each)
        chances, before = (np.concatenate(x)[self.counted] for x in zip(*found, strict=True))
        return chances, before

    def logarithms(self, box: Box) -> Logarithms:
        predict = self.values(box)

        def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            chances = self._follow(*predict(x))[0]
            return np.log(chances[:, 0]), chances[:, 1:] / chances[:, :1]

        return at

    def chances_of(self, other: Term, box: Box, x: np.ndarray) -> np.ndarray:
        """Those of other outcomes of the same steps, each given the rows that came before it."""
        before = self._follow(*self.values(box)(x))[1]
        from_each = self._among_the_possible(other.values(box)(x)[0]).sum(2)
        return (before * from_each[self.kinds[self.counted]]).sum(1)
