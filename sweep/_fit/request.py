"""A fit as it was asked for: checked, and made into a request like that of a sweep."""

import abc
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._bounded.box import Box
from .._bounded.problem import Search
from .._execute.executor import Executor
from .._input import parse, units
from .._input.headings import Heading
from .._input.points import Column
from .._input.table import Table
from .._plan.job import Plan
from .._request import Request, find_kernels, find_model, for_one_run, make_request, vocabulary
from .._results import labels, report
from .._run import carry_out
from ..kernels._core.kernel import Kernel
from ..kernels._model import Model
from . import findings
from .problem import FitProblem, estimate_names


class Fit(abc.ABC):
    """It stands in its own `request` where a model would. Each method reads its own data."""

    request: Request
    left_out: int  # rows without an observation

    def __init__(
        self, source: Any, output: Any, over: Any, grid: Any, starts: Any, steps: Any
    ) -> None:
        self.source = for_one_run(source)
        model = find_model(self.source, {})
        kernel, *more = find_kernels(model, output).values()
        if more:
            raise ValueError(f"output must be one name, got {output!r}")
        self.check_output(kernel, model)
        self.output, self._kernel = kernel.name, kernel
        self._known = vocabulary(model, {kernel.name: kernel})
        grid = {} if grid is None else grid
        self._grid = parse.keyed(grid, self._known.parameters, f"{model.name} parameter", "grid")
        self._over = over
        box = Box.read(over, kernel.parameters, list(self._grid), kernel.name)
        self.search = Search.read(box, starts, steps)
        self.time_unit = ""
        self.remarks: list[str] = []  # on the data, for the notes

    @abc.abstractmethod
    def check_output(self, kernel: Kernel, model: Model) -> None:
        """Raise ValueError unless this method can fit it."""

    @abc.abstractmethod
    def problem(self, base: Model) -> FitProblem:
        """The fit of this model to the data."""

    def __getstate__(self) -> dict[str, Any]:
        """A worker is sent the request, which holds this. It needs nothing that read the data."""
        return {k: x for k, x in vars(self).items() if k != "request" and not k.startswith("_")}

    @property
    def _ends(self) -> dict[str, np.ndarray]:
        return {key: np.array(ends) for key, ends in self.search.box.bounds.items()}

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        return self.problem(find_model(self.source, {**grid, **self._ends}, [self.output])).model

    def _sweep(self, points: Table) -> Request:
        """The request for the output at the data, over the grid and at the bounds."""
        sweep = make_request(self.source, self._grid | self._ends, self.output, points, "exact")
        # The grid may show that a chain needs one of the parameters whole.
        Box.read(self._over, sweep.kernels[self.output].parameters, [], self.output)
        return sweep

    def _note_unit(self, headings: Iterable[Heading]) -> None:
        found = filter(None, (units.time_unit(heading.unit) for heading in headings))
        self.time_unit = next((unit.base for unit in found if unit.base != "time"), "")

    def _request(
        self,
        sweep: Request,
        outputs: Sequence[str],
        terms: Mapping[str, Any],
        columns: Mapping[str, Column] | None = None,
        dims: Collection[str] = (),
    ) -> Request:
        """Turn that sweep into a fit, with a method's own outputs, record, columns and axes."""
        box, columns = self.search.box, columns or {}
        outputs = *estimate_names(box.names), *outputs, findings.NAME
        taken = {*outputs, *labels.COVARIANCE_DIMS, *dims, *columns} - set(box.names)
        repeated = {name for name in outputs if outputs.count(name) > 1}
        clashes = ((taken - {findings.NAME}) & sweep.axes.keys()) | repeated
        if clashes:
            raise ValueError(
                f"a fit has its own {min(clashes)}, so a parameter must have another name"
            )
        search = {
            "over": {key: list(ends) for key, ends in box.bounds.items()},
            "starts": self.search.starts,
            "steps": self.search.steps,
        }
        carried = {f"{key}_given" if key in taken else key: x for key, x in sweep.carried.items()}
        return Request(
            self,
            "fit",
            {key: axis for key, axis in sweep.axes.items() if key not in box.names},
            outputs,
            carried | dict(columns),
            sweep.report,
            {"output": self.output, **terms, **search},
        )

    @property
    def _without_findings(self) -> Request:
        outputs = tuple(name for name in self.request.outputs if name != findings.NAME)
        return replace(self.request, outputs=outputs)

    @property
    def record(self) -> dict[str, Any]:
        """What tells this fit from any other, as JSON."""
        return labels.recorded(Plan(self._without_findings))

    def _summarise(self, result: xr.Dataset) -> dict[str, Any]:
        if findings.NAME not in result:
            return {}
        notes = findings.in_words(result[findings.NAME], self.search.steps) + self.remarks
        found = {"left_out": self.left_out, "notes": "; ".join(notes)}
        return found | {"report": report.of_fit(result.assign_attrs(found), self.time_unit)}

    def carry_out(
        self, store: Any, overwrite: Any, extend: Any, dry_run: Any, execute: Executor
    ) -> xr.Dataset:
        request = self.request
        changes = parse.switch(overwrite, "overwrite") or parse.switch(extend, "extend")
        if store is not None and not changes and _lacks_findings(store):
            request = self._without_findings
        return carry_out(request, store, overwrite, extend, dry_run, execute, self._summarise)


def _lacks_findings(store: Any) -> bool:
    """A fit's store may have its notes and no findings, and is then resumed without them."""
    from .._store.address import find_folder
    from .._store.finding import find_layout

    layout = find_layout(find_folder(store))
    return layout is not None and findings.NAME not in layout.outputs
