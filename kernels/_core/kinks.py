"""The times at which an output may jump or have a kink, and where those lie along a parameter."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .parameters import value_of

# Beyond this many periods, rounding moves a time by more than a millionth of one.
MOST_PERIODS = 1e10

# A search samples both sides of at most this many edges a period. Its cost grows as their square.
MOST_EDGES = 2000

# The two sides of an edge are sampled this far from it, relative to the time. That is ten times
# the distance within which a schedule takes a time to be on the edge.
BESIDE = 1e-14

# The samples of one stage, of which there are fewer if a period would have more than the last.
_FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_A_PERIOD = 6, 40, 512


class Kinks(NamedTuple):
    """Edge j is at the time fixed[j] + Σ uses[name][j] × name. Edge 0 is at time 0.

    With `repeat`, the last edge ends a period, and the edges recur in every period.
    """

    fixed: np.ndarray
    uses: Mapping[str, np.ndarray]
    repeat: bool
    # If formulas give those durations or t: the parameters of the formulas, a translation of their
    # values with NumPy or JAX, and those among them in which the formulas are not linear.
    sources: frozenset[str] | None = None
    translate: Callable[[dict[str, Any], Any], dict[str, Any]] = lambda values, _: values
    curved: frozenset[str] = frozenset()

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those along which the output has kinks. It is smooth in any other."""
        return ("t", *self.uses) if self.sources is None else tuple(sorted(self.sources))

    @property
    def movers(self) -> tuple[str, ...]:
        """Those that move an edge against a time that is given."""
        return tuple(name for name in self.parameters if name != "t")

    def through(self, translate: Any, sources: Iterable[str], curved: Iterable[str]) -> "Kinks":
        """The same kinks, as they are seen through formulas."""
        return self._replace(
            sources=frozenset(sources),
            translate=lambda values, xp: self.translate(translate(values, xp), xp),
            curved=frozenset(curved),
        )

    def along(self, steps: Mapping[str, Any], origin: Mapping[str, Any], xp: Any = jnp) -> "Line":
        """The line of the arguments origin + x × steps. What either leaves out is 0."""
        dims = max((np.ndim(value_of(x)) for x in origin.values()), default=0)
        origin = dict.fromkeys(self.parameters, np.zeros(())) | dict(origin)
        if self.sources is not None:
            ahead = origin | {key: value_of(origin.get(key, 0.0)) + x for key, x in steps.items()}
            origin, ahead = self.translate(origin, xp), self.translate(ahead, xp)
            gaps = {key: value_of(ahead[key]) - value_of(origin[key]) for key in ("t", *self.uses)}
            steps = {key: xp.nan_to_num(gap) for key, gap in gaps.items()}  # t may be inf

        def edges(values: Mapping[str, Any], fixed: np.ndarray) -> Any:
            column = (-1,) + (1,) * dims
            named = (n.reshape(column) * values.get(name, 0.0) for name, n in self.uses.items())
            return xp.asarray(sum(named, fixed.reshape(column)))

        t, moving = xp.asarray(value_of(origin["t"])), edges(steps, 0 * self.fixed)
        return Line(edges(origin, self.fixed), moving, t, steps.get("t", 0.0), self.repeat)


def _shares(count: int) -> np.ndarray:
    """Where a stage is sampled, as shares of it. Curves bend fastest just after rates change."""
    even = count // 3
    early = count - even - 1
    decades = min(early, 6)
    first = np.geomspace(10.0**-decades, 1, early, endpoint=False) / (even + 1)
    return np.concatenate([first, np.arange(1, even + 1) / (even + 1), [0.999]])


class Line(NamedTuple):
    """At the place x, the edges [edge, ...] are at edges + x × edge_slopes, and likewise t."""

    edges: Array
    edge_slopes: Array
    t: Array
    t_slope: Any
    repeat: bool

    def period_at(self, x: Array) -> Array:
        """How many whole periods have passed."""
        t, period = self.t + x * self.t_slope, self.edges[-1] + x * self.edge_slopes[-1]
        counts = self.repeat & (t < jnp.inf) & (period > 0)
        return jnp.where(counts, jnp.minimum(jnp.floor(t / period), MOST_PERIODS), 0.0)

    def nodes(self, period: Array) -> Array:
        """The places [node, ...] to sample in one period, in no order, and inf for none.

        They put t on both sides of each edge, and at a range of times within each stage.
        """
        stages = len(self.edges) - 1
        shares = _shares(int(np.clip(_SAMPLES_A_PERIOD / stages, _FEWEST_SAMPLES, _MOST_SAMPLES)))
        shares = shares.reshape(-1, *(1,) * self.edges.ndim)

        def times(edges: Array) -> tuple[Array, Array]:
            within = edges[:-1] + shares * (edges[1:] - edges[:-1])
            earlier = period * edges[-1]
            return earlier + edges, earlier + within.reshape(-1, *edges.shape[1:])

        def place(time: Array, slope: Array, stretch: float) -> Array:
            """Solve time + x × slope = stretch × (t + x × t_slope)."""
            return (stretch * self.t - time) / (slope - stretch * self.t_slope)

        (at_edges, within), (edge_slopes, slopes) = times(self.edges), times(self.edge_slopes)
        sides = [place(at_edges, edge_slopes, 1 + side * BESIDE) for side in (-1, 1)]
        x = jnp.concatenate([*sides, place(within, slopes, 1.0)])
        return jnp.where(x > 0, x, jnp.inf)

    def past_the_nearest_edge(self, x: Array) -> tuple[Array, Array]:
        """By how much t is past the nearest edge that x can move it across, and if it is on it."""
        period = lax.stop_gradient(self.period_at(x))
        edges, t = self.edges + x * self.edge_slopes, self.t + x * self.t_slope
        gaps = t - period * edges[-1] - edges
        can_cross = period * self.edge_slopes[-1] + self.edge_slopes != self.t_slope
        distances = jnp.where(can_cross, abs(gaps), jnp.inf)
        gap = jnp.take_along_axis(gaps, distances.argmin(0, keepdims=True), 0)[0]
        return gap, (distances.min(0) <= 10 * BESIDE * t) & (t < jnp.inf)
