"""Giving the next route the cases at which one gave up, within a compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._special.elementary import if_needed
from .route import Problem, Route


def fall_back(problem: Problem, answer: Any, route: Route[Any]) -> Any:
    """The answer, with each NaN replaced by what this route gives.

    The cases go one at a time, since only dear ones ever fall back, and their number is not
    known when the program is compiled.
    """
    shape = (1,) * (len(problem.shape) - len(problem.case_shape)) + problem.case_shape

    def gave_up(y: Array) -> Array:
        within_a_case = [axis for axis in range(y.ndim) if axis >= len(shape) or shape[axis] == 1]
        return jnp.isnan(y).any(within_a_case).ravel()

    failed = functools.reduce(jnp.logical_or, map(gave_up, jax.tree.leaves(answer)))
    (cases,) = jnp.nonzero(failed, size=failed.size)

    def solve_again(count: Array, answer: Any) -> Any:
        index = jnp.unravel_index(cases[count], shape) if shape else ()

        def pick(x: Any) -> Array:
            return lax.dynamic_slice(jnp.broadcast_to(x, shape), index, (1,) * len(shape))

        def fill(whole: Array, part: Array) -> Array:
            corner = (*index, *(jnp.zeros((), int),) * (whole.ndim - len(shape)))
            before = lax.dynamic_slice(whole, corner, part.shape)
            return lax.dynamic_update_slice(
                whole, jnp.where(jnp.isnan(before), part, before), corner
            )

        return jax.tree.map(fill, answer, route.solve(problem.one_case(pick)))

    # XLA moves what does not depend on the case out of the loop, and would always compute that.
    return if_needed(
        failed.any(), lambda: lax.fori_loop(0, failed.sum(), solve_again, answer), answer
    )
