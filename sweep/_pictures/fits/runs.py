"""The runs in a fit by likelihood, by their conditions. A log of every move has spells for runs."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._request import POINT
from .. import lettering
from . import turnbull

# More curves than these could not be told apart.
MOST_CURVES = 6


class Runs(NamedTuple):
    """Each array has a value for each run. The last three are as in a fit's `Records`."""

    rows: np.ndarray
    x: np.ndarray
    censored: np.ndarray
    weight: np.ndarray
    after: np.ndarray
    limit: np.ndarray
    ceiling: np.ndarray

    @property
    def need_turnbull(self) -> bool:
        return bool((~np.isnan(self.after) | (self.ceiling < np.inf)).any())

    def by_turnbull(self) -> turnbull.Estimate:
        after = np.maximum(self.after, self.limit)
        lower = np.where(np.isnan(after), np.nextafter(self.x, -np.inf), after)
        lower = np.where(self.censored, self.x, lower)
        upper = np.where(self.censored, self.ceiling, np.minimum(self.x, self.ceiling))
        lower = np.minimum(lower, np.nextafter(upper, -np.inf))
        return turnbull.estimate(lower, upper, self.limit, self.ceiling, self.weight)


def _column(dataset: xr.Dataset, record: dict[str, Any], key: str, otherwise: Any) -> np.ndarray:
    names = (name for name in record["fit"]["columns"] if name.removesuffix("_given") == key)
    name = next(names, None)
    if name is None:
        return np.full(dataset.sizes[POINT], otherwise)
    return np.array(dataset[name].values.tolist())  # text of one kind, from a store or from memory


def _spells(seen: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each."""
    rows = np.argsort(subject, kind="stable")
    is_first = np.append(True, subject[rows[1:]] != subject[rows[:-1]])
    begins = is_first | np.append(True, seen[rows[1:]] != seen[rows[:-1]])
    ends = np.flatnonzero(~is_first & (begins | np.roll(is_first, -1)))
    began = np.maximum.accumulate(np.where(begins, np.arange(rows.size), 0))
    return rows[began[ends - 1]], rows[ends]


def conditions(dataset: xr.Dataset, record: dict[str, Any]) -> tuple[dict[str, Runs], str]:
    """The runs under the name of each condition, and a remark if some are left out."""
    variable = record["fit"]["variable"].replace("state", "t")

    def column(key: str, otherwise: Any) -> np.ndarray:
        return _column(dataset, record, key, otherwise)

    firsts = rows = np.arange(dataset.sizes[POINT])
    x, censored, group = dataset[variable].values, column("censored", 0) > 0, column("seen", "")
    if record["fit"].get("every_move"):
        group = np.strings.lower(group)
        firsts, rows = _spells(group, column("subject", ""))
        x, censored = x[rows] - x[firsts], group[rows] == group[firsts]
    limits = np.nan_to_num(column("truncated", -1), nan=-1), column("truncated_above", np.inf)
    others = column("weight", 1), column("after", np.nan), *limits
    runs = Runs(rows, x, censored, *(values[rows] for values in others))

    apart = [k for k in record["points"] if k != variable and np.unique(dataset[k]).size > 1]
    groups = np.unique(group, return_inverse=True)[1]
    table = np.column_stack([groups, *(dataset[key] for key in apart)])[firsts]
    kinds = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(kinds, runs.weight)
    largest = np.argsort(-totals, kind="stable")[: min(MOST_CURVES, np.count_nonzero(totals))]
    found = {}
    for some in (np.flatnonzero(kinds == kind) for kind in sorted(largest)):
        row = firsts[some[0]]
        words = [lettering.setting(key, dataset[key].values[row]) for key in apart]
        name = ", ".join(filter(None, [lettering.literal(group[row]), *words]))
        found[name] = Runs(*(values[some] for values in runs))
    remark = f"the largest {len(found)} of {totals.size:,} conditions"
    return found, remark if len(found) < np.count_nonzero(totals) else ""
