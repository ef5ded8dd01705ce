"""Growing a grid: the union of two requests, and tiles that reuse what the store holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compute import Values, evaluate, evaluate_tile, pad_states
from .._plan import Box, Job, Selection
from .._request import POINT, Axis, Request
from .layout import Layout


def snap(values: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """Values, with those that differ from stored ones by rounding alone replaced by them."""
    known = np.unique(onto)
    above = np.searchsorted(known, values).clip(max=known.size - 1)
    for near in (known[(above - 1).clip(min=0)], known[above]):
        close = np.isclose(values, near, rtol=1e-14, atol=0) & ~np.isin(values, known)
        values = np.where(close, near, values)
    return values


def _find(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each row first occurs among others, or -1."""
    if np.array_equal(rows, among):
        return np.arange(len(rows))
    both = np.concatenate([among, rows])
    _, first, label = np.unique(both, axis=0, return_index=True, return_inverse=True)
    found = first[label.ravel()[len(among) :]]
    return np.where(found < len(among), found, -1)


def _join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The new rows if they include the old. Else the old, then the others; sorted if both were."""
    if (_find(old, new) >= 0).all():
        return new
    rows = np.concatenate([old, new[_find(new, old) < 0]])
    rising = rows.shape[1] == 1 and all((x[1:] > x[:-1]).all() for x in (old, new))
    return np.sort(rows, axis=0) if rising else rows


def _rows(axes: dict[str, Axis], keys: list[str]) -> np.ndarray:
    return np.column_stack([np.atleast_1d(axes[key].values) for key in keys])


def _with_defaults(request: Request) -> dict[str, Axis]:
    return request.axes | {key: Axis(value, None) for key, value in request.defaults.items()}


def _paired(request: Request) -> list[str]:
    return [key for key, axis in request.axes.items() if axis.dim == POINT]


def union(old: Request, new: Request) -> Request:
    """A request that holds everything in both. A default counts as a value."""
    if set(_paired(old)) != set(_paired(new)):
        raise ValueError(
            f"extend needs points with the store's columns {_paired(old)}, got {_paired(new)}"
        )
    had = _with_defaults(old)
    axes = old.axes | {
        key: Axis(snap(values, had[key].values) if key in had else values, dim)
        for key, (values, dim) in new.axes.items()
    }
    groups = [[key] for key in new.axes if key in had and key not in _paired(old)]
    for keys in filter(None, [*groups, _paired(old)]):
        rows = _join(_rows(had, keys), _rows(axes, keys))
        for key, column in zip(keys, rows.T, strict=True):
            dim = had[key].dim or axes[key].dim
            if not dim and len(rows) > 1:
                raise ValueError(
                    f"extend needs a list to add a value to {key}, which the store has at "
                    f"{had[key].values}, got {axes[key].values}"
                )
            values = column.astype(axes[key].values.dtype)
            axes[key] = Axis(values if dim else values.reshape(()), dim)
    return replace(new, axes=axes, outputs=tuple(dict.fromkeys(old.outputs + new.outputs)))


def origins(old: Request, new: Request) -> dict[str, np.ndarray]:
    """For each dimension that changes, where each of its values was before, or -1."""
    had, found = _with_defaults(old), {}
    for dim in new.sizes:
        keys = [key for key, axis in new.axes.items() if axis.dim == dim]
        if keys[0] in had:
            origin = _find(_rows(new.axes, keys), _rows(had, keys))
            if not np.array_equal(origin, np.arange(old.sizes.get(dim, 0))):
                found[dim] = origin
    return found


@dataclass(frozen=True)
class Inheriting:
    """Produces a tile from the old arrays where it can, and computes only the rest."""

    before: Layout
    origins: dict[str, np.ndarray]

    def __call__(self, job: Job, box: Box, device: Any) -> Values:
        places = [np.arange(part.start, part.stop) for part in box]
        sources = [
            self.origins[dim][place] if dim in self.origins else place
            for dim, place in zip(job.dims, places, strict=True)
        ]
        kept = [np.flatnonzero(source >= 0) for source in sources]
        if job.outputs[0] not in self.before.outputs or not all(k.size for k in kept):
            return evaluate_tile(job, box, device)
        values = {name: np.empty((*map(len, places), *job.states)) for name in job.outputs}
        for name, tile in values.items():
            tile[np.ix_(*kept)] = self._read(job, name, [s[s >= 0] for s in sources])
        # What is new splits into boxes: old along the dimensions before one, and new along that.
        for i, source in enumerate(sources):
            part = [
                *kept[:i],
                np.flatnonzero(source < 0),
                *(np.arange(len(p)) for p in places[i + 1 :]),
            ]
            if part[i].size:
                wanted = [place[some] for place, some in zip(places, part, strict=True)]
                crop = tuple(slice(len(some)) for some in part)
                for name, found in evaluate(job, _padded(wanted, job.tile), device).items():
                    values[name][np.ix_(*part)] = found[crop]
        return values

    def _read(self, job: Job, name: str, sources: list[np.ndarray]) -> np.ndarray:
        had = self.before.nodes[name]["dimension_names"]
        dims = [dim for dim in job.dims if dim in had]
        index = tuple(sources[job.dims.index(dim)] for dim in had if dim in dims)
        try:
            old = np.asarray(self.before.array(name).oindex[index])
        except (ValueError, RuntimeError):
            raise ValueError(
                f"store {self.before.folder} has a damaged chunk of {name}; run "
                "`clogsweep info --verify` on it, then extend it again"
            ) from None
        old = old.transpose(*map(had.index, dims), *range(len(dims), old.ndim))
        return pad_states(
            job, np.expand_dims(old, [i for i, d in enumerate(job.dims) if d not in had])
        )


def _padded(places: list[np.ndarray], tile: tuple[int, ...]) -> Selection:
    """Round lengths up to a power of 2, so that few shapes are compiled."""
    padded: list[slice | np.ndarray] = []
    for place, most in zip(places, tile, strict=True):
        length = min(1 << (place.size - 1).bit_length(), most)
        whole = place.size == length and place[-1] - place[0] == length - 1
        padded.append(
            slice(place[0], place[-1] + 1)
            if whole
            else np.pad(place, (0, length - place.size), "edge")
        )
    return tuple(padded)
