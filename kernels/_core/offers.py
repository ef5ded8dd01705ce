"""What a kernel may offer beside its values: fast routes, a search of its own, and a likelihood."""

from collections.abc import Callable, Hashable, Mapping, Sequence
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


# The further parameters of a transition. BEFORE is the chain's state at the earlier row, for which
# FROM_THE_START stands for the model's own start. SEEN and WITHIN are the sets of states at the
# later row and at the earlier one. IS_ENTRY says that t is the moment of entering SEEN. If rates
# change there is also SINCE, the time of the earlier row, and t is then that of the later one.
BEFORE, SEEN, WITHIN, IS_ENTRY = "_state_before", "_states_seen", "_states_before", "_is_entry"
SINCE, FROM_THE_START = "_since", -1

# A set of states is a whole number: the place of one listed state, or this for all of them, or
# FIRST_GROUP - g for the group g.
ANYWHERE, FIRST_GROUP = -1, -2


class Recording(NamedTuple):
    """How a table of states was taken down."""

    groups: tuple[tuple[int, ...], ...] = ()  # each has places among the listed states
    every_move: bool = False  # whether the chain stayed WITHIN from one row to the next


class Layout(NamedTuple):
    """A chain of one size, on the host. It may have several states for one that is listed."""

    shown_as: np.ndarray  # for each of its states, the place among those listed
    sources: np.ndarray  # of its edges, some of which may always have a rate of 0
    targets: np.ndarray
    groups: Mapping[str, Sequence[int]]  # those that the model has names for


class Moves(NamedTuple):
    """A chain at one point, on the host. Edges may repeat, be loops, or leave unlisted states."""

    states: Sequence[Hashable]
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray


class Spell(NamedTuple):
    """A stay in a group of states that always begins alike, and so has a law of its own."""

    survival: "Kernel"  # which has `events`
    entered: Mapping[str, int]  # its parameters after a move, in place of those of the start


class Looks(NamedTuple):
    """What a likelihood needs of a distribution over states.

    `transition` gives the chance of a row, from the row before. With True it gives a matrix of such
    chances instead, flattened along a last axis: from each of the chain's states and lastly from
    its start, to each state. `spells` is a quicker way, for a log of the moves between the model's
    own groups.
    """

    transition: Callable[[Recording, bool], "Kernel"]
    layout: Callable[[Arguments], Layout]
    spells: Mapping[str, Spell]
