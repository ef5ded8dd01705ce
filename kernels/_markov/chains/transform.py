"""What a model may tell the routes besides its generator. Functions take its parameters by name."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array


class Rational(NamedTuple):
    """s F(s) = n(x) / (c + x)^k, as [..., node], for a polynomial n of degree k.

    Chains that differ only in x share n and c. It is a real rate, or a complex function of s.
    """

    numerator: tuple[Array, ...]  # the coefficients, lowest order first
    c: Array
    x: Array
    clear: Array  # for a node on the sector's edge: that no pole of its size lies outside

    def times(self, factor: Array) -> "Rational":
        return self._replace(numerator=tuple(factor * term for term in self.numerator))


class Phased(NamedTuple):
    """A duration that a transform has exactly, and for which the chains need many phases."""

    states: int  # those that the chains have for it, beyond one
    cost: float  # nanoseconds at a node
    rings: bool  # whether it may bring poles near to the imaginary axis
    has_heavy_tail: bool
    # Of the parameters: the time by which a first cycle is surely over, if a peak may come late in
    # it, and the time up to which the phases are accurate.
    first_cycle: Callable[..., Array]
    latest: Callable[..., Any]
    rate: str | None  # the parameter at whose value 0 it never ends, if it has one


class Transform(NamedTuple):
    """The Laplace transforms of a chain's rewards, and the time scales that go with them."""

    # Of the reward, the nodes, whether `from_zero` holds, and parameters with a nodes' axis.
    rational: Callable[..., Rational]
    # The parameters that its loop over states depends on.
    shared: tuple[str, ...]
    # Whether all chains start in the state where every reward is 0.
    from_zero: Callable[..., bool]
    # Of the reward and the parameters: its mean and the slope of that at t = 0.
    at_start: Callable[..., tuple[Array, Array]]
    # From zero, a time up to which the rewards only rise.
    rising: Callable[..., Array]
    # And about the time of a first peak, if it rings.
    first_pass: Callable[..., Array]
    # The rewards whose peaks it cannot find, since they do not start at 0, or rise so steeply that
    # their early values are too small to invert.
    unsearched: tuple[str, ...] = ()
    # The counts for which it also has "<count>_square" from zero: the rate at which E[C²] grows.
    squared: tuple[str, ...] = ()
    # Whether it holds for chains with these arguments.
    applies: Callable[[Mapping[str, Any]], bool] = lambda _: True
    # If the chains only approximate what it has exactly.
    phases: Phased | None = None
