"""The paper's figures. Each plot is a file in conf/figure, and its data come from `run`."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import matplotlib as mpl
import yaml
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from .._run import run
from . import canvas, lettering, maps, scales
from .asking import Source
from .look import CATEGORIES, Look

_DPI, _LOOK = 300, Look()


def _recipes() -> dict[str, Any]:
    files = (resources.files("clogsweep.conf") / "figure").iterdir()
    return {
        file.name.removesuffix(".yaml"): yaml.safe_load(
            file.read_text("utf-8").replace("^*", lettering.STAR)
        )
        for file in sorted(files, key=lambda file: file.name)
    }


def draw_figures(folder: Path, overwrite: bool) -> Iterator[Path]:
    recipes = {"fig01_chain": None} | _recipes()
    paths = {name: folder / f"{name}.png" for name in recipes}
    for path in paths.values():
        if not (overwrite or canvas.is_ours(path)):
            raise ValueError(
                f"{path} exists and is not clogsweep's; pass --overwrite to replace it"
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, recipe in recipes.items():
        with mpl.rc_context(_LOOK.style):
            if recipe is None:
                figure = canvas.Picture((7.0, 2.8), _LOOK)
                _chain(figure.subplots())
            else:
                panels = recipe.get("panels", [{}])
                figure = canvas.Picture((5.2, 0.6 + 3.2 * len(panels)), _LOOK)
                for ax, panel in zip(
                    figure.subplots(len(panels), squeeze=False).flat, panels, strict=True
                ):
                    _plot(ax, recipe | panel)
        canvas.save(figure, paths[name], _DPI)
        yield paths[name]


def _plot(ax: Axes, recipe: dict[str, Any]) -> None:
    x, hue = recipe["x"], recipe.get("hue")
    handles: list[Any] = []
    for number, curve in enumerate(recipe["curves"]):
        name = curve["output"]
        grid = recipe["grid"] | curve.get("grid", {})
        data = run(recipe["model"], grid, None if name == x else name)
        if number == 0:
            along = data[x]
        if "y" in curve:
            palette, source = scales.palette(data[name], None, _LOOK), Source.of(data)
            (shown,) = maps.panels(data[name], x, curve["y"], None, source)
            handles += maps.heat_map(ax, shown, x, curve["y"], palette)[1]
            continue
        dashed, coloured = curve.get("dashed", False), hue in data[name].dims
        style = {"linestyle": "--", "linewidth": 1.0} if dashed else {}
        shades = _LOOK.for_curves(data.sizes[hue] if coloured else len(recipe["curves"]))
        for i in range(data.sizes[hue] if coloured else 1):
            line = data[name].isel({hue: i}) if coloured else data[name]
            text = lettering.setting(hue, line[hue]) if coloured and not dashed else curve["label"]
            if "against" in curve:
                xy = line, data[curve["against"]]
            else:
                xy = along, line.broadcast_like(along)
            colour = shades[i] if coloured else "black" if dashed else shades[number]
            (drawn,) = ax.plot(*xy, color=colour, label=text, **style)  # type: ignore[arg-type]
            if not (coloured and dashed):
                handles.append(drawn)
        if coloured and dashed:  # one entry stands for them all
            handles.append(Line2D([], [], color="black", label=curve["label"], **style))  # type: ignore[arg-type]
    ax.margins(x=0)
    ax.set(**recipe["axes"])
    ax.legend(handles=handles, **{"fontsize": 10} | recipe.get("legend", {}))


def _chain(ax: Axes) -> None:
    states = ["0", "1", "2", r"\cdots", "N{-}1", "N"]
    for i, state in enumerate(states):
        if state != r"\cdots":
            shade = CATEGORIES[2 if state == "N" else 1]
            ax.add_patch(Circle((i, 0), 0.25, facecolor=shade, edgecolor="black"))
        ax.text(i, 0, f"${state}$", ha="center", va="center", fontsize=13)

    def arrow(start: Any, end: Any, bend: float, rate: str, height: float) -> None:
        shape: Any = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}"}
        ax.add_patch(FancyArrowPatch(start, end, color="black", mutation_scale=13, **shape))
        ax.text((start[0] + end[0]) / 2, height, f"${rate}$", ha="center", va="center", fontsize=13)

    for i in range(5):
        arrow((i + 0.2, 0.15), (i + 0.8, 0.15), -0.4, r"\lambda", 0.42)
    for i, rate in enumerate([r"\mu", r"2\mu", r"3\mu", r"(N{-}1)\mu"]):
        arrow((i + 0.8, -0.15), (i + 0.2, -0.15), -0.4, rate, -0.42)
    arrow((5, -0.25), (0, -0.25), -0.4, rf"\mu{lettering.STAR}", -1.4)
    ax.text(5, 0.42, "blocked", ha="center", va="center")
    ax.set(xlim=(-0.4, 5.4), ylim=(-1.55, 0.65), aspect="equal")
    ax.set_axis_off()
