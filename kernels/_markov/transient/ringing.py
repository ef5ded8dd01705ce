"""Laplace inversion once more, for chains that ring too long for the usual sector.

A wider sector takes four times the nodes. That repays only where a blockage has hundreds of phases,
whose matrices would cost a hundred times as much again.
"""

import functools
from collections.abc import Callable
from typing import Any

from ..route import P, Route
from . import laplace
from .inversion.contour import WIDEST


def in_wider_sector(
    route: Route[P], cost: Callable[..., float], prepare: Callable[..., Any]
) -> Route[P]:
    """From a Laplace route, and those of its functions that take a `contour`."""
    return route._replace(
        name=f"{route.name} in a wider sector",
        applies=lambda problem: problem.phased is not None and route.applies(problem),
        cost=functools.partial(cost, contour=WIDEST),
        prepare=functools.partial(prepare, contour=WIDEST),
    )


ROUTE = in_wider_sector(laplace.ROUTE, laplace.cost, laplace.prepare)
