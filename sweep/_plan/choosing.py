"""Choosing a job's program: one that other grids share, unless one of its own repays compiling."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels._core.autodiff import Arguments
from ..kernels._core.offers import CheckedRoute
from . import blocks
from .blocks import COMMON_CAPACITIES, Block, Facts, Layout
from .domain import Domain

# Nanoseconds of work that a job may waste so as to take a more common program. Nobody notices them.
UNNOTICED = 1.5e7

# A grid of up to so many points and chains takes the first route's program for small grids,
# unless that would take longer than these nanoseconds.
_FEW_POINTS, _FEW_CHAINS, _BRIEF = 2**17, 4096, 3e8

# A program must be quicker by this factor before rough costs can tell.
_SURELY = 1.1

# What a program for one grid must save, which is about what it takes to compile.
COMPILATION = 1.5e9

# What a call costs by itself.
_CALL = 1e5


class Way(NamedTuple):
    route: CheckedRoute | None
    block: Block
    call: float  # nanoseconds for one block
    total: float


def calls(domain: Domain, block: Block, tile: Sequence[int]) -> int:
    """How many blocks it takes to hold a tile."""
    names = domain.kernel.parameters.keys()
    in_rows = names - set().union(*block.groups)
    lengths = (math.prod(tile[i] for i in domain.dims_of(x)) for x in (in_rows, *block.groups))
    return math.prod(-(-n // size) for n, size in zip(lengths, block.shape, strict=True))


def _fits(domain: Domain, layout: Layout) -> bool:
    """A group needs dimensions that no other parameter has."""
    if layout.even and not all(domain.whole[key].even for key in layout.groups[0]):
        return False
    names = domain.kernel.parameters.keys()
    return not any(domain.dims_of(x) & domain.dims_of(names - x) for x in layout.groups)


def _typical(domain: Domain, block: Block, facts: Facts) -> Arguments:
    """A block's worth of the grid's values, with the largest of each, since those cost the most."""
    values = {}
    for key, x in domain.values((slice(None),) * len(domain.dims)).items():
        axis, kind = block.axis_of(key), domain.kernel.parameters[key].kind
        length = block.shape[axis]
        if kind == "shape":
            some = np.array([domain.whole[key].largest])
        elif kind == "time" and block.even:
            some = x.max() + np.ptp(x) / (x.size - 1) * (
                np.arange(length) + 1 - min(x.size, length)
            )
        elif kind == "time" and axis:
            some = np.zeros(length)
            some[: x.size] = x.ravel()[-length:]
        else:
            some = x.ravel()[np.linspace(0, x.size - 1, length).astype(int)]
            some[-1] = x.max()
        values[key] = block.lying(some, axis)
    return blocks.described(domain.kernel, block, facts, values)


def _capacities(domain: Domain, route: CheckedRoute | None) -> list[int | None]:
    """The least that holds the domain, and then any larger ones that are in common use."""
    if not domain.capacities or not (
        route or blocks.needs_capacity(domain.kernel, route, domain.whole)
    ):
        return [None]
    largest = max(int(x.max()) for x, _ in domain.capacities.values())
    if domain.kernel.is_shaped(domain.whole):
        return [largest]
    least = blocks.rounded_up(largest)
    return [least, *(n for n in COMMON_CAPACITIES if n > least)]


def _ways(
    domain: Domain, route: CheckedRoute | None, capacity: int | None, failing: float
) -> Iterator[Way]:
    kernel, facts = domain.kernel, Facts.of(domain.kernel, domain.whole)
    is_sized = blocks.needs_capacity(kernel, route, domain.whole)
    for layout in blocks.layouts(kernel, facts):
        if _fits(domain, layout):
            block = blocks.block_for(kernel, route, facts, layout, capacity, is_sized)
            if block:
                yield way_of(domain, route, block, failing)


def way_of(domain: Domain, route: CheckedRoute | None, block: Block, failing: float) -> Way:
    kernel, facts = domain.kernel, Facts.of(domain.kernel, domain.whole)
    # As a fallback, a route takes only the points that are cheap for it.
    if failing and route:
        arguments = blocks.nominal(kernel, block, facts)
    else:
        arguments = _typical(domain, block, facts)
    call = _CALL + blocks.cost_of(kernel, route, arguments) * math.prod(block.shape)
    count = calls(domain, block, domain.shape)
    return Way(route, block, call, call * math.ceil((failing or 1) * count))


def _first_that_is_quick(candidates: Iterable[Way]) -> Way:
    """The first that is about as quick as any."""
    seen = []
    for way in candidates:
        seen.append(way)
        if way.total <= UNNOTICED:  # no later one could be chosen
            break
    least = min(way.total for way in seen)
    return next(way for way in seen if way.total <= _SURELY * least + UNNOTICED)


def _is_small(domain: Domain) -> bool:
    points = math.prod(domain.shape)
    times = math.prod(domain.shape[i] for i in domain.dims_of(domain.kernel.times))
    return points <= _FEW_POINTS and points <= _FEW_CHAINS * times


def most_common(domain: Domain, routes: Sequence[CheckedRoute | None], failing: float) -> Way:
    """The program that the most other grids would take too, of those that waste little.

    For a fallback, `failing` is the share of the points that it takes. Otherwise it is 0.
    """
    each_route = (_ways(domain, x, _capacities(domain, x)[0], failing) for x in routes)
    candidates = itertools.chain.from_iterable(each_route)
    way = next(candidates)
    if not (way.route and _is_small(domain) and way.total <= _BRIEF):
        way = _first_that_is_quick(itertools.chain([way], candidates))
    is_sized = blocks.needs_capacity(domain.kernel, way.route, domain.whole)
    for capacity in _capacities(domain, way.route)[1:] if is_sized else ():
        roomier = next(_ways(domain, way.route, capacity, failing))
        if roomier.total > UNNOTICED:
            break
        way = roomier
    return way


def with_exact_capacity(domain: Domain, way: Way, failing: float) -> Way:
    """For a fallback: the same with N not rounded up, if that repays compiling."""
    kernel, route, block = domain.kernel, way.route, way.block
    if way.total < COMPILATION or not blocks.needs_capacity(kernel, route, domain.whole):
        return way
    largest = max(int(x.max()) for x, _ in domain.capacities.values())
    exact = way_of(domain, route, block._replace(capacity=largest), failing)
    return exact if exact.total < way.total - COMPILATION else way
