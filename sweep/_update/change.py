"""All that a request does to a store: decided first, and then done under the store's lock."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from .._execute.executor import Executor
from .._execute.tasks import Backlog
from .._request import Request
from .._results import labels
from .._store import journal, metadata, reading
from .._store.address import find_folder
from .._store.layout import Layout
from .._store.locks import locked
from . import decide


class Change:
    def __init__(
        self, store: Any, request: Request, overwrite: bool, extend: bool, execute: Executor
    ) -> None:
        self.folder, self._execute = find_folder(store).claimed(), execute
        self._decide = functools.partial(
            decide.steps, self.folder, request, overwrite, extend, execute
        )
        self._request, self._steps = request, self._decide()
        self.plan = self._steps[-1].work.plan
        self.backlogs = [Backlog(step.work) for step in self._steps]

    def _corrected_units(self, layout: Layout) -> dict[str, str]:
        """The units that a table's headings now give, where they differ from those on record."""
        asked = {name: column.units for name, column in self._request.carried.items()}
        if self._request.fit:
            outputs = self._request.outputs
            asked |= {n: labels.output_attrs(self.plan, n).get("units", "") for n in outputs}
        recorded = {n: layout.nodes[n].get("attributes", {}).get("units", "") for n in asked}
        return {name: unit for name, unit in asked.items() if unit != recorded[name]}

    def perform(self, summarise: Callable[[xr.Dataset], dict[str, Any]]) -> xr.Dataset:
        """The finished store. `summarise` gives the attributes that are written last."""
        steps = self._steps
        if not any(map(len, self.backlogs)) and all(step.settled() for step in steps):
            dataset = reading.open_layout(steps[0].before or steps[0].layout)
            summary = summarise(dataset)
            is_current = all(dataset.attrs.get(key) == x for key, x in summary.items())
            if is_current and not self._corrected_units(steps[0].layout):
                return dataset
        with locked(self.folder):
            # Another run may have changed the store before the lock was ours.
            steps = steps if steps[0].current() else self._decide()
            for step in steps:
                if len(Backlog(step.work)) or not step.settled():
                    step.perform(self._execute)
            layout = steps[-1].layout
            dataset = reading.open_layout(layout)
            summary = summarise(dataset)
            units = self._corrected_units(layout)
            if summary or units:
                layout = metadata.with_units(replace(layout, attrs=layout.attrs | summary), units)
                journal.commit(layout)
                dataset = reading.open_layout(layout)
            self.folder.check_lock()
        return dataset
