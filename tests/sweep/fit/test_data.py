"""The forms in which measurements come, and their units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import close

from clogsweep import fit, run

T = np.array([0.5, 1, 2, 4])
J = 0.5 * (1 - np.exp(-2 * T))  # the throughput of one server, with lam = mu = 1
GRID = {"lam": 1, "N": 1}


def fitted(data, grid=GRID, **options):
    return fit("erlang", "throughput", data, over={"mu": (0.1, 10)}, grid=grid, **options)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pd.Series(J, pd.Index(T, name="t")), {}),
        (xr.DataArray(J, {"t": T}), {"sigma": xr.DataArray(T[::-1], {"t": T[::-1]})}),
        (xr.DataArray(J, {"t": T}, name="j").assign_coords(N=1, mu=7), {"grid": {"lam": 1}}),
        (pd.DataFrame({"t": T, "throughput": J}), {"sigma": xr.DataArray(T)}),
        (pd.DataFrame({"t": T, "throughput": J}), {"sigma": xr.DataArray(T[::-1], {"t": T[::-1]})}),
        ({"t": T, "throughput": J, "N": 1}, {"grid": {"lam": 1}, "sigma": list(T)}),
    ],
)
def test_labelled_arrays_and_single_values(data, options):
    found = fitted(data, **options)
    close(found.mu, 1, 1e-9)
    if "sigma" in options:
        close(found.uncertainty, T)


def test_a_result_of_several_dimensions_is_data():
    data = run("erlang", {"lam": [1, 3], "t": T, "N": 1, "mu": 2.5})
    found = fitted(data.transpose("t", "lam"), {}, sigma=xr.DataArray([1, 3], {"lam": [1, 3]}))
    close(found.mu, 2.5, 1e-9)
    assert found.sizes["point"] == 8 and (found.uncertainty == found.lam).all()


def table(path, header):
    path.write_text("\n".join([header, *(f"{t},{j},0.01" for t, j in zip(T, J, strict=True))]))
    return path


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("t (min),j (1/s),dj", "line 1: all columns must use one unit .* t in min and j in 1/s"),
        ("t (s),j,dj (1/min)", "one unit of time"),
        ("t (s),j (1/s),dj (%)", "dj must have a rate's unit, such as 1/s, .* got '%'"),
        ("t,j (1/s),dj (1/min)", "sigma must have the unit of the observations, 1/s, got '1/min'"),
        ("t (s),j (s),dj", "j must have a rate's unit"),
    ],
)
def test_units_that_disagree(header, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fitted(table(tmp_path / "m.csv", header), observed="j", sigma="dj")


def test_units_that_agree(tmp_path):
    found = fitted(table(tmp_path / "m.csv", "t (s),j (1/s),dj (Hz)"), observed="j", sigma="dj")
    close(found.mu, 1, 1e-9)
    assert found.fitted.units == "1/s"


def test_a_column_that_may_not_be_what_it_is_taken_for():
    with pytest.warns(UserWarning, match="no parameter varies .* all are fitted at t=inf"):
        fitted({"elapsed": T, "lam": 1, "throughput": J}, {"N": 1})
    with pytest.warns(UserWarning, match="'elapsed' has times, but is not named t"):
        fitted({"elapsed (s)": T, "lam": T, "throughput": J}, {"N": 1})
    with pytest.warns(UserWarning, match="data: the column 'T' is taken as t"):
        fitted({"T": T, "throughput": J})


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta(T, unit="s"),
        list(pd.to_timedelta(T, unit="s")),
        (1000 * T).astype("timedelta64[ms]"),
        list((1000 * T).astype("timedelta64[ms]")),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(T, unit="s"),
    ],
)
def test_durations_and_dates_are_refused_with_the_remedy(times):
    calls = [
        lambda: run("erlang", GRID | {"t": times}),
        lambda: run("erlang", GRID | {"t": times[0]}),
        lambda: run("erlang", GRID, points=pd.DataFrame({"t": times})),
        lambda: fitted({"t": times, "throughput": J}),
        lambda: fitted({"t": T, "throughput": times}),
        lambda: fitted({"t": T, "throughput": J}, sigma=times),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"must be plain numbers .* np.timedelta64\(1, 's'\)"):
            call()


def test_messages_call_it_data():
    with pytest.raises(ValueError, match=r"^data must have columns of one length"):
        fitted({"t": T, "throughput": J[:3]})
    with pytest.raises(ValueError, match="sigma must have one value for each of the 4 rows"):
        fitted({"t": T, "throughput": J}, sigma=[1, 2])
