"""Computing in 64-bit floats, without changing any global setting of JAX."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """What a sweep computes under, in this thread, whatever the caller has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.threefry_partitionable(True),
    ):
        yield


def require_x64(name: str) -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise RuntimeError(
            f"{name} needs 64-bit floats: call jax.config.update('jax_enable_x64', True) "
            "first, or put the whole computation inside `with jax.enable_x64(True):`"
        )


def documented(definition: str, described: Mapping[str, str]) -> str:
    lines = [inspect.cleandoc(definition)]
    if described:
        lines += ["", "Args:", *(f"    {name}: {text}" for name, text in described.items())]
    return "\n".join(lines)


def _in_64_bits(x: Any) -> Any:
    is_narrow = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)
    return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if is_narrow else x


def formula_of(**described: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator for plain functions, which no sweep calls, given what their arguments mean.

    It makes them compute in 64-bit floats, and adds those described to their docstrings.
    """

    def formula(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
            require_x64(function.__name__)
            args, kwargs = jax.tree.map(_in_64_bits, (args, kwargs))
            return function(*args, **kwargs)

        own = {name: described[name] for name in inspect.signature(function).parameters}
        guarded.__doc__ = documented(function.__doc__ or "", own)
        return guarded

    return formula
