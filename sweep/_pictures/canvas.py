"""The look that all pictures share, and saving them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .._system.files import replacing
from .._system.progress import stage

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_DISTINCT = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
CATEGORIES = ["#EEEEEE", "#A6CEE9", "#F7CF85", "#93D0B5", "#E3B7D1"]

_STYLE: Any = {
    "font.size": 11,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "axes.labelsize": 13,
    "axes.formatter.use_mathtext": True,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
}
_MARK = b"Software\0clogsweep"
_SYMBOLS = {"lam": r"\lambda", "mu": r"\mu", "mu_star": r"\mu^*"}
_SYMBOLS |= {"tau": r"\tau", "tau_b": r"\tau_b"}


def colours(count: int) -> list[Any]:
    if count <= len(_DISTINCT):
        return _DISTINCT[:count]
    return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def literal(text: object) -> str:
    """Text as it is, which Matplotlib would take for mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def label(array: xr.DataArray) -> str:
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units", "1")
    return literal(name if units == "1" else f"{name} [{units}]")


def setting(name: Any, value: Any) -> str:
    symbol = f"${_SYMBOLS.get(name, name)}$" if name in _SYMBOLS or len(name) == 1 else name
    value = np.asarray(value)
    if value.dtype.kind != "f":
        return f"{symbol} = {literal(value.item())}"
    return f"{symbol} = " + f"{value.item():.4g}".replace("inf", "∞")


def is_ours(path: Path) -> bool:
    """Whether writing a picture here would replace nothing, or only an earlier picture of ours."""
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return _MARK in file.read(1024)


@contextlib.contextmanager
def drawing(path: Path, width: float, height: float, dpi: int = 150) -> Iterator[Figure]:
    """A figure of this size in inches, saved when the block ends."""
    with stage("drawing"), mpl.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure
        marked = {"metadata": {"Software": "clogsweep"}} if path.suffix.lower() == ".png" else {}
        with replacing(path) as partial:
            figure.savefig(partial, dpi=dpi, **marked)  # type: ignore[arg-type]
