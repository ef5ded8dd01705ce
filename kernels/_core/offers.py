"""What a kernel may offer beside its values: fast routes, a search of its own, and a likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from .autodiff import Arguments

if TYPE_CHECKING:
    from .kernel import Kernel

# Finds the place of the highest maximum over one parameter from the others, which it takes by
# name. It gives ABSENT where there is none, or declines with None.
Shortcut: TypeAlias = Callable[..., Array | None]

# The points that are wanted of the first route that a sweep tries.
EVERY_POINT: Any = np.True_


class CheckedRoute(NamedTuple):
    """A fast route as a sweep sees it: one that gives NaN wherever it cannot bound its error.

    Both functions take the arguments, and a mask of the points that are still wanted. `cost` gives
    nanoseconds a point, for all chains or for each, and inf for one that the route declines.
    `prepare` gives the arguments with which the kernel takes this route.
    """

    name: str
    cost: Callable[[Arguments, np.ndarray], Any]
    prepare: Callable[[Arguments, np.ndarray], Arguments]
    needs_capacity: bool  # as for a kernel


# The routes to try first on a grid, given the parameters by which it will be differentiated.
Routes: TypeAlias = Callable[[Arguments, tuple[str, ...]], list[CheckedRoute]]


class PeakFinder(NamedTuple):
    """The search for a maximum over one parameter. `solve` gives its place and its height."""

    solve: Callable[[Arguments], tuple[Array, Array]]
    cost: Callable[[Arguments], float]
    routes: Routes


class Events(NamedTuple):
    """What a likelihood needs of an output that is the distribution of a time or of a size."""

    variable: str  # the parameter that an experiment records
    exactly: "Kernel | None"  # its density or its probability, unless that is the output itself
    beyond: "Kernel | None"  # the same for the chance that it is greater
    # The logarithms of those two, which are slower, and hold where the chances underflow.
    logarithms: "tuple[Kernel, Kernel] | None" = None
    # Whether a run can end in some other way, after which the event can no longer come.
    has_other_end: Callable[[Arguments], bool] = lambda _: False


# The further parameters of a `transition`: the places of two states, and whether the time is the
# moment of entering the second. FROM_THE_START stands for the model's own start. If rates change,
# it also has SINCE, the time of the first state, and t is then that of the second.
SINCE = "_since"
BEFORE, SEEN, IS_ENTRY, FROM_THE_START = "_state_before", "_state_seen", "_is_entry", -1
