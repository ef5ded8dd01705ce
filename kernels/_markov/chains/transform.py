"""What a model may tell the routes besides its generator. Functions take its parameters by name."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array


class Rational(NamedTuple):
    """s F(s) = n(x) / (c + x)^k, as [..., node], for a polynomial n of degree k.

    Chains that differ only in x share n and c.
    """

    numerator: tuple[Array, ...]  # the coefficients, lowest order first
    c: Array
    x: Array
    clear: Array  # for a node on the sector's edge: that no pole of its size lies outside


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
    # The rewards that rise so steeply that their early values are too small to invert.
    steep: tuple[str, ...] = ()
    # The counts for which it also has "<count>_square" from zero: the rate at which E[C²] grows.
    squared: tuple[str, ...] = ()
