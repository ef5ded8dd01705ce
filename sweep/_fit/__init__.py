"""`clogsweep.fit`: the parameters that best explain measurements, with their errors."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from .._define import Defined
from .._execute.executor import Executor
from .._run import planning
from .._schedule import Schedule
from ..kernels._chain import Chain
from .methods import ask


def fit(
    model: str | Chain | Schedule | Defined,
    output: str,
    data: Any,
    *,
    over: Mapping[str, Any],
    observed: str | None = None,
    sigma: Any = None,
    method: str = "least_squares",
    censored: str | None = None,
    truncated: str | float | None = None,
    weight: str | None = None,
    subject: str | None = None,
    exact: Any = None,
    event: str | None = None,
    between: Sequence[str] | None = None,
    truncated_above: str | float | None = None,
    groups: Mapping[str, Any] | None = None,
    every_move: bool = False,
    time_unit: str | None = None,
    confidence: float | None = None,
    grid: Mapping[str, Any] | None = None,
    starts: int = 8,
    steps: int = 200,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    extend: bool = False,
    dry_run: bool = False,
    executor: Any = "local",
    scheduler: Any = None,
    workers: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    r"""Fit parameters of a model to data, within bounds, by least squares or by likelihood.

    Least squares minimises $\chi^2 = \sum_i (y_i - f_i)^2 / \sigma_i^2$. With $J$ the Jacobian of
    those residuals, the covariance is $(J^T J)^{-1}$. Without `sigma` that is scaled by $\chi^2$
    per degree of freedom, as in SciPy's `curve_fit`.

    A likelihood takes single events: the times `t` for `survival`, `blockage_survival` or
    `reached_<target>`, the `particles` for `burst_pmf` or `exited_pmf`, or each `state` seen at `t`
    for `probability`.

    Args:
        model: As for `run`.
        output: The output that was measured.
        data: Anything that `points` takes: a column of observations, and one for each parameter
            that varies between them. Or a Series, a DataArray or a Dataset of any dimensions,
            whose coordinates are the parameters. Rows without an observation are left out.
        over: The (lower, upper) bounds of each parameter to fit.
        observed: The column of observations. By default the one named like the output, or for a
            likelihood `t`, `particles` or `state`.
        sigma: Their standard deviations: a column's name, one number for all, or an array.
        method: "least_squares", or "likelihood", which the keys from here to `confidence` are for.
        censored: A column that is true where a run ended before its event.
        truncated: A column, or one number: only times or sizes above it could have been seen.
        weight: A column with the number of runs that each row stands for.
        subject: A column that says which rows follow one channel or patient.
        exact: The states whose `t` is the moment of entry, and not that of a look.
        event: A column that is true where a run ended in its event, in place of `censored`.
        between: Two columns: the event came after the first, and by the second. An empty second
            is a censored run, and equal ones are an exact value.
        truncated_above: A column, or one number: only values up to it could have been seen.
        groups: Names for lists of states, which rows may use. A channel has "open" and "blocked".
        every_move: Whether a subject's rows are all its changes of state, or of group.
        time_unit: "s", "min", "h" or the like, in which timestamps and durations are counted.
        confidence: That of the intervals, 0.95 by default.
        grid: The other parameters. An axis gives a fit for each of its values.
        starts: The number of starting points, spread over the bounds.
        steps: The most evaluations of the model from each start.
        store: As for `run`. Each fit along the grid is kept as soon as it is done.
        overwrite: As for `run`.
        extend: Add values of the grid to the store that is there.
        dry_run: As for `run`.
        executor: As for `run`.
        scheduler: As for `run`.
        workers: How many fits to compute at once.
        device: As for `run`.

    Returns:
        Each parameter, `<parameter>_stderr`, `covariance`, and `status`: 0 interior, 1 on a bound,
            2 not converged, 3 not identifiable. Least squares adds `chi_square`, and `observed`,
            `fitted` and `residual` along `point`. A likelihood adds `<parameter>_low`,
            `<parameter>_high`, `log_likelihood` and `aic`. The attribute `report` is a summary to
            print, `notes` explains a status in words, and `left_out` counts rows.

    Raises:
        ValueError: On any bad input, before anything is compiled or written.

    Examples:
        >>> data = {"lam": [1, 2, 6], "loss": [0.33, 0.51, 0.75]}
        >>> found = clogsweep.fit(
        ...     "erlang", "p_blocked", data, observed="loss", over={"mu": (0.1, 10)}, grid={"N": 1}
        ... )
        >>> print(f"{found.mu:.2f} ± {found.mu_stderr:.2f}")
        1.98 ± 0.03
        >>> runs = {"t": [0.4, 1.1, 2.5, 4.0], "open": [False, False, False, True]}
        >>> found = clogsweep.fit(
        ...     "erlang", "survival", runs, method="likelihood", censored="open",
        ...     over={"lam": (0, 100)}, grid={"N": 1},
        ... )
        >>> print(f"{found.lam:.3f}, from {found.lam_low:.3f} to {found.lam_high:.3f}")
        0.375, from 0.093 to 0.972
    """
    with planning():
        events: dict[str, Any] = {"censored": censored, "truncated": truncated, "weight": weight}
        events |= {"event": event, "between": between, "truncated_above": truncated_above}
        states = {"subject": subject, "exact": exact, "groups": groups}
        states |= {"every_move": every_move or None}
        own = events | states | {"confidence": confidence, "time_unit": time_unit}
        search = over, grid, method, starts, steps
        asked = ask(model, output, data, *search, observed=observed, sigma=sigma, **own)
        execute = Executor(executor, scheduler, workers, device)
        return asked.carry_out(store, overwrite, extend, dry_run, execute)
