"""Deciding what a picture of a Dataset shows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._input import parse
from .._request import POINT
from .._results.labels import CONSTRAINT_DIM
from .._results.selection import select
from . import lettering, look
from .look import Look
from .scales import AxisScales, read_scale

KEYS = ("output", "x", "y", "hue", "col", "at", "scale", "curves", "guides")

# A coordinate of one of these names is selected by it instead.
YIELDING_KEYS = ("along", "xscale", "yscale", "points", "profiles", *look.KEYS)

_MOST_LINES, _MOST_PANELS = 24, 12
_MOST_PIXELS = 1200  # along an axis; a longer one is thinned


@dataclass(frozen=True)
class View:
    """`x` with `y` makes a heat map, and with `hue` lines. `col` makes panels."""

    data: xr.Dataset  # with no dimensions but these
    output: str
    x: str
    y: str | None
    hue: str | None
    col: str | None
    scale: str | None
    curves: list[str]
    guides: dict[str, float]
    ticks: dict[str, list[str]]  # for a dimension of labels, which `data` has as 0, 1, 2, ...
    asked: dict[str, np.ndarray]  # selected values, for which `data` has only the nearest ones
    separate: bool  # whether the values along x are separate things, which no line should join
    notes: list[str]  # their labels, if x does not show those
    cut_short: list[str]  # the axes whose infinite values have no place in the picture
    axis_scales: AxisScales
    look: Look
    against: str | None = None  # another output that stands on the x axis, and changes along `x`

    @property
    def across(self) -> str:
        """What the x axis shows."""
        return self.against or self.x

    def name(self, dim: str, index: int) -> str:
        """The name of a curve or a panel."""
        labels = self.ticks.get(dim)
        return labels[index] if labels else lettering.setting(dim, self.data[dim][index])


def _row_labels(dataset: xr.Dataset) -> tuple[list[str], bool]:
    """Label the rows of `points` by their first column of text, or by the numbers that differ."""
    columns = {
        key: x.values for key, x in dataset.coords.items() if x.dims == (POINT,) and key != POINT
    }
    for values in columns.values():
        if values.dtype.kind not in "iuf":
            return list(map(lettering.literal, values)), True
    differing = {key: x for key, x in columns.items() if np.unique(x).size > 1} or columns
    shown, rows = [*differing.items()][:3], range(dataset.sizes[POINT])
    return [", ".join(lettering.setting(key, x[i]) for key, x in shown) for i in rows], False


def _asked(dataset: xr.Dataset, at: Any) -> dict[str, np.ndarray]:
    """The real values that were selected, where the data have only others near them."""
    found = {}
    for key, given in parse.keyed(at, list(map(str, dataset.coords)), "coordinate", "at").items():
        held = dataset[key]
        if held.dtype.kind != "f" or held.dims not in ((), (key,)) or ".." in str(given):
            continue
        listed = given.strip(" []").split(",") if isinstance(given, str) else np.ravel(given)
        values = np.array([parse.number(x, key) for x in listed])
        if values.size == held.size and not np.allclose(values, held, 1e-9, 0):
            found[key] = values.reshape(held.shape)
    return found


def _another_output(
    dataset: xr.Dataset, given: dict[str, Any]
) -> tuple[str | None, dict[str, Any]]:
    """The output that `x` names, if any, and the keys with the curves' coordinate in its place."""
    against = None
    if "x" in given and not parse.match(
        given["x"], list(map(str, {**dataset.coords, **dataset.sizes}))
    ):
        against = parse.match(given["x"], list(map(str, dataset)))
    if against is None:
        if "along" in given:
            raise ValueError(f"plot.along needs an output as plot.x, got {given.get('x', 'none')}")
        return None, given
    if "y" in given:
        raise ValueError(f"plot.y needs a coordinate as plot.x, got the output {against}")
    along = {"x": given["along"]} if "along" in given else {}
    return against, {key: x for key, x in given.items() if key != "x"} | along


