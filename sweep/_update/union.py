"""The union of two requests, and where its values come from."""

from dataclasses import replace

import numpy as np

from .._input.points import Column
from .._request import POINT, Axis, Request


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
    """The rows, with a further column that tells repeats apart."""
    first = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(first, kind="stable")
    repeats = np.empty(len(rows))
    repeats[order] = np.arange(len(rows)) - np.searchsorted(first[order], first[order])
    return np.column_stack([rows, repeats])


def _as_text(values: np.ndarray) -> np.ndarray:
    cells = (f"{x:.16g}" if isinstance(x, float) else str(x) for x in values.tolist())
    return np.where(values == values, np.array(list(cells), object), "")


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
    joined = np.concatenate(sides)[kept]
    sources = (old.carried, _find(joined, sides[0])), (new.carried, _find(joined, sides[1]))
    carried = {}
    for name, column in (old.carried | new.carried).items():
        parts = [(columns[name].values, at) for columns, at in sources if name in columns]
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
    return request.axes | {key: Axis(value, ()) for key, value in request.defaults.items()}


def _paired(request: Request) -> list[str]:
    return [key for key, axis in request.axes.items() if axis.dims == (POINT,)]


def _of_a_dataset(request: Request) -> set[str]:
    return {key for key, axis in request.axes.items() if request.dims_of_a_dataset & set(axis.dims)}


def union(old: Request, new: Request) -> Request:
    """A request that holds everything in both. A default counts as a value."""
    if set(_paired(old)) != set(_paired(new)):
        raise ValueError(
            f"extend needs points with the store's columns {_paired(old)}, got {_paired(new)}"
        )
    had = _with_defaults(old)
    axes = old.axes | {
        key: Axis(snap(values, had[key].values) if key in had else values, dims)
        for key, (values, dims) in new.axes.items()
    }
    fixed = _of_a_dataset(old) | _of_a_dataset(new)
    for key in fixed:
        was, now = had.get(key), axes[key]
        if not (was and was.dims == now.dims and np.array_equal(was.values, now.values)):
            raise ValueError(
                f"extend can add outputs and grid values to a store whose points are a Dataset, "
                f"but must leave those points as they are, got another {key}"
            )
    groups = [[key] for key in new.axes if key in had and key not in (*_paired(old), *fixed)]
    carried = {} if _paired(old) else old.carried | new.carried
    for keys in filter(None, [*groups, _paired(old)]):
        both = _rows(had, keys), _rows(axes, keys)
        if keys == _paired(old):
            kept, carried = _join_points(old, new, *both)
        else:
            kept = _join(*both)
        rows = np.concatenate(both)[kept]
        for key, column in zip(keys, rows.T, strict=True):
            dims = had[key].dims or axes[key].dims
            if not dims and len(rows) > 1:
                raise ValueError(
                    f"extend needs a list to add a value to {key}, which the store has at "
                    f"{had[key].values}, got {axes[key].values}"
                )
            values = column.astype(axes[key].values.dtype)
            axes[key] = Axis(values if dims else values.reshape(()), dims)
    outputs = tuple(dict.fromkeys(old.outputs + new.outputs))
    return replace(new, axes=axes, outputs=outputs, carried=carried)


def origins(old: Request, new: Request) -> dict[str, np.ndarray]:
    """For each dimension that changes, where each of its values was before, or -1."""
    had, found = _with_defaults(old), {}
    for dim in new.sizes.keys() - new.dims_of_a_dataset:
        keys = [key for key, axis in new.axes.items() if axis.dims == (dim,)]
        if keys[0] in had:
            origin = _find(_rows(new.axes, keys), _rows(had, keys))
            if not np.array_equal(origin, np.arange(old.sizes.get(dim, 0))):
                found[dim] = origin
    return found
