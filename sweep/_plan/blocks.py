"""The fixed shapes in which a kernel is called, so that one program serves any grid.

A block has rows, and one further axis for each group of parameters along which points share work.
Every other parameter has a value for each row. A block's shape follows from the kernel's costs at
nominal values, and never from a grid. So a kernel has a short list of them.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel, Sharing
from ..kernels._core.memory import kept_with_first_argument
from ..kernels._core.offers import EVERY_POINT, CheckedRoute
from ..kernels._core.parameters import Count, Times

# The values that N is rounded up to. Matrices are quickest if their order, N + 1, is below 20 or a
# multiple of 8. Each step costs them 3 to 30 times more.
COMMON_CAPACITIES = (3, 10, 31, 103)
CAPACITIES = (*COMMON_CAPACITIES, 207)

# The N for whose costs a block is shaped if its program serves every N.
_USUAL_CAPACITY = 31

# The nanoseconds that a block may take, and its values. The first is a hundred times what a call
# costs, and yet too brief to notice. The second stays in a core's cache.
_DURATION, _VALUES = 1e7, 2**18

# A program for one capacity is often a fallback, whose blocks are mostly padding.
_BRIEF = _DURATION / 2

# Values that are cheaper than this many nanoseconds come four times as many to a block, since
# the host's work for each call would otherwise show beside them.
_CHEAP = 3.0

# A group is cut to a quarter if that makes a point dearer by less than the first factor, or in a
# block that takes too long, the second. It must gain the third to have an axis at all.
_LOSS, _GREAT_LOSS, _LEAST_GAIN = 1.4, 1.5, 1.05

# The longest axes: for times and counts, and for other groups. Most grids have fewer values, and
# pay for the padding.
_MOST_TIMES, _MOST_IN_A_GROUP = 256, 64

# The padding of several groups multiplies, and each point of a search is dear. So there each group
# is a quarter as long, and at most this.
_MOST_SEARCHED = 32

# Where a point costs under these nanoseconds, which is little more than writing it, even the work
# that a row shares would show. Such a kernel has a second block, with rows of the second length.
_PLAIN, _LONG = 4.0, 4096

# The most rows in a block for small grids.
_FEW_ROWS = 8

# Rows are doubled beyond the duration while that makes a point cheaper by this factor. More than
# the second number would save nothing, since a call's own cost no longer shows.
_ROW_GAIN, _MOST_ROWS = 1.15, 1024

# But a block of searches stops at these nanoseconds, since a single point must wait for all of it.
_LONGEST_SEARCH = 3e8

# Nominal times span two decades. Whole numbers that have no default go up to this.
_EARLIEST, _LATEST, _NOMINAL_WHOLE = 0.1, 10.0, 64


def rounded_up(capacity: int) -> int:
    return next((n for n in CAPACITIES if n >= capacity), capacity)


class Block(NamedTuple):
    groups: Sharing
    shape: tuple[int, ...]  # the rows, and then the length of each group
    capacity: int | None  # the largest N that it takes, or None for that of each call
    even: bool = False  # whether its times rise in equal steps

    def axis_of(self, name: str) -> int:
        return next((i + 1 for i, group in enumerate(self.groups) if name in group), 0)

    def with_length(self, axis: int, length: int) -> "Block":
        return self._replace(shape=(*self.shape[:axis], length, *self.shape[axis + 1 :]))

    def lying(self, x: np.ndarray, axis: int) -> np.ndarray:
        return x.reshape([-1 if i == axis else 1 for i in range(len(self.shape))])


class Facts(NamedTuple):
    """All that a block depends on, of a grid's values."""

    finite: bool  # whether any time is finite
    infinite: bool
    shapes: tuple[tuple[str, int], ...]  # the values of the parameters that shape a chain

    @classmethod
    def of(cls, kernel: Kernel, arguments: Arguments) -> "Facts":
        times = [x for x in arguments.values() if isinstance(x, Times)]
        shaping = (key for key, rule in kernel.parameters.items() if rule.kind == "shape")
        shapes = tuple((key, arguments[key].largest) for key in shaping if key in arguments)
        return cls(any(t.finite for t in times), any(t.infinite for t in times), shapes)


