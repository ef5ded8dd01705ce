"""A request for a fit by likelihood."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..._input import axes, cells, clock, numerals, parse, units
from ..._input.points import Column
from ..._plan.job import Plan
from ..._request import POINT, Request
from ..._results.labels import PROFILE_DIM, SHARE_DIMS
from ...kernels._core.kernel import Kernel
from ...kernels._model import Model
from ..request import Fit
from .problem import Likelihood
from .records import NO_LIMIT, STATE, Records, check_events, check_looks
from .shares import seen_shares
from .sheet import Roles, Sheet

_FOR_EVENTS = ("censored", "event", "between", "truncated", "truncated_above")
_FOR_STATES = ("subject", "exact", "groups", "every_move")

# Keys of which each would say what the other does.
_EXCLUSIVE = [
    ("censored", "event"),
    *(("between", key) for key in ("observed", "censored", "event")),
    ("every_move", "exact"),
]


class LikelihoodFit(Fit):
    KEYS = ("observed", *_FOR_EVENTS, *_FOR_STATES, "weight", "confidence", "time_unit")

    def __init__(self, data: Any, **given: Any) -> None:
        keys = {key: given.pop(key) for key in self.KEYS if key in given}
        if not parse.switch(keys.get("every_move", True), "every_move"):
            del keys["every_move"]
        asked = set(keys)
        super().__init__(**given)
        events, sought = self._kernel.events, self.search.box.names
        variable = events.variable if events else STATE
        self._check_keys(keys, variable)
        self.confidence = read_confidence(keys.pop("confidence", 0.95))
        exact, groups = _states(keys.pop("exact", [])), _groups(keys.pop("groups", {}))
        every_move = keys.pop("every_move", None) is not None
        unit = clock.read_unit(keys.pop("time_unit")) if "time_unit" in keys else None
        limits = _limit(keys, "truncated", NO_LIMIT), _limit(keys, "truncated_above", np.inf)

        names = {"observed": variable} | _ends(keys.pop("between", None)) | keys
        said = asked | ({"censored"} if asked & {"event", "between"} else set())
        by_name = ["weight", *(["censored", "truncated"] if events else ["subject"])]
        roles = Roles(variable, names, [x for x in by_name if x not in said], unit, every_move)
        sheet = Sheet(data, roles, self._known, self._grid, sought)
        sweep = self._sweep(sheet.points)
        columns = {key: x.values for key, x in sweep.axes.items() if x.dims == (POINT,)}
        if not events and "t" not in columns:
            raise ValueError(
                f"{sheet.points.origin}: a column must be named t, got {list(columns)}"
            )
        self.records = sheet.records(columns, *limits)._replace(groups=groups)
        self.left_out = sheet.left_out
        if exact:
            exact = self._as_spelled_in_the_data(exact, sweep)
            self.records = self.records._replace(is_entry=np.isin(self.records.seen, exact))  # type: ignore[arg-type]
        self._check(sheet, variable)
        self.remarks = _remarks(self.records)
        self.shares = None if events or every_move else seen_shares(self.records)
        self._note_unit(x for x in sheet.points.headings if self._known.parameter_named(x.name))

        own = self._own_columns({*sheet.roles, *said})
        own = {f"{key}_given" if key in sweep.parameters else key: x for key, x in own.items()}
        outputs = [f"{key}_{end}" for key in sought for end in ("low", "high")]
        outputs += ["log_likelihood", "aic", "profile_value", "profile_drop"]
        outputs += ["fitted"] if self.shares is None else ["seen_share", "expected_share"]
        terms = {
            "method": "likelihood",
            "variable": variable,
            "data": axes.digest(np.array([axes.digest(x.values) for x in own.values()], object)),
            "columns": list(own),
            "exact": sorted(exact),
            "confidence": self.confidence,
        }
        terms |= {key: x for key, x in (("groups", groups), ("every_move", every_move)) if x}
        if self.shares is not None:
            times = [x if x < np.inf else "inf" for x in self.shares.times.tolist()]
            terms["shares"] = dict(zip(SHARE_DIMS, (times, self.shares.states), strict=True))
        self.request = self._request(sweep, outputs, terms, own, (PROFILE_DIM, *SHARE_DIMS))

    def _check_keys(self, keys: Mapping[str, Any], variable: str) -> None:
        for key in keys.keys() & (_FOR_EVENTS if variable == STATE else _FOR_STATES):
            needs = "times or sizes of events" if variable == STATE else "the output probability"
            raise ValueError(f"{key} is for {needs}, got it with the output {self.output}")
        for first, second in _EXCLUSIVE:
            if first in keys and second in keys:
                raise ValueError(
                    f"{second} must be left out with {first}, got {parse.brief(keys[second])}"
                )
        if "time_unit" in keys and variable not in ("t", STATE):
            raise ValueError(f"time_unit is for times, got it with the sizes of {self.output}")
        for key in {"t" if variable == STATE else variable} & {*self._grid, *self.search.box.names}:
            raise ValueError(f"{key} must be a column of the data, got it in the grid or in over")

    def _check(self, sheet: Sheet, variable: str) -> None:
        if not self.records.weight.any():
            raise ValueError(f"{sheet.points.origin}: some weight must be above 0, got none")
        if variable == STATE:
            return check_looks(self.records)
        unit = sheet.headings["observed"].unit
        for role in sheet.headings.keys() & {"after", "truncated", "truncated_above"}:
            other = sheet.headings[role].unit
            if unit and other and not units.agree(unit, other):
                raise ValueError(
                    f"{sheet.points.header_place}: {role.replace('after', 'between')} must have "
                    f"the unit of {variable}, {unit}, got {other!r}; nothing is converted"
                )
        return check_events(self.records, variable)

    def _as_spelled_in_the_data(self, exact: list[str], sweep: Request) -> list[str]:
        """States match in any case. One that no row has is harmless, unless it is a slip."""
        assert self.records.seen is not None
        known = dict.fromkeys(map(cells.label, Plan(sweep).jobs[0].state_labels[STATE]))
        known |= dict.fromkeys(self.records.groups)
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
            "after": (records.after, "lower end of the interval"),
            "truncated_above": (records.ceiling, "upper limit of detection"),
            "weight": (records.weight, "number of runs"),
        }
        return {
            key: Column(values, long_name)
            for key, (values, long_name) in found.items()
            if values is not None and (key in given or key == "seen")
        }

    def check_output(self, kernel: Kernel, model: Model) -> None:
        if not (kernel.events or kernel.looks):
            able = [k for k, x in model.outputs.items() if x.events or x.looks]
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


def read_confidence(given: Any) -> float:
    confidence = parse.number(given, "confidence")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, got {given}")
    return confidence


def _states(given: Any) -> list[str]:
    """A list of states, or a single one, which may be a tuple."""
    is_several = isinstance(given, list | set | frozenset | range | np.ndarray)
    return list(map(cells.label, given if is_several else [given]))


def _groups(given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        raise ValueError(f"groups must map names to lists of states, got {parse.brief(given)}")
    found = {cells.label(name): _states(members) for name, members in given.items()}
    for name in (name for name, members in found.items() if not members):
        raise ValueError(f"groups.{name} must list at least one state, got none")
    return found


def _ends(between: Any) -> dict[str, Any]:
    if between is None:
        return {}
    if isinstance(between, str) or np.shape(between) != (2,):
        raise ValueError(f"between must name two columns, got {parse.brief(between)}")
    return {"after": between[0], "observed": between[1]}


def _limit(keys: dict[str, Any], key: str, otherwise: float) -> float:
    """One limit of detection for all rows, which is then no column."""
    given = keys.get(key)
    if given is None or (isinstance(given, str) and not numerals.is_numeral(given)):
        return otherwise
    limit = parse.number(keys.pop(key), key)
    if not (0 <= limit < np.inf or limit == otherwise == np.inf):
        raise ValueError(f"{key} must be a column, or a finite number from 0, got {given}")
    return limit
