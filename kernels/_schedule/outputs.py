"""The kernel under a schedule of each output that has a recipe."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.kernel import (
    BEFORE,
    IS_ENTRY,
    SEEN,
    SINCE,
    Kernel,
    Traits,
    relative_noise,
    with_parameter,
)
from .._core.parameters import FOREVER, Parameter, Time
from .._markov.chains.generator import product
from .._markov.outputs import (
    central_moments,
    counting,
    limits,
    logarithms,
    long_run,
    signed,
    transition,
)
from .._markov.outputs.central_moments import BALANCED, PROMISED, ROUNDING, Counted, Moments
from .._markov.transient.exponential import exponential
from .._markov.transient.problem import CHEAP_DENSE
from .._special import orders
from .._special.elementary import if_needed, not_negative, unbounded
from .dynamics import FEWEST_SPARSE, Scheduled
from .intervals import between
from .stages import Stages, Timetable

_FAILURE = (
    f"{signed.CANCELS}, or a stage breaks the chain's rules, or the chain is too large for "
    f"matrices and has too many steps to take, or {counting.NO_GROWTH}"
)


def _over_time(
    given: Arguments, in_time: Callable[[Array], Array], at_infinity: Callable[[], Array]
) -> Array:
    """Arrays are [..., reward]."""
    t = given["t"]
    if not t.finite:
        return at_infinity()
    found = in_time(t.or_zero) * jnp.where(t.value >= 0, 1.0, jnp.nan)[..., None]
    return jnp.where((t.value == jnp.inf)[..., None], at_infinity(), found) if t.infinite else found


def _mean(family: Scheduled, reward: str | None, given: Arguments) -> Array:
    in_time = functools.partial(family.in_time, reward, False, given)
    found = _over_time(given, in_time, lambda: family.long_run(reward, given).mean)
    return found if reward is None else found[..., 0]


def _final_total(family: Scheduled, reward: str, given: Arguments) -> Array:
    rate, earned = family.long_run(reward, given, with_total=True)
    return unbounded(rate) + jnp.where(rate == 0, earned, 0.0 * rate)


def _plain_total(family: Scheduled, reward: str, given: Arguments) -> Array:
    in_time = functools.partial(family.in_time, reward, True, given)
    found = _over_time(given, in_time, functools.partial(_final_total, family, reward, given))
    growth = long_run.growth(given["t"], lambda: family.long_run(reward, given).mean[..., 0])
    return found[..., 0] + growth


class _Total:
    """The total of a reward or a count, and its variance, as in `signed.py` and `counting.py`."""

    def __init__(self, family: Scheduled, name: str, may_be_signed: bool) -> None:
        self.family, self.name, self._may_be_signed = family, name, may_be_signed
        self.unsigned = family.derived(functools.partial(signed.as_turnover, name))
        self.copied = family.derived(functools.partial(counting.second_moment, name))
        self.active = family.derived(functools.partial(counting.activity, name))

    def may_cancel(self, given: Arguments) -> bool:
        outline = self.family.dynamics.outline(self.family.at_stage(0, given))
        return self._may_be_signed and self.name in outline.may_cancel

    def _at_stage(self, table: Timetable, stage: Any) -> Counted:
        chain = self.family.dynamics.describe(**self.family.in_table(table, stage))
        return Counted.of(chain, self.name).broadcast(table.width)

    def _span_until(self, table: Timetable, t: Array) -> central_moments.Span:
        def piece(stage: Any, duration: Array) -> central_moments.Span:
            return central_moments.span_of(self._at_stage(table, stage), duration)

        return between(table, 0 * t, t, piece, central_moments.joined)

    def _variance_growth(self, given: Arguments) -> Array:
        """What repeats for ever is the period, or else a short time in the last stage."""
        if self.family.chains(None, given).size > CHEAP_DENSE:
            return jnp.array(jnp.nan)

        def solve(table: Timetable) -> Array:
            chain, length = self._at_stage(table, 0), jnp.broadcast_to(table.period, table.width)
            span = self._span_until(table, length)
            if not table.stages.repeat:
                start = product(chain.start[None], span.chance)[0]
                chain = self._at_stage(table, len(table.stages) - 1)._replace(start=start)
                length = central_moments.between_jumps(chain)
                span = central_moments.span_of(chain, length)
            return central_moments.variance_growth(chain, span, length)

        shape = self.family.chain_shape(given)
        return self.family.each_block(given, solve, shape, times=0).reshape(shape)

    def _by_squaring(self, given: Arguments, needed: Array) -> Moments:
        def solve(table: Timetable, t: Array, needed: Array) -> Moments:
            def moments() -> Moments:
                span = self._span_until(table, jnp.where(needed, t, 0.0))
                return central_moments.over_span(self._at_stage(table, 0), span)

            return if_needed(needed.any(), moments, Moments(0 * t, 0 * t))

        def all_blocks() -> Moments:
            t = given["t"].or_zero
            found = self.family.each_block(given, solve, needed.shape, t, needed, times=0)
            return Moments(*(x.reshape(needed.shape) for x in found))

        zero = jnp.zeros(needed.shape)
        return if_needed(needed.any(), all_blocks, Moments(zero, zero))

    def _mended(self, given: Arguments, plain: Array, terms: Array, moment: str) -> Array:
        """Compute again wherever the terms of a sum are far larger than it is."""
        is_finite = given["t"].value < jnp.inf
        if self.family.chains(None, given).size > CHEAP_DENSE:
            is_lost = is_finite & (ROUNDING * terms > PROMISED * abs(plain))
            return plain * jnp.where(is_lost, jnp.nan, 1.0)
        cancels = is_finite & orders.exceeds(terms, signed.CANCELLATION * orders.magnitude(plain))
        return jnp.where(cancels, getattr(self._by_squaring(given, cancels), moment), plain)

    def _unless_balanced(self, given: Arguments, found: Array) -> Array:
        """At infinite time, rounding would decide the sign of gains and losses that balance."""
        if not (given["t"].infinite and self.may_cancel(given)):
            return found
        rate = self.family.long_run(self.name, given).mean[..., 0]
        turnover = self.unsigned.long_run("turnover", given).mean[..., 0]
        balances = (abs(rate) < 10 * BALANCED * turnover) & (given["t"].value == jnp.inf)
        return found * jnp.where(balances, jnp.nan, 1.0)

    def _turnover(self, given: Arguments) -> Array:
        found = self.unsigned.in_time("turnover", True, given, given["t"].or_zero)
        return orders.magnitude(found[..., 0])

    def mean(self, given: Arguments) -> Array:
        found = _plain_total(self.family, self.name, given)
        if given["t"].finite and self.may_cancel(given):
            found = self._mended(given, found, self._turnover(given), "mean")
        return self._unless_balanced(given, found)

    def variance(self, given: Arguments) -> Array:
        t, square = given["t"], _plain_total(self.copied, "square", given)
        found = not_negative(square - _plain_total(self.family, self.name, given) ** 2)
        if t.finite:
            terms = square + self._turnover(given) ** 2 if self.may_cancel(given) else square
            found = self._mended(given, found, orders.magnitude(terms), "variance")
        if t.infinite:
            endless = _final_total(self.active, "activity", given)[..., 0]
            found = jnp.where((t.value == jnp.inf) & (endless == jnp.inf), endless, found)
        found += long_run.growth(t, lambda: self._variance_growth(given))
        return self._unless_balanced(given, found)


def _transition(family: Scheduled, probability: Kernel) -> Kernel:
    """As `transition.py`, for an interval that starts at a time of its own."""

    def compute(given: Arguments) -> dict[str, Array]:
        chains, t, shape = family.chains(None, given), given["t"], shape_of(given)

        def solve(table: Timetable, since: Array, until: Array, *states: Array) -> Array:
            def piece(stage: Any, duration: Array) -> Array:
                return exponential(family.dense_at(chains, False, table, stage).generator, duration)

            def join(first: Array, second: Array) -> Array:
                both = product(first, second)
                return both / both.sum(1, keepdims=True)

            own = dict(zip((BEFORE, SEEN, IS_ENTRY), states, strict=True))
            first = transition.starting(own, family.dense_at(chains, False, table, 0).start.T)
            p = product(first.T[None], between(table, since, until, piece, join))[0]
            graph, rates, *_ = family.sparse_at(chains, table, table.locate(until[None]).stage[0])
            return transition.seeing(own, p.T, graph, rates.T)

        extra = given[SINCE], t.or_zero, given[BEFORE], given[SEEN], given[IS_ENTRY]
        found = family.each_block(given, solve, shape, *extra, times=0).reshape(shape)
        if t.infinite:
            limit = family.long_run(None, given).mean
            is_seen = jnp.arange(chains.size) == jnp.expand_dims(given[SEEN], -1)
            found = jnp.where(t.value == jnp.inf, (limit * is_seen).sum(-1), found)
        return {"transition": found}

    def check(given: Arguments) -> None:
        limits.check_dense(family.chains(None, given).size, given)
        probability.traits.check(given)

    since = Annotated[Any, Parameter("time of the earlier look", 1)]
    signature = with_parameter(transition.with_states(probability), SINCE, since, 0.0)
    traits = Traits("chance of the state seen", kinks=family.stages.kinks, check=check)
    return Kernel("transition", signature, compute, traits)


def _logarithm(
    stages: Stages, declared: dict[str, inspect.Parameter], mean: Kernel, tail: Kernel
) -> Kernel:
    """As in `logarithms.py`, stage by stage."""
    name, family = f"log_{mean.name}", Scheduled(mean.traits.recipe.dynamics, stages, declared)

    def compute(given: Arguments) -> dict[str, Array]:
        own, waiting = (family.chains(x.traits.recipe.measure, given) for x in (mean, tail))

        def solve(table: Timetable, t: Array) -> Array:
            def piece(stage: Any, duration: Array) -> logarithms.Waiting:
                return logarithms.waiting_for(
                    family.dense_at(waiting, False, table, stage), duration
                )

            span = between(table, 0 * t, t, piece, logarithms.joined)
            start = family.dense_at(own, False, table, 0).start
            last = family.dense_at(own, False, table, table.locate(t[None]).stage[0])
            return logarithms.log_mean(start, span, last.rewards[:, 0])

        t, shape = given["t"], shape_of(given)
        found = family.each_block(given, solve, shape, t.or_zero, times=0).reshape(shape)
        if t.infinite:
            limit = family.long_run(mean.traits.recipe.measure, given).mean[..., 0]
            found = jnp.where(t.value == jnp.inf, jnp.log(limit), found)
        return {name: found}

    def check(given: Arguments) -> None:
        limits.check_dense(family.chains(None, given).size, given)

    signature = with_parameter(family.signature, "t", Time, FOREVER, first=True)
    return Kernel(name, signature, compute, Traits(name, kinks=stages.kinks, check=check))


def under(stages: Stages, declared: dict[str, inspect.Parameter], base: Kernel) -> Kernel:
    """The same output, with the rates of the stages."""
    dynamics, kind, measure, may_be_signed = base.traits.recipe
    family = Scheduled(dynamics, stages, declared)
    total = _Total(family, measure or "", may_be_signed)
    formulas: dict[str, Callable[[Arguments], Array]] = {
        "distribution": functools.partial(_mean, family, None),
        "mean": functools.partial(_mean, family, measure),
        "total": total.mean,
        "variance": total.variance,
        "passage": lambda given: _final_total(family, measure or "", given)[..., 0],
    }

    def check(given: Arguments) -> None:
        family.check(measure, given, with_total=kind in ("total", "passage"))
        if kind == "variance":
            total.copied.check("square", given, with_total=True)

    def noise(given: Arguments, values: dict[str, Array]) -> Any:
        if kind == "mean" and total.may_cancel(given):
            return 10 * BALANCED * _mean(total.unsigned, "turnover", given)
        cancels = kind == "variance" or (kind == "total" and total.may_cancel(given))
        return relative_noise(base.name, signed.NOISE if cancels else 0.0)(given, values)

    def is_monotone(given: Arguments) -> bool:
        is_passage = base.traits.events is not None
        return is_passage and family.chains(None, given).size <= FEWEST_SPARSE

    events = base.traits.events
    if events:
        density, tail = events.exactly or base, events.beyond or base
        events = events._replace(
            exactly=events.exactly and under(stages, declared, events.exactly),
            beyond=events.beyond and under(stages, declared, events.beyond),
            logarithms=tuple(_logarithm(stages, declared, x, tail) for x in (density, tail)),  # type: ignore[arg-type]
        )
    traits = Traits(
        base.traits.long_name,
        base.traits.time_power,
        states=base.traits.states and functools.partial(_states, family, base),
        noise=noise,
        monotone=is_monotone,
        kinks=None if kind == "passage" else stages.kinks,
        has_many_parameters=True,
        failure=_FAILURE,
        check=check,
        cost=total.copied.cost if kind == "variance" else family.cost,
        events=events,
    )
    signature = family.signature
    if kind != "passage":
        signature = with_parameter(signature, "t", Time, FOREVER, first=True)
    found = Kernel(base.name, signature, lambda x: {base.name: formulas[kind](x)}, traits)
    return found.with_traits(transition=_transition(family, found)) if base.traits.states else found


def _states(family: Scheduled, base: Kernel, given: Arguments) -> Any:
    """They depend only on whole numbers, which no stage sets."""
    assert base.traits.states is not None
    return base.traits.states(dict.fromkeys(family.own, np.ones(())) | given)
