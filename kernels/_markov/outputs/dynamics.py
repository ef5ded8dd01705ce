"""A family of chains, whose rates are constant or change in stages, and the leaves built on one."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

from ..._core.autodiff import Arguments
from ..._core.kernel import Kernel, Label, Sharing, Support, groups, lazy
from ..._core.kinks import Kinks
from ..._core.memory import kept_with_first_argument
from ..._core.offers import Moves
from ..._core.parameters import FOREVER, Time, is_traced
from ..._core.signatures import rules_of, signature_of, with_parameter
from ..chains.batching import Chains
from ..chains.description import Description
from ..chains.family import Family, Outline, check_size
from ..chains.stages import Stages
from ..chains.transform import Transform
from ..steady.problem import LongRun
from ..transient.problem import Transient
from . import limits

# How many stages are checked against a chain's own rules. Any other that breaks them gives an error
# when it is reached.
_MOST_CHECKED = 16


class Reparametrisation(Protocol):
    """Formulas that give some parameters from others. See `_expression/assignments.py`."""

    def signature_for(self, signature: inspect.Signature) -> inspect.Signature: ...
    def traced(self, arguments: Arguments) -> Arguments: ...
    def checked(self, arguments: Arguments) -> Arguments: ...
    def key(self, arguments: Arguments) -> str | None: ...
    def among(self, names: Any) -> Self: ...
    def depending_on(self, names: Any) -> list[str]: ...
    @property
    def names(self) -> tuple[str, ...]: ...


class Staging(NamedTuple):
    """A schedule, as a leaf is put under it."""

    stages: Stages
    declared: Mapping[str, inspect.Parameter]  # every parameter of the model and of the stages
    # The formulas that lie between the parameters of a stage and its rates, the innermost first.
    formulas: tuple[Reparametrisation, ...] = ()

    @property
    def changed(self) -> set[str]:
        """The parameters whose values differ from stage to stage."""
        names = set(self.stages.settings)
        for formulas in reversed(self.formulas):
            names = set(formulas.depending_on(names)) | (names - set(formulas.names))
        return names


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`describe` takes the model's parameters, one value for each chain of a block.

    `declared` is its signature, if that cannot be read from it. `size` tells the number of states
    without listing them, and `rules` raises on any further rule. `steady_cost` is the cost of the
    model's own formulas for the long run, and `transform` lets a sweep do without matrices.
    `fastest` bounds the rate out of any state from the parameters, which spares a program.
    `steady_rules` stand for `rules` where those formulas need no chain. `pace` is for `PeakSearch`.
    `content` gives a text that fixes what `describe` does, if its name does not. `listed` names the
    states at one point, less any at the end that are never reached there.
    """

    describe: Callable[..., Description]
    size: Callable[[Arguments], int] | None = None
    rules: Callable[[Arguments], None] = lambda _: None
    steady_cost: Callable[[Arguments], float] = lambda _: 2.0
    transform: Transform | None = None
    fastest: Callable[..., Any] | None = None
    declared: inspect.Signature | None = None
    content: Callable[[Arguments], str | None] | None = None
    staging: Staging | None = None
    steady_rules: Callable[[Arguments], None] | None = None
    pace: Callable[..., Any] | None = None
    listed: Callable[[Arguments], Sequence[Hashable]] | None = None

    @property
    def stages(self) -> Stages | None:
        return self.staging.stages if self.staging else None

    @cached_property
    def _described(self) -> inspect.Signature:
        return self.declared or inspect.signature(self.describe)

    @cached_property
    def family(self) -> Family:
        return Family(self.describe, tuple(self._described.parameters), self.size, self.fastest)

    @cached_property
    def signature(self) -> inspect.Signature:
        """The parameters of a chain, with those that its stages name."""
        if self.staging is None:
            return self._described
        declared = {**self._described.parameters, **self.staging.declared}
        return signature_of(declared[name] for name in self.staging.stages.needs(self.family.names))

    def key(self, arguments: Arguments) -> str | None:
        own = f"{self.describe.__module__}.{self.describe.__qualname__}{self.family.names}"
        key = self.content(arguments) if self.content else own
        if key is None or self.stages is None:
            return key
        return f"the stages {self.stages.digest} of {key}"

    def at_first(self, arguments: Arguments) -> Arguments:
        return self.stages.on_host(0, arguments) if self.stages else arguments

    def outline(self, arguments: Arguments) -> Outline:
        return self.family.outline(self.at_first(arguments))

    def chains(self, reward: str | None, arguments: Arguments) -> Chains:
        chains = self.family.chains(reward, self.at_first(arguments))
        if self.stages is None:
            return chains
        own = {name: arguments[name] for name in self.signature.parameters}
        return chains._replace(arguments=own, stages=self.stages)

    def check(self, arguments: Arguments) -> None:
        if self.stages is None:
            self.rules(arguments)
        elif not is_traced(arguments):
            self.stages.check_durations(arguments)
            for stage in self.stages.telling(_MOST_CHECKED):
                try:
                    self.rules(self.stages.on_host(stage, arguments))
                except ValueError as error:
                    raise ValueError(f"stage {stage + 1}: {error}") from None

    def check_formulas(self, arguments: Arguments) -> None:
        (self.steady_rules or self.rules)(arguments)

    @kept_with_first_argument(most=64)
    def derived(self, change: Callable[..., Description], *details: Hashable) -> "Dynamics":
        """The family of change(*details, description), which has the same parameters."""

        def describe(**block: Any) -> Description:
            if self.size:
                check_size(self.size(block), block)
            whole = self.describe(**block)
            return change(*details, whole)._replace(keeps_rules=whole.is_valid())

        def content(arguments: Arguments) -> str | None:
            key = replace(self, staging=None).key(arguments)
            return key and f"{change.__name__}{details} of {key}"

        return Dynamics(
            describe,
            rules=self.rules,
            fastest=self.fastest,
            declared=self._described,
            content=content,
            staging=self.staging,
        )

    def _through(self, formulas: Reparametrisation) -> "Dynamics":
        formulas = formulas.among(self.family.names)

        def content(arguments: Arguments) -> str | None:
            own, inner = formulas.key(arguments), self.key(arguments)
            return own and inner and f"{inner} with {own}"

        return Dynamics(
            lambda **block: self.family.description(formulas.traced(block)),
            self.size,
            lambda arguments: self.rules(formulas.checked(arguments)),
            declared=formulas.signature_for(self._described),
            content=content,
        )

    def under(self, staging: Staging) -> "Dynamics | None":
        """None if its rates change already."""
        if self.staging:
            return None
        for name, rule in rules_of(self._described.parameters).items():
            if rule.is_constant and name in staging.changed:
                raise ValueError(
                    f"a schedule must leave {name} the same in all stages, since a blockage that "
                    "is under way cannot change its law"
                )
        inner = functools.reduce(Dynamics._through, staging.formulas, self)
        return replace(inner, transform=None, staging=staging)

    def transform_at(self, arguments: Arguments) -> Transform | None:
        return self.transform if self.transform and self.transform.applies(arguments) else None

    def transient(
        self, reward: str | None, integrated: bool, by: tuple[str, ...], arguments: Arguments
    ) -> Transient:
        return Transient(
            chains=self.chains(reward, arguments),
            t=arguments["t"],
            reward=reward,
            integrated=integrated,
            transform=self.transform_at(arguments),
            derivatives=by,
        )

    def long_run(self, reward: str | None, arguments: Arguments) -> LongRun:
        return LongRun(chains=self.chains(reward, arguments), reward=reward)


