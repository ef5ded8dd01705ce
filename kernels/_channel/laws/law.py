"""What the law of a duration must say of itself."""

import abc
import functools
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._special.elementary import Real, safe

# A smaller chance of going on counts as 0. The derivative of dividing by it would overflow.
_NEGLIGIBLE = 1e-140


class Phases(NamedTuple):
    """A duration as a line of exponential phases (Cox 1955). Rates are [phase, chain or 1].

    It starts in the first phase, and from each either goes on to the next or ends.
    """

    onward: Any
    ending: Any

    def times(self, factor: Real) -> "Phases":
        return Phases(factor * self.onward, factor * self.ending)


def in_series(weights: Array, excess: Array, least: float = 0.0, skipped: Any = 0) -> Phases:
    """A mixture of exponentials as a line (Cumani 1982). Arrays are [term, chain].

    The rates are r = least + excess, and must fall. A wait at the rate r[i] is one at the faster
    rate r[j], followed with the chance 1 - r[i] / r[j] by one at r[i] again. So each phase is taken
    off the front of all that is left, and no chance is subtracted. The first `skipped` terms are
    passed over.
    """
    terms = np.arange(len(weights))[:, None]

    def take_phase(left: Array, phase: tuple[Any, Array]) -> tuple[Array, Phases]:
        j, own = phase
        total = left.sum(0)
        is_reached = total > _NEGLIGIBLE
        shares = jnp.where(is_reached, left / safe(is_reached, total), terms == j)
        goes_on = jnp.where(terms > j, shares * (own - excess), 0.0)
        rates = Phases(goes_on.sum(0), least + (shares * excess).sum(0))
        return jnp.where(j < skipped, left, goes_on / safe(own > 0, own)), rates

    return lax.scan(take_phase, weights, (terms[:, 0], excess))[1]


class Law(abc.ABC):
    """Each law is a frozen dataclass of its parameters, whose arrays broadcast."""

    PHASES: ClassVar[int]

    # Rough nanoseconds for `flushing` at one s.
    COST: ClassVar[float] = 0.0

    # Whether it may be more regular than an exponential, and so make a channel ring.
    RINGS: ClassVar[bool] = False

    # Whether it leaves a channel's outputs to die away as a power of the time.
    HAS_HEAVY_TAIL: ClassVar[bool] = False

    @classmethod
    @functools.cache
    def declared(cls) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(cls).parameters

    @property
    @abc.abstractmethod
    def rate(self) -> Array:
        """One over its mean. That is all that a steady state depends on."""

    @property
    @abc.abstractmethod
    def variation(self) -> Real:
        """Its variance over its squared mean."""

    @property
    def never_ends(self) -> Any:
        return self.rate == 0

    @abc.abstractmethod
    def log_survival(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def log_pdf(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def pdf(self, t: Array) -> Array:
        """Unlike its logarithm, this has derivatives where it is 0."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Array: ...

    @abc.abstractmethod
    def flushing(self, s: Array) -> Array:
        """x(s), the transform b(s) of its density over that of its survival, (1 - b(s)) / s.

        In a transform, it acts as an exponential law of this rate would.
        """

    def lag(self, s: Array) -> Array | None:
        """The phase by which b(s) lags, if that can be over half a turn."""
        return None

    @abc.abstractmethod
    def phases(self) -> Phases:
        """For parameters [chain]. They may only approximate it, as far as `check` allows."""

    @property
    def pace(self) -> Array:
        """The fastest rate at which its density changes shape. Its phases may be far faster."""
        return self.rate

    @property
    def fastest(self) -> Any:
        """On the host, about the largest rate of its phases."""
        return self.rate

    @property
    def latest(self) -> Real:
        """The time up to which its phases are accurate."""
        return np.inf

    def check(self, t: np.ndarray) -> None:  # noqa: B027
        """Raise ValueError unless its phases are accurate at these times."""


def refuse(is_broken: Any, rule: str, **values: Any) -> None:
    """Raise at the first point that breaks a rule."""
    is_broken, *arrays = np.broadcast_arrays(is_broken, *values.values())
    if is_broken.any():
        found = (f"{key}={x[is_broken][0]:g}" for key, x in zip(values, arrays, strict=True))
        raise ValueError(rule.format(", ".join(found)))
