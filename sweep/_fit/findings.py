"""What a fit found out about each parameter: as flags in an array, as a status, and in words."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._bounded.problem import Status

NAME = "findings"


class Finding(enum.IntFlag):
    """The gravest comes first. Stores keep these numbers."""

    NOT_CONVERGED = 1
    NO_EFFECT = 2
    TRADES_OFF = 4
    OTHER_MINIMA = 8
    ON_BOUND = 16
    AT_EDGE_OF_MODEL = 32
    NO_DEGREE_OF_FREEDOM = 64
    NO_EVENT = 128
    POOR_FIT = 256
    ON_KINK = 512


_MEANINGS = {
    Finding.NOT_CONVERGED: (
        Status.NOT_CONVERGED,
        "the search for {names} did not converge in {steps} steps",
    ),
    Finding.NO_EFFECT: (Status.NOT_IDENTIFIABLE, "the data do not depend on {names}"),
    Finding.TRADES_OFF: (Status.NOT_IDENTIFIABLE, "the data cannot tell {names} apart"),
    Finding.OTHER_MINIMA: (Status.NOT_IDENTIFIABLE, "other values of {names} fit about as well"),
    Finding.ON_BOUND: (
        Status.ON_BOUND,
        "a bound holds {names}, so the standard errors are only a guide",
    ),
    Finding.AT_EDGE_OF_MODEL: (
        Status.ON_BOUND,
        "the model has no value just beyond these {names}, so the standard errors are only a guide",
    ),
    Finding.NO_DEGREE_OF_FREEDOM: (
        Status.INTERIOR,
        "no point is left over to give errors for {names}",
    ),
    Finding.NO_EVENT: (
        Status.ON_BOUND,
        "every run is censored, so the data limit {names} on one side only",
    ),
    Finding.ON_KINK: (
        Status.INTERIOR,
        "the fit is on a kink or a jump along {names}, so the standard errors are only a guide",
    ),
    Finding.POOR_FIT: (
        Status.INTERIOR,
        "the model does not fit: chi_square is too large for sigma, so the errors of {names} are "
        "too small, or the model is wrong",
    ),
}

# By the CF conventions.
ATTRIBUTES = {
    "flag_masks": [finding.value for finding in Finding],
    "flag_meanings": " ".join(str(finding.name).lower() for finding in Finding),
}


def status(flags: np.ndarray) -> Status:
    """That of the gravest finding about any parameter."""
    found = (meaning[0] for finding, meaning in _MEANINGS.items() if (flags & finding).any())
    return next(filter(None, found), Status.INTERIOR)


def as_flags(affected: Mapping[Finding, Any], count: int) -> np.ndarray:
    """The flags of each of `count` parameters, from those that each finding is true of."""
    flags = np.zeros(count, int)
    for finding, parameters in affected.items():
        flags |= np.where(parameters, finding.value, 0)
    return flags


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def in_words(findings: xr.DataArray, steps: int) -> list[str]:
    """A note for each finding, which starts with its place if there is a grid."""
    *grid, names = (findings[dim].values for dim in findings.dims)
    flags, notes = findings.values.astype(int), []
    for index in np.argwhere(flags.any(-1)):
        at = zip(findings.dims, grid, index, strict=False)
        place = ", ".join(f"{dim}={values[i]:g}" for dim, values, i in at)
        for finding, (_, text) in _MEANINGS.items():
            affected = names[flags[tuple(index)] & finding > 0].tolist()
            if affected:
                note = text.format(names=_listed(affected), steps=steps)
                notes.append(f"{place}: {note}" if place else note)
    return notes
