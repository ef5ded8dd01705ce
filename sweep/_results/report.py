"""A fit in words and figures, as a paper would give it."""

import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.parse import counted
from ..kernels._core.parameters import JUST_ABOVE_ZERO

if TYPE_CHECKING:
    import xarray as xr

# Of a grid with more fits than this, only the best are listed.
_MOST_FITS = 24

# Between these powers of ten a figure is written out.
_PLAIN = range(-4, 6)


def _briefly(x: float, digits: int) -> str:
    """With any exponent as a paper has it: 8.3e7, not 8.3e+07."""
    text = f"{x:.{digits}g}"
    figure, _, power = text.partition("e")
    if not power:
        return text
    return f"{float(text):.0f}" if int(power) in _PLAIN else f"{figure}e{int(power)}"


def to_its_error(value: float, error: float) -> tuple[Callable[[float], str], int]:
    """How to write figures as far as the second digit of an error, and their common power of 10."""
    if not 0 < error < math.inf:
        return lambda x: _briefly(x, 4), 0
    last = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    last, power = max(last, first - 14), 0 if first in _PLAIN else first

    def written(x: float) -> str:
        return f"{round(x, -last) / 10.0**power + 0.0:.{max(power - last, 0)}f}"

    return written, power


def _unit(array: "xr.DataArray", time_unit: str) -> str:
    unit = str(array.attrs.get("units", ""))
    return " " + unit.replace("time", time_unit) if time_unit and "time" in unit else ""


def _with_error(value: float, error: float) -> str:
    written, power = to_its_error(value, error)
    text = f"{written(value)} ± {written(error) if 0 < error < math.inf else f'{error:g}'}"
    return f"({text})e{power}" if power else text


def _estimate(fit: "xr.Dataset", name: str, record: dict[str, Any], time_unit: str) -> str:
    value, error = fit[name].item(), fit[f"{name}_stderr"].item()
    (written, power), unit = to_its_error(value, error), _unit(fit[name], time_unit)
    text = f"{name} = {_with_error(value, error)}{unit}"
    if "confidence" not in record:
        return text

    def end(x: float, bound: float) -> str:
        if x == bound:
            return f"the bound {_briefly(0 if x == JUST_ABOVE_ZERO else x, 4)}"
        # An end that is far from the estimate, or near 0, has digits of its own.
        is_alike = error < abs(x) < 100 * max(abs(value), error)
        if is_alike:
            return f"{written(x)}e{power}" if power else written(x)
        return _briefly(x, 2)

    ends = fit[f"{name}_low"].item(), fit[f"{name}_high"].item()
    low, high = map(end, ends, record["over"][name])
    return f"{text}, {100 * record['confidence']:g}% interval from {low} to {high}"


def _quality(fit: "xr.Dataset", record: dict[str, Any], least_aic: float | None) -> str:
    if "aic" in fit:
        text = f"log_likelihood = {fit.log_likelihood.item():z.2f}, aic = {fit.aic.item():.2f}"
        if least_aic is None:
            return text
        excess = fit.aic.item() - least_aic
        return f"{text} ({f'{excess:.2f} above the least' if excess else 'the least'})"
    freedom = fit.observed.size - len(record["over"])
    return f"chi_square = {fit.chi_square.item():.4g} for {freedom:,} degrees of freedom"


def _counts(found: "xr.Dataset", record: dict[str, Any]) -> str:
    """What the data were taken to hold, so that a misread column shows."""
    rows = found.sizes["point"]
    parts = [counted(rows, "row")]

    def column(role: str, otherwise: float) -> np.ndarray:
        names = [name for name in record["columns"] if name.removesuffix("_given") == role]
        return found[names[0]].values if names else np.full(rows, otherwise)

    if record.get("variable") == "state":
        if {"subject", "subject_given"} & set(record["columns"]):
            parts.append(counted(len(set(column("subject", 0))), "subject"))
        if record.get("every_move"):
            seen, subject = (np.array(column(key, 0).tolist(), str) for key in ("seen", "subject"))
            seen, order = np.strings.lower(seen), np.argsort(subject, kind="stable")
            later, earlier = order[1:], order[:-1]
            moves = (seen[later] != seen[earlier]) & (subject[later] == subject[earlier])
            parts.append(counted(int(moves.sum()), "move"))
        if record["exact"]:
            entries = int(np.isin(column("seen", 0), record["exact"]).sum())
            parts.append(counted(entries, "exact event"))
    elif "variable" in record:
        weight, is_censored = column("weight", 1), column("censored", 0) > 0
        parts.append(counted(weight[~is_censored].sum(), "event"))
        parts.append(counted(weight[is_censored].sum(), "censored run"))
    if found.attrs.get("left_out"):
        parts.append(f"{found.attrs['left_out']:,} more left out without an observation")
    return ", ".join(parts)


def of_fit(found: "xr.Dataset", time_unit: str) -> str:
    """`time_unit` is that of the data, if their headings name one."""
    record = json.loads(found.attrs["provenance"])["request"]["fit"]
    dims, lines = found.status.dims, []
    places = list(np.ndindex(found.status.shape))
    misfit = (found.aic if "aic" in found else found.chi_square).transpose(*dims).values
    if len(places) > _MOST_FITS:
        lines.append(f"the best {_MOST_FITS} of {len(places):,} fits")
        places = sorted(sorted(places, key=misfit.__getitem__)[:_MOST_FITS])
    for index in places:
        fit = found.isel(dict(zip(dims, index, strict=True)))
        own = [_estimate(fit, name, record, time_unit) for name in record["over"]]
        own.append(_quality(fit, record, misfit.min() if dims else None))
        if dims:
            lines.append(", ".join(f"{dim}={fit[dim].item():g}" for dim in dims) + ":")
        lines += [f"  {line}" if dims else line for line in own]
    lines.append(_counts(found, record))
    notes = [note for note in found.attrs.get("notes", "").split("; ") if note]
    return "\n".join([*lines, *(f"warning: {note}" for note in notes[:_MOST_FITS])])


def of_prediction(found: "xr.Dataset") -> str:
    """A line for each output."""
    lines = []
    for name in (str(name) for name in found if f"{name}_stderr" in found):
        if found[name].size > 1:
            lines.append(f"{name}: {counted(found[name].size, 'point')}")
            continue
        ends = "", "_stderr", "_low", "_high"
        value, error, low, high = (found[name + end].item() for end in ends)
        share = 100 * found[f"{name}_low"].attrs["confidence"]
        interval = f"{share:g}% interval from {low:.4g} to {high:.4g}"
        lines.append(f"{name} = {_with_error(value, error)}, {interval}")
    return "\n".join(lines)
