"""`clogsweep.predict`: outputs at the estimates of a fit, with their errors by the delta method."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from .._bounded.problem import Status
from .._define import Defined
from .._execute.executor import Executor
from .._input import parse
from .._recorded import recorded_model, request_of
from .._request import Request, find_kernels, find_model, for_one_run, make_request
from .._results.labels import COVARIANCE_DIMS
from .._run import carry_out, planning
from .._schedule import Schedule
from .._store.reading import open as open_store
from ..kernels._chain import Chain
from ..kernels._core.kernel import Support
from .likelihood.request import read_confidence


class Held(NamedTuple):
    """What some fits say of the parameters."""

    fitted: dict[str, Any]
    fixed: dict[str, list[Any]]  # the values of any other, of which there may be several

    @classmethod
    def by(cls, fits: Sequence[xr.Dataset]) -> Self:
        """Each fit is one point of its grid."""
        found = cls({}, {})
        for fit in fits:
            record = request_of(fit)
            for name in record["fit"]["over"]:
                if name in found.fitted:
                    raise ValueError(f"fits must have different parameters, got {name} in two")
                found.fitted[name] = fit[name].item()
            observed = {"t", record["fit"].get("variable")}
            for name in {*record["grid"], *(record["points"].keys() - observed)} & {*fit.coords}:
                found.fixed[name] = np.union1d(found.fixed.get(name, fit[name]), fit[name]).tolist()
        return found


class Question:
    """The outputs that are wanted of a model, over a grid."""

    def __init__(self, model: Any, outputs: Any, grid: Any, confidence: Any) -> None:
        self.confidence = read_confidence(confidence)
        self._source = for_one_run(model)
        self._model = find_model(self._source, {})
        self._kernels = find_kernels(self._model, parse.names(outputs, "outputs"))
        self._used = {key for kernel in self._kernels.values() for key in kernel.parameters}
        known = {*self._model.parameters, *self._used}
        what = f"{self._model.name} parameter"
        self.grid = parse.keyed({} if grid is None else grid, known, what, "grid")

    def _slopes(self, output: str, fitted: Mapping[str, Any]) -> dict[str, str]:
        """The name of its derivative by each fitted parameter on which it depends."""
        parameters = self._kernels[output].parameters.keys() - self.grid.keys()
        found = {name: f"d{output}_d{name}" for name in fitted if name in parameters}
        try:
            for slope in found.values():
                self._model.kernel(slope)
        except ValueError:
            raise ValueError(
                f"outputs must have derivatives to be given an error, got {output}; use run for "
                "its value at the estimates"
            ) from None
        return found

    def request(self, held: Held) -> Request:
        for name in held.fitted.keys() - self._model.parameters.keys():
            raise ValueError(
                f"model must have each fitted parameter, got {self._model.name} without {name}"
            )
        wanted = self._used - self.grid.keys()
        grid = self.grid | {name: x for name, x in held.fitted.items() if name in wanted}
        for name in sorted(held.fixed.keys() & (wanted - grid.keys())):
            if len(held.fixed[name]) > 1:
                raise ValueError(
                    f"grid must give {name}, since it had several values when fitting, got "
                    f"{parse.brief(held.fixed[name])}"
                )
            grid[name] = held.fixed[name][0]
        slopes = [x for name in self._kernels for x in self._slopes(name, held.fitted).values()]
        return make_request(self._source, grid, [*self._kernels, *slopes], None, "exact")

    def answer(self, fits: Sequence[xr.Dataset]) -> xr.Dataset:
        """Each fit is one point of its grid."""
        held = Held.by(fits)
        request = self.request(held)
        result = carry_out(
            request, None, False, False, False, Executor("local", None, None, "auto")
        )
        found = xr.Dataset(attrs=result.attrs)
        quantile = special.ndtri((1 + self.confidence) / 2)
        for name, kernel in request.kernels.items():
            if name not in self._kernels:
                continue
            value = result[name]
            slopes = {key: result[x] for key, x in self._slopes(name, held.fitted).items()}
            variance = sum((_variance(fit, slopes) for fit in fits), value.clip(0, 0))
            error = np.sqrt(variance.transpose(*value.dims).values)
            first = {key: x.values.ravel()[0] for key, x in request.axes.items()} | request.defaults
            given = {k: p.describe(np.array(first[k])) for k, p in kernel.parameters.items()}
            ends = _interval(value.values, quantile * error, kernel.support(given))
            found[name] = value
            found[f"{name}_stderr"] = _labelled(value, error, "standard error")
            for end, word, x in zip(("low", "high"), ("lower", "upper"), ends, strict=True):
                found[f"{name}_{end}"] = _labelled(value, x, f"{word} end of the interval")
                found[f"{name}_{end}"].attrs["confidence"] = self.confidence
        return found


def _labelled(like: xr.DataArray, values: np.ndarray, what: str) -> xr.DataArray:
    return like.copy(data=values).assign_attrs(long_name=f"{what} of {like.attrs['long_name']}")


def _variance(fit: xr.Dataset, slopes: Mapping[str, xr.DataArray]) -> Any:
    """g C g, for the gradient g. It is inf where g has a part that the data do not fix."""
    names = [name for name in map(str, fit[COVARIANCE_DIMS[0]].values) if name in slopes]
    covariance = fit.covariance.sel(dict.fromkeys(COVARIANCE_DIMS, names)).values
    total, is_unknown = xr.DataArray(0.0), xr.DataArray(False)
    for (i, j), entry in np.ndenumerate(covariance):
        if np.isfinite(entry):
            total = total + slopes[names[i]] * entry * slopes[names[j]]
        elif i == j:
            is_unknown = is_unknown | (abs(slopes[names[i]]) > 0)
    return total.clip(0).where(~is_unknown, np.inf)


@np.errstate(all="ignore")
def _interval(value: np.ndarray, reach: np.ndarray, support: Support) -> np.ndarray:
    """The two ends, from the scale on which the output may take any real value."""
    least, most = {Support.REAL: (-np.inf, np.inf), Support.NOT_NEGATIVE: (0, np.inf)}.get(
        support, (0, 1)
    )
    steps = np.multiply.outer([-1, 1], reach)
    ends = scaled = value + steps
    if support == Support.NOT_NEGATIVE:
        scaled = value * np.exp(steps / value)
    elif support == Support.PROBABILITY:
        scaled = special.expit(special.logit(value) + steps / (value * (1 - value)))
    is_inside = (least < value) & (value < most) & (reach > 0)
    return np.where(is_inside, scaled, np.where(reach == 0, value, ends.clip(least, most)))


def _read(found: Any) -> xr.Dataset:
    fit = open_store(found) if isinstance(found, str | os.PathLike) else found
    if not (isinstance(fit, xr.Dataset) and "fit" in request_of(fit) and "covariance" in fit):
        raise ValueError(
            f"found must be a result of fit, or its store, or a list of those, got "
            f"{type(found).__name__} without a fit's record and covariance"
        )
    return fit


def _at_the_grid(fit: xr.Dataset, grid: Mapping[str, Any]) -> xr.Dataset:
    """Along an axis of the fit, a grid can only choose one of the fits."""
    for dim in grid.keys() & set(fit.status.dims):
        if np.ndim(grid[dim]) or grid[dim] not in fit[dim].values.tolist():
            raise ValueError(
                f"grid must leave out {dim}, or give one of {fit[dim].values.tolist()}, since each "
                f"has a fit of its own, got {parse.brief(grid[dim])}; select one fit first"
            )
        fit = fit.sel({dim: grid[dim]})
    return fit


def _warn_of_status(fit: xr.Dataset) -> None:
    worst = Status(int(fit.status.max()))
    if worst != Status.INTERIOR:
        warnings.warn(
            f"the fit of {', '.join(request_of(fit)['fit']['over'])} has status {worst.value}, "
            f"{worst.name.lower().replace('_', ' ')}, so these errors are only a guide",
            stacklevel=3,
        )


def _along_the_fits(question: Question, fits: Sequence[xr.Dataset]) -> xr.Dataset:
    axes = [fit[dim] for fit in fits for dim in fit.status.dims]
    if not axes:
        return question.answer(fits)
    dim = str(axes[0].name)
    if not all(np.array_equal(axis, axes[0]) for axis in axes if axis.name == dim):
        raise ValueError(f"fits must share their values of {dim}, got different ones")
    parts = []
    for i, value in enumerate(axes[0].values):
        each = [fit.isel({dim: i}, missing_dims="ignore") for fit in fits]
        parts.append(
            _along_the_fits(question, each).assign_coords({dim: ((), value, axes[0].attrs)})
        )
    # A smaller chain has no chance of being in a state that it lacks.
    return xr.concat(parts, dim, "all", "different", "equals", fill_value=0, join="outer")


def _model_of(fits: Sequence[xr.Dataset]) -> Any:
    records = list(map(request_of, fits))
    names = {(record["model"], str(record["definition"])) for record in records}
    model = recorded_model(records[0]) if len(names) == 1 else None
    if model is None:
        why = "a fit keeps no chain or function" if len(names) == 1 else "the fits have several"
        raise ValueError(f"model must be given, since {why}, got none")
    return model


def predict(
    found: xr.Dataset | str | os.PathLike[str] | Sequence[Any],
    outputs: str | Sequence[str],
    grid: Mapping[str, Any] | None = None,
    model: str | Chain | Schedule | Defined | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    r"""Compute outputs at the estimates of a fit, with standard errors and intervals.

    With $g$ an output's gradient by the fitted parameters and $C$ their covariance, its variance is
    $g^T C g$. The interval is symmetric in the logarithm of an output that cannot be negative, and
    in the logit of a probability.

    Args:
        found: A result of `fit`, or its store. Or a list of fits of different parameters to
            independent data.
        outputs: Any that `run` takes and that have derivatives.
        grid: Values of the parameters. The fit's own grid fills what this leaves out. A fitted
            parameter that is given here has that value, without an error.
        model: The model to ask, if that is a chain, or has more formulas than the one fitted.
        confidence: That of the intervals.

    Returns:
        Each output, with `<output>_stderr`, `<output>_low` and `<output>_high`. An axis of the fit
            is an axis here too.

    Raises:
        ValueError: On any bad input, before anything is compiled.

    Examples:
        >>> runs = {"t": [0.4, 1.1, 2.5, 4.0]}
        >>> found = clogsweep.fit(
        ...     "erlang", "survival", runs, method="likelihood", over={"lam": (0, 9)}, grid={"N": 1}
        ... )
        >>> wait = clogsweep.predict(found, "time_to_block")
        >>> print(f"{wait.time_to_block:.2f} ± {wait.time_to_block_stderr:.2f}")
        2.00 ± 1.00
    """
    with planning():
        fits = list(map(_read, found if isinstance(found, list | tuple) and found else [found]))
        question = Question(_model_of(fits) if model is None else model, outputs, grid, confidence)
        fits = [_at_the_grid(fit, question.grid) for fit in fits]
        for fit in fits:
            _warn_of_status(fit)
        return _along_the_fits(question, fits)
