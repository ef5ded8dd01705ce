"""`clogsweep.plot`: pictures of results."""

import os
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from .._define import Defined
from .._execute.devices import on_the_host
from .._input import parse
from .._schedule import Schedule
from .._store.reading import open as open_store
from .._system.progress import stage
from ..kernels._chain import Chain
from . import figure, fits
from .asking import Source
from .look import Look
from .view import KEYS, YIELDING_KEYS, make_view


def plot(
    data: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    /,
    *,
    model: Chain | Schedule | Defined | None = None,
    partial: bool = False,
    **keys: Any,
) -> Figure:
    """Draw one output as lines or as a map, or a fit beside its data.

    Where it can, the picture asks the model for more than the data hold: values between those of
    a curve, the very values selected, and the boundaries between categories. It first sees that
    the data are still what the model gives.

    Args:
        data: A result, or a store's path or URL.
        model: The model that gave the result, if that was not a built-in one, to be asked too.
        partial: Accept an unfinished store.
        **keys: `output` is what to draw. `x` with `y` makes a map, and with `hue` lines; `col`
            makes panels. `x` may be another output, and `along` is then the coordinate that the
            curves follow. `scale` is "lin" or "log" for the values, and `xscale` and `yscale` for
            the axes. `curves` names ridges to lay over a map, `guides` maps coordinates to values
            for dotted lines, and `points` is a table of measurements to draw on top.
            `profiles=True` adds those of a fit by likelihood. `ax` gives Matplotlib axes to draw
            in, one for each panel, and otherwise `size` may give the inches. `title`, `legend`,
            `colours` and `contours` replace the usual ones. Any other key selects along that
            coordinate: a value, a list, or "low..high". What is left out is chosen from the sizes.

    Returns:
        A Matplotlib figure, which shows itself in a notebook. `savefig` writes it.

    Examples:
        >>> result = clogsweep.run("erlang", {"lam": "log:0.1:100:30", "N": [1, 5, 9]}, "p_blocked")
        >>> figure = clogsweep.plot(result, x="lam", hue="N", N=[1, 5])
        >>> len(figure.axes[0].lines)
        2
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if not isinstance(data, xr.Dataset | str | os.PathLike):
        raise ValueError(f"plot needs a Dataset or a store, got {type(data).__name__}")
    dataset = data if isinstance(data, xr.Dataset) else open_store(data, partial)
    trusted = dataset is not data and model is None and not partial
    return picture(dataset, sorted_keys(keys, dataset), model, trusted)[1]


def sorted_keys(keys: Mapping[str, Any], dataset: xr.Dataset) -> dict[str, Any]:
    """The keys of a picture, with every selection moved under `at`."""
    names = {*KEYS, *(key for key in YIELDING_KEYS if key not in dataset.coords)}
    selections = {key: value for key, value in keys.items() if key not in names}
    coordinates = list(map(str, {**dataset.coords, **dataset.sizes}))
    for key in selections:
        if not parse.match(key, coordinates):
            close = parse.nearest(key, [*names, *coordinates], cutoff=0.75)
            known = f"the keys are {', '.join(sorted(names))}, and the coordinates "
            hint = f"did you mean {close!r}?" if close else known + ", ".join(coordinates)
            raise ValueError(f"unknown plot key or coordinate {key!r}; {hint}")
    at = keys.get("at", {})
    own = {key: value for key, value in keys.items() if key in names}
    return own | {"at": selections | (dict(at) if isinstance(at, Mapping) else {"at": at})}


@stage("drawing")
@on_the_host()
def picture(
    dataset: xr.Dataset, given: Mapping[str, Any], model: Any = None, trusted: bool = True
) -> tuple[str, Figure]:
    """The name of what is drawn, and the figure."""
    source = Source.of(dataset, model)
    with mpl.rc_context(Look.read(given).style):
        if fits.is_fit(dataset, given):
            return "fitted", fits.draw(dataset, given, source, trusted)
        view = make_view(dataset, given)
        source = source if trusted else source.confirmed(view.data[view.output])
        return view.output, figure.draw(view, source, given.get("points"))
