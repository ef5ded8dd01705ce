"""The keys that say how a picture looks, as opposed to what it shows."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import matplotlib as mpl
import numpy as np
from matplotlib import colors, rcsetup
from matplotlib.legend import Legend
from matplotlib.mathtext import MathTextParser

from .._input import parse

KEYS = ("ax", "size", "title", "legend", "colours", "colors", "contours")

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
DISTINCT = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
CATEGORIES = ["#EEEEEE", "#A6CEE9", "#F7CF85", "#93D0B5", "#E3B7D1"]

_STYLE = {
    "font.size": 11,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "axes.labelsize": "large",
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": rcsetup.cycler(color=DISTINCT),
    "image.cmap": "viridis",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
}

# A picture of a given size is meant to be printed at that size, in a journal's lettering.
_IN_PRINT = {
    "font.size": 8,
    "axes.titlesize": "medium",
    "figure.titlesize": "large",
    "lines.linewidth": 1.2,
}

# In inches. Below this there is no room for the lettering, and above it for the pixels.
_SMALLEST, _LARGEST = 1.5, 50


class Look(NamedTuple):
    """None leaves a choice to the picture."""

    ax: Any = None
    size: tuple[float, float] | None = None
    title: str | None = None
    legend: str | bool = True  # or a place within the first panel, as Matplotlib names it
    colours: list[Any] | colors.Colormap | None = None
    contours: list[float] | bool | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        given = {key: given[key] for key in KEYS if given.get(key) is not None}
        for first, second in ("ax", "size"), ("colours", "colors"):
            if first in given and second in given:
                raise ValueError(f"plot.{second} must be left out with {first}, got both")
        if "colors" in given:
            given["colours"] = given.pop("colors")
        return cls(**{key: _READERS[key](x) for key, x in given.items()})

    @property
    def style(self) -> Any:
        """Matplotlib's settings while it is drawn. A user's axes have the user's."""
        if self.ax is not None:
            return {}
        return _STYLE | (_IN_PRINT if self.size else {})

    def for_curves(self, count: int) -> list[Any]:
        if isinstance(self.colours, list) and count > len(self.colours):
            raise ValueError(f"plot.colours must list {count} colours, got {len(self.colours)}")
        listed = self.colours or mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
        if isinstance(listed, list) and count <= len(listed):
            return listed[:count]
        return list(self.for_values()(np.linspace(0, 0.9, count)))

    def for_categories(self, count: int) -> colors.Colormap:
        return colors.ListedColormap(self.for_curves(count) if self.colours else CATEGORIES[:count])

    def for_values(self, usual: str | None = None) -> colors.Colormap:
        if isinstance(self.colours, list):
            ends = self.colours if len(self.colours) > 1 else ["white", *self.colours]
            return colors.LinearSegmentedColormap.from_list("given", ends)
        return self.colours or mpl.colormaps.get_cmap(usual or mpl.rcParams["image.cmap"])


def _listed(given: Any) -> list[Any]:
    """On the command line a list is text."""
    if isinstance(given, str):
        return [item.strip(" '\"") for item in given.strip(" []()").split(",")]
    return list(given) if np.iterable(given) else [given]


def _switch(given: Any) -> bool | None:
    """None for anything but true or false. A number is never a switch."""
    word = str(given).strip().lower()
    return word == "true" if word in ("true", "false") else None


def _size(given: Any) -> tuple[float, float]:
    inches = [parse.number(x, "plot.size") for x in _listed(given)]
    if len(inches) != 2 or not all(_SMALLEST <= x <= _LARGEST for x in inches):
        raise ValueError(
            f"plot.size must be a width and a height in inches, from {_SMALLEST} to {_LARGEST}, "
            f"got {parse.brief(given)}"
        )
    return inches[0], inches[1]


def _title(given: Any) -> str | None:
    if _switch(given) is not None:
        return None if _switch(given) else ""
    try:
        MathTextParser("path").parse(str(given))
    except ValueError:
        raise ValueError(
            f"plot.title must have mathematics that Matplotlib can set between its dollar signs, "
            f"got {parse.brief(given)}"
        ) from None
    return str(given)


def _legend(given: Any) -> str | bool:
    shown = _switch(given)
    return parse.choice(given, Legend.codes, "place for plot.legend") if shown is None else shown


def _colours(given: Any) -> list[Any] | colors.Colormap:
    if not colors.is_color_like(given) and isinstance(given, str | colors.Colormap):
        with contextlib.suppress(ValueError):
            return mpl.colormaps.get_cmap(given)
    listed = [given] if colors.is_color_like(given) else _listed(given)
    if not (listed and all(map(colors.is_color_like, listed))):
        raise ValueError(
            f"plot.colours must list colours, or name a colour map, got {parse.brief(given)}"
        )
    return listed


def _contours(given: Any) -> list[float] | bool:
    shown = _switch(given)
    if shown is not None:
        return shown
    return sorted({parse.number(level, "plot.contours") for level in _listed(given)}) or False


_READERS: dict[str, Any] = {
    "ax": lambda given: given,
    "size": _size,
    "title": _title,
    "legend": _legend,
    "colours": _colours,
    "contours": _contours,
}
