"""A Dataset as CSV or netCDF, written block by block."""

import itertools
import math
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from . import _budget
from ._extras import require
from ._files import replacing
from ._store.folder import LocalFolder


def export(dataset: xr.Dataset, path: Path, overwrite: bool) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".nc", ".nc4", ".netcdf"):
        raise ValueError(f"the file to export to must end in .csv or .nc, got {path}")
    if path.is_dir() or (path.exists() and not overwrite):
        raise ValueError(f"{path} exists; choose another name, or pass --overwrite for a file")
    cells = math.prod(dataset.sizes.values()) * len(dataset.variables)
    needed, free = (
        12 * cells if suffix == ".csv" else dataset.nbytes,
        LocalFolder(path.resolve()).free(),
    )
    if needed > free:
        raise ValueError(
            f"{path} must fit in the {_budget.size(free)} free on its disk, got about "
            f"{_budget.size(needed)}; export a selection"
        )
    with replacing(path) as partial:
        (_write_csv if suffix == ".csv" else _write_netcdf)(dataset, partial)


def _blocks(sizes: dict[Hashable, int], most: int) -> Iterator[dict[Hashable, slice]]:
    """Boxes of at most `most` points, in row-major order."""
    steps = {}
    for dim, n in reversed(sizes.items()):
        steps[dim] = max(min(n, most), 1)
        most //= n
    ranges = (range(0, n, steps[dim]) for dim, n in sizes.items())
    for corner in itertools.product(*ranges):
        yield {dim: slice(at, at + steps[dim]) for dim, at in zip(sizes, corner, strict=True)}


def _sizes(dataset: xr.Dataset) -> dict[Hashable, int]:
    """The dimensions in the order of the widest output."""
    widest = sorted(dataset.data_vars.values(), key=lambda output: -output.ndim)
    return {dim: n for output in widest for dim, n in output.sizes.items()}


def _cells(variable: xr.Variable) -> xr.Variable:
    """Each number in the shortest text that reads back exactly. NaN is an empty cell."""
    whole = "flag_values" in variable.attrs
    text = [
        "" if x != x else repr(int(x) if whole else x) for x in variable.values.ravel().tolist()
    ]
    return xr.Variable(variable.dims, np.array(text, object).reshape(variable.shape))


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    """A row for each point, and a column for each coordinate and output."""
    sizes = _sizes(dataset)
    place = {dim: i for i, dim in enumerate(sizes)}
    coords = [name for name, c in dataset.coords.items() if set(c.dims) <= sizes.keys()]
    coords.sort(key=lambda name: min((place[d] for d in dataset[name].dims), default=len(place)))
    names = [*coords, *dataset.data_vars]
    # Cells are numbers and names are identifiers, so a spreadsheet finds no formula to run.
    if odd := [name for name in names if not str(name).isidentifier()]:
        raise ValueError(f"a CSV column must be named like a variable, got {odd[0]!r}")
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(str, names)) + "\n")
        for box in _blocks(sizes, 2**20 // len(names)):
            block = dataset.isel(box)
            shape = {dim: block.sizes[dim] for dim in sizes}
            columns = [
                _cells(block[name].variable).set_dims(shape).values.ravel() for name in names
            ]
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    h5netcdf = require("h5netcdf", "netcdf", "netCDF export")
    require("h5py", "netcdf", "netCDF export")
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(dataset.sizes)
        loose = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
        file.attrs.update(dataset.attrs | ({"coordinates": loose} if loose else {}))
        for name, variable in dataset.variables.items():
            target = file.create_variable(name, variable.dims, variable.dtype)
            target.attrs.update(variable.attrs)
            for box in _blocks(dict(variable.sizes), 2**22):
                target[(*box.values(), ...)] = variable.isel(box).values
