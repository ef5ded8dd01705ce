"""A picture's title and legend: clear of the data, and inside the figure at any size."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox, offset_copy

from . import lettering

# In font sizes. Matplotlib's own spacing would give a narrow legend twice the rows.
_COMPACT: Any = {"handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1.1, "borderpad": 0.1}

# Points between the lettering and the edge of a figure.
_MARGIN = 2

# No line is broken into fewer letters than this.
_SHORTEST = 12


def _wrap(text: Text, width: float) -> None:
    """Break it into lines that are at most so many pixels wide."""
    lines = text.get_text().split("\n")
    letters = max(map(len, lines))
    while text.get_window_extent().width > width and letters > _SHORTEST:
        letters = int(0.9 * letters)
        text.set_text("\n".join(lettering.wrapped(line, letters) for line in lines))


def _legend(make: Callable[..., Legend], named: Mapping[str, Any], width: float) -> Legend:
    """With as many columns as fit in so many pixels."""
    for columns in sorted({-(-len(named) // rows) for rows in range(1, len(named) + 1)})[::-1]:
        legend = make(named.values(), named, ncols=columns, **_COMPACT)
        if legend.get_window_extent().width <= width or columns == 1:
            break
        legend.remove()
    beside = legend.get_window_extent().width - max(
        text.get_window_extent().width for text in legend.texts
    )
    for text in legend.texts:
        _wrap(text, width - beside)
    return legend


def of_a_figure(figure: Any, title: str, named: Mapping[str, Any], may_grow: bool) -> None:
    """The legend goes below the panels. The figure's layout makes room for both."""
    width, words = 0.97 * figure.bbox.width, []
    if title:
        words.append(figure.suptitle(title))
        _wrap(words[0], width)
    if named:

        def below(*entries: Any, **shape: Any) -> Legend:
            return figure.legend(*entries, loc="outside lower center", **shape)

        words.append(_legend(below, named, width))
    if may_grow:  # a line of each has been allowed for
        inches = (x.get_window_extent().height / figure.dpi for x in words)
        figure.set_figheight(figure.get_figheight() + sum(max(x - 0.24, 0) for x in inches))


def _shrink_into(axes: list[Axes], figure: Any, top: float) -> None:
    """Until all their lettering is inside the figure, and below `top`, in pixels."""
    room = figure.bbox.padded(-_MARGIN * figure.dpi / 72)
    to_figure = figure.transSubfigure.inverted()
    now = Bbox.union([ax.bbox for ax in axes])
    taken = Bbox.union([ax.get_tightbbox() or ax.bbox for ax in axes])
    low = now.p0 + (room.p0 - taken.p0).clip(0)
    high = now.p1 - (taken.p1 - (room.x1, min(room.y1, top))).clip(0)
    if (4 * (high - low) > now.size).all():
        boxes = [low + (ax.bbox.get_points() - now.p0) * (high - low) / now.size for ax in axes]
        for ax, box in zip(axes, boxes, strict=True):
            ax.set_position(Bbox(to_figure.transform(box)))
            ax.set_in_layout(True)


def of_given_axes(axes: list[Axes], title: str, named: Mapping[str, Any]) -> None:
    """Both go above the first axes. Where no layout will make room, the axes do."""
    first = axes[0]
    figure: Any = first.get_figure()
    root, own_title, per_point = figure.figure, first.get_title(), figure.dpi / 72
    engine = root.get_layout_engine()
    is_laid_out = isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine)
    top = first.bbox.y1 + 2 * first.title.get_fontsize() * per_point  # which leaves one line
    if is_laid_out:
        engine.execute(root)
    else:
        _shrink_into(axes, figure, top)

    pad = mpl.rcParams["axes.titlepad"]
    if named:
        above = offset_copy(first.transAxes, root, y=_MARGIN, units="points")

        def on_top(*entries: Any, **shape: Any) -> Legend:
            place: Any = {"bbox_to_anchor": (0.5, 1), "bbox_transform": above, "borderaxespad": 0}
            return first.legend(*entries, loc="lower center", frameon=False, **place, **shape)

        pad += _legend(on_top, named, first.bbox.width).get_window_extent().height / per_point
    _wrap(first.set_title("\n".join(filter(None, [title, own_title])), pad=pad), first.bbox.width)
    if not is_laid_out:
        _shrink_into(axes, figure, top)
