"""Bounded least squares from several starts, by SciPy's trust-region reflective method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._input.bounds import Bounds, spread, stretch

STATUSES = ("interior", "on_bound", "not_converged", "not_identifiable")

Pair = tuple[np.ndarray, np.ndarray]

# Residuals and their Jacobian, from the parameters.
Residuals = Callable[[np.ndarray], Pair]

# A singular value this far below the largest is the rounding of the derivatives.
_SINGULAR = 1e-7

# In the unit box: a distance from a bound that is none.
_NEAR = 1e-7


class Fit(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    chi_square: float
    status: int
    notes: list[str]


class _Trial(NamedTuple):
    chi_square: float
    unit: np.ndarray
    converged: bool


def _parameters(unit: np.ndarray, bounds: Bounds) -> Pair:
    """At a place in the unit box, with their derivatives by it."""
    x, (low, high) = np.array([*stretch(unit, bounds).values()]), np.array([*bounds.values()]).T
    ratio = np.divide(high, low, out=np.ones_like(x), where=low > 0)
    return x, np.where(low > 0, x * np.log(ratio), high - low)


def _descend(
    residuals: Residuals, bounds: Bounds, start: np.ndarray, steps: int, size: float
) -> _Trial | None:
    """In units of the data's `size`. A place without a value or a slope is a step too far."""

    @functools.lru_cache(maxsize=1)
    def at(place: bytes) -> Pair:
        x, pace = _parameters(np.frombuffer(place), bounds)
        values, slopes = (y / size for y in residuals(x))
        usable = (abs(values) < 1e100).all() and (abs(slopes * pace) < 1e100).all()
        return values if usable else values * np.nan, slopes * pace

    if np.isnan(at(start.tobytes())[0]).any():
        return None
    found = optimize.least_squares(
        lambda unit: at(unit.tobytes())[0],
        start,
        lambda unit: at(unit.tobytes())[1],
        bounds=(0, 1),
        ftol=1e-14,
        xtol=1e-13,
        gtol=1e-15,
        max_nfev=steps,
    )
    # The method stays strictly inside, so a bound is one that it was still being drawn towards.
    drawn = found.grad * (0.5 - found.x) > 0
    gap = np.minimum(found.x, 1 - found.x)
    unit = np.where((gap < 1e-10) | (drawn & (gap < _NEAR)), found.x.round(), found.x)
    squares = float((at(unit.tobytes())[0] ** 2).sum())
    if not squares <= 2 * found.cost * (1 + 1e-9) + 1e-24:
        unit, squares = found.x, 2 * found.cost
    return _Trial(squares * size**2, unit, found.status > 0)


def _inverse(jacobian: np.ndarray, felt: np.ndarray) -> Pair:
    """(JᵀJ)⁻¹ where there is one, and which parameters can move without changing the fit."""
    norms = np.where(felt, np.linalg.norm(jacobian, axis=0), np.inf)
    _, values, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    seen = values > _SINGULAR * values[0]
    scaled = directions[seen] / values[seen, None] / norms
    return scaled.T @ scaled, (abs(directions[~seen]) > 1e-4).any(0)


def _covariance(jacobian: np.ndarray, felt: np.ndarray, chi_square: float | None) -> Pair:
    """Scaled by any `chi_square`, and inf for the parameters that can move freely. Also those."""
    inverse, loose = _inverse(jacobian, felt)
    spare = len(jacobian) - (np.linalg.matrix_rank(jacobian) if loose.any() else felt.size)
    unknown = loose | loose[:, None] | (chi_square is not None and not spare)
    scale = 1 if chi_square is None else chi_square / max(spare, 1)
    return np.where(unknown, np.inf, inverse * scale), loose


def _note(text: str, names: np.ndarray) -> str:
    return text.format(" and ".join([", ".join(names[:-1])] * (names.size > 1) + [names[-1]]))


@np.errstate(all="ignore")
def solve(
    residuals: Residuals, bounds: Bounds, size: float, absolute: bool, starts: int, steps: int
) -> Fit | None:
    """None if the model has no value at any start. The errors are those of SciPy's `curve_fit`."""
    tried = (_descend(residuals, bounds, x, steps, size) for x in spread(starts, len(bounds)))
    if not (trials := sorted(filter(None, tried), key=lambda trial: trial.chi_square)):
        return None
    as_good = trials[0].chi_square * (1 + 1e-9) + 1e-20 * size**2
    tied = [trial for trial in trials if trial.chi_square <= as_good]
    best = max(tied, key=lambda trial: trial.converged)
    x, pace = _parameters(best.unit, bounds)
    jacobian = residuals(x)[1]
    felt = np.linalg.norm(jacobian * pace, axis=0) > 1e-11 * size
    covariance, loose = _covariance(jacobian, felt, None if absolute else best.chi_square)

    errors = np.sqrt(covariance.diagonal())
    correlated, vague = abs(covariance / errors / errors[:, None]) > 0.999, errors > abs(x)
    loose |= (correlated & vague & vague[:, None]).sum(0) > 1
    apart = np.max([0 * x, *(abs(other.unit - best.unit) for other in tied if other.converged)], 0)
    unfinished = np.full(x.size, not best.converged)
    findings = [
        (2, unfinished, f"the search for {{}} did not converge in {steps} steps"),
        (3, ~felt, "the data do not depend on {}"),
        (3, loose & felt, "the data cannot tell {} apart"),
        (3, ~loose & (apart > np.maximum(errors / pace, 1e-4)), "other values of {} fit as well"),
        (1, best.unit % 1 == 0, "a bound holds {}, so the standard errors are only a guide"),
        (0, ~loose & np.isinf(errors), "no point is left over to give errors for {}"),
    ]
    names = np.array(list(bounds))
    found = [(status, _note(text, names[some])) for status, some, text in findings if some.any()]
    status = found[0][0] if found else 0
    return Fit(x, covariance, best.chi_square, status, [note for _, note in found])