def described(
    kernel: Kernel, block: Block, facts: Facts, values: Mapping[str, np.ndarray]
) -> Arguments:
    """The arguments of a call, from values that lie along the block's axes."""
    arguments: Arguments = dict(values)
    for key, x in values.items():
        kind = kernel.parameters[key].kind
        if kind == "time":
            arguments[key] = Times(x, facts.finite, facts.infinite, block.even)
        elif kind == "size":
            arguments[key] = Count(x, block.capacity or int(x.max()))
        elif kind == "shape":
            arguments[key] = Count(np.asarray(x.flat[0]), int(x.flat[0]))
    return arguments


def nominal(kernel: Kernel, block: Block, facts: Facts) -> Arguments:
    """Arguments of a block's shape that stand for any grid."""
    values, shapes = {}, dict(facts.shapes)
    for key, rule in kernel.parameters.items():
        axis = block.axis_of(key)
        x: Any = np.full(block.shape[axis], 1 if rule.whole else 1.0)
        if rule.kind == "time":
            x = _LATEST * (_EARLIEST / _LATEST) ** np.linspace(0, 1, x.size)[::-1]
            x = x if facts.finite else x * math.inf
        elif rule.sizes:
            x *= shapes.get(key) or block.capacity
        elif rule.whole:
            x *= int(kernel.defaults.get(key, _NOMINAL_WHOLE))
        values[key] = block.lying(x, axis)
    return described(kernel, block, facts, values)


def cost_of(kernel: Kernel, route: CheckedRoute | None, arguments: Arguments) -> float:
    """Nanoseconds for each point of a call."""
    return float(np.max(route.cost(arguments, EVERY_POINT)) if route else kernel.cost(arguments))


