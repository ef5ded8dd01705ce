"""The identity of a user's code, by its content: the operations that it performs, and its numbers.

The same fingerprint says that compiled code can be used again, and that a store's values are still
those of a function.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np


def fingerprint(parts: Iterable[Any]) -> str:
    """A digest of texts and arrays, to the last bit."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            found.update(f"{len(part)} {part}".encode(errors="replace"))
        else:
            array = np.asarray(part)
            found.update(f"{array.dtype} {array.shape}".encode())
            found.update(array.tobytes())
    return found.hexdigest()


def _constants(program: Any) -> Iterator[Any]:
    """The numbers within a jaxpr at any depth, which its text shows in part or not at all."""
    for constant in getattr(program, "consts", ()):
        is_key = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        if not isinstance(constant, jax.core.Tracer):
            yield jax.random.key_data(constant) if is_key else constant
    operands = list(getattr(program, "jaxpr", program).outvars)
    for equation in program.eqns:
        operands += equation.invars
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from _constants(value)
    yield from (operand.val for operand in operands if hasattr(operand, "val"))


def of_program(program: Any) -> str:
    """The fingerprint of a jaxpr, with all the numbers in it."""
    return fingerprint([str(program), *_constants(program)])


def of_function(function: Callable[..., Any], operands: Iterable[Any]) -> str:
    """The fingerprint of a function's value and its derivative, for operands like these."""

    def is_real(x: Any) -> bool:
        return jnp.issubdtype(jnp.result_type(x), jnp.floating)

    def with_derivative(*given: Any) -> Any:
        steps = [x if is_real(x) else np.zeros(jnp.shape(x), jax.dtypes.float0) for x in given]
        return function(*given), jax.jvp(function, given, tuple(steps))

    operands = tuple(operands)
    try:
        return of_program(jax.make_jaxpr(with_derivative)(*operands))
    except Exception:  # it has no derivative in forward mode, which JAX says in many ways
        return of_program(jax.make_jaxpr(function)(*operands))


class Digest(NamedTuple):
    """What a store keeps of a function. `content` is its fingerprint.

    Another JAX may write the same function as other operations, and older stores have no `content`.
    So `exact` and `rounded` digest its values at some points, which can show that it has changed.
    Processors differ in the last bit of exp and its like, which only `rounded` ignores.
    """

    exact: str
    rounded: str
    content: str = ""  # none is needed for a text

    @classmethod
    def of(cls, arrays: Iterable[Any], prefix: str = "") -> Self:
        exact, rounded = hashlib.sha256(), hashlib.sha256()
        for array in arrays:
            values = np.nan_to_num(np.asarray(array, "<f8"))
            exact.update(values.tobytes())
            mantissa, exponent = np.frexp(values / 2)  # halved, so that none rounds up to inf
            nearest = np.ldexp(np.round(mantissa * 2**34), exponent - 34)
            rounded.update(nearest.astype("<f8").tobytes())
        return cls(*(prefix + digest.hexdigest()[:16] for digest in (exact, rounded)))

    @classmethod
    def text(cls, text: str) -> Self:
        return cls(text, text)