@dataclass(frozen=True, eq=False, repr=False)
class ChainOutput(Kernel):
    """A leaf that poses a problem about a reward or a count, or with None about the states."""

    dynamics: Dynamics
    measure: Any
    name: str
    label: Label

    tends_to_its_limit = True

    @lazy
    def signature(self) -> inspect.Signature:
        return with_parameter(self.dynamics.signature, "t", Time, FOREVER, first=True)

    @lazy
    def kinks(self) -> Kinks | None:
        stages = self.dynamics.stages
        return stages.kinks if stages and "t" in self.parameters else None

    @lazy
    def sharing(self) -> Sharing:
        transform = self.dynamics.transform
        cheap = set(self.dynamics.family.names) - set(transform.shared) if transform else ()
        return groups(cheap, self.times)

    @lazy
    def has_many_parameters(self) -> bool:
        return self.dynamics.stages is not None

    @lazy
    def failure(self) -> str:
        if self.dynamics.stages is None:
            return limits.TOO_STIFF
        return f"a stage breaks the chain's rules, or {limits.TOO_STIFF}"

    def key(self, arguments: Arguments) -> str | None:
        chains = self.dynamics.key(arguments)
        return chains and f"{self.name}: {type(self).__name__} of {self.measure} in {chains}"

    def moves(self, arguments: Arguments) -> Moves | None:
        if self.dynamics.listed is None or self.dynamics.stages:
            return None
        self.dynamics.check(arguments)
        chains = self.dynamics.chains(None, arguments)
        graph, rates, *_ = chains.sparse(jax.tree.map(np.atleast_1d, chains.arguments))
        states = self.dynamics.listed(arguments)
        return Moves(states, graph.sources, graph.targets, np.asarray(rates)[:, 0])

    def support(self, arguments: Arguments) -> Support:
        return Support.PROBABILITY if self.label.is_probability else Support.NOT_NEGATIVE

    def under(self, schedule: Staging) -> Self | None:
        dynamics = self.dynamics.under(schedule)
        return replace(self, dynamics=dynamics) if dynamics else None
