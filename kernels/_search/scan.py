"""Scanning a kernel along one real parameter, for its highest interior maximum."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autodiff import Arguments, shape_of, with_slope
from .._core.hardware import accelerator_memory
from .._core.kernel import Kernel
from .._core.kinks import MOST_EDGES, Kinks, Line
from .._core.offers import EVERY_POINT, CheckedRoute, PeakFinder
from .._core.parameters import JUST_ABOVE, ROUTE, SMALLEST, Count, Prepared, Times, value_of
from .._special.elementary import Pair
from .peaks import PROMINENCE, Peak, PeakTracker, highest_peak, track
from .ripples import highest_ripple
from .roots import Sample, chandrupatla, secant

# The decades on each side of the middle, which is twice the promised range of the rates' ratios.
# Samples are 7% apart.
DECADES, PER_DECADE = 12, 32
NODES = np.logspace(-DECADES, DECADES, 2 * DECADES * PER_DECADE + 1)
_SIGNED_NODES = np.concatenate([-NODES[::-1], [0], NODES])

# Shared nodes are taken a run at a time, so that their number does not shape the program. There is
# room for the second number of runs, which nearly any grid fits in.
_RUN, _RUNS = 64, 24

# On a checked route a curve bends only near its other rates and times, or N times beyond them. From
# this many decades further out it is near its asymptotes, and is sampled sparsely.
_BENDING_DECADES, _PER_DECADE_BEYOND = 1.0, 3

# For each node: the nanoseconds that the tracker takes, and the cost of a value with its slope on
# the kernel's own way, in values.
_TRACKING, _WITH_SLOPE = 10, 4

# For the cost: the samples that it takes to reach a top.
_POLISHING = 8

# The error of a slope on a checked route, relative to value / x, and half of the error that is
# promised for the place of a maximum.
_SLOPE_ERROR, _PLACE = 1e-11, 5e-8

# For tile sizes: following a hundred periods takes about as many samples as this many scans.
SCANS_FOR_RIPPLES = 10


def insert(base: Kernel, name: str, arguments: Arguments, x: Array | np.ndarray) -> Arguments:
    return arguments | {name: base.parameters[name].sought(x)}


def completed(base: Kernel, name: str, arguments: Arguments) -> Arguments:
    """The arguments with a stand-in for the one searched: a finite time, or else an unknown."""
    timed = base.parameters[name].kind == "time"
    return insert(base, name, arguments, np.array(1.0 if timed else np.nan))


def at_each_point(base: Kernel, name: str, arguments: Arguments) -> Arguments:
    """The same with a stand-in for each point, as in the last steps of a search."""
    return insert(base, name, arguments, np.broadcast_to(1.0, shape_of(arguments)))


def states_searched(base: Kernel, arguments: Arguments) -> int:
    """Each state has a search of its own."""
    return len(base.states(arguments)) if base.states else 1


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


def nodes_along(base: Kernel, name: str, arguments: Arguments, multiples: Any) -> Array:
    """The places to sample. A range with an upper end is covered down to its lower one."""
    rule = base.parameters[name]
    if rule.sought_up_to is None:
        return multiples * middle(base, name, arguments)
    width = rule.sought_up_to - rule.minimum
    return rule.minimum + jnp.clip(multiples * width / NODES[-1], JUST_ABOVE, width)


def can_share_nodes(base: Kernel, name: str) -> bool:
    """Whether `shared_nodes` suit a parameter. They are all positive, and span 24 decades."""
    return not base.is_sought_below_zero(name) and base.parameters[name].sought_up_to is None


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


def _along_a_first_axis(samples: Sample, shape: tuple[int, ...]) -> Sample:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), *shape)), samples)


def _highest(base: Kernel, name: str, arguments: Arguments) -> Peak:
    if ROUTE in arguments:
        return _highest_on_a_route(base, name, arguments)
    own = scanned(arguments)
    multiples = _SIGNED_NODES if is_signed(base, name, own) else NODES
    along_a_first_axis = jnp.asarray(multiples).reshape((-1,) + (1,) * len(shape_of(own)))
    nodes = nodes_along(base, name, own, along_a_first_axis)

    def sample_at(x: Array) -> tuple[Sample, Array]:
        return _sample(base, name, insert(base, name, own, x))

    line = kinks_along(base, name, own)
    if line is not None:
        return highest_ripple(sample_at, line, nodes, own["prominence"])
    samples, noise = sample_at(nodes)
    shape = jnp.broadcast_shapes(samples.value.shape[1:], shape_of(own))
    samples = _along_a_first_axis(samples, shape)

    def scan(ceiling: Array) -> tuple[PeakTracker, Any]:
        """A sample without a value is one where the model has none, so this never gives up."""
        return track(samples, own["prominence"], noise, ceiling), np.False_

    return highest_peak(scan, functools.partial(chandrupatla, lambda x: sample_at(x)[0]), shape)


class ScanRoute(NamedTuple):
    """What the host prepares. The nodes travel with it, since they are no dimension of a result."""

    nodes: Any  # [run, node, ...]
    runs: Any
    scanning: Prepared
    last_steps: Prepared

    @classmethod
    def prepared(cls, runs: np.ndarray, scanning: Prepared, last: Prepared) -> Prepared:
        room = _RUNS * math.ceil(len(runs) / _RUNS)
        nodes = np.resize(runs, (room, *runs.shape[1:]))
        return Prepared(None, cls(nodes, np.array(len(runs)), scanning, last))


def _highest_on_a_route(base: Kernel, name: str, arguments: Arguments) -> Peak:
    """The models that have checked routes are smooth, so secants reach a top in a few samples."""
    route: ScanRoute = arguments[ROUTE].data
    own = scanned({key: x for key, x in arguments.items() if key != ROUTE})
    shape = shape_of(own)

    def sample_at(x: Array, prepared: Prepared) -> tuple[Sample, Array]:
        return _sample(base, name, insert(base, name, own, x) | {ROUTE: prepared})

    def scan(ceiling: Array) -> tuple[PeakTracker, Array]:
        def take_run(run: Array, state: tuple[PeakTracker, Array]) -> tuple[PeakTracker, Array]:
            samples, noise = sample_at(route.nodes[run], route.scanning)
            samples = _along_a_first_axis(samples, shape)
            tracker = track(samples, own["prominence"], noise, ceiling, state[0])
            return tracker, state[1] | jnp.isnan(samples.value + samples.slope).any(0)

        first = PeakTracker.empty(shape), jnp.zeros(shape, bool)
        return lax.fori_loop(0, route.runs, take_run, first)

    def refine(left: Sample, right: Sample, wanted: Array) -> Sample:
        curvature = (left.slope - right.slope) / (right.x - left.x)

        def checked_sample(x: Array) -> Sample:
            """It has no slope if the error of that would move the top too far."""
            sample, noise = sample_at(x, route.last_steps)
            is_sharp = _SLOPE_ERROR * abs(sample.value) + noise <= _PLACE * curvature * x**2
            return sample._replace(slope=jnp.where(is_sharp, sample.slope, jnp.nan))

        return secant(checked_sample, left, right, wanted)

    return highest_peak(scan, refine, shape)


def _own_scales(base: Kernel, name: str, arguments: Arguments) -> np.ndarray:
    """The decades of the other rates and times, in the unit of the one searched."""
    power, found = base.parameters[name].time_power, [np.log10(middle(base, name, arguments, np))]
    for other, parameter in base.parameters.items():
        if power and other != name and parameter.time_power:
            x = np.asarray(value_of(arguments[other]))
            found.append(np.log10(x[(x > 0) & (x < np.inf)]) * power / parameter.time_power)
    return np.concatenate([np.ravel(x) for x in found])


def shared_nodes(
    base: Kernel, name: str, arguments: Arguments, per_decade: int = PER_DECADE, run: int = _RUN
) -> np.ndarray:
    """One set of nodes that covers the search of every point, along a new first axis.

    Their number is a multiple of `run`.
    """
    middles = np.log10(middle(base, name, arguments, np))
    scales = _own_scales(base, name, arguments)
    counts = (x.value.max() for x in arguments.values() if isinstance(x, Count))
    reach = _BENDING_DECADES + math.log10(max(counts, default=1) + 1)
    first, last = middles.min() - DECADES, middles.max() + DECADES
    bends = np.clip([scales.min() - reach, scales.max() + reach], first, last)
    if base.parameters[name].time_power is None:  # nothing says where such a curve bends
        bends = np.array([first, last])
    decades = np.array([first, *bends, last])
    densities = [_PER_DECADE_BEYOND, per_decade, _PER_DECADE_BEYOND]
    places = np.append(0, (np.diff(decades) * densities).cumsum())
    count = run * math.ceil((places[-1] + 1) / run)
    nodes = 10 ** np.interp(np.linspace(0, places[-1], count), places, decades)
    return nodes.reshape((-1,) + (1,) * len(shape_of(arguments)))


def _scanning(base: Kernel, name: str, route: CheckedRoute) -> CheckedRoute:
    """The search that takes all its samples on a kernel's route."""

    def cost(given: Arguments, _wanted: np.ndarray) -> float:
        nodes, each = shared_nodes(base, name, given), at_each_point(base, name, given)
        step = route.cost(each, EVERY_POINT)
        sampling = np.max(route.cost(given | {name: nodes[:_RUN]}, EVERY_POINT))
        return len(nodes) * (_TRACKING + sampling) + _POLISHING / 2 * np.max(step)

    def prepare(given: Arguments, _wanted: np.ndarray) -> Arguments:
        nodes = shared_nodes(base, name, given)
        # An accelerator wants few turns of any loop.
        runs = nodes.reshape(-1, len(nodes) if accelerator_memory() else _RUN, *nodes.shape[1:])
        scanning = route.prepare(given | {name: runs[0]}, EVERY_POINT)[ROUTE]
        each = at_each_point(base, name, given)
        last_steps = route.prepare(each, EVERY_POINT)[ROUTE]
        return given | {ROUTE: ScanRoute.prepared(runs, scanning, last_steps)}

    return route._replace(cost=cost, prepare=prepare)


