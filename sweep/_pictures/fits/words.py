"""What the pictures of fits share: their keys and their titles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from ..._input import parse
from ..._recorded import request_of
from ..._results import report
from .. import lettering, look
from ..look import Look
from ..scales import AxisScales, read_scale

# More estimates than these would crowd out a picture that is one column wide.
_MOST_IN_PRINT = 3


class Keys(NamedTuple):
    x: str | None
    scale: str | None
    axis_scales: AxisScales
    at: Any
    look: Look
    profiles: bool


def read_keys(given: Mapping[str, Any], record: Mapping[str, Any]) -> Keys:
    """`record` is the fit's request, as a store keeps it."""
    own = "profiles" if record["fit"].get("method") else "x"
    known = ["output", own, "at", "scale", "xscale", "yscale"]
    known += [key for key in look.KEYS if key != "contours"]
    given = parse.keyed(given, known, "key for a plot of this fit", "plot")
    return Keys(
        parse.choice(given["x"], record["points"], "column for plot.x") if "x" in given else None,
        read_scale(given, "scale"),
        AxisScales.read(given),
        given.get("at", {}),
        Look.read(given),
        parse.switch(given.get("profiles", False), "profiles"),
    )


def _estimate(fit: xr.Dataset, name: str) -> str:
    value, error = fit[name].item(), fit[f"{name}_stderr"].item()
    written, power = report.to_its_error(value, error)
    text = f"{written(value)}\xa0±\xa0{written(error)}".replace("inf", "∞").replace("-", "−")
    text = rf"({text})$\times10^{{{power}}}$" if power else text
    return f"{lettering.typeset(name)}\xa0=\xa0{text}"


def title(dataset: xr.Dataset, fit: xr.Dataset | None, keys: Keys, *remarks: str) -> str:
    """`fit` is the one whose estimates are shown, if only one is drawn."""
    record = request_of(dataset)
    words = [] if fit is None else [_estimate(fit, name) for name in record["fit"]["over"]]
    if len(words) > _MOST_IN_PRINT and (keys.look.size or keys.look.ax is not None):
        words = []
    scalars = [key for key in record["grid"] if not dataset[key].ndim]
    words += [lettering.setting(key, dataset[key]) for key in scalars]
    notes = [
        note for note in dataset.attrs.get("notes", "").split("; ") if _is_about(note, dataset)
    ]
    return "; ".join(filter(None, [", ".join(words), *map(lettering.typeset, notes), *remarks]))


def _is_about(note: str, dataset: xr.Dataset) -> bool:
    """A note starts with its place on the grid, which may no longer be among those selected."""
    place, colon, _ = note.partition(": ")
    settings = [text.split("=") for text in place.split(", ") if colon and "=" in text]
    return all(value in (f"{x:g}" for x in dataset[key].values.flat) for key, value in settings)
