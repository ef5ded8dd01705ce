"""The stores of a multirun as one Dataset, joined along what differs between them."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._input import parse

_STATE, _POINT = "state", "point"


class _Part(NamedTuple):
    name: str
    dataset: xr.Dataset
    request: Mapping[str, Any]

    def values(self, key: str) -> tuple[Any, ...]:
        """Its place along a dimension of the whole."""
        return tuple(np.ravel(self.dataset[key].values).tolist())


def _differs(values: Sequence[Any]) -> bool:
    return any(value != values[0] for value in values)


def _labelled(parts: list[_Part]) -> tuple[list[_Part], list[str]]:
    """The keys that differ, each made a coordinate of every part."""
    requests, labels = [part.request for part in parts], {}
    for key in "model", "method":
        labels[key] = [request.get(key) for request in requests]
    others = [[x.get(key) for key in ("definition", "fit", "points")] for x in requests]
    if _differs(others) and not _differs(labels["model"]):
        labels["store"] = [part.name for part in parts]
    labels = {key: values for key, values in labels.items() if _differs(values)}
    keys = dict.fromkeys(key for request in requests for key in request.get("grid", ()))
    found = []
    for i, part in enumerate(parts):
        defaults = part.request.get("defaults", {})
        more = {key: float(defaults[key]) for key in keys if key in defaults}
        dataset = part.dataset.assign_coords(more | {key: x[i] for key, x in labels.items()})
        found.append(part._replace(dataset=dataset))
    if "store" in labels:
        return found, ["store"]
    shared = (key for key in keys if all(key in part.dataset.coords for part in found))
    return found, [*labels, *(k for k in shared if _differs([part.values(k) for part in found]))]


def _with_all_states(parts: list[_Part]) -> list[_Part]:
    """A chain has no chance of being in a state that it lacks. Shorter tables get empty rows."""
    every = [x for part in parts for x in part.dataset.indexes.get(_STATE, ())]
    found = []
    for part in parts:
        dataset = part.dataset
        if _STATE in dataset.indexes and len(set(every)) > dataset.sizes[_STATE]:
            components = [name for name in dataset.coords if str(name).startswith(f"{_STATE}_")]
            states = {_STATE: list(dict.fromkeys(every))}
            dataset = dataset.drop_vars(components).reindex(states, fill_value=0)
        if "store" in dataset.coords and _POINT in dataset.dims:
            dataset = dataset.assign_coords({_POINT: np.arange(dataset.sizes[_POINT])})
        found.append(part._replace(dataset=dataset))
    return found


def _check_grid(parts: list[_Part], keys: list[str]) -> None:
    held = {tuple(part.values(key) for key in keys) for part in parts}
    axes = [dict.fromkeys(part.values(key) for part in parts) for key in keys]
    for place in itertools.product(*axes):
        if place not in held:
            shown = (x[0] if len(x) == 1 else parse.brief(list(x)) for x in place)
            words = (f"{key}={x}" for key, x in zip(keys, shown, strict=True))
            raise ValueError(
                f"stores must have every combination of {', '.join(keys)} to be joined, got none "
                f"with {', '.join(words)}"
            )


def _merged(parts: list[_Part]) -> xr.Dataset:
    """Those of the same points, which may have different outputs."""
    try:
        return xr.merge([part.dataset for part in parts], compat="equals", join="exact")
    except ValueError:
        raise ValueError(
            "stores of the same points must agree to be joined, got "
            f"{parse.brief([part.name for part in parts])}"
        ) from None


def _is_shared(name: Any, pieces: list[xr.Dataset]) -> bool:
    """An output that is the same in all stores does not depend on what differs between them."""
    held = [piece.variables.get(name) for piece in pieces]
    return all(x is not None and x.equals(held[0]) for x in held)


def _along(parts: list[_Part], keys: list[str]) -> xr.Dataset:
    if not keys:
        return _merged(parts)
    key, *others = keys
    places = dict.fromkeys(part.values(key) for part in parts)
    pieces = [_along([x for x in parts if x.values(key) == at], others) for at in places]
    outputs = pieces[0].data_vars.items()
    shared = {k: x.variable for k, x in outputs if key not in x.dims and _is_shared(k, pieces)}
    pieces = [piece.drop_vars(shared) for piece in pieces]
    pieces = [piece if key in piece.dims else piece.expand_dims(key) for piece in pieces]
    whole = xr.concat(pieces, key, "all", "different", "equals", join="outer")
    return whole.assign(shared).drop_duplicates(key).sortby(key)


def joined(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Each is given under the name of its store."""
    parts = [
        _Part(name, x, json.loads(x.attrs.get("provenance", "{}")).get("request", {}))
        for name, x in datasets.items()
    ]
    parts, keys = _labelled(parts)
    _check_grid(parts, keys)
    whole, first = _along(_with_all_states(parts), keys), parts[0].dataset.attrs
    whole.attrs = {
        key: x for key, x in first.items() if all(p.dataset.attrs.get(key) == x for p in parts)
    }
    if "provenance" in first and not {"model", "method", "store"} & set(keys):
        whole.attrs["provenance"] = first["provenance"]  # from which a picture knows the model
    return whole
