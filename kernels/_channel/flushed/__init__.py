"""A channel that blocks at N particles and is then flushed, for any law of a blockage."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from ..._core.autodiff import Arguments
from ..._core.closed_form import ClosedForm
from ..._core.kernel import Kernel, Label, groups
from ..._core.offers import Events, Spell
from ..._core.parameters import FOREVER, Prominence, Time
from ..._core.signatures import signature_of
from ..._markov.outputs.counting import Variance
from ..._markov.outputs.fano import Fano
from ..._markov.outputs.means import Distribution, Mean, Total
from ..._search.maxima import Maximum
from ..._search.peaks import PROMINENCE
from .. import blockage, filling, single
from ..laws import Law, law_of
from ..quantities import Capacity, ExitRate, Intensity, Start, TransitStages
from ..renewal import REGIMES
from . import durations, steady
from .peaks import ExactPeak, Peaks

_THROUGHPUT = Label("throughput j", -1, r"The rate of exits, of which a flush makes $N$.")
_P_OPEN = Label("probability of being open", 0, "$1 - p_N(t)$, without the cancellation.")
_P_BLOCKED = Label("probability of being blocked", 0, "$p_N(t)$.")


def _usual(
    lam: Intensity,
    N: Capacity,
    t: Time = FOREVER,
    mu: ExitRate = 1.0,
    transit_shape: TransitStages = 1,  # type: ignore[assignment]
    initial: Start = 0,
    prominence: Prominence = PROMINENCE,
) -> None:
    """The parameters besides those of a law."""


def _check_formulas(given: Arguments) -> None:
    single.check_start(given)
    filling.check(given)


def _pace(**given: Any) -> Array:
    draining = given["N"].value * single.stages_of(given) * given["mu"]
    return given["lam"] + draining + law_of(given).pace


class Flushed:
    """The outputs of such a model. If it `has_stages`, a transit may have several."""

    def __init__(
        self, law: type[Law], has_stages: bool = False, exact_peak: ExactPeak | None = None
    ) -> None:
        self._law, self._has_stages = law, has_stages
        # The loops over the states do not involve the blockage.
        self._along_the_law = groups(law.declared())
        self.declared = self._signature("lam law N mu stages initial")
        self._chain = replace(
            single.dynamics(self.declared, law),
            steady_cost=filling.cost,
            steady_rules=_check_formulas,
            pace=_pace if law.PHASES > 1 else None,
        )
        shortcuts: dict[str, Any] = {"lam": steady.best_intensity}
        throughput = Mean.of(
            self._chain, "throughput", _THROUGHPUT, steady=steady.throughput, shortcuts=shortcuts
        )
        highest = Maximum(throughput, "t", is_place=False)
        peaks = Peaks(throughput, highest, exact_peak or ExactPeak())
        shortcuts |= {"t": peaks.time} if exact_peak else {}

        first = blockage.ANY_STAGES if has_stages else blockage.ONE_STAGE
        lasting, its_pdf = self._of_a_blockage()
        spells = {"open": Spell(first.survival, {"initial": 0}), "blocked": Spell(lasting, {})}
        variance = Variance.of(self._chain, "exited", "number of exits")
        self.fano = Fano(throughput, variance, steady.fano, single.first_exit, filling.check_wait)
        self.simulated: list[Kernel] = [
            throughput,
            self._probability(spells),
            Mean.of(self._chain, "p_blocked", _P_BLOCKED, steady=steady.p_blocked),
            Mean(self._chain, "survival", "p_open", _P_OPEN, steady.p_open),
            Mean.of(self._chain, "occupancy", single.OCCUPANCY, steady=steady.occupancy),
            Total.of(throughput),
            *first.simulated,
            variance,
            self.fano,
        ]
        self.outputs = [
            *self.simulated,
            first.time_to_block_pdf,
            lasting,
            its_pdf,
            *self._against_intensity(),
            *self._of_the_peak(peaks),
        ]

    def _signature(self, names: str) -> inspect.Signature:
        """`law` stands for the law's parameters, and `stages` for the transit's, if it has any."""
        usual = inspect.signature(_usual).parameters
        each = {key: [p] for key, p in usual.items()}
        each["law"] = list(self._law.declared().values())
        each["stages"] = [usual["transit_shape"]] if self._has_stages else []
        return signature_of(p for name in names.split() for p in each[name])

    def _form(self, body: Callable[..., Array], names: str, label: Label, **fields: Any) -> Kernel:
        label = replace(label, definition=body.__doc__ or "")
        return ClosedForm(body.__name__, label, self._signature(names), body, **fields)

    def _probability(self, spells: dict[str, Spell]) -> Kernel:
        plain = Distribution.of(
            self._chain, steady=steady.probability, groups=single.groups, spells=spells
        )
        if self._law.PHASES == 1:
            return plain
        return replace(
            plain,
            listed=lambda given: range(given["N"].largest + 1),
            shown_as=single.numbers_inside,
        )

    def _of_a_blockage(self) -> list[Kernel]:
        def form(body: Callable[..., Array], label: Label, **fields: Any) -> Kernel:
            return self._form(
                body, "t law", label, rough_cost=lambda _: 10 + self._law.COST, **fields
            )

        pdf = form(durations.blockage_pdf, Label("density of the duration of a blockage", -1))
        logarithms = form(durations.log_pdf, Label("")), form(durations.log_survival, Label(""))
        label = Label("probability that a blockage lasts longer")
        events = Events("t", pdf, None, logarithms)
        return [form(durations.blockage_survival, label, events=events), pdf]

    def _against_intensity(self) -> list[Kernel]:
        threshold: dict[str, Any] = {
            "rough_cost": steady.threshold_cost,
            "rules": steady.check_threshold,
        }
        limit = Label("throughput at infinite intensity", -1)
        low = Label("throughput to two terms in small intensity", -1)
        regime = Label("shape of steady j against λ", flags=REGIMES)
        local = Label("μ*/μ below which steady j has a maximum over λ")
        above = Label("μ*/μ below which that maximum is above N μ*")
        return [
            self._form(steady.throughput_limit, "law N", limit),
            self._form(steady.throughput_low_intensity, "lam law N mu", low, may_be_negative=True),
            self._form(
                steady.steady_regime,
                "law N mu stages",
                regime,
                sharing=self._along_the_law,
                **threshold,
            ),
            self._form(steady.r_critical_local, "N stages", local, **threshold),
            self._form(steady.r_critical_global, "N stages", above, **threshold),
        ]

    def _of_the_peak(self, peaks: Peaks) -> list[Kernel]:
        def form(body: Callable[..., Array], asks_for: str, label: Label, **fields: Any) -> Kernel:
            _, cost, routes = peaks.throughput.in_time(asks_for)
            fields |= {"rules": peaks.check, "rough_cost": cost, "fast_routes": routes}
            fields |= {"sharing": self._along_the_law, "has_states_within": True}
            return self._form(body, "lam law N mu stages prominence", label, **fields)

        excess = Label("overshoot of j(t) above its long-time value")
        phases = "neither", "in_time", "in_intensity", "both"
        return [
            form(
                peaks.overshoot, "height", excess, error=peaks.error_of_overshoot, has_plateaus=True
            ),
            form(
                peaks.phase, "existence", Label("maxima of j", flags=phases, strength="overshoot")
            ),
        ]
