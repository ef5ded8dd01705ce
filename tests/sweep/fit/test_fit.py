import shutil

import numpy as np
import pytest
from conftest import ROOT
from oracle import close
from scipy import linalg, optimize

import clogsweep
from clogsweep import Chain, fit

T = np.linspace(0.25, 12, 48)
OVER = {"mu": (1e-3, 1e3), "mu_star": (1e-5, 10)}
GRID = {"lam": 2.5, "N": 2}


def flux(t, mu, mu_star):
    q = np.array([[-2.5, 2.5, 0], [mu, -mu - 2.5, 2.5], [mu_star, 0, -mu_star]])
    return linalg.expm(q * t[:, None, None])[:, 0] @ [0, mu, 2 * mu_star]


EXACT, SIGMA = flux(T, 1.4, 0.08), 0.004 * (1 + T / 4)


def measured(seed):
    return {"t": T, "j": np.random.default_rng(seed).normal(EXACT, SIGMA), "dj": SIGMA}


def fitted(data, **options):
    options = {"observed": "j", "sigma": "dj", "over": OVER, "grid": GRID} | options
    return fit("circular", "throughput", data, **options)


@pytest.mark.parametrize("sigma", ["dj", None])
def test_values_and_errors_are_those_of_curve_fit(sigma):
    found = fitted(data := measured(0), sigma=sigma)
    weights = {"sigma": SIGMA, "absolute_sigma": True} if sigma else {}
    best, covariance = optimize.curve_fit(
        flux, T, data["j"], [1, 0.1], xtol=1e-13, ftol=1e-13, **weights
    )
    close([found.mu, found.mu_star], best, 1e-7)
    close(found.covariance, covariance, 1e-5)
    close([found.mu_stderr, found.mu_star_stderr], np.sqrt(covariance.diagonal()), 1e-5)
    close(found.fitted, flux(T, *best), 1e-7)
    assert found.status == 0 and found.notes == "" and found.fitted.dims == ("point",)


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_errors_cover_the_truth_as_often_as_they_should():
    fits = [fitted(measured(seed), starts=2) for seed in range(200)]
    scores = np.array(
        [[(x.mu - 1.4) / x.mu_stderr, (x.mu_star - 0.08) / x.mu_star_stderr] for x in fits]
    )
    for width, chance in ((1, 0.6827), (2, 0.9545)):
        binomial = np.sqrt(chance * (1 - chance) / 200)
        assert (abs((abs(scores) < width).mean(0) - chance) < 3 * binomial).all()


def test_an_axis_gives_a_fit_for_each_value():
    found = fitted(measured(1), grid={"lam": [2.5, 5], "N": 2})
    assert found.fitted.dims == ("lam", "point")
    close(found.mu[0], fitted(measured(1)).mu, 1e-9)
    assert found.chi_square[0] < 100 < found.chi_square[1]


def test_a_bound_and_a_search_cut_short_are_reported():
    found = fitted(measured(0), over=OVER | {"mu": (0.1, 1.25)})
    assert (found.status, found.mu) == (1, 1.25) and "a bound holds mu," in found.notes
    found = fitted(measured(0), over=OVER | {"mu_star": (0, 1e7)})
    close([found.status, found.mu_star], [0, fitted(measured(0)).mu_star], 1e-5)
    found = fitted(measured(0), steps=2)
    assert found.status == 2 and "did not converge in 2 steps" in found.notes


@pytest.mark.parametrize(
    ("moves", "note"),
    [
        (lambda a, b, c: [(0, 1, a * b), (1, 2, c)], "cannot tell a and b apart"),
        (lambda a, b, c: [(0, 1, a), (1, 2, c), (2, 2, b)], "do not depend on b"),
    ],
)
def test_parameters_that_the_data_cannot_fix(moves, note):
    data = {"t": T, "middle": 2 * (np.exp(-T / 2) - np.exp(-T))}
    chain, over = Chain(moves, {"middle": [0, 1, 0]}), dict.fromkeys("abc", (0.1, 10))
    found = fit(chain, "middle", data, sigma=0.01, over=over)
    assert found.status == 3 and note in found.notes
    assert found.b_stderr == np.inf and 0 < found.c_stderr < 0.1
    close(found.c, 0.5, 1e-7)


def test_two_answers_that_fit_alike_are_reported():
    chain = Chain(lambda a, b: [(0, 1, a), (1, 2, b)], targets={"end": 2})
    data = {"t": T, "reached_end": 1 - 2 * np.exp(-T / 2) + np.exp(-T)}
    found = fit(chain, "reached_end", data, sigma=1e-3, over=dict.fromkeys("ab", (0.1, 10)))
    assert found.status == 3 and "other values of a and b" in found.notes


def test_sizes_may_differ_between_points_and_a_parameter_may_be_named_sigma():
    chain = Chain(
        lambda sigma, K: [(k, k + 1, sigma) for k in range(K)], targets={"end": lambda K: K}
    )
    found = fit(
        chain,
        "time_to_end",
        {"K": [3, 1, 3], "time_to_end": [1.4, 0.5, 1.6]},
        over={"sigma": (0, 9)},
    )
    close(found.sigma, 2, 1e-9)


