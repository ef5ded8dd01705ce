"""Differentiating the result of a search, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import Arguments
from .._core.kernel import GIVEN_UP
from .._core.parameters import value_of
from .._special.elementary import Pair, safe


def implicit(
    search: Callable[[Arguments], Array], residual: Callable[[Arguments, Array], Array]
) -> Callable[[Arguments], Array]:
    """The search, with the derivatives that keep the residual at 0 where it ends."""
    locate = jax.custom_jvp(search)

    def rule(primals: tuple[Arguments], tangents: tuple[Arguments]) -> Pair:
        (arguments,), x = primals, locate(*primals)
        at = safe(x > GIVEN_UP, x)
        _, bend = jax.jvp(lambda x: residual(arguments, x), (at,), (jnp.ones_like(at),))
        moved = {
            key: move
            for key, move in tangents[0].items()
            if not isinstance(value_of(move), jax.custom_derivatives.SymbolicZero)
        }
        start = {key: arguments[key] for key in moved}
        _, push = jax.jvp(lambda some: residual(arguments | some, at), (start,), (moved,))
        return x, jnp.where(x > GIVEN_UP, -push / bend, x)

    locate.defjvp(rule, symbolic_zeros=True)
    return locate
