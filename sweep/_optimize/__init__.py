"""`clogsweep.optimize`: gradient-based choice of parameters, over a grid of the others."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from .._define import Defined
from .._run import planning, run
from .._schedule import Schedule
from ..kernels._chain import Chain
from .goal import Objective
from .request import Optimization

_OPTIONS = inspect.signature(run).parameters.keys() - {"outputs"}


def optimize(
    model: str | Chain | Schedule | Defined,
    objective: Objective,
    over: Mapping[str, Any],
    grid: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    subject_to: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    minimize: bool = False,
    starts: int = 8,
    steps: int = 100,
    **options: Any,
) -> xr.Dataset:
    """Maximise an objective over bounded parameters, at every point of a grid of the others.

    Args:
        model: As for `run`.
        objective: A formula as for `define`, such as "throughput - price * mu_star", of outputs,
            parameters and further keys of the grid. Or a weighted sum of those, as in
            {"throughput": 1, "mu_star": "-price"}, where a weight is a number or a key of the grid.
        over: The (lower, upper) bounds of each parameter to choose. For a whole number, every value
            between them is considered.
        grid: The other parameters, as for `run`.
        store: As for `run`.
        subject_to: Constraints, each two formulas around <=, >= or ==, as "p_blocked <= 0.05".
        outputs: Outputs of the model to give at the optimum.
        minimize: Seek the lowest value instead.
        starts: The number of starting points, spread over the bounds.
        steps: The most steps from each start.
        **options: The keyword arguments of `run` that concern points, stores and execution.

    Returns:
        The best value of each parameter in `over`, the `objective` there, and `status`:
            0 interior, 1 on a bound, 2 not converged, 4 nothing feasible. Under constraints also
            `slack` and `multiplier`, along the dimension `constraint`.

    Examples:
        >>> best = clogsweep.optimize(
        ...     "circular", "throughput", {"lam": (0.01, 100)}, {"N": 2, "mu_star": 0.04}
        ... )
        >>> print(f"{best.lam:.4f} {best.objective:.4f}")
        0.3333 0.1250
    """
    for key in options.keys() - _OPTIONS:
        raise TypeError(f"optimize() got an unexpected keyword argument {key!r}")
    with planning():
        effort, has_points = (minimize, starts, steps), options.get("points") is not None
        problem = Optimization(
            model, objective, over, grid, *effort, subject_to, outputs, has_points
        )
    return run(problem, grid, problem.outputs, store, **options)  # type: ignore[arg-type]
