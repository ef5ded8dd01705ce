"""A request for a fit by likelihood."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..._input import axes, cells, numerals, parse, units
from ..._input.points import Column
from ..._plan.job import Plan
from ..._request import POINT, Request
from ..._results.labels import PROFILE_DIM, SHARE_DIMS
from ...kernels._core.kernel import Kernel
from ...kernels._model import Model
from ..request import Fit
from .problem import Likelihood
from .records import NO_LIMIT, STATE, Records, Sheet, check_events, check_looks
from .shares import seen_shares

_FOR_EVENTS, _FOR_STATES = ("censored", "truncated"), ("subject", "exact")


class LikelihoodFit(Fit):
    KEYS = ("observed", *_FOR_EVENTS, *_FOR_STATES, "weight", "confidence")

    def __init__(self, data: Any, **given: Any) -> None:
        keys = {key: given.pop(key) for key in self.KEYS if key in given}
        asked = set(keys)
        super().__init__(**given)
        events, sought = self._kernel.events, self.search.box.names
        variable = events.variable if events else STATE
        for key in keys.keys() & (_FOR_STATES if events else _FOR_EVENTS):
            needs = "the output probability" if events else "times or sizes of events"
            raise ValueError(f"{key} is for {needs}, got it with the output {self.output}")
        for key in {variable if events else "t"} & {*self._grid, *sought}:
            raise ValueError(f"{key} must be a column of the data, got it in the grid or in over")
        self.confidence = _confidence(keys.pop("confidence", 0.95))
        exact = _states(keys.pop("exact", []))
        limit = _limit(keys)

        names = {"observed": variable} | keys
        roles = ["weight", *(_FOR_EVENTS if events else ["subject"])]
        unasked = [role for role in roles if role not in asked]
        sheet = Sheet(data, variable, names, self._known, self._grid, sought, unasked)
        sweep = self._sweep(sheet.points)
        columns = {key: x.values for key, x in sweep.axes.items() if x.dims == (POINT,)}
        if not events and "t" not in columns:
            raise ValueError(
                f"{sheet.points.origin}: a column must be named t, got {list(columns)}"
            )
        self.records, self.left_out = sheet.records(columns, limit), sheet.left_out
        if exact:
            exact = self._as_spelled_in_the_data(exact, sweep)
            self.records = self.records._replace(is_entry=np.isin(self.records.seen, exact))  # type: ignore[arg-type]
        self._check(sheet, variable)
        self.remarks = _remarks(self.records)
        self.shares = None if events else seen_shares(self.records)
        self._note_unit(x for x in sheet.points.headings if self._known.parameter_named(x.name))

        own = self._own_columns(sheet.roles.keys() | ({"truncated"} if limit > NO_LIMIT else set()))
        own = {f"{key}_given" if key in sweep.parameters else key: x for key, x in own.items()}
        outputs = [f"{key}_{end}" for key in sought for end in ("low", "high")]
        outputs += ["log_likelihood", "aic", "profile_value", "profile_drop"]
        outputs += ["fitted"] if events else ["seen_share", "expected_share"]
        terms = {
            "method": "likelihood",
            "variable": variable,
            "data": axes.digest(np.array([axes.digest(x.values) for x in own.values()], object)),
            "columns": list(own),
            "exact": sorted(exact),
            "confidence": self.confidence,
        }
        if self.shares is not None:
            times = [x if x < np.inf else "inf" for x in self.shares.times.tolist()]
            terms["shares"] = dict(zip(SHARE_DIMS, (times, self.shares.states), strict=True))
        self.request = self._request(sweep, outputs, terms, own, (PROFILE_DIM, *SHARE_DIMS))

    def _check(self, sheet: Sheet, variable: str) -> None:
        if not self.records.weight.any():
            raise ValueError(f"{sheet.points.origin}: some weight must be above 0, got none")
        if variable == STATE:
            return check_looks(self.records)
        unit, other = (
            getattr(sheet.headings.get(k), "unit", "") for k in ("observed", "truncated")
        )
        if unit and other and not units.agree(unit, other):
            raise ValueError(
                f"{sheet.points.header_place}: truncated must have the unit of {variable}, {unit}, "
                f"got {other!r}; nothing is converted"
            )
        return check_events(self.records, variable)

    def _as_spelled_in_the_data(self, exact: list[str], sweep: Request) -> list[str]:
        """States match in any case. One that no row has is harmless, unless it is a slip."""
        assert self.records.seen is not None
        known = dict.fromkeys(map(cells.label, Plan(sweep).jobs[0].state_labels[STATE]))
        seen = {state: parse.match(state, known) for state in set(self.records.seen)}
        found = set()
        for state in exact:
            meant = parse.match(state, known)
            if meant is None and state not in seen:
                shown = parse.brief(list(known))
                raise ValueError(f"exact must list states, of {shown}, got {state!r}")
            found |= {x for x, its in seen.items() if meant and its == meant} or {state}
        return sorted(found)

    def _own_columns(self, given: Collection[str]) -> dict[str, Column]:
        """They travel with the points, so that a store has all of the data."""
        records = self.records
        found = {
            "seen": (records.seen, "state seen"),
            "subject": (records.subject, "subject"),
            "censored": (records.censored.astype(np.int64), "whether the run ended first"),
            "truncated": (np.where(records.limit < 0, np.nan, records.limit), "limit of detection"),
            "weight": (records.weight, "number of runs"),
        }
        return {
            key: Column(values, long_name)
            for key, (values, long_name) in found.items()
            if values is not None and (key in given or key == "seen")
        }

    def check_output(self, kernel: Kernel, model: Model) -> None:
        if not (kernel.events or kernel.transition):
            able = [k for k, x in model.outputs.items() if x.events or x.transition]
            raise ValueError(
                f"output must be a distribution for method=likelihood, got {kernel.name!r}; "
                f"{model.name} has {', '.join(able) or 'none'}"
            )

    def problem(self, base: Model) -> Likelihood:
        return Likelihood(
            base, self.output, self.records, self.shares, self.search, self.confidence
        )


def _remarks(records: Records) -> list[str]:
    if records.subject is None:
        return []
    subjects, rows = np.unique(records.subject.astype(str), return_counts=True)
    lone = subjects[rows == 1].tolist()
    if not lone:
        return []
    count = parse.counted(len(lone), "subject")
    return [f"nothing is learnt from {count} with a single row: {parse.brief(lone)}"]


def _confidence(given: Any) -> float:
    confidence = parse.number(given, "confidence")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, got {given}")
    return confidence


def _states(given: Any) -> list[str]:
    """A list of states, or a single one, which may be a tuple."""
    is_several = isinstance(given, list | set | frozenset | np.ndarray)
    return list(map(cells.label, given if is_several else [given]))


def _limit(keys: dict[str, Any]) -> float:
    """One limit of detection for all rows, which is then no column."""
    given = keys.get("truncated")
    if given is None or (isinstance(given, str) and not numerals.is_numeral(given)):
        return NO_LIMIT
    limit = parse.number(keys.pop("truncated"), "truncated")
    if not 0 <= limit < np.inf:
        raise ValueError(f"truncated must be a column, or a finite number from 0, got {given}")
    return limit
