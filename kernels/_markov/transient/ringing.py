"""Laplace inversion once more, for chains that ring too long for the usual sector.

A wider sector takes four times the nodes. That repays only where a blockage has hundreds of phases,
whose matrices would cost a hundred times as much again.
"""

import functools

from ..route import Route
from . import laplace
from .inversion.contour import WIDEST
from .problem import Transient


def _applies(problem: Transient) -> bool:
    return problem.phased is not None and laplace.ROUTE.applies(problem)


ROUTE = Route(
    "laplace in a wider sector",
    _applies,
    functools.partial(laplace.cost, contour=WIDEST),
    laplace.ROUTE.solve,
    may_give_up=True,
    prepare=functools.partial(laplace.prepare, contour=WIDEST),
    needs_states=False,
)
