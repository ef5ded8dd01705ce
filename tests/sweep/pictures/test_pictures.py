import numpy as np
import oracle
import pytest
import xarray as xr
from matplotlib.figure import Figure
from oracle import close

import clogsweep
from clogsweep import Chain, plot, run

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
    assert (left.get_xscale(), left.get_yscale(), right.get_title()) == (
        "log",
        "linear",
        "$N$\xa0=\xa03",
    )
    assert left.get_xlabel() == "intensity $\\lambda$\xa0[1/time]" and "$j$" in bar.get_ylabel()
    cli("plot", "s.zarr", "mu_star=0.1", "-o", "lines.png")
    for line, stored in zip(drawn[1].axes[0].lines, result.throughput[:, 0].T, strict=True):
        close(np.interp(result.lam, *line.get_data()), stored)


def legend(figure):
    return [text.get_text().replace("\xa0", " ") for text in figure.legends[0].texts]


def test_a_curve_has_its_peak_at_the_values_asked_for():
    grid = {"lam": "log:0.01:100:9", "mu_star": 0.1, "N": 2, "t": "lin:0:20:21"}
    figure = plot(run("circular", grid), x="t", hue="lam", lam=[0.3, 10])
    assert legend(figure) == [r"$\lambda$ = 0.3", r"$\lambda$ = 10"]
    assert figure.axes[0].get_xlabel() == "time $t$"
    for line, lam in zip(figure.axes[0].lines, (0.3, 10), strict=True):
        close(line.get_ydata().max(), highest(lam), 1e-4)


def highest(lam):
    grid = {"lam": lam, "mu_star": 0.1, "N": 2}
    return run("circular", grid, "max_throughput_over_t").max_throughput_over_t


def test_data_that_were_changed_are_drawn_as_they_are():
    result = run("erlang", {"lam": "lin:1:3:20", "N": 1}, "p_blocked")
    result["p_blocked"] = result.p_blocked.copy(data=2 * result.p_blocked.values)
    close(plot(result).axes[0].lines[0].get_ydata(), result.p_blocked)


def test_a_chain_is_asked_if_it_is_given():
    chain = Chain(lambda a: [(0, 1, a), (1, 0, 1)], {"up": [0, 1]})
    result = run(chain, {"a": [0, 5]})
    assert len(plot(result).axes[0].lines[0].get_xdata()) == 2
    a, up = plot(result, model=chain).axes[0].lines[0].get_data()
    assert a.size > 300
    close(up, a / (1 + a))


def test_boundaries_lie_between_the_cells_where_the_model_puts_them():
    grid = {"mu": "log:0.5:2:5", "mu_star": "lin:0.05:0.6:5", "N": 2}
    figure = plot(run("circular", grid, "steady_regime"), x="mu", y="mu_star")
    mu, mu_star = np.concatenate(figure.axes[0].collections[-1].get_segments()).T
    close(mu_star, mu / 4, 2e-3)
    assert legend(figure) == ["monotone", "local maximum", "global maximum"]


@pytest.mark.thorough
def test_a_phase_diagram_states_its_threshold_and_the_overshoot():
    figure = plot(run("circular", GRID | {"N": 2}, "phase"))
    assert "prominence above $10^{-9}$" in figure.get_suptitle().replace("\n", " ")
    assert "overshoot" in legend(figure)[-1]
    assert {"0.001", "0.1"} <= {text.get_text() for text in figure.axes[0].texts}


def test_a_ridge_lies_only_over_its_own_output_and_signs_each_have_ticks():
    outputs = ["throughput", "dthroughput_dlam", "lam_at_max_throughput"]
    result = run("circular", GRID | {"N": 2}, outputs)
    assert legend(plot(result, output="throughput")) == [r"maximum over $\lambda$"]
    signed = plot(result, output="dthroughput_dlam")
    assert legend(signed) == ["change of sign"]
    assert min(ticks := signed.axes[1].get_yticks()) < 0 < max(ticks)


