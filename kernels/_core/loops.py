"""Loops and branches that give the same results on any device, in the form that suits each.

On an accelerator each turn of a loop is at least one launch, and each test waits for the host. So
there many turns are written out in a row, which the compiler fuses.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._special.elementary import choose
from .hardware import accelerator_memory

T = TypeVar("T")

# Turns in a row, beyond which little more is saved. Fewer are written out where each has many
# operations, since XLA takes a minute to compile sixteen of those.
_IN_A_ROW, _LONG_IN_A_ROW = 16, 4

# The rows that a CPU updates at once: enough to fill vectors, and few enough to waste little.
_GROUP = 16

# Takes the rows that are being updated out of any array that has as many.
Pick = Callable[[Array], Array]


def unrolled(long_turns: bool = False) -> int:
    """The `unroll` of a scan."""
    if not accelerator_memory():
        return 1
    return _LONG_IN_A_ROW if long_turns else _IN_A_ROW


def count(low: Any, high: Array, turn: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop`, for cheap turns up to a traced number."""
    if not accelerator_memory():
        return lax.fori_loop(low, high, turn, state)

    def run(number: Array, state: T) -> T:
        for offset in range(_LONG_IN_A_ROW):
            k = low + number * _LONG_IN_A_ROW + offset
            state = choose(k < high, turn(k, state), state)
        return state

    return lax.fori_loop(0, -((low - high) // _LONG_IN_A_ROW), run, state)


def repeat(goes_on: Callable[[T], Array], turn: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, for cheap turns that do no harm once it could have stopped."""
    if not accelerator_memory():
        return lax.while_loop(goes_on, turn, state)
    return lax.while_loop(
        goes_on, lambda state: lax.fori_loop(0, _IN_A_ROW, lambda _, x: turn(x), state), state
    )


def unless_idle(matters: Array, update: Callable[[], T], unchanged: T) -> T:
    """A cheap update, which a CPU skips if it would change nothing."""
    if accelerator_memory():
        return update()
    return lax.cond(matters, update, lambda: unchanged)


def update_rows(array: Array, chosen: Array, update: Callable[[Array, Pick], Array]) -> Array:
    """The array with each chosen row replaced. `update` gets some rows, and gives their new values.

    A CPU gathers the chosen rows, and works on those alone. On an accelerator, one update of all
    rows is quicker than any choosing.
    """
    size = len(array)
    if accelerator_memory() or size <= _GROUP:
        is_chosen = chosen.reshape(-1, *(1,) * (array.ndim - 1))
        return jnp.where(is_chosen, update(array, lambda x: x), array)
    (rows,) = jnp.nonzero(chosen, size=size + _GROUP, fill_value=size)

    def update_group(number: Array, array: Array) -> Array:
        group = lax.dynamic_slice_in_dim(rows, number * _GROUP, _GROUP)

        def pick(x: Array) -> Array:
            return x.at[group].get(mode="clip")

        return array.at[group].set(update(pick(array), pick), mode="drop", unique_indices=True)

    return lax.fori_loop(0, -(-chosen.sum() // _GROUP), update_group, array)


def at_most(steps: int, goes_on: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """`lax.while_loop` with a limit on the number of steps."""

    def may_go_on(counted: tuple[Array, T]) -> Array:
        taken, state = counted
        return (taken < steps) & goes_on(state)

    def counting_step(counted: tuple[Array, T]) -> tuple[Array, T]:
        taken, state = counted
        return taken + 1, step(state)

    return lax.while_loop(may_go_on, counting_step, (jnp.zeros((), int), first))[1]
