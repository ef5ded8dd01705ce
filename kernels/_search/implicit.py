"""Differentiating the result of a search, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._core.absence import ABSENT, or_absent
from .._core.autodiff import Arguments
from .._core.parameters import value_of
from .._special.elementary import Pair, safe


def implicit(
    search: Callable[[Arguments], Array], residual: Callable[[Arguments, Array], Array]
) -> Callable[[Arguments], Array]:
    """The search, with the derivatives that keep the residual at 0 where it ends.

    If g(a, x(a)) = 0 for arguments a, then dx = -(∂g/∂a · da) / (∂g/∂x).

    Where the residual has no derivative, as at a jump, that of the search is ABSENT.
    """
    locate = jax.custom_jvp(search)

    def rule(primals: tuple[Arguments], tangents: tuple[Arguments]) -> Pair:
        (arguments,), (steps,) = primals, tangents
        x = locate(arguments)
        found = x > ABSENT
        at = safe(found, x)
        _, by_place = jax.jvp(lambda x: residual(arguments, x), (at,), (jnp.ones_like(at),))
        moved = {key: dx for key, dx in steps.items() if not isinstance(value_of(dx), SymbolicZero)}
        start = {key: arguments[key] for key in moved}
        _, by_arguments = jax.jvp(lambda some: residual(arguments | some, at), (start,), (moved,))
        return x, jnp.where(found, or_absent(-by_arguments / by_place), x)

    locate.defjvp(rule, symbolic_zeros=True)
    return locate
