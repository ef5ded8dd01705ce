"""What the two kinds of fit share as bounded problems: a fit at each point of a grid."""

import abc
from collections.abc import Collection, Iterator, Mapping, Sequence
from inspect import Signature
from typing import Any

import numpy as np

from .._bounded.problem import Problem, Search, Status
from .._results.labels import COVARIANCE_DIMS
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.closed_form import ClosedForm
from ..kernels._core.identity import Digest
from ..kernels._core.kernel import Kernel, Label
from ..kernels._core.parameters import value_of
from ..kernels._model import Model
from . import findings

# More nanoseconds than any tile may take, so that each fit is a tile, and is kept when it is done.
_A_TILE_EACH = 1e12

Point = dict[str, np.ndarray]


def estimate_names(sought: Sequence[str]) -> list[str]:
    return [*sought, *(f"{key}_stderr" for key in sought), "covariance", "status"]


class FitProblem(Problem):
    """`in_data` names the parameters that the data give."""

    def __init__(self, base: Model, output: str, in_data: Collection[str], search: Search) -> None:
        self.base, self.kernel = base, base.kernel(output)
        declared = self.kernel.signature.parameters
        super().__init__({k: p for k, p in declared.items() if k not in in_data}, search)

    @abc.abstractmethod
    def fit_at(self, point: Point) -> dict[str, Any]:
        """All outputs at one point."""

    @abc.abstractmethod
    def check_at(self, point: Point) -> None:
        """Raise ValueError if no fit can be made there."""

    @abc.abstractmethod
    def results(self) -> dict[str, Label]:
        """The outputs of `fit_at`, besides the `estimates`."""

    @abc.abstractmethod
    def given(self) -> dict[str, tuple[Label, np.ndarray]]:
        """The outputs that follow from the data alone."""

    def _points(self, arguments: Arguments) -> Iterator[Point]:
        shape = shape_of(arguments)
        given = {key: np.broadcast_to(value_of(x), shape) for key, x in arguments.items()}
        for index in np.ndindex(shape):
            yield {key: np.asarray(x[index]) for key, x in given.items()}

    @np.errstate(all="ignore")
    def solve(self, arguments: Arguments) -> dict[str, np.ndarray]:
        fits = [self.fit_at(point) for point in self._points(arguments)]
        stacked = {name: np.array([fit[name] for fit in fits], float) for name in fits[0]}
        return {name: y.reshape(shape_of(arguments) + y.shape[1:]) for name, y in stacked.items()}

    @np.errstate(all="ignore")
    def check(self, arguments: Arguments) -> None:
        for point in self._points(arguments):
            self.check_at(point)

    def cost(self, arguments: Arguments) -> float:
        return _A_TILE_EACH

    def identity(self, grid: Mapping[str, np.ndarray]) -> dict[str, Digest]:
        ends = {key: np.array(x) for key, x in self.box.bounds.items()}
        return self.base.identity({**grid, **ends})

    def estimates(self, x: np.ndarray, covariance: np.ndarray, flags: np.ndarray) -> dict[str, Any]:
        errors = self.box.named(np.sqrt(covariance.diagonal()))
        return {
            **self.box.named(x),
            **{f"{key}_stderr": error for key, error in errors.items()},
            "covariance": covariance,
            "status": findings.status(flags),
            findings.NAME: flags,
        }

    def _estimate_labels(self) -> dict[str, Label]:
        found = {}
        for key in self.box.names:
            rule = self.rules[key]
            found[key] = Label(rule.long_name, rule.time_power)
            found[f"{key}_stderr"] = Label(f"standard error of {rule.long_name}", rule.time_power)
        count = len(self.box.names)
        statuses = Status.names(Status.NOT_IDENTIFIABLE)
        return found | {
            "covariance": Label("covariance", None, axes=dict.fromkeys(COVARIANCE_DIMS, count)),
            "status": Label("outcome of the fit", None, flags=statuses),
            findings.NAME: Label(
                "findings about the parameter",
                None,
                axes={COVARIANCE_DIMS[0]: count},
                attrs=findings.ATTRIBUTES,
            ),
        }

    @property
    def model(self) -> Model:
        kernels = self.kernels(self._estimate_labels() | self.results())
        for name, (label, values) in self.given().items():
            kernels.append(_constant(name, label, values))
        summary = f"a fit of {self.base.summary}"
        model = Model(self.base.name, summary, kernels, smooth=False, identity=self.identity)
        # The data and the grid may hold any parameter of the model that is fitted.
        simulated = self.base.simulated.parameters if self.base.simulated else {}
        model.parameters = simulated | self.base.parameters | self.kernel.parameters
        return model


def _constant(name: str, label: Label, values: Any) -> Kernel:
    return ClosedForm(
        name, label, Signature(), lambda: values, runs_on_host=True, takes_blocks=False
    )


def in_words(point: Point) -> str:
    """Such as ", N=3, lam=2", to follow a message."""
    return "".join(f", {key}={x:g}" for key, x in point.items())
