"""The curve of an expected reward by inverting its Laplace transform, one window after another."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._search.peaks import Peak
from ..._search.roots import Sample, chandrupatla
from ..._special.elementary import Pair, choose
from ..route import Route
from ..transient.inversion import samples
from ..transient.inversion.contour import SPAN, Contour
from . import smoothing
from .problem import PeakSearch
from .search import Trajectory, Window, find_peak

# The times sampled in a window that ends at 1, at 16 an octave.
_TIMES = SPAN ** (np.arange(-32, 1) / 33)

# 15 decades, which is as far as the promise goes.
_MOST_WINDOWS = 24

# A smaller prominence is lost in the inversion's error.
_LEAST_PROMINENCE = 1e-10

# Half of the promised error in the time of a maximum.
_PLACE = 5e-8

# For the cost: the windows that a chain typically takes, to show a maximum and to place it; the
# points along the edge; and the nanoseconds for the samples of a window and their tracking.
_SCANNING, _REFINING, _EDGE_POINTS, _SAMPLING = 4, 8, 45, 3000

# And those for a window's loops, however few chains they hold.
_LOOPS = 200_000


class _Weights(NamedTuple):
    """The rule for a window that ends at t = 1. Pairs are for f and for t f'."""

    nodes: Any  # then points along the edge
    samples: Any  # [2, time, part]
    series: Any  # [2, term, part]: Chebyshev coefficients in log t
    errors: Any  # [2, edge point]


def _applies(problem: PeakSearch) -> bool:
    transform, chain = problem.transform, problem.chains.arguments
    if problem.wanted is None or not (transform and problem.limit) or problem.derivatives:
        return False
    if problem.reward in transform.unsearched or problem.prominence.min() < _LEAST_PROMINENCE:
        return False
    return transform.from_zero(**chain) and samples.in_range(*chain.values())


def cost(problem: PeakSearch, contour: Contour | None = None) -> float:
    nodes = (contour or samples.choose_contour(problem, True)).count + _EDGE_POINTS
    windows = _SCANNING if problem.asks_for == "existence" else _REFINING
    loops = _LOOPS / math.prod(problem.shape)
    return windows * (_SAMPLING + loops + nodes * samples.node_cost(problem))


def prepare(problem: PeakSearch, contour: Contour | None = None) -> _Weights:
    return _weights(contour or samples.choose_contour(problem, True), samples.states(problem))


@functools.lru_cache(maxsize=16)
@np.errstate(under="ignore")
def _weights(rule: Contour, states: int) -> _Weights:
    rules, radii = (rule, rule.for_slopes), rule.edge_radii(states)
    return _Weights(
        np.append(rule.nodes, rule.edge(radii)),
        np.stack([r.weights_at(_TIMES).T for r in rules]),
        np.stack([r.series.T for r in rules]),
        np.stack([r.bound(radii) for r in rules]),
    )


def _clenshaw(series: Array, x: Array) -> Array:
    """The sum of series[k] T_k(x), by Clenshaw's recurrence (1955)."""

    def step(later: Pair, term: Array) -> tuple[Pair, None]:
        return (term + 2 * x * later[0] - later[1], later[0]), None

    (first, second), _ = lax.scan(step, (0 * x, 0 * x), series, reverse=True, unroll=4)
    return first - x * second


