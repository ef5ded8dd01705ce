"""The figure in which a picture's panels lie, and saving it."""

import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .._input import parse
from .._system.files import replacing
from .._system.progress import stage
from . import captions
from .look import Look

_MARK = b"Software\0clogsweep"


class Picture(Figure):
    """A figure that keeps its look whenever it is drawn, without changing Matplotlib's settings."""

    def __init__(self, inches: tuple[float, float], look: Look) -> None:
        super().__init__(look.size or inches, layout="constrained")
        FigureCanvasAgg(self)
        self._style = look.style

    def draw(self, renderer: Any) -> None:
        with mpl.rc_context(self._style):
            super().draw(renderer)

    def show(self, warn: bool = True) -> None:
        """Open it in a window, or in a notebook's cell, as `pyplot.show` would."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            manager: Any = pyplot.figure(figsize=self.get_size_inches()).canvas.manager
            manager.canvas.figure = self
            self.set_canvas(manager.canvas)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class Sheet:
    """The panels of a picture: in a figure of its own, or in axes that a user has given."""

    def __init__(self, look: Look, count: int, inches: tuple[float, float], **layout: Any) -> None:
        self.look, self.is_own = look, look.ax is None
        self.colour_bars: list[Axes] = []
        if self.is_own:
            self.figure: Any = Picture(inches, look)
            axes = list(self.figure.subplots(squeeze=False, **layout).flat)
            for spare in axes[count:]:
                spare.remove()
            self.axes: list[Axes] = axes[:count]
            return
        self.axes = list(np.ravel(look.ax))
        if len(self.axes) != count or not all(isinstance(ax, Axes) for ax in self.axes):
            raise ValueError(
                f"ax must be {count} Matplotlib Axes, one for each panel, got "
                f"{parse.brief(look.ax)}"
            )
        self.figure = self.axes[0].get_figure()

    def finish(self, title: str, entries: list[Any]) -> Figure:
        look = self.look
        title = title if look.title is None else look.title
        named = {entry.get_label(): entry for entry in entries if look.legend}
        if named and isinstance(look.legend, str):
            place: Any = look.legend
            self.axes[0].legend(named.values(), named, loc=place, frameon=True)
            named = {}
        if self.is_own:
            captions.of_a_figure(self.figure, title, named, may_grow=look.size is None)
        else:
            captions.of_given_axes([*self.axes, *self.colour_bars], title, named)
        return self.figure


def is_ours(path: Path) -> bool:
    """Whether writing a picture here would replace nothing, or only an earlier picture of ours."""
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return _MARK in file.read(1024)


@stage("drawing")
def save(figure: Figure, path: Path, dpi: int = 150) -> None:
    marked: Any = {"metadata": {"Software": "clogsweep"}} if path.suffix.lower() == ".png" else {}
    with replacing(path) as partial:
        figure.savefig(partial, dpi=dpi, **marked)
