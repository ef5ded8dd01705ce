"""Measured points, drawn over curves or a map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._input import parse
from .._input.headings import Vocabulary
from .._input.points import read_points
from ..kernels._core.parameters import Parameter
from .view import View

_SIGMA = "sigma"


def read(given: Any, view: View) -> dict[str, np.ndarray]:
    """The columns of a table that are named like the picture's coordinates or its output."""
    names = [*filter(None, (view.across, view.y, view.hue, view.col)), view.output]
    errors = [_SIGMA, f"{view.output}_stderr"]
    rules = dict.fromkeys([*names, *errors], Parameter("", None))
    table = read_points(given, Vocabulary(rules, (), lambda _: False), ())
    columns = table.parameters
    needed = [view.across, view.y or view.output]
    if not set(needed) <= columns.keys():
        raise ValueError(
            f"plot.points must have the columns {' and '.join(needed)}, got "
            f"{parse.brief([heading.text for heading in table.table.headings])}"
        )
    if errors[1] in columns:
        columns.setdefault(_SIGMA, columns[errors[1]])
    return columns


def draw(
    ax: Axes, columns: dict[str, np.ndarray], view: View, panel: int, palette: dict[str, Any]
) -> list[Any]:
    """A point goes in the panel that has its value, and takes the colour of its curve."""

    def belongs(dim: str | None, index: int) -> np.ndarray:
        if dim not in columns:
            return np.ones(columns[view.across].size, bool)
        return np.isclose(columns[dim], view.data[dim].values[index], 1e-6, 0)

    here = belongs(view.col, panel)
    x, y = columns[view.across], columns[view.y or view.output]
    style: dict[str, Any] = {"markeredgecolor": "black", "markeredgewidth": 0.7, "markersize": 5}
    if view.y:
        filling = {"c": columns[view.output][here], **palette} if view.output in columns else {}
        dots: Any = {"s": 28, "edgecolors": "black", "linewidths": 0.8, "zorder": 4}
        ax.scatter(x[here], y[here], **dots, **filling or {"c": "white"})
    else:
        colours = np.full(x.size, -1)
        shades = view.look.for_curves(view.data.sizes[view.hue]) if view.hue in columns else []
        for index in range(len(shades)):
            colours[belongs(view.hue, index)] = index
        for index, shade in [*enumerate(shades), (-1, "white")]:
            some = here & (colours == index)
            errors = columns[_SIGMA][some] if _SIGMA in columns else None
            bars: Any = {"ecolor": "black", "elinewidth": 0.7, "zorder": 4}
            if some.any():
                ax.errorbar(x[some], y[some], errors, fmt="o", color=shade, **style, **bars)
        ax.autoscale()
    return [Line2D([], [], marker="o", linestyle="", color="white", label="measured", **style)]