def test_a_jump_is_a_gap_and_decades_get_a_log_scale():
    result = run("fixed_time", {"lam": 1, "tau_b": 2, "N": 1, "t": "lin:0:3:7"})
    t, j = plot(result).axes[0].lines[0].get_data()
    close(t[np.isnan(j)], [2], 1e-3)
    result = run("erlang", {"lam": "log:0.01:100:9", "N": 3}, "p_blocked")
    assert plot(result).axes[0].get_yscale() == "log"


def test_optima_are_marked_and_named():
    price, attrs = np.arange(1.0, 7), {"long_name": "throughput - price mu_star"}
    values = {"lam": [9, 9, 9, 2, 1.9, 1.8], "status": [1, 1, 1, 0, 0, 2]}
    result = xr.Dataset({key: ("price", x) for key, x in values.items()}, {"price": price})
    result["objective"] = "price", 1 / price, attrs
    figure = plot(result, output="lam")
    assert legend(figure) == ["on a bound", "not converged"]
    assert np.isnan(figure.axes[0].lines[0].get_ydata()).nonzero()[0].tolist() == [3]
    assert (
        plot(result, output="objective").axes[0].get_ylabel().startswith("throughput − price × $")
    )


def test_rows_of_points_are_markers_with_their_labels():
    result = run("erlang", points={"tube": ["a", "b $", "c"], "lam": [3.0, 1.0, 2.0], "N": [1] * 3})
    ax = plot(result).axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", r"b \$", "c"]
    assert ax.lines[0].get_linestyle() == "None"
    ax = plot(result, x="lam").axes[0]
    assert [(text.get_text(), text.xy[0]) for text in ax.texts] == [
        (r"b \$", 1),
        ("c", 2),
        ("a", 3),
    ]


def test_long_words_stay_on_the_page_and_a_notebook_gets_a_picture():
    names = [f"a sample with a very long name, number {i}" for i in range(7)]
    result = run(
        "erlang",
        {"t": "lin:0:1:12", "N": 1},
        "dcumulative_throughput_dlam",
        points={"tube": names, "lam": range(7)},
    )
    figure = plot(result)
    assert figure._repr_png_().startswith(b"\x89PNG")
    box, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(box.x0, box.y0) and page.contains(box.x1, box.y1)


def test_a_fit_from_a_file_draws_data_curve_and_residuals(cli, here, drawn):
    (here / "mine").mkdir()
    (here / "mine/m.csv").write_text("lam,loss\n1,0.33\n2,\n3,0.6\n6,0.75\n")
    (here / "mine/f.yaml").write_text(
        "model: erlang\ngrid: {N: 1}\n"
        "fit: {output: p_blocked, data: m.csv, observed: loss, over: {mu: [0.1, 10]}}\n"
    )
    out = cli("run", "mine/f.yaml")
    assert "left out 1" in out and "mu = 2.01" in out and out.endswith("results/f.png\n")
    top, bottom = drawn[0].axes
    mu, (lam, curve) = clogsweep.open("results/f.zarr").mu.item(), top.lines[-1].get_data()
    close(curve, lam / (lam + mu))
    close(
        bottom.lines[0].get_ydata(),
        [0.33, 0.6, 0.75] - np.array([1, 3, 6]) / (mu + np.array([1, 3, 6])),
        1e-8,
    )
    assert "a bound holds mu" in cli("run", "mine/f.yaml", "fit.over.mu=[0.1,1]", "plot=no")
    assert "outputs must be left out with fit" in cli(
        "run", "mine/f.yaml", "outputs=[fano]", status=2
    )


