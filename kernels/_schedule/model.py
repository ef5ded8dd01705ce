"""The model that a schedule makes of another."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from .._core.autodiff import Arguments
from .._core.digest import Digest
from .._core.kernel import Kernel
from .._core.memory import kept_with_first_argument
from .._core.parameters import Parameter
from .._model import Model
from . import gain, outputs
from .stages import Stages


def declared_by(base: Model) -> dict[str, inspect.Parameter]:
    """The parameters of the chains that a model's outputs follow from."""
    recipes = filter(None, (kernel.traits.recipe for kernel in base.outputs.values()))
    return {k: p for recipe in recipes for k, p in recipe.dynamics.signature.parameters.items()}


def _with_new_names(base: Model, stages: Stages) -> dict[str, inspect.Parameter]:
    """A new parameter has the rules of what it stands for."""
    declared = declared_by(base)
    roles = {"": Parameter("duration", 1)} | {key: base.parameters[key] for key in stages.settings}
    for key, column in {"": stages.durations, **stages.settings}.items():
        for name in column.names:
            what = roles[key].long_name.removesuffix(f" {roles[key].long_name.split()[-1]}")
            rule = replace(roles[key], long_name=name if what == key else f"{what} {name}")
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            declared.setdefault(
                name, inspect.Parameter(name, kind, annotation=Annotated[Any, rule])
            )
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
        self._base, self._stages, self._declared = base, stages, _with_new_names(base, stages)
        offered = {
            name: outputs.under(stages, self._declared, kernel)
            for name, kernel in base.outputs.items()
            if kernel.traits.recipe
        }
        if stages.repeat and gain.is_defined(base):
            offered[gain.NAME] = gain.gain(base, offered["throughput"])

        def identity(grid: Mapping[str, Any]) -> dict[str, Digest]:
            return base.identity(base_grid(stages, grid)) | {"schedule": record}

        def definition(arguments: Arguments) -> str | None:
            origin = base.origin(arguments)
            return origin and f"the stages {stages.digest} of {origin}"

        super().__init__(
            f"{base.name} schedule",
            f"{base.summary}, with rates that change in time",
            list(offered.values()),
            identity=identity,
            definition=definition,
        )

    def _derive(self, name: str, form: str, base: Kernel, over: str) -> Sequence[Kernel]:
        if over == "t" and "max_" in form:
            raise ValueError(
                f"output {name!r} is not offered with a schedule, since {base.name} may have a "
                "maximum in every period; use optimize, with bounds on t"
            )
        return super()._derive(name, form, base, over)

    def _unknown(self, name: str) -> str:
        lost = (key for key in self._base.outputs if key not in self.outputs and key in name)
        key = max(lost, key=len, default=None)
        if key is None:
            return super()._unknown(name)
        return (
            f"output {key!r} is not offered with a schedule; choose from {', '.join(self.outputs)}"
        )


@kept_with_first_argument(most=8)
def model(base: Model, stages: Stages, record: Digest) -> Model:
    """The same model, and so the same compiled code, for as long as the schedule is the same."""
    return ScheduledModel(base, stages, record)
