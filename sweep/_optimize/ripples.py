"""Line searches along the durations of a schedule, on which an objective ripples.

They follow thousands of periods one after another, and so are compiled with the objective, as the
search for a maximum is. They only say where a descent should start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._bounded.problem import with_chosen
from .._execute import compiling
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kinks import Kinks
from ..kernels._core.program import Program
from ..kernels._search.ripples import highest_ripple
from ..kernels._search.roots import Sample
from .design import Design
from .evaluation import at_rows

# Nodes between the bounds: as close as those of a maximum, for bounds eight decades apart.
_NODES = 257

# Breaking an inequality by the whole of its scale costs this many times the objective.
_PENALTY = 1e3


class OverRipples:
    """Moves places to the highest ripple along each axis that has kinks, or to NaN."""

    def __init__(self, design: Design, kinks: Kinks) -> None:
        self._design, self._kinks, names = design, kinks, design.box.names
        self._axes = [i for i, name in enumerate(names) if name in kinks.parameters]
        self._lattice = design.box.values(np.outer(np.linspace(0, 1, _NODES), np.ones(len(names))))
        self._formulas = [design.objective, *(x for limit in design.limits for x in limit[:2])]
        waiting = compiling.waiting_for_the_compiler
        self._program = Program(self._highest, self._key, compiling.ONE_CORE, waiting)

    def _key(self, point: Arguments, *_: Array) -> str | None:
        design = self._design
        keys = [formula.key(point) for formula in self._formulas]
        details = design.box.names, design.sign, design.is_equality.tolist()
        return None if None in keys else f"the highest ripple over {details} of {keys}"

    def _merit(self, point: Arguments, x: Array, weights: Array, scales: Array) -> Array:
        """The objective, with an equality priced by its multiplier and an inequality penalised."""
        design, rules = (
            self._design,
            {k: p for f in self._formulas for k, p in f.parameters.items()},
        )
        given = with_chosen(rules, point, design.box.named(x))
        merit = -design.sign * design.objective.at_a_point(given)
        for i, (smaller, larger, is_equality) in enumerate(design.limits):
            below, above = (jnp.arcsinh(f.at_a_point(given) / scales[i]) for f in (smaller, larger))
            merit += weights[i] * (above - below if is_equality else jnp.minimum(above - below, 0))
        return merit

    def _highest(
        self, point: Arguments, x: Array, step: Array, nodes: Array, weights: Array, scales: Array
    ) -> Array:
        """Along the axis that `step` marks with 1."""
        origin, named = x * (1 - step), self._design.box.named

        def with_slope(place: Array) -> tuple[Array, Array]:
            def along(place: Array) -> Array:
                return self._merit(point, origin + place * step, weights, scales)

            return jax.value_and_grad(along)(place)

        def sample(places: Array) -> tuple[Sample, Array]:
            return Sample(places, *jnp.vectorize(with_slope)(places)), jnp.zeros(())

        line = self._kinks.along(named(step), point | named(origin))
        return highest_ripple(sample, line, nodes, prominence=0.0).place

    def __call__(self, x: np.ndarray, which: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        design, x = self._design, x.copy()
        penalties = _PENALTY * np.nan_to_num(abs(design.sample(x, which).cost), posinf=1)[:, None]
        weights = np.where(design.is_equality, multipliers, penalties + 2 * multipliers)
        for row, problem in enumerate(which):
            point = {key: at_rows(y, problem) for key, y in design.evaluator.columns.items()}
            for axis in self._axes:
                step, nodes = np.eye(x.shape[1])[axis], self._lattice[:, axis]
                top = self._program(
                    point, x[row], step, nodes, weights[row], design.scales[problem]
                )
                if np.isnan(top):
                    x[row] = np.nan
                    break
                x[row, axis] = top if top > -np.inf else x[row, axis]
        return x