def takes_unseen_values(base: Kernel, name: str, route: CheckedRoute) -> bool:
    """Whether what the host prepares for a route holds at any value that a search may try."""
    return not route.needs_capacity and name not in base.times


def over(base: Kernel, name: str) -> PeakFinder:
    """The general search, which takes its samples on the kernel's checked routes if it can."""

    def routes(grid: Arguments, by: tuple[str, ...]) -> list[CheckedRoute]:
        if by or base.parameters[name].kind == "time" or grid["prominence"].min() < PROMINENCE:
            return []
        if not can_share_nodes(base, name):
            return []
        offered = base.routes(grid | {name: shared_nodes(base, name, grid)}, (name,))
        return [_scanning(base, name, x) for x in offered if takes_unseen_values(base, name, x)]

    def cost(given: Arguments) -> float:
        nodes = insert(base, name, given, np.ones((NODES.size, *(1,) * len(shape_of(given)))))
        step = base.cost(at_each_point(base, name, given))
        sampling = _TRACKING + base.cost(nodes)
        if _has_kinks(base, name, given):  # around which each point has samples of its own
            sampling += (SCANS_FOR_RIPPLES - 1) * (_TRACKING + step)
        scanning = (2 if is_signed(base, name, given) else 1) * NODES.size * sampling
        return states_searched(base, given) * _WITH_SLOPE * (scanning + _POLISHING * step)

    return PeakFinder(functools.partial(_highest, base, name), cost, routes)