def test_the_fit_of_a_chain_has_a_curve_only_if_the_chain_is_given(cli, here, drawn, monkeypatch):
    monkeypatch.syspath_prepend(here)
    text = "lamp = clogsweep.Chain(lambda a: [(0, 1, a), (1, 0, 1)], {'lit': [0, 1]})"
    (here / "lamp.py").write_text(f"import clogsweep\n{text}")
    lamp, t = (
        Chain(lambda a: [(0, 1, a), (1, 0, 1)], {"lit": [0, 1]}),
        np.array([0.2, 1, 2, np.inf]),
    )

    def lit(t):
        return -np.expm1(-2.40021 * t) * 1.40021 / 2.40021

    data = {"t": t, "lit": lit(t)}
    clogsweep.fit(lamp, "lit", data, sigma=1e-4, over={"a": (0, 9)}, store="s.zarr")
    cli("plot", "s.zarr")
    cli("plot", "s.zarr", "chain=lamp.py:lamp")
    marks, curve = (figure.axes[0].lines[-1] for figure in drawn)
    assert marks.get_linestyle() == "None" and len(curve.get_xdata()) > 300
    close(curve.get_ydata(), lit(curve.get_xdata()), 1e-8)
    title = drawn[0].get_suptitle().replace("\xa0", " ")
    assert "= 1.40021 ± 0.00028" in title and "$t$ = ∞ is not drawn" in title


def test_what_is_infinite_is_said_to_be():
    result = run("erlang", {"lam": [0, 1, 2], "N": [1, 2]}, "time_to_block")
    assert legend(plot(result, x="lam", y="N")) == ["infinite"]
    assert "infinite values are not drawn" in plot(result, x="lam", hue="N").get_suptitle()
    result = run("erlang", {"lam": 1, "N": 1, "t": [0, 1, np.inf]})
    assert "∞ is not drawn" in plot(result).get_suptitle()


def test_show_hands_the_picture_to_pyplot(monkeypatch):
    from matplotlib import pyplot

    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = plot(xr.DataArray([1.0, 2.0], {"x": [0, 1]}))
    figure.show()
    pyplot.close("all")
    assert shown == [figure]


def test_someone_elses_picture_is_kept(cli, here):
    run("circular", GRID, store="s.zarr")
    (here / "mine.png").write_text("mine")
    assert "exists" in cli("plot", "s.zarr", "-o", "mine.png", status=2)
    assert (here / "mine.png").read_text() == "mine"


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_thirteen_figures(cli, here, drawn):
    cli("figures", "out")
    assert len(list(here.glob("out/*.png"))) == 13
    # Figure 3 starts with μ* = 0.3 at N = 2, and figure 5 with λ = 3 and μ* = 0.05 in time.
    lam, j = (x[1::150] for x in drawn[2].axes[0].lines[0].get_data())
    close(j, [oracle.throughput(x, 0.3, 2) for x in lam])
    t, j = (x[1::150] for x in drawn[4].axes[0].lines[0].get_data())
    close(j, [oracle.throughput(3, 0.05, 2, x) for x in t])
    assert all(np.isfinite(x.get_ydata()).any() for f in drawn for ax in f.axes for x in ax.lines)
    for ax in (ax for figure in drawn[1:] for ax in figure.axes):
        dashed = [x.get_linestyle() == "--" for x in ax.get_legend().get_lines()]
        assert any(dashed) == any(line.get_linestyle() == "--" for line in ax.lines)
    lines = [sum(len(ax.lines) for ax in figure.axes) for figure in drawn]
    assert lines == [0, 10, 10, 2, 16, 1, 8, 16, 7, 6, 6, 8, 2]


def test_a_curve_that_is_asked_for_is_computed_even_over_simulated_values():
    grid = {"lam": [0.5, 1], "mu_star": [0.04, 0.09], "N": 2}
    result = run("circular", grid, method="simulate", samples=10)
    figure = plot(result, x="lam", y="mu_star", curves=["lam_at_max_throughput"])
    close(figure.axes[0].lines[0].get_xdata(), [1 / 3, 3 / 4], 1e-7)


def test_a_key_that_is_neither_a_setting_nor_a_coordinate():
    with pytest.raises(ValueError, match="unknown plot key or coordinate 'figsize'; the keys are"):
        plot(run("erlang", {"lam": [1, 2], "N": 1}), figsize=(3, 2))
