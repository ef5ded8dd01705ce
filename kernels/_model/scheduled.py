"""The model that a schedule makes of another."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.identity import Digest
from .._core.memory import kept_with_first_argument
from .._core.parameters import Parameter
from .._core.signatures import declare
from .._expression.formula import Formula, unaffected_or_under
from .._expression.parser import Parser
from .._markov.chains.stages import Column, Stages
from .._markov.outputs.dynamics import Staging
from . import Model, gain

SUFFIX = " schedule"

_NO_CHANGE = Staging(Stages(Column(np.zeros(1), np.array([-1]), ()), np.zeros(2), {}, False), {})


def can_be_staged(base: Model) -> bool:
    return any(kernel.under(_NO_CHANGE) for kernel in base.outputs.values())


@kept_with_first_argument(most=1)
def declared_by(base: Model) -> dict[str, inspect.Parameter]:
    """The parameters of those outputs that can be had under a schedule."""
    able = (kernel for kernel in base.outputs.values() if kernel.under(_NO_CHANGE))
    declared = {k: p for kernel in able for k, p in kernel.signature.parameters.items()}
    return {key: p for key, p in declared.items() if key != "t"}


def _with_new_names(base: Model, stages: Stages) -> dict[str, inspect.Parameter]:
    """A new parameter has the rules of what it stands for."""
    declared = dict(declared_by(base))
    roles = {"": Parameter("duration", 1)} | {key: base.parameters[key] for key in stages.settings}
    for key, column in {"": stages.durations, **stages.settings}.items():
        for name in column.names:
            what = roles[key].long_name.removesuffix(f" {roles[key].long_name.split()[-1]}")
            rule = replace(roles[key], long_name=name if what == key else f"{what} {name}")
            declared.setdefault(name, declare(name, rule))
    return declared


def base_grid(stages: Stages, grid: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """All the values that the model's own parameters take."""
    found = dict(grid)
    for key, (numbers, which, names) in stages.settings.items():
        named = [np.ravel(grid[name]) for name in names if name in grid]
        values = np.unique(np.concatenate([numbers[which < 0], *named]))
        if values.size:
            found[key] = values
    return found


class ScheduledModel(Model):
    """`record` is how a store shows the schedule."""

    def __init__(self, base: Model, stages: Stages, record: Digest) -> None:
        self._base, staging = base, Staging(stages, _with_new_names(base, stages))
        staged = (
            unaffected_or_under(kernel, staging)
            if isinstance(kernel, Formula)
            else kernel.under(staging)
            for kernel in base.outputs.values()
        )
        offered = {kernel.name: kernel for kernel in staged if kernel}
        if stages.repeat and gain.is_defined(base, offered):
            offered[gain.Gain.name] = gain.Gain.of(base, offered["throughput"])

        def identity(grid: Mapping[str, Any]) -> dict[str, Digest]:
            return base.identity(base_grid(stages, grid)) | {"schedule": record}

        super().__init__(
            base.name + SUFFIX,
            f"{base.summary}, with rates that change in time",
            list(offered.values()),
            identity=identity,
            parser=Parser(offered, change_in_stages=True),
        )

    def _unknown(self, name: str) -> str:
        lost = (key for key in self._base.outputs if key not in self.outputs and key in name)
        key = max(lost, key=len, default=None)
        if key is None:
            return super()._unknown(name)
        hint = f"choose from {', '.join(self.outputs)}"
        if isinstance(self._base.outputs[key], Formula):
            hint = "it needs something that differs between stages; put define outside the schedule"
        return f"output {key!r} is not offered with a schedule; {hint}"


@kept_with_first_argument(most=8)
def model(base: Model, stages: Stages, record: Digest) -> Model:
    """The same model, and so the same compiled code, for as long as the schedule is the same."""
    return ScheduledModel(base, stages, record)
