"""A fit by likelihood as a bounded problem: its outputs, and their values at each grid point."""

import itertools
import warnings
from typing import Any

import numpy as np
from scipy import special

from ..._bounded.box import spread
from ..._bounded.problem import Search
from ..._request import POINT
from ..._results.labels import COVARIANCE_DIMS, PROFILE_DIM, SHARE_DIMS
from ...kernels._core.autodiff import Arguments
from ...kernels._core.kernel import Label
from ...kernels._core.precision import standard_settings
from ...kernels._model import Model
from ..findings import Finding, as_flags
from ..problem import FitProblem, Point, in_words
from . import events, maximum, spells
from .evaluation import LogLikelihood
from .profiles import KEPT_POINTS, Profile, profiles
from .quadrature import condensed
from .records import Records
from .shares import Shares, expected_shares
from .terms import Term

# The condensed sum must agree with the full one to this, at the estimate and at the end of every
# interval. That is about a millionth of a standard error at an end.
_AGREEMENT = 1e-6

# How often a profile may lead to a higher maximum, from which the fit then starts again.
_MOST_RESTARTS = 4

# A search that comes near a chance of this logarithm may have been stopped by underflow.
_UNDERFLOW = -600

# Another mode differs in a parameter if it does by this many standard errors.
_ELSEWHERE = 0.25