def make_view(dataset: xr.Dataset, given: Mapping[str, Any]) -> View:
    """What is not said is chosen from the sizes. Spare dimensions are cut at their middle."""
    given = parse.keyed(given, KEYS + YIELDING_KEYS, "plot key", "plot")
    given = {key: value for key, value in given.items() if value is not None}
    if "profiles" in given:
        raise ValueError("plot.profiles needs a fit by likelihood, got another result")
    widest = max(dataset, key=lambda name: len(set(dataset[name].dims) - {CONSTRAINT_DIM}))
    output = parse.choice(given.get("output", widest), list(map(str, dataset)), "output to plot")
    against, given = _another_output(dataset, given)
    if against:
        dataset = dataset.assign(
            dict(
                zip((output, against), xr.broadcast(dataset[output], dataset[against]), strict=True)
            )
        )
    unlabelled = {d: np.arange(n) for d, n in dataset.sizes.items() if d not in dataset.coords}
    dataset = select(dataset.assign_coords(unlabelled), given.get("at", {}))
    asked = _asked(dataset, given.get("at", {}))
    if POINT in dataset.dims:
        dataset = dataset.assign_coords({POINT: np.arange(dataset.sizes[POINT])})
    rows, worded = _row_labels(dataset) if POINT in dataset.dims else ([], False)
    names = list(map(str, {**dataset.coords, **dataset.sizes}))
    roles: dict[str, str] = {}
    for role in ("x", "y", "hue", "col"):
        if role in given:
            roles[role] = parse.choice(given[role], names, f"coordinate for plot.{role}")
    # A parameter that an override has made a scalar needs no panel or colour.
    roles = {r: name for r, name in roles.items() if dataset[name].ndim or r in ("x", "y")}
    sizes = {str(dim): n for dim, n in dataset[output].sizes.items()}
    for role, name in roles.items():
        dims = dataset[name].dims
        if not dims or dims[0] not in sizes:
            raise ValueError(
                f"plot.{role} must be a dimension of {output}, and used once, got {name}"
            )
        if dims[0] != name:
            dataset = dataset.swap_dims({dims[0]: name})
        del sizes[str(dims[0])]
    if "y" in roles and "hue" in roles:
        raise ValueError("a plot must have y (a heat map) or hue (lines), got both")
    roles = _complete(roles, {dim: n for dim, n in sizes.items() if n > 1}, output)
    if against and "y" in roles:  # which was chosen for a second long dimension
        del roles["y"]
    for role, most in (("hue", _MOST_LINES), ("col", _MOST_PANELS)):
        n = dataset.sizes[roles[role]] if role in roles else 0
        if n > most:
            raise ValueError(
                f"plot.{role} must have at most {most} values, got {n} of {roles[role]}"
            )

    cut: dict[Any, Any] = {d: n // 2 for d, n in sizes.items() if d not in roles.values()}
    ticks = {POINT: rows} if POINT in roles.values() else {}
    separate = POINT in dataset[roles["x"]].coords and dataset[POINT].dims == (roles["x"],)
    cut_short = []
    for name in filter(None, (roles["x"], roles.get("y"))):
        if dataset[name].dtype.kind not in "iuf":
            ticks[name] = list(map(lettering.literal, dataset[name].values))
            places = name, range(len(ticks[name])), dataset[name].attrs
            dataset = dataset.assign_coords({name: places})
        values = dataset[name].values
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        if not order.size:
            raise ValueError(f"{name} must have a finite value to be plotted, got only inf")
        if order.size < values.size:
            cut_short.append(name)
        cut[name] = order[:: -(-order.size // _MOST_PIXELS)]
        ticks |= {name: [ticks[name][i] for i in cut[name]]} if name in ticks else {}
        asked |= {name: asked[name][cut[name]]} if name in asked else {}
    guides = parse.keyed(
        given.get("guides", {}), [*names, *filter(None, [against])], "coordinate", "plot.guides"
    )
    chosen = Look.read(given)
    if chosen.contours and "y" not in roles:
        raise ValueError(f"plot.contours needs a map, with plot.y, got lines along {roles['x']}")
    noted = worded and separate and roles["x"] not in ticks
    return View(
        dataset.isel(cut),
        output,
        roles["x"],
        roles.get("y"),
        roles.get("hue"),
        roles.get("col"),
        read_scale(given, "scale"),
        parse.names(given["curves"], "plot.curves") if "curves" in given else [],
        {key: parse.number(value, f"plot.guides.{key}") for key, value in guides.items()},
        ticks,
        asked,
        separate or roles["x"] in ticks,
        [rows[i] for i in cut[roles["x"]]] if noted else [],
        cut_short,
        AxisScales.read(given),
        chosen,
        against,
    )


def _complete(roles: dict[str, str], spare: dict[str, int], output: str) -> dict[str, str]:
    long = [dim for dim, n in spare.items() if n > 10]
    short = sorted((dim for dim in spare if dim not in long), key=spare.__getitem__)
    if "x" not in roles:
        if not spare:
            raise ValueError(f"{output} must vary along a dimension to be plotted, got one value")
        roles["x"] = long.pop(0) if long else short.pop()
    if "y" not in roles and "hue" not in roles and (long or short):
        roles |= {"y": long.pop(0)} if long else {"hue": short.pop()}
    if "col" not in roles and short:
        roles["col"] = short[0]
    return roles
