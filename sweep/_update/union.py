"""Growing a grid: the union of two requests, and tiles that reuse what the store holds."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._execute.evaluate import Values, evaluate, evaluate_tile, pad_states
from .._input.points import Column
from .._plan.job import Box, Job, Selection
from .._request import POINT, Axis, Request
from .._store.layout import Layout, chunk_of, dims_of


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
    """Which rows to keep, as indices into the old ones followed by the new.

    The new rows if they include the old. Else the old, then the others; sorted if both were.
    """
    if (_find(old, new) >= 0).all():
        return len(old) + np.arange(len(new))
    kept = np.append(np.arange(len(old)), len(old) + np.flatnonzero(_find(new, old) < 0))
    rising = old.shape[1] == 1 and all((x[1:] > x[:-1]).all() for x in (old, new))
    return kept[np.argsort(np.append(old, new)[kept])] if rising else kept


def _numbered(rows: np.ndarray) -> np.ndarray:
    """With a column that tells repeats of a row apart."""
    first = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(first, kind="stable")
    repeats = np.empty(len(rows))
    repeats[order] = np.arange(len(rows)) - np.searchsorted(first[order], first[order])
    return np.column_stack([rows, repeats])


def _as_text(values: np.ndarray) -> np.ndarray:
    cells = (
        "" if x != x else f"{x:.16g}" if isinstance(x, float) else str(x) for x in values.tolist()
    )
    return np.array(list(cells), object)


def _join_points(
    old: Request, new: Request, had: np.ndarray, asked: np.ndarray
) -> tuple[np.ndarray, dict[str, Column]]:
    """`_join`, where rows are the same only if the columns that both tables carry agree too."""
    rows = np.concatenate([had, asked])
    for name in old.carried.keys() & new.carried.keys():
        cells = np.concatenate([_as_text(x.carried[name].values) for x in (old, new)])
        rows = np.column_stack([rows, np.unique(cells, return_inverse=True)[1]])
    sides = rows[: len(had)], rows[len(had) :]
    if any(len(np.unique(side, axis=0)) < len(side) for side in sides):
        sides = _numbered(sides[0]), _numbered(sides[1])
    kept = _join(*sides)
    sources = [_find(np.concatenate(sides)[kept], side) for side in sides]
    carried = {}
    for name, column in (old.carried | new.carried).items():
        parts = [
            (x.carried[name].values, at)
            for x, at in zip((old, new), sources, strict=True)
            if name in x.carried
        ]
        text = any(values.dtype == object for values, _ in parts)
        gaps = not np.any([at >= 0 for _, at in parts], axis=0).all()
        dtype = object if text else np.result_type(*(v for v, _ in parts), float if gaps else int)
        merged = np.full(len(kept), "" if text else np.nan if gaps else 0, dtype)
        for values, at in parts:
            merged[at >= 0] = (_as_text(values) if text else values)[at[at >= 0]]
        carried[name] = column._replace(values=merged)
    return kept, carried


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
    carried: dict[str, Column] = {}
    for keys in filter(None, [*groups, _paired(old)]):
        both = _rows(had, keys), _rows(axes, keys)
        if keys == _paired(old):
            kept, carried = _join_points(old, new, *both)
        else:
            kept = _join(*both)
        rows = np.concatenate(both)[kept]
        for key, column in zip(keys, rows.T, strict=True):
            dim = had[key].dim or axes[key].dim
            if not dim and len(rows) > 1:
                raise ValueError(
                    f"extend needs a list to add a value to {key}, which the store has at "
                    f"{had[key].values}, got {axes[key].values}"
                )
            values = column.astype(axes[key].values.dtype)
            axes[key] = Axis(values if dim else values.reshape(()), dim)
    outputs = tuple(dict.fromkeys(old.outputs + new.outputs))
    return replace(new, axes=axes, outputs=outputs, carried=carried)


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
class Reuse:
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
            old = self._read(job, name, [s[s >= 0] for s in sources])
            if old is None:
                return evaluate_tile(job, box, device)
            tile[np.ix_(*kept)] = old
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

    def _read(self, job: Job, name: str, sources: list[np.ndarray]) -> np.ndarray | None:
        """None if a chunk is damaged or missing, or if it may hold points never computed."""
        had = dims_of(self.before.nodes[name])
        dims = [dim for dim in job.dims if dim in had]
        index = tuple(sources[job.dims.index(d)] if d in dims else slice(None) for d in had)
        with self.before.folder.reporting():
            try:
                old = np.asarray(self.before.array(name).oindex[index], float)
            except (ValueError, RuntimeError):
                return None
        if np.isnan(old).any() and not (job.kernel.traits.may_be_nan and self._exists(name, index)):
            return None
        old = old.transpose(*map(had.index, dims), *(i for i, d in enumerate(had) if d not in dims))
        return pad_states(
            job, np.expand_dims(old, [i for i, d in enumerate(job.dims) if d not in had])
        )

    def _exists(self, name: str, index: tuple[Any, ...]) -> bool:
        """Whether the chunks under an index are there, so that NaN in them is an answer."""
        chunk = chunk_of(self.before.nodes[name])
        along = (
            [0] if isinstance(i, slice) else np.unique(i // n)
            for i, n in zip(index, chunk, strict=True)
        )
        keys = (self.before.key(name, at) for at in itertools.product(*along))
        return self.before.is_marked(name) and all(map(self.before.folder.read, keys))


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
