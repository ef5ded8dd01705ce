"""The request and the model that a result has a record of."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._define import define, recorded_formulas
from ._request import MODELS, find_model, for_one_run
from ._schedule import Schedule, recorded_schedule

if TYPE_CHECKING:
    import xarray as xr


def request_of(dataset: "xr.Dataset") -> dict[str, Any]:
    """The request that a result records, which is empty for any other Dataset."""
    return json.loads(dataset.attrs.get("provenance", "{}")).get("request", {})


def _with_layer(model: Any, layer: str, request: Mapping[str, Any], count: int) -> Any:
    """The model under a schedule or with formulas, if the record has those in full."""
    schedule, formulas = recorded_schedule(request), recorded_formulas(request)
    if layer == "schedule" and schedule:
        return Schedule(model, **schedule)
    if layer == "formulas" and formulas and count == 1:
        return define(model, **formulas)
    return None


def recorded_model(request: Mapping[str, Any], model: Any = None) -> Any:
    """None unless the record has all of it. A user's chain, or a function, has to be given."""
    name, *layers = str(request.get("model")).split()
    model = model or (name if name in MODELS else None)
    if model is None:
        return None
    given = find_model(model, {}).name.split()[1:]
    for layer in layers[len(given) :]:
        model = model and _with_layer(model, layer, request, layers.count(layer))
    return model and for_one_run(model)
