"""Pictures for a journal's column, and the keys that set their look."""

import matplotlib as mpl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text

from clogsweep import plot, run

GRID = {"lam": "log:0.1:10:12", "mu_star": "lin:0.05:1:12", "N": 2}


@pytest.fixture(scope="module")
def result():
    """Without its record, so that the model is not asked."""
    found = run("circular", GRID, ["throughput", "steady_regime"])
    found["regime"] = found.steady_regime.broadcast_like(found.throughput)
    return found.drop_attrs(deep=False)


def is_inside(figure):
    figure.draw_without_rendering()
    taken, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    return min(*taken.p0, width - taken.x1, height - taken.y1) >= 0


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
@pytest.mark.parametrize(
    "keys",
    [{"output": "regime"}, {"output": "throughput"}, {"hue": "mu_star", "mu_star": "0..0.4"}],
)
def test_in_a_users_axes_it_has_their_lettering_and_stays_inside(result, keys, layout):
    if layout == "tight" and keys == {"output": "throughput"}:
        layout = "compressed"  # Matplotlib's tight layout has no place for a colour bar
    with mpl.rc_context({"font.size": 8, "axes.titlesize": 7}):
        figure = Figure((3.4, 2.6), layout=layout)
        FigureCanvasAgg(figure)
        ax = figure.subplots()
        plot(result, x="lam", ax=ax, **keys)
        assert is_inside(figure) and ax.title.get_fontsize() == 7
    assert {tuple(text.get_fontfamily()) for text in figure.findobj(Text)} == {("sans-serif",)}
    assert ax.bbox.height > 0.4 * figure.bbox.height
    if ax.get_legend():
        legend = ax.get_legend().get_window_extent()
        assert not (legend.overlaps(ax.bbox) or legend.overlaps(ax.title.get_window_extent()))


def test_the_keys(result):
    keys = {"size": "[3.4,2.5]", "title": r"Gain at $N=2$", "colours": ["red", "tan", "k"]}
    figure = plot(result, output="regime", **keys)
    assert is_inside(figure) and figure.get_size_inches().tolist() == [3.4, 2.5]
    assert figure.get_suptitle() == keys["title"]
    assert figure.legends[0].get_patches()[0].get_facecolor() == (1, 0, 0, 1)

    figure = plot(result, title=False, legend=False, colors="magma", contours=[0.2, 0.5, 99])
    mesh, lines = figure.axes[0].collections
    assert not figure.get_suptitle() and not figure.legends and mesh.cmap.name == "magma"
    assert isinstance(lines, ContourSet) and [x.get_text() for x in lines.labelTexts] == [
        "0.2",
        "0.5",
    ]
    assert plot(result, x="lam", hue="mu_star", legend="upper left").axes[0].get_legend()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": 3.4}, "size must be a width and a height"),
        ({"title": r"$\\nothing{$"}, "title must have mathematics"),
        ({"legend": "nowhere"}, "unknown place for plot.legend"),
        ({"colours": "viridian"}, "colours must list colours, or name a colour map"),
        ({"colours": ["red"], "output": "regime"}, "colours must list 3 colours, got 1"),
        ({"contours": True, "hue": "mu_star"}, "contours needs a map"),
        ({"contours": True, "output": "regime"}, "contours needs values"),
    ],
)
def test_bad_keys_are_refused(result, keys, message):
    with pytest.raises(ValueError, match=message):
        plot(result, **keys)