def sheet(path, changes=()):
    data = measured(0)
    cells = [
        [f"{x:.17g}".replace(".", ",") for x in row] for row in zip(*data.values(), strict=True)
    ]
    for (row, column), cell in dict(changes).items():
        cells[row][column] = cell
    path.write_text(
        "t (s);J (1/s);dj\r\n" + "".join(";".join(row) + "\r\n" for row in cells), "utf-16"
    )
    return path


def test_empty_observations_are_left_out_and_counted(tmp_path):
    found = fitted(sheet(tmp_path / "m.csv", {(3, 1): "", (3, 2): "", (9, 1): "#N/A"}))
    data = measured(0)
    data["j"][[3, 9]] = np.nan
    assert found.left_out == 2 and found.sizes["point"] == 46
    close(found.mu, fitted(data).mu, 1e-12)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({(0, 1): "", (4, 2): "0"}, {}, r"m.csv, line 6: sigma \(dj\) must be .* above 0, got 0"),
        ({(4, 2): ""}, {}, "line 6: sigma .* got an empty cell"),
        ({(4, 1): "high"}, {}, r"line 6: observed \(J \(1/s\)\) must be a number"),
        ({(0, 1): "", (4, 0): "-1"}, {}, "line 6: t must be at least 0"),
        ({}, {"observed": "flux"}, "observed must name one column of .* got 'flux'"),
        ({}, {"sigma": -1}, "sigma must be a finite number above 0, got -1"),
        ({}, {"over": {"N": (1, 5)}}, "over must name real parameters"),
        ({}, {"over": {"t": (1, 5)}}, "t must be given once, got it in both over and the data"),
        ({}, {"grid": {"N": 2}}, "throughput needs lam"),
    ],
)
def test_mistakes(changes, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fitted(sheet(tmp_path / "m.csv", changes), store=tmp_path / "s.zarr", **options)
    assert not (tmp_path / "s.zarr").exists()


def test_a_store_keeps_one_fit(tmp_path):
    store = tmp_path / "s.zarr"
    first = fitted(measured(0), store=store)
    assert first.equals(fitted(measured(0))) and clogsweep.open(store).identical(first)
    with pytest.raises(ValueError, match="its fit is to other data"):
        fitted(measured(1), store=store)
    with pytest.raises(ValueError, match="method is fit in the store"):
        clogsweep.run("circular", GRID | {"mu_star": 1}, store=store)
    assert fitted(measured(1), store=store, overwrite=True).mu == fitted(measured(1)).mu


def test_a_grid_of_fits_is_resumed_and_extended(tmp_path):
    store, grid = tmp_path / "s.zarr", {"lam": [2.5, 50], "N": 2}
    options = {"store": store, "over": OVER | {"mu": (1, 2)}}
    whole = fitted(measured(0), grid=grid, **options)
    assert whole.notes.startswith("lam=50: a bound holds mu")
    kept = (store / "mu/c/0").stat().st_mtime_ns
    (store / "tiles-done/fitted/c/1/0").unlink()
    with pytest.raises(ValueError, match="unfinished"):
        clogsweep.open(store)
    assert fitted(measured(0), grid=grid, **options).identical(whole)
    assert (store / "mu/c/0").stat().st_mtime_ns == kept

    grown = fitted(measured(0), grid=grid | {"lam": [60]}, extend=True, **options)
    assert grown.isel(lam=[0, 1]).equals(whole) and "lam=60: a bound" in grown.notes
    with pytest.raises(ValueError, match="its fit is to other data"):
        fitted(measured(0) | {"t": T + 1}, grid=grid, extend=True, **options)


def test_a_fit_takes_the_options_of_a_run(capsys):
    assert not fitted(measured(0), dry_run=True).data_vars
    assert "tiles" in capsys.readouterr().out
    with pytest.raises(ValueError, match="device must be one that JAX can see"):
        fitted(measured(0), device="gpu")


def test_a_stored_fit_without_findings_opens_resumes_and_extends(tmp_path):
    store = shutil.copytree(ROOT / "tests/data/format1-fit.zarr", tmp_path / "s.zarr")
    stored = clogsweep.open(store)
    data = {"t": stored.t.values, "throughput": stored.observed.values, "tag": list("abcd")}

    def again(lam, **options):
        options |= {"sigma": 0.01, "over": {"mu": (1.2, 10)}, "grid": {"lam": lam, "N": 1}}
        return fit("erlang", "throughput", data, store=store, **options)

    assert again([1, 2]).identical(stored) and "lam=2: a bound holds mu" in stored.notes
    (store / "tiles-done/fitted/c/0/0").unlink()
    close(again([1, 2]).fitted, stored.fitted)
    grown = again([3], extend=True)
    close(grown.chi_square[:2], stored.chi_square)
    assert set(stored.notes.split("; ")) < set(grown.notes.split("; ")) and "lam=3" in grown.notes
