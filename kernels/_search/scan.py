"""Scanning a kernel along one real parameter, for its highest interior maximum."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of, with_slope
from .._core.kernel import Kernel
from .._core.kinks import MOST_EDGES, Kinks, Line
from .._core.offers import EVERY_POINT, CheckedRoute, PeakFinder
from .._core.parameters import ROUTE, SMALLEST, Prepared, Times, value_of
from .._special.elementary import Pair
from .peaks import PROMINENCE, Peak, highest_peak, track
from .ripples import highest_ripple
from .roots import Sample, chandrupatla, secant

# The decades on each side of the middle, which is twice the promised range of the rates' ratios.
# Samples are 7% apart.
DECADES, PER_DECADE = 12, 32
NODES = np.logspace(-DECADES, DECADES, 2 * DECADES * PER_DECADE + 1)
_SIGNED_NODES = np.concatenate([-NODES[::-1], [0], NODES])

# Shared nodes are added this many at a time, so that tiles share a compilation.
_MORE_NODES = 64

# A model with a checked route has at most 1,024 states, so its curves bend within three decades of
# its other rates and times. Further out they are near their asymptotes, and are sampled sparsely.
_BENDING_DECADES, _PER_DECADE_BEYOND = 3.5, 4

# For each node: the nanoseconds that the tracker takes, and the cost of a value with its slope on
# the kernel's own way, in values.
_TRACKING, _WITH_SLOPE = 10, 4

# For tile sizes: following a hundred periods takes about as many samples as this many scans.
SCANS_FOR_RIPPLES = 10


def insert(base: Kernel, name: str, arguments: Arguments, x: Array | np.ndarray) -> Arguments:
    return arguments | {name: base.parameters[name].sought(x)}


def completed(base: Kernel, name: str, arguments: Arguments) -> Arguments:
    """The arguments with a stand-in for the one searched: a finite time, or else an unknown."""
    timed = base.parameters[name].kind == "time"
    return insert(base, name, arguments, np.array(1.0 if timed else np.nan))


def scanned(arguments: Arguments) -> Arguments:
    """The arguments, with any times marked as those of a scan."""
    times = {key: x for key, x in arguments.items() if isinstance(x, Times)}
    return arguments | {key: replace(x, searched=True) for key, x in times.items()}


def middle(base: Kernel, name: str, arguments: Arguments, xp: Any = jnp) -> Array:
    """The middle of the search: the geometric mean of the other rates and durations."""
    power = base.parameters[name].time_power
    total, count = xp.zeros(()), xp.zeros(())
    for other, parameter in base.parameters.items():
        if power and other != name and parameter.time_power and parameter.kind == "real":
            x = arguments[other]
            total = total + xp.log(xp.where(x > 0, x, 1.0)) * power / parameter.time_power
            count = count + (x > 0)
    return xp.exp(total / xp.maximum(count, 1))


def _has_kinks(base: Kernel, name: str, arguments: Arguments) -> bool:
    """In the long run an output is smooth in every parameter."""
    kinks = base.kinks
    is_in_time = name == "t" or "t" not in arguments or arguments["t"].finite
    return bool(kinks and name in kinks.parameters and is_in_time)


def samples_kinks(base: Kernel, name: str, arguments: Arguments) -> bool:
    """Whether the output has kinks along a parameter, and not too many for a search to sample."""
    kinks = base.kinks
    if kinks is None or not _has_kinks(base, name, arguments):
        return False
    return kinks.fixed.size <= MOST_EDGES + 1 and name not in kinks.curved


def is_signed(base: Kernel, name: str, arguments: Arguments) -> bool:
    """Whether a search takes negative values too. One that follows known kinks starts from 0."""
    return base.is_sought_below_zero(name) and not samples_kinks(base, name, arguments)


def kinks_along(base: Kernel, name: str, arguments: Arguments) -> Line | None:
    kinks = base.kinks
    if kinks is None or not samples_kinks(base, name, arguments):
        return None
    others = {key: x for key, x in arguments.items() if key not in (name, ROUTE)}
    return kinks.along({name: 1.0}, others)


def kinks_left(base: Kernel, name: str) -> Kinks | None:
    """The known kinks of what a search over a parameter finds."""
    kinks = base.kinks
    return kinks if kinks and name not in kinks.parameters else None


def failure(base: Kernel, name: str) -> str:
    """What it means if a search over a parameter gives up."""
    if base.kinks is None or kinks_left(base, name):
        return base.failure
    return f"{base.name} ripples too finely along {name} to be resolved, or {base.failure}"


def warn_of_unsampled_kinks(base: Kernel, name: str, arguments: Arguments) -> None:
    kinks = base.kinks
    if kinks and _has_kinks(base, name, arguments) and not samples_kinks(base, name, arguments):
        limit = f"of at most {MOST_EDGES:,}, got {kinks.fixed.size - 1:,} stages"
        if name in kinks.curved:
            limit = f"only if the times and durations are text that is linear in {name}"
        warnings.warn(
            f"a search over {name} samples each stage {limit}; it can miss what {base.name} does "
            "within a few",
            stacklevel=2,
        )


def curve_of(base: Kernel) -> Callable[[Arguments], Pair]:
    """The output and its noise, at arguments that may differ from state to state."""

    def own_state(y: Array) -> Array:
        return y[..., 0, :] if y.shape[-2] == 1 else jnp.diagonal(y, axis1=-2, axis2=-1)

    def by_state(arguments: Arguments) -> Pair:
        y, noise = base.with_noise(arguments)
        return own_state(y), own_state(jnp.broadcast_to(noise, y.shape))

    return by_state if base.states else base.with_noise


def _sample(base: Kernel, name: str, arguments: Arguments) -> tuple[Sample, Array]:
    """The output with its slope, which are NaN where it has no value, and its noise."""

    def curve(arguments: Arguments) -> Pair:
        if ROUTE in arguments:  # whose error is below the prominence, down to the smallest value
            y, noise = base.with_noise(arguments, **{ROUTE: arguments[ROUTE]})
            return y, noise + SMALLEST
        y, noise = curve_of(base)(arguments)
        return base.as_answer(y), noise

    (value, noise), (slope, _) = with_slope(curve, name)(arguments)
    return Sample(jnp.broadcast_to(value_of(arguments[name]), value.shape), value, slope), noise


def _highest(base: Kernel, name: str, arguments: Arguments) -> Peak:
    """On a checked route, only the last steps towards each maximum take the kernel's own way."""
    on_route = ROUTE in arguments
    own = scanned({key: x for key, x in arguments.items() if key != ROUTE})
    if on_route:
        at_nodes = own | arguments[ROUTE].data
    else:
        multiples = _SIGNED_NODES if is_signed(base, name, own) else NODES
        nodes = jnp.asarray(multiples).reshape((-1,) + (1,) * len(shape_of(own)))
        at_nodes = insert(base, name, own, nodes * middle(base, name, own))
    line = kinks_along(base, name, own)
    if line is not None:
        return highest_ripple(
            lambda x: _sample(base, name, insert(base, name, own, x)),
            line,
            value_of(at_nodes[name]),
            own["prominence"],
        )
    samples, noise = _sample(base, name, at_nodes)
    shape = jnp.broadcast_shapes(samples.value.shape[1:], shape_of(own))
    samples = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *shape)), samples)
    # On the kernel's own way a sample without a value is one where the model has none.
    gave_up = on_route & jnp.isnan(samples.value + samples.slope).any(0)

    def sample_at(x: Array) -> Sample:
        return _sample(base, name, insert(base, name, own, x))[0]

    # The models that have checked routes are smooth, and there each exact sample is dear.
    refine = functools.partial(secant if on_route else chandrupatla, sample_at)
    return highest_peak(
        lambda ceiling: (track(samples, own["prominence"], noise, ceiling), gave_up), refine, shape
    )


