"""What a model must supply for its rewards to be found by Laplace inversion."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array


class Rational(NamedTuple):
    """s F(s) = (a + b x) / (c + x), as [..., node]. Chains that differ in x share a, b and c."""

    a: Array
    b: Array
    c: Array
    x: Array
    clear: Array  # for a node on the sector's edge: that no pole of its size lies outside


class Transform(NamedTuple):
    """The Laplace transforms of those of a chain's rewards that start at 0.

    `rational` takes the reward and the nodes, and then by name the chain's parameters, with a last
    axis for the nodes. `holds` says from the parameters whether it covers a grid, and `shared`
    names those that its loop over states depends on.
    """

    rewards: tuple[str, ...]
    rational: Callable[..., Rational]
    holds: Callable[..., bool]
    shared: tuple[str, ...]
