"""A Dataset as `points`, by which one result feeds the next question."""

import numpy as np
import oracle
import pytest
import xarray as xr
from oracle import close, each_point

import clogsweep
from clogsweep import run


def slanted(rho=(0.5, 1.0, 2.0)):
    given = xr.Dataset(coords={"N": [2, 3], "rho": list(rho), "mu_star": 0.1})
    return given.assign(lam=given.N * given.rho)


def check(found):
    for at, N, rho in each_point(found, "N", "rho"):
        close(at.throughput, oracle.steady_throughput(N * rho, 0.1, N))


def test_a_result_feeds_the_next_question():
    best = run("circular", {"N": [2, 3], "mu_star": [0.05, 0.1], "mu": 2}, "lam_at_max_throughput")
    points = best.rename(lam_at_max_throughput="lam")
    found = run("circular", {}, ["throughput", "dthroughput_dlam"], points=points)
    assert found.throughput.dims == found.lam.dims == ("N", "mu_star") and found.mu == 2
    assert (abs(found.dthroughput_dlam) < 1e-8).all()
    for at, N, mu_star in each_point(found, "N", "mu_star"):
        close(at.throughput, oracle.throughput(at.lam.item(), mu_star, N, mu=2))


def test_times_may_vary_along_several_dimensions_and_cross_with_the_grid():
    points = slanted().assign(t=lambda x: 1 / x.lam)
    found = run("circular", {"mu": [1, 2]}, "throughput", points=points)
    assert set(found.throughput.dims) == {"N", "rho", "mu"}
    for at, N, rho, mu in each_point(found, "N", "rho", "mu"):
        close(at.throughput, oracle.throughput(N * rho, 0.1, N, 1 / (N * rho), mu))


def test_a_whole_number_may_too():
    points = xr.Dataset({"N": (("a", "b"), [[1, 2, 3], [4, 3, 1]])}, {"b": ["x", "y", "z"]})
    found = run("bundle", {"lam": 2, "mu_star": 0.1, "channels": 1}, "throughput", points=points)
    assert found.b.values.tolist() == ["x", "y", "z"]
    want = [[oracle.steady_throughput(2, 0.1, N) for N in row] for row in points.N.values.tolist()]
    close(found.throughput.transpose("a", "b"), want)


def test_stores_tiles_and_exports(here, small_tiles, cli):
    points = slanted(np.linspace(0.5, 2, 20))
    run("circular", {}, points=points, store="s.zarr")
    check(clogsweep.open("s.zarr"))
    found = run("circular", {}, ["throughput", "p_blocked"], "s.zarr", points=points, extend=True)
    check(found)
    with pytest.raises(ValueError, match="lam"):
        run("circular", {}, points=points.assign(lam=2 * points.lam), store="s.zarr")
    cli("export", "s.zarr", "s.csv")
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    close(table["lam"], table["N"] * table["rho"])
    assert len(table) == 40


@pytest.mark.parametrize(
    ("change", "grid", "message"),
    [
        (lambda x: x.assign(lam=x.lam.where(x.N < 3)), {}, "points at N=3, rho=0.5: lam must"),
        (lambda x: x, {"lam": 1}, "lam must be given once"),
        (lambda x: x.assign(mu_str=x.lam).drop_vars("mu_star"), {}, "did you mean 'mu_star'"),
        (lambda x: x.rename(rho="state"), {}, "dimension named state"),
    ],
)
def test_mistakes(change, grid, message):
    with pytest.raises(ValueError, match=message):
        run("circular", grid, points=change(slanted()))