class _Inverse:
    """All the chains of a problem, in a row. Window k ends at origin × SPAN^(k + 1)."""

    def __init__(self, problem: PeakSearch) -> None:
        assert problem.transform is not None and problem.limit is not None
        self.problem, self.transform, self.weights = problem, problem.transform, problem.prepared
        self.chain = samples.with_node_axis(problem)
        self.rising = self.transform.rising(**self.chain)
        self.origin = self.flat(self.rising[..., 0])
        self.limit = self.flat(problem.limit(**problem.chains.arguments))

    def flat(self, x: Array) -> Array:
        return jnp.broadcast_to(x, self.problem.shape).ravel()

    def _at_nodes(self, number: Array) -> Pair:
        """A window's transform as [chain, part], and the bounds on the errors of f and t f'."""
        s = self.weights.nodes * (1 / (self.rising * SPAN ** (number + 1.0)))
        rational = self.transform.rational(self.problem.reward, s, True, **self.chain)
        values = samples.sample(rational, self.problem.shape, self.weights.errors.shape[1])
        return values.parts, self.weights.errors @ values.sizes.T

    def next_window(self, number: Array, state: Any) -> tuple[Any, Window]:
        parts, (error, _) = self._at_nodes(number)
        t = self.origin * SPAN ** (number + 1.0) * _TIMES[:, None]
        values, changes = self.weights.samples @ parts.T
        # A channel has at most one slow mode, so what is left after half a window only dies away.
        transient = abs(values[len(values) // 2 :] - self.limit).max(0) + error
        return state, self._with_memory(Window(Sample(t, values, changes / t), transient, error))

    def _with_memory(self, window: Window) -> Window:
        """A regular blockage may bring a peak after a lull. A heavy tail is slow to settle."""
        phased = self.problem.phased
        if phased is None:
            return window
        t, values, slopes = (x[len(x) // 2 :] for x in window.samples)
        is_later = t[0] >= self.flat(phased.first_cycle(**self.chain)[..., 0])
        if phased.has_heavy_tail:
            is_falling = (slopes < 0).all(0) & (values[-1] > self.limit)
            return window._replace(ceiling=jnp.where(is_later & is_falling, values[0], jnp.inf))
        return window._replace(transient=jnp.where(is_later, window.transient, jnp.inf))

    def _in_own_windows(self, owner: Array, wanted: Array) -> Pair:
        """`_at_nodes`, for each chain in a window of its own."""

        def next_needed(after: Any) -> Array:
            return jnp.where(wanted & (owner > after), owner, jnp.inf).min()

        def keep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, parts, errors = state
            new_parts, new_errors = self._at_nodes(number)
            parts = choose((owner == number)[:, None], new_parts, parts)
            return next_needed(number), parts, choose(owner == number, new_errors, errors)

        no_parts = jnp.zeros((owner.size, self.weights.series.shape[2]))
        first = next_needed(-jnp.inf), no_parts, jnp.zeros((2, owner.size))
        return lax.while_loop(lambda state: state[0] < jnp.inf, keep, first)[1:]

    def refine(self, left: Sample, right: Sample, wanted: Array) -> Sample:
        """The root of the Chebyshev series for t f', in the window that has the bracket."""
        wanted &= left.x > 0  # a peak before the first sample is in no window
        owner = jnp.floor(jnp.log(left.x * right.x / self.origin**2) / (2 * math.log(SPAN)))
        parts, (value_error, change_error) = self._in_own_windows(owner, wanted)
        values, changes = self.weights.series @ parts.T

        def at(series: Array, t: Array) -> Array:
            return _clenshaw(series, 2 * (jnp.log(t / self.origin) / math.log(SPAN) - owner) - 1)

        top = chandrupatla(lambda t: Sample(t, 0 * t, at(changes, t) / t), left, right, wanted)
        height = at(values, top.x)
        is_accurate = value_error <= samples.TOLERANCE * height
        if self.problem.asks_for == "time":
            curvature = (left.slope - right.slope) / (right.x - left.x)
            is_accurate &= change_error <= _PLACE * curvature * top.x**2
        return top._replace(value=jnp.where(is_accurate, height, jnp.nan))


def _solve(problem: PeakSearch) -> Peak:
    inverse = _Inverse(problem)
    zero = jnp.zeros_like(inverse.limit)
    curve = Trajectory(
        Sample(zero, zero, zero + 1),  # it rises from 0
        inverse.next_window,
        inverse.refine,
        most_windows=_MOST_WINDOWS,
        has_errors=True,
        limit=inverse.limit,
        exceeds=functools.partial(smoothing.exceeds, problem),
    )
    peak = find_peak(curve, inverse.flat(problem.prominence), problem.asks_for)
    return jax.tree.map(lambda x: x.reshape(problem.shape), peak)


ROUTE = Route(
    "laplace", _applies, cost, _solve, may_give_up=True, prepare=prepare, needs_states=False
)
