"""The inversion of `each_point.py`, for only those points of a sweep that other routes have left.

They are mostly the early times of a steep reward, under a blockage that is too stiff for
uniformisation. The kernel's own program would take all the times of their chains.
"""

from ..route import Route
from . import each_point, laplace
from .problem import Transient


def _applies(problem: Transient) -> bool:
    return each_point.ROUTE.applies(problem) and laplace.ROUTE.applies(problem)


ROUTE = Route(
    "laplace at the points left",
    _applies,
    each_point.point_cost,
    each_point.ROUTE.solve,
    may_give_up=True,
    prepare=each_point.window,
    needs_states=False,
)
