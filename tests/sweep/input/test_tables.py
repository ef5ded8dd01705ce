"""Every row and column of a table is used, carried along, or named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import close

import clogsweep
from clogsweep import run
from clogsweep._request import make_request

pytestmark = pytest.mark.usefixtures("here")


def read(text):
    Path("p.csv").write_text(text, "utf-8")
    request = make_request("erlang", {"N": 1}, None, "p.csv", "exact")
    found = {key: x.values.tolist() for key, x in (request.axes | request.carried).items()}
    return {key: x for key, x in found.items() if key != "N"}


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("sample,lam\n#1,1\n#2,2\nref,3\n", {"lam": [1, 2, 3], "sample": ["#1", "#2", "ref"]}),
        ("id,lam\n1,1\n#2,2\n3,3\n", {"lam": [1, 3], "id": [1, 3]}),
        ("id,lam\na,1\n# b,2\n#note\nc,3\n", {"lam": [1, 3], "id": ["a", "c"]}),
        ("lam,mu\n1,2\nlam,mu\n3,4\n", {"lam": [1, 3], "mu": [2, 4]}),
        ("lam,time,exit rate\n1,2,3\n", {"lam": [1], "t": [2], "mu": [3]}),
        ("lam,t,time\n1,2,12:30\n", {"lam": [1], "t": [2], "time": ["12:30"]}),
        ("lam,intensity\n1,high\n", {"lam": [1], "intensity": ["high"]}),
        ("lam,lam_err,run no.\n1,0.1,007\n", {"lam": [1], "lam_err": [0.1], "run_no": ["007"]}),
        ("lam;j\n1 250.5;2\n1,250.5;3\n", {"lam": [1250.5] * 2, "j": [2, 3]}),
        ("lam;j\n1.250,5;2,5\n1'000'000;3\n", {"lam": [1250.5, 1e6], "j": [2.5, 3]}),
        ("lam (1/s),t [s],mu / Hz\n1,2,3\n", {"lam": [1], "t": [2], "mu": [3]}),
        ("lam,t,j\ns^-1,sec,mV\n1,2,3\n", {"lam": [1], "t": [2], "j": [3]}),
        ("lam,t（s）\n-,-\n1,2\n", {"lam": [1], "t": [2]}),
        ("id lam (1/h)\na 2\n", {"lam": [2], "id": ["a"]}),
        ('lam,note\n1,"two\nlines"\n', {"lam": [1], "note": ["two\nlines"]}),
        ('"","lam"\n"a",1\n', {"lam": [1], "index": ["a"]}),
    ],
)
def test_what_is_read(text, want):
    assert read(text) == want


@pytest.mark.parametrize(
    ("text", "want", "warning"),
    [
        ("s,lam,mu\na,1,2\nb,3,4\nTotal,4,6\nMean:,2,\n", [1, 3], "line [45]: .* is left out"),
        ("lam,mu\n1,2\n3,4\nSum,6\n", [1, 3], "line 4: 'Sum' is left out"),
        ("s,lam\na,1\nb,3\ntotal,9\n", [1, 3, 9], "line 4: 'total' is a point"),
        ("lam,p_blocked\n1,2\n", [1], "'p_blocked' is carried along as p_blocked_given"),
        ("lam,T (K)\n1,293\n", [1], "carried along as T_given"),
        ("mu = 2\nlam\n1\n", [1], "line 1 .* does not set mu"),
    ],
)
def test_what_is_pointed_out(text, want, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(text)["lam"] == want


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lam,time\n1,1 s\n", "line 2: t must be a number, got '1 s'"),
        ("lam,exit rate\n1,1/2\n", "line 2: mu must be a number, got '1/2'"),
        ("lam,exit rates\n1,1/2\n", "line 1: unknown column 'exit rates'; did you mean 'mu'"),
        ("lam,t_min\n1,2\n", "did you mean 't'"),
        ("lam (1/s),t (min)\n1,2\n", "one unit of time.* lam in 1/s and t in min"),
        ("lam,t\n[kHz],[s]\n1,2\n", "one unit of time"),
        ("lam (s)\n1\n", "lam must have a rate's unit, such as 1/s, got 's'"),
        ("lam,time (10^-3 s)\n1,2\n", "t must have a unit of time"),
        ("s,lam,mu\n#1,,2\n", "line 2: lam must be a number, got an empty cell"),
        ("lam\n1\n2\nlam,mu\n3,4\n", "line 2: a file must hold one table"),
        ('s,lam\n",1\n",2\nc,3\n', "line 2: a quote is left open"),
        ("PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_what_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_command_says_what_became_of_each_column(cli, here):
    (here / "p.csv").write_text("id,λ,T\n1,0.5,293\n#2,1,1\n", "utf-8")
    out = cli("model=erlang", "grid.N=1", "points=p.csv", "plot=false")
    said = "p.csv: 1 row; used 'λ' as lam, 'T' as t; carried along id; commented out: line 3"
    assert out.splitlines()[0] == said


LABELS = ["=1+1", 'a "b", c; $x_$', "é"]


def test_columns_travel_through_store_export_and_pictures(cli, here):
    table = pd.DataFrame({"sample": LABELS, "lam": [1.0, 2, 3], "j (1/s)": [0.5, None, 0.7]})
    stored = run("erlang", {"N": 1}, None, "s.zarr", points=table.set_index("sample"))
    assert stored.identical(run("erlang", {"N": 1}, points=table))
    assert xr.open_zarr("s.zarr")["sample"].values.tolist() == LABELS and stored.j.units == "1/s"
    cli("export", "s.zarr", "out.csv")
    assert pd.read_csv("out.csv")["sample"].tolist() == ["'=1+1", *LABELS[1:]]
    with pytest.warns(UserWarning, match="throughput_given"):
        again = run("erlang", points="out.csv")
    assert again["sample"].values.tolist() == LABELS
    assert np.array_equal(again.throughput_given, again.throughput)
    cli("export", "s.zarr", "out.nc", "sample=é")
    with xr.open_dataset("out.nc") as back:
        assert back["sample"].values.tolist() == ["é"] and back.j == 0.7
    assert cli("plot", "s.zarr", "x=sample").strip() == "s-throughput.png"


def test_a_store_gains_columns_and_rows_and_loses_none(evaluated):
    def grow(**points):
        return run("erlang", {"N": 1}, None, "s.zarr", points=points, extend=True)

    run("erlang", {"N": 1}, None, "s.zarr", points={"lam": [1, 2]})
    evaluated.clear()
    named = run("erlang", {"N": 1}, None, "s.zarr", points={"lam": [1, 2], "id": ["a", "b"]})
    assert named.id.values.tolist() == ["a", "b"] and not evaluated
    with pytest.raises(ValueError, match=r"the column id is \['a', 'b'\] in the store"):
        run("erlang", {"N": 1}, None, "s.zarr", points={"lam": [1, 2], "id": ["a", "c"]})
    grow(lam=[2, 2], id=["b", "c"], j=[5, 6])
    grown = grow(lam=[3, 3])
    assert grown.id.values.tolist() == ["a", "b", "c", "", ""]
    close(grown.j, [np.nan, 5, 6, np.nan, np.nan])
    close(grown.throughput, [1 / 2, 2 / 3, 2 / 3, 3 / 4, 3 / 4])
    assert clogsweep.open("s.zarr").identical(grown)


def test_an_array_along_another_parameter_is_crossed_with_a_warning():
    best = xr.DataArray([1.0, 2.0], {"mu": [3.0, 4.0]})
    with pytest.warns(UserWarning, match="lam runs along mu.* points="):
        assert run("erlang", {"lam": best, "mu": best.mu, "N": 1}).throughput.shape == (2, 2)
    paired = run("erlang", {"N": 1}, points=best.to_dataset(name="lam"))
    close(paired.throughput, [3 / 4, 8 / 6])


def test_text_in_a_guessed_code_page_is_pointed_out(here):
    (here / "p.csv").write_bytes("s,lam\nλé,1\n".encode() + "Zoë,2\n".encode("cp1252"))
    with pytest.warns(UserWarning, match=r"line 3: the file is not UTF-8.* 'Zoë'"):
        assert run("erlang", {"N": 1}, points="p.csv").s.values.tolist() == ["λé", "Zoë"]


def test_series_are_paired_by_their_index():
    lam, mu = pd.Series([1, 2], ["a", "b"]), pd.Series([20, 10], ["b", "a"])
    request = make_request("erlang", {"N": 1}, None, {"lam": lam, "mu": mu}, "exact")
    assert request.axes["mu"].values.tolist() == [10, 20]
    with pytest.raises(ValueError, match=r"points\.mu must have each of the other columns' labels"):
        run("erlang", {"N": 1}, points={"lam": lam, "mu": mu.rename({"a": "c"})})