class _Shaper(NamedTuple):
    kernel: Kernel
    route: CheckedRoute | None
    facts: Facts
    duration: float

    def cost(self, block: Block) -> float:
        return cost_of(self.kernel, self.route, nominal(self.kernel, block, self.facts))

    def states(self, block: Block) -> int:
        listed = self.kernel.states
        return len(listed(nominal(self.kernel, block, self.facts))) if listed else 1

    def cost_among_many(self, block: Block) -> float:
        """The cost with so many rows that only the groups' lengths matter. A search has few."""
        return self.cost(
            block.with_length(0, _FEW_ROWS if self.kernel.may_be_absent else _MOST_ROWS)
        )

    def _longest(self, block: Block) -> Block:
        """One row, with each group as long as it may be."""
        counts = {key for key, rule in self.kernel.parameters.items() if rule.kind == "whole"}
        is_long = [x <= self.kernel.times or x <= counts for x in block.groups]
        lengths = [_MOST_TIMES if x else _MOST_IN_A_GROUP for x in is_long]
        if len(lengths) > 1 and self.kernel.may_be_absent:
            lengths = [min(n // 4, _MOST_SEARCHED) for n in lengths]
        return block._replace(shape=(1, *lengths))

    def _shortened(self, block: Block) -> Block:
        """Cut whichever group shares the least work to a quarter, for as long as that pays."""
        while any(length > 1 for length in block.shape[1:]):
            cost, points = self.cost_among_many(block), math.prod(block.shape)
            axes = (axis for axis, length in enumerate(block.shape) if axis and length > 1)
            shorter = (block.with_length(axis, max(block.shape[axis] // 4, 1)) for axis in axes)
            best = min(shorter, key=self.cost_among_many)
            allowed = _GREAT_LOSS if points * cost > self.duration else _LOSS
            is_cached = points * self.states(block) <= _VALUES
            if is_cached and self.cost_among_many(best) >= allowed * cost:
                break
            block = best
        return block

    def _with_rows(self, block: Block) -> Block:
        """Double the rows until a block takes long enough, and while few of them are slow."""
        while block.shape[0] < _MOST_ROWS:
            more = block.with_length(0, 2 * block.shape[0])
            cost, points = self.cost(more), math.prod(more.shape)
            may_be_longer = points * cost <= _LONGEST_SEARCH or not self.kernel.may_be_absent
            gains = may_be_longer and self.cost(block) >= _ROW_GAIN * cost
            pays = points * cost <= self.duration or gains
            most = 4 * _VALUES if cost < _CHEAP else _VALUES
            if not pays or points * self.states(more) > most:
                break
            block = more
        return block

    def shaped(self, block: Block) -> Block | None:
        """From one point, or from a long row. None if a plainer block would do as well."""
        if math.prod(block.shape) == 1:
            block = self._shortened(self._longest(block))
        elif self.cost_among_many(block) > _PLAIN:
            return None
        block = self._with_rows(block)
        return None if self._has_idle_group(block) else block

    def for_small_grids(self, block: Block) -> Block:
        """The same with less to pad. Only among a chain's times does padding cost little."""
        for axis, group in enumerate(block.groups, 1):
            if self.kernel.may_be_absent or not group <= self.kernel.times:
                block = block.with_length(axis, max(block.shape[axis] // 4, 1))
        return block.with_length(0, min(block.shape[0], _FEW_ROWS)) if block.groups else block

    def _has_idle_group(self, block: Block) -> bool:
        """Whether some group would do as well among the rows."""
        for axis, length in enumerate(block.shape[1:], 1):
            rest = (*block.shape[1:axis], *block.shape[axis + 1 :])
            others = (*block.groups[: axis - 1], *block.groups[axis:])
            folded = Block(others, (block.shape[0] * length, *rest), block.capacity)
            if self.cost(folded) < _LEAST_GAIN * self.cost(block):
                return True
        return False


@kept_with_first_argument(most=256)
def _known_shapes(_kernel: Kernel, *_key: Any) -> list[Block | None]:
    """A place to keep one block. A route is made anew for each grid, and so cannot be a key."""
    return []


def _shaped(shaper: _Shaper, block: Block) -> Block | None:
    route = shaper.route
    way = route and (route.name, route.needs_capacity)
    known = _known_shapes(shaper.kernel, way, shaper.facts, block)
    if not known:
        known.append(shaper.shaped(block))
    return known[0]


def needs_capacity(kernel: Kernel, route: CheckedRoute | None, arguments: Arguments) -> bool:
    has_one = any(rule.kind == "size" for rule in kernel.parameters.values())
    if has_one and kernel.is_shaped(arguments):
        return True
    return has_one and (route.needs_capacity if route else kernel.needs_capacity(arguments))


class Layout(NamedTuple):
    groups: Sharing
    even: bool = False  # whether its one group is times in equal steps
    long: bool = False  # whether its one group is as long as `_LONG`
    small: bool = False  # whether it is for small grids


def layouts(kernel: Kernel, facts: Facts) -> Iterator[Layout]:
    """The most general first."""
    timed = frozenset(key for key, rule in kernel.parameters.items() if rule.kind == "time")
    sharing = tuple(group for group in kernel.sharing if facts.finite or not group <= timed)
    yield Layout(sharing, small=True)
    for first in range(len(sharing) + 1):
        yield Layout(sharing[first:])
    if timed in sharing:
        yield Layout((timed,), even=True)
    elif len(sharing) == 1:
        yield Layout(sharing, long=True)


def block_for(
    kernel: Kernel,
    route: CheckedRoute | None,
    facts: Facts,
    layout: Layout,
    capacity: int | None,
    is_sized: bool,
) -> Block | None:
    """None if the layout is no better than a plainer one. `is_sized` is `needs_capacity`."""
    if layout.even and route:  # only matrices gain by equal steps
        return None
    if route and not is_sized and (layout.small or len(layout.groups) < len(kernel.sharing)):
        # A route may have a program for small N. That is kept for the grids that gain the most.
        capacity = capacity and max(capacity, _USUAL_CAPACITY)
    lengths = (_LONG if layout.long else 1 for _ in layout.groups)
    first = Block(layout.groups, (1, *lengths), capacity if is_sized else _USUAL_CAPACITY)
    shaper = _Shaper(kernel, route, facts, _BRIEF if is_sized else _DURATION)
    block = _shaped(shaper, first._replace(even=layout.even))
    if layout.small and not block and layout.groups:
        plainer = layout._replace(groups=layout.groups[1:])
        return block_for(kernel, route, facts, plainer, capacity, is_sized)
    if layout.small and block and route and not is_sized:
        block = shaper.for_small_grids(block)
    return block and block._replace(capacity=capacity)