class Likelihood(FitProblem):
    """`shares` is given for looks at states, and is None for events and logs of every move."""

    def __init__(
        self,
        base: Model,
        output: str,
        records: Records,
        shares: Shares | None,
        search: Search,
        confidence: float,
    ) -> None:
        super().__init__(base, output, records.columns, search)
        self.records, self.shares = records, shares
        self.quantile = float(special.ndtri((1 + confidence) / 2))

    def _terms(self, point: Point, in_logs: bool = False) -> list[Term]:
        if self.kernel.events:
            return events.of_events(self.kernel, self.records, point, in_logs)
        return spells.of_a_table(self.kernel, self.records, point, self.box, in_logs)

    def _in_logarithms(self, point: Point) -> list[Term] | None:
        """The terms with kernels that give logarithms, if there are such."""
        found = self._terms(point, in_logs=True)
        try:
            for term in found:
                for known in term.values(self.box).plain:
                    self.check_within_bounds(term.kernel, known)
        except ValueError:  # the chain is too large
            return None
        return found if all(term.is_logarithm for term in found) else None

    def _search(self, log_likelihood: LogLikelihood) -> tuple[maximum.Maximum, list[Profile]]:
        ends, steps = maximum.climbs(log_likelihood, self.search), self.search.steps
        x, is_highest = ends[0], False
        for _ in range(_MOST_RESTARTS):
            best = maximum.assess(log_likelihood, x)
            modes = maximum.other_modes(log_likelihood, best.x, ends, self.quantile**2 / 2)
            found = profiles(log_likelihood, best, modes, self.quantile, steps)
            x = max((one.highest for one in found), key=lambda x: log_likelihood(x).value)
            is_highest = log_likelihood(x).value <= log_likelihood(best.x).value + _AGREEMENT
            if is_highest:
                break
            ends.append(best.x)
            x = max(
                x, maximum.climb(log_likelihood, x, steps), key=lambda x: log_likelihood(x).value
            )

        # No curvature gives an error at a kink, so the width of the interval stands in for it.
        widths = np.array([one.high[i] - one.low[i] for i, one in enumerate(found)])
        on_kink = best.findings[Finding.ON_KINK]
        covariance = best.covariance + np.diag(on_kink * (widths / 2 / self.quantile) ** 2)
        shift = np.max([0 * x, *(abs(mode - best.x) for mode in modes)], 0)
        errors = np.sqrt(covariance.diagonal())
        # The teeth between kinks make up one hump, and are no modes worth a word.
        is_tooth = log_likelihood.edges is not None and (shift <= 2 * self.quantile * errors).all()
        findings = best.findings | {
            Finding.OTHER_MINIMA: (shift > _ELSEWHERE * errors) & (not is_tooth),
            Finding.NOT_CONVERGED: np.array([not one.converged for one in found])
            | (best.findings[Finding.NOT_CONVERGED] or not is_highest),
        }
        return maximum.Maximum(best.x, covariance, findings), found

    def _search_rows(
        self, every_row: list[Term]
    ) -> tuple[LogLikelihood, maximum.Maximum, list[Profile]]:
        """Search the condensed sum, and then the full one if they turn out to differ."""
        full = LogLikelihood(every_row, self.box)
        shorter = list(map(condensed, every_row))
        if sum(x.rows.size for x in shorter) == sum(x.rows.size for x in every_row):
            return full, *self._search(full)
        quick = LogLikelihood(shorter, self.box)
        best, found = self._search(quick)

        def agrees(x: np.ndarray) -> bool:
            exact = full(x).value
            return abs(quick(x).value - exact) <= _AGREEMENT + full.negligible(exact)

        # An end that is far out, at a bound, shows nothing about the sum's accuracy.
        ends = [x for one in found for x in (one.low, one.high) if quick(x).is_possible]
        if not all(map(agrees, [best.x, *ends])):
            best, found = self._search(full)
        return full, best, found

    def fit_at(self, point: Point) -> dict[str, Any]:
        full, best, intervals = self._search_rows(self._terms(point))
        places = [best.x, *(x for one in intervals for x in (one.low, one.high))]
        underflows = not full(best.x).is_possible or min(full(x).least for x in places) < _UNDERFLOW
        in_logarithms = self._in_logarithms(point) if underflows else None
        if in_logarithms:
            full, best, intervals = self._search_rows(in_logarithms)
        top = full(best.x)
        if not top.is_possible:
            raise ValueError(
                f"all rows must have a chance at once somewhere within over, got no such place"
                f"{in_words(point)}; look for an outlier, or change the bounds"
            )

        covariance, affected = best.covariance, best.findings
        if self.kernel.events and not self.records.weight[~self.records.censored].any():
            # The likelihood only tends to 1, so its curvature there says nothing.
            covariance, affected = np.full_like(covariance, np.inf), {Finding.NO_EVENT: True}
        found = self.estimates(best.x, covariance, as_flags(affected, best.x.size))
        for index, (key, one) in enumerate(self.box.named(intervals).items()):
            found |= {f"{key}_low": one.low[index], f"{key}_high": one.high[index]}
        return (
            found
            | self._fitted(best.x, point, bool(in_logarithms))
            | {
                "log_likelihood": top.value,
                "aic": 2 * best.x.size - 2 * top.value,
                "profile_value": [one.places for one in intervals],
                "profile_drop": [one.drops for one in intervals],
            }
        )

    def _fitted(self, x: np.ndarray, point: Point, in_logs: bool) -> dict[str, Any]:
        """What a picture needs, so that it can be drawn without the model."""
        given = self.kernel, self.records, point
        if self.shares is not None:
            return {"expected_share": expected_shares(self.shares, *given, self.box, x)}
        if self.records.every_move:
            return {"fitted": spells.fitted(*given, self.box, x)}
        return {"fitted": events.fitted(*given, in_logs, self.box, x)}

    def check_at(self, point: Point) -> None:
        for number, term in enumerate(self._terms(point)):
            for known in term.values(self.box).plain:
                self.check_within_bounds(term.kernel, known)
                self._warn_of_another_end(known)
            rows = self._without_a_chance(term)
            in_logarithms = self._in_logarithms(point) if rows.size else None
            if in_logarithms:
                rows = self._without_a_chance(in_logarithms[number])
            if rows.size:
                self._refuse(int(rows.min()), term, point)

    def _warn_of_another_end(self, known: Arguments) -> None:
        offered = self.kernel.events
        if offered and self.records.censored.any() and offered.has_other_end(known):
            warnings.warn(
                f"the chain can end without reaching the target of {self.kernel.name}, and a "
                "censored row counts as not having reached it, whether or not it had ended; if "
                "such runs ended in another state, fit the output probability to a column of "
                "states, with the ends in exact",
                stacklevel=2,
            )

    def _without_a_chance(self, term: Term) -> np.ndarray:
        """Each row needs a chance somewhere. Rows that are condensed stand or fall together."""
        term = condensed(term)
        logarithms, is_impossible = term.logarithms(self.box), np.ones(term.rows.size, bool)
        inside = map(self.box.values, spread(maximum.SCANNED, len(self.box.names)))
        for x in itertools.chain(inside, map(np.array, (self.box.low, self.box.high))):
            with standard_settings():
                is_impossible &= ~(logarithms(x)[0] > -np.inf)
            if not is_impossible.any():
                break
        return term.rows[is_impossible]

    def _refuse(self, row: int, term: Term, point: Point) -> None:
        sizes = {key: x for key, x in point.items() if self.rules[key].sizes}
        state = "" if self.records.seen is None else f"state {self.records.seen[row]} at "
        value = self.records.columns[term.variable][row]
        raise ValueError(
            f"{self.records.places.place(row)}: the model must be able to produce each observation "
            f"within over, got {state}{term.variable}={value:g}, which has no chance"
            f"{in_words(sizes)}"
        )

    def results(self) -> dict[str, Label]:
        found = {}
        for key in self.box.names:
            rule = self.rules[key]
            for end, word in (("low", "lower"), ("high", "upper")):
                long_name = f"{word} end of the interval of {rule.long_name}"
                found[f"{key}_{end}"] = Label(long_name, rule.time_power)
        along = {COVARIANCE_DIMS[0]: len(self.box.names), PROFILE_DIM: KEPT_POINTS}
        found |= {
            "log_likelihood": Label("log-likelihood", None),
            "aic": Label("Akaike's information criterion", None),
            "profile_value": Label("value of the parameter", None, axes=along),
            "profile_drop": Label("drop of the profile log-likelihood", None, axes=along),
        }
        if self.shares is not None:
            return found | {"expected_share": self._share("expected share of the state")}
        long_name = "probability that a spell lasts longer"
        if self.kernel.events:
            variable, _, beyond, *_ = self.kernel.events
            long_name = (beyond if beyond and variable == "t" else self.kernel).label.long_name
        return found | {
            "fitted": Label(f"fitted {long_name}", axes={POINT: self.records.weight.size})
        }

    def _share(self, long_name: str) -> Label:
        assert self.shares is not None
        axes = dict(zip(SHARE_DIMS, self.shares.seen.shape, strict=True))
        return Label(long_name, axes=axes)

    def given(self) -> dict[str, tuple[Label, np.ndarray]]:
        if self.shares is None:
            return {}
        return {"seen_share": (self._share("seen share of the state"), self.shares.seen)}
