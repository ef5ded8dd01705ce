"""A formula as a JAX function, whose arguments name its operands."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from .._core import identity
from .._core.identity import Digest
from .._core.precision import standard_settings
from .._core.signatures import REQUIRED
from .text import Name

# For each operand, the length of its axis of states, if it has one.
Trailing = Mapping[str, tuple[int, ...]]


class Function(NamedTuple):
    """It is given one point at a time. `title` says what it is for."""

    title: str
    function: Callable[..., Any]
    defaults: Mapping[str, Any]  # of every argument, or REQUIRED

    @classmethod
    def read(cls, title: str, function: Callable[..., Any]) -> "Function":
        declared = inspect.signature(function).parameters.values()
        for p in declared:
            if p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
                raise ValueError(f"{title} must name each of its operands, got the argument {p}")
        return cls(title, function, {p.name: p.default for p in declared})

    @property
    def written(self) -> str:
        return f"a function of {', '.join(self.defaults)}"

    @property
    def names(self) -> list[Name]:
        return [Name(name, (), name, 0) for name in self.defaults]

    def refuse(self, _place: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.title} has an error: {problem}")

    def at_a_point(self, values: Mapping[str, Any]) -> Any:
        return jnp.asarray(self.function(**values), float)

    def at_each_point(self, values: Mapping[str, Any], trailing: Trailing) -> Any:
        shapes = [jnp.shape(x)[: jnp.ndim(x) - len(trailing[name])] for name, x in values.items()]
        shape = np.broadcast_shapes(*shapes)
        rows = {
            name: jnp.broadcast_to(x, shape + trailing[name]).reshape(-1, *trailing[name])
            for name, x in values.items()
        }
        return jax.vmap(self.at_a_point, axis_size=math.prod(shape))(rows).reshape(shape)

    def _made_up(self, trailing: Trailing) -> dict[str, np.ndarray]:
        """The store format fixes these numbers."""
        random = np.random.RandomState(0)
        return {name: random.lognormal(0, 2, (64, *trailing[name])) for name in self.defaults}

    def probe(self, trailing: Trailing) -> np.ndarray:
        """Its values at made-up inputs. Raises unless JAX can trace it to one number."""
        try:
            with standard_settings(), jax.core.eval_context():
                values = jax.vmap(self.at_a_point, axis_size=64)(self._made_up(trailing))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{self.title} must be written with jax.numpy, got {type(error).__name__}"
            ) from error
        if values.ndim > 1:
            raise ValueError(f"{self.title} must give one number, got shape {values.shape[1:]}")
        return np.asarray(values)

    def content(self, trailing: Trailing) -> str:
        """A text that changes with the function, and with any variable that it closes over."""
        point = {name: x[0] for name, x in self._made_up(trailing).items()}

        def positional(*values: Any) -> Any:
            return self.function(**dict(zip(point, values, strict=True)))

        with standard_settings():
            computed = identity.of_function(positional, point.values())
        given = {name: x for name, x in self.defaults.items() if x is not REQUIRED}
        return identity.fingerprint([self.written, str(given), computed])

    def digest(self, trailing: Trailing, prefix: str = "") -> Digest:
        probed = Digest.of([self.probe(trailing)], f"{prefix}{self.written}, ")
        return probed._replace(content=self.content(trailing)[:16])
