import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from clogsweep import run
from clogsweep._pictures import paper
from clogsweep._plan.job import Plan
from clogsweep._request import make_request
from clogsweep._results.labels import assemble

GRID = {"lam": "log:0.1:10:20", "mu_star": "lin:0.1:1:12", "N": [2, 3]}


@pytest.fixture
def drawn(monkeypatch):
    figures, save = [], Figure.savefig

    def keep(figure, path, **options):
        figures.append(figure)
        save(figure, path, **options | {"dpi": 30})

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_heat_maps_and_lines_are_labelled_and_scaled(cli, drawn):
    result = run("circular", GRID, store="s.zarr")
    assert cli("plot", "s.zarr").strip() == "s-throughput.png"
    left, right, bar = drawn[0].axes
    assert (left.get_xscale(), left.get_yscale(), right.get_title()) == ("log", "linear", "$N$ = 3")
    assert "λ" in left.get_xlabel() and "μ*" in left.get_ylabel() and "j" in bar.get_ylabel()
    cli("plot", "s.zarr", "mu_star=0.1", "-o", "lines.png")
    (ax,) = drawn[1].axes
    assert [list(line.get_ydata()) for line in ax.lines] == result.throughput[
        :, 0
    ].T.values.tolist()


def test_a_list_of_points(cli, drawn):
    run("erlang", points={"lam": [3.0, 1.0, 2.0], "N": [1, 1, 1]}, store="s.zarr")
    cli("plot", "s.zarr")
    cli("plot", "s.zarr", "x=lam")
    assert list(drawn[1].axes[0].lines[0].get_xdata()) == [1, 2, 3]


def test_someone_elses_picture_is_kept(cli, here):
    run("circular", GRID, store="s.zarr")
    (here / "mine.png").write_text("mine")
    assert "exists" in cli("plot", "s.zarr", "-o", "mine.png", status=2)
    assert (here / "mine.png").read_text() == "mine"


def made_up(model, grid, outputs):
    """What the engine would return for a checked request, with ones for values."""
    plan = Plan(make_request(model, grid, outputs, None, "exact"))
    return assemble(plan, {job.outputs[0]: np.ones(job.shape) for job in plan.jobs}, "")


@pytest.mark.parametrize("source", [made_up, pytest.param(run, marks=pytest.mark.slow)])
def test_the_thirteen_figures(source, cli, here, drawn, monkeypatch):
    def coarse(model, grid, outputs):
        grid = {
            k: re.sub(r":\d{3,}$", ":4", x) if isinstance(x, str) else x for k, x in grid.items()
        }
        return source(model, grid, outputs)

    monkeypatch.setattr(paper, "run", coarse)
    cli("figures", "out")
    assert len(list(here.glob("out/*.png"))) == 13
    lines = [sum(len(ax.lines) for ax in figure.axes) for figure in drawn]
    assert lines == [0, 10, 10, 2, 16, 1, 8, 16, 7, 6, 6, 8, 2]
