"""`clogsweep.fit`: the parameters that best explain measurements, with their errors."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from .._input import parse
from .._store.address import find_folder
from .._system.progress import stage
from .._update import at_once
from ..kernels._chain import Chain
from .problem import Problem


def fit(
    model: str | Chain,
    output: str,
    data: Any,
    *,
    over: Mapping[str, Any],
    observed: str | None = None,
    sigma: str | float | None = None,
    grid: Mapping[str, Any] | None = None,
    starts: int = 8,
    steps: int = 200,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    r"""Fit parameters of a model to data, by least squares within bounds.

    It minimises $\chi^2 = \sum_i (y_i - f_i)^2 / \sigma_i^2$. With $J$ the Jacobian of those
    residuals, the covariance is $(J^T J)^{-1}$. Without `sigma` that is scaled by $\chi^2$ per
    degree of freedom, as in SciPy's `curve_fit`.

    Args:
        model: As for `run`.
        output: The output that was measured.
        data: Anything that `points` takes: a column of observations, and one for each parameter
            that varies between them. Rows without an observation are left out.
        over: The (lower, upper) bounds of each parameter to fit.
        observed: The column of observations. By default the one named like the output.
        sigma: The column of their standard deviations, or one for all.
        grid: The other parameters. An axis gives a fit for each of its values.
        starts: The number of starting points, spread over the bounds.
        steps: The most evaluations of the model from each start.
        store: A Zarr store in which to keep the result.
        overwrite: Replace the clogsweep store that is there.

    Returns:
        Each parameter, `<parameter>_stderr`, `covariance`, `chi_square`, and `status`: 0 interior,
            1 on a bound, 2 not converged, 3 not identifiable. `observed`, `fitted` and `residual`
            run along `point`. The attribute `notes` explains a status, and `left_out` counts rows.

    Raises:
        ValueError: On any bad input, before anything is compiled or written.

    Examples:
        >>> data = {"lam": [1, 2, 6], "loss": [0.33, 0.51, 0.75]}
        >>> found = clogsweep.fit(
        ...     "erlang", "p_blocked", data, observed="loss", over={"mu": (0.1, 10)}, grid={"N": 1}
        ... )
        >>> print(f"{found.mu:.2f} ± {found.mu_stderr:.2f}")
        1.98 ± 0.03
    """
    with stage("planning"):
        problem = Problem(model, output, data, over, observed, sigma, grid, starts, steps)
        return carry_out(problem, store, overwrite)


def carry_out(problem: Problem, store: Any, overwrite: Any) -> xr.Dataset:
    overwrite = parse.switch(overwrite, "overwrite")
    if store is None:
        return problem.solve()
    return at_once.keep(find_folder(store).claimed(), problem.record, problem.solve, overwrite)
