"""A Dataset as CSV or netCDF, written block by block."""

import itertools
import json
import math
import re
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._plan import budget
from .._request import POINT
from .._store.local import LocalFolder
from .._system.extras import require
from .._system.files import replacing
from .labels import COVARIANCE_DIMS, PROFILE_DIM, SHARE_DIMS

# Of a CSV file, roughly: coordinates are short, and values have 17 digits.
_BYTES_IN_A_CELL = 12


def export(dataset: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
    """Returns the files written. The CSV file of a fit has one of estimates beside it."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".nc", ".nc4", ".netcdf"):
        raise ValueError(f"the file to export to must end in .csv or .nc, got {path}")
    tables = {path: dataset}
    if suffix == ".csv" and {POINT, COVARIANCE_DIMS[0]} <= dataset.sizes.keys():
        dataset = dataset.drop_dims([PROFILE_DIM, *SHARE_DIMS], errors="ignore")
        tables[path] = dataset.drop_dims(COVARIANCE_DIMS, errors="ignore")
        tables[path.with_stem(f"{path.stem}-estimates")] = _estimates(dataset.drop_dims(POINT))
    for file, table in tables.items():
        _check_room(table, file, overwrite)
    for file, table in tables.items():
        with replacing(file) as partial:
            (_write_csv if suffix == ".csv" else _write_netcdf)(table, partial)
    return list(tables)


def _estimates(fit: xr.Dataset) -> xr.Dataset:
    """A row for each parameter, with its estimate, its error and its row of the covariance."""
    along, across = COVARIANCE_DIMS
    names = list(map(str, fit[along].values))
    columns = {"estimate": names}
    columns |= {kind: [f"{name}_{kind}" for name in names] for kind in ("stderr", "low", "high")}
    table = xr.Dataset()
    for column, variables in columns.items():
        if set(variables) <= set(fit):
            table[column] = xr.concat([fit[name] for name in variables], fit[along])
            fit = fit.drop_vars(variables)
    if "covariance" in fit:
        for i, name in enumerate(fit[across].values):
            table[f"covariance_{name}"] = fit.covariance.isel({across: i}, drop=True)
    return table.assign(fit.drop_dims(across, errors="ignore")).transpose(..., along)


def _check_room(dataset: xr.Dataset, path: Path, overwrite: bool) -> None:
    if path.is_dir() or (path.exists() and not overwrite):
        raise ValueError(f"{path} exists; choose another name, or pass --overwrite for a file")
    cells = math.prod(dataset.sizes.values()) * len(dataset.variables)
    needed = _BYTES_IN_A_CELL * cells if path.suffix.lower() == ".csv" else dataset.nbytes
    free = LocalFolder(path.resolve()).free()
    if needed > free:
        raise ValueError(
            f"{path} must fit in the {budget.size(free)} free on its disk, got about "
            f"{budget.size(needed)}; export a selection"
        )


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
    """The dimensions in the order of the widest output.

    A fit to states has its measurements in coordinates, along `point`, where it has no output.
    """
    widest = sorted(dataset.data_vars.values(), key=lambda output: -output.ndim)
    sizes = {dim: n for output in widest for dim, n in output.sizes.items()}
    if "seen" in dataset.coords and POINT in dataset.dims:
        sizes[POINT] = dataset.sizes[POINT]
    return sizes


def _text(value: object) -> str:
    """A cell of text. A leading quote keeps a spreadsheet from running it as a formula."""
    text = re.sub(r"^(?='*\s*[-+=@])|^(?=[\t\r])", "'", str(value))
    return text if re.fullmatch(r"\w*", text) else '"' + text.replace('"', '""') + '"'


def _cells(variable: xr.Variable) -> xr.Variable:
    """Each number in the shortest text that reads back exactly. NaN is an empty cell."""
    whole, values = "flag_meanings" in variable.attrs, variable.values.ravel()
    if values.dtype.kind in "iufb":
        text = ["" if x != x else repr(int(x) if whole else x) for x in values.tolist()]
    else:
        text = list(map(_text, values))
    return xr.Variable(variable.dims, np.array(text, object).reshape(variable.shape))


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    """A row for each point, and a column for each coordinate and output."""
    sizes = _sizes(dataset)
    place = {dim: i for i, dim in enumerate(sizes)}
    coords = [name for name, c in dataset.coords.items() if set(c.dims) <= sizes.keys()]
    coords.sort(key=lambda name: min((place[d] for d in dataset[name].dims), default=len(place)))
    names = [*coords, *dataset.data_vars]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_text, names)) + "\n")
        for box in _blocks(sizes, 2**20 // len(names)):
            block = dataset.isel(box)
            shape = {dim: block.sizes[dim] for dim in sizes}
            columns = [_cells(block[n].variable).set_dims(shape).values.ravel() for n in names]
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    h5netcdf = require("h5netcdf", "netcdf", "netCDF export")
    h5py = require("h5py", "netcdf", "netCDF export")
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(dataset.sizes)
        loose = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
        file.attrs.update(_flat(dataset.attrs) | ({"coordinates": loose} if loose else {}))
        for name, variable in dataset.variables.items():
            dtype = variable.dtype if variable.dtype.kind in "iuf" else h5py.string_dtype()
            dtype = np.int8 if variable.dtype == bool else dtype
            target = file.create_variable(name, variable.dims, dtype)
            target.attrs.update(_flat(variable.attrs))
            for box in _blocks(dict(variable.sizes), 2**22):
                block: Any = variable.isel(box).values
                text = block.dtype.kind not in "iufb"
                block = np.frompyfunc(str, 1, 1)(block.astype(object)) if text else block
                target[(*box.values(), ...)] = block


def _flat(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """netCDF takes only text and numbers, and a user's attribute may be any JSON."""

    def is_flat(x: Any) -> bool:
        numbers = x if isinstance(x, list) else [x]
        return isinstance(x, str) or all(type(n) in (int, float) for n in numbers)

    return {key: x if is_flat(x) else json.dumps(x) for key, x in attrs.items()}