def _own_scales(base: Kernel, name: str, arguments: Arguments) -> np.ndarray:
    """The decades of the other rates and times, in the unit of the one searched."""
    power, found = base.parameters[name].time_power, [np.log10(middle(base, name, arguments, np))]
    for other, parameter in base.parameters.items():
        if power and other != name and parameter.time_power:
            x = np.asarray(value_of(arguments[other]))
            found.append(np.log10(x[(x > 0) & (x < np.inf)]) * power / parameter.time_power)
    return np.concatenate([np.ravel(x) for x in found])


def _with_shared_nodes(base: Kernel, name: str, arguments: Arguments) -> Arguments:
    """One set of nodes that covers the search of every point, along a new first axis."""
    middles = np.log10(middle(base, name, arguments, np))
    scales = _own_scales(base, name, arguments)
    first, last = middles.min() - DECADES, middles.max() + DECADES
    bends = np.clip([scales.min() - _BENDING_DECADES, scales.max() + _BENDING_DECADES], first, last)
    if base.parameters[name].time_power is None:  # nothing says where such a curve bends
        bends = np.array([first, last])
    decades = np.array([first, *bends, last])
    counts = np.diff(decades) * [_PER_DECADE_BEYOND, PER_DECADE, _PER_DECADE_BEYOND]
    places = np.append(0, counts.cumsum())
    count = _MORE_NODES * math.ceil((places[-1] + 1) / _MORE_NODES)
    nodes = 10 ** np.interp(np.linspace(0, places[-1], count), places, decades)
    return arguments | {name: nodes.reshape((-1,) + (1,) * len(shape_of(arguments)))}


def over(base: Kernel, name: str) -> PeakFinder:
    """The general search, which takes its samples on the kernel's first checked route if it can."""
    with_nodes = functools.partial(_with_shared_nodes, base, name)

    def scanning(route: CheckedRoute) -> CheckedRoute:
        def cost(given: Arguments, _wanted: np.ndarray) -> float:
            scan = with_nodes(given)
            return len(scan[name]) * (_TRACKING + np.max(route.cost(scan, EVERY_POINT)))

        def prepare(given: Arguments, _wanted: np.ndarray) -> Arguments:
            """The nodes travel with the route, since they are no dimension of the result."""
            scan = route.prepare(with_nodes(given), EVERY_POINT)
            return given | {ROUTE: Prepared(None, {name: scan[name], ROUTE: scan[ROUTE]})}

        return CheckedRoute(route.name, cost, prepare)

    def routes(grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        if by or base.parameters[name].kind == "time" or grid["prominence"].min() < PROMINENCE:
            return []
        if base.is_sought_below_zero(name):  # the shared nodes are all positive
            return []
        return [scanning(route) for route in base.routes(with_nodes(grid), (name,))[:1]]

    def cost(given: Arguments) -> float:
        scans = SCANS_FOR_RIPPLES if _has_kinks(base, name, given) else 1
        scans *= 2 if is_signed(base, name, given) else 1
        return scans * _WITH_SLOPE * NODES.size * base.cost(completed(base, name, given))

    return PeakFinder(functools.partial(_highest, base, name), cost, routes)
