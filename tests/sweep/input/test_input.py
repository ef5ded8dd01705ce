"""Files as people save them give the result of a clean file, or a message with the cause."""

import math

import numpy as np
import pandas as pd
import pytest
from oracle import close

from clogsweep import run
from clogsweep._cli.config import Invocation
from clogsweep._request import make_request

CSV = "lam,mu_star,N,t\n0.5,0.1,2,inf\n1.25,0.25,1000,3\n"
POINTS = {"lam": [0.5, 1.25], "mu_star": [0.1, 0.25], "N": [2, 1000], "t": [math.inf, 3]}
YAML = "# é\nmodel: circular\ngrid:\n  lam: [0.5, 10]\n  mu_star: 0.1\n  N: 10\n  t: inf\n"


def values(request):
    return {key: axis.values.tolist() for key, axis in request.axes.items()}


def read_csv(folder, data):
    (folder / "p.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return values(make_request("circular", {}, None, folder / "p.csv", "exact"))


def read_yaml(folder, data):
    (folder / "c.yaml").write_bytes(data.encode() if isinstance(data, str) else data)
    own = Invocation(folder / "c.yaml", [], False).own
    return values(make_request(own["model"], own["grid"], None, None, "exact"))


def saved(text):
    encodings = ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    return [text.encode(e) for e in encodings] + [text.replace("\n", end) for end in ("\r\n", "\r")]


@pytest.mark.parametrize(
    "data",
    [
        *saved("Résumé of lam, 2nd try\n" + CSV),
        CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", "   "),
        "# " + CSV.replace(",", " "),
        "My points,,,\n\n,,,\n" + CSV.replace("\n", ",\n\n").rstrip(),
        CSV.replace("lam,mu_star,N,t", " λ , μ* , n , T "),
        CSV.replace("lam,mu_star", "Lambda,µ*").encode("cp1252"),
        'lam,Remarks,mu_star,N,t\n0.5,"1st, best",0.1,2,inf\n#1,,1,1,1\n# no\n1.25,,0.25,1000,3\n',
        CSV.replace("1000", "1e3").replace("inf", "Infinity"),
        CSV.replace("inf", "∞").replace("0.5", '"0,5"'),
        ",lam,mu_star,N,t\n0,0.5,0.1,2,+INF\n1,1.25,0.25,1000.0,3\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.* the column '[nT]' is taken as")
def test_csv_variants(data, tmp_path):
    assert read_csv(tmp_path, data) == POINTS


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "p.csv").write_text("lam\n0,5\n2\n")
    request = make_request("erlang", {"N": 1}, None, tmp_path / "p.csv", "exact")
    assert values(request)["lam"] == [0.5, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "got an empty file"),
        ("1,2,3\n", "a header row must name parameters"),
        ("lam,N\n", "line 1: the header must be followed"),
        (
            CSV.replace("mu_star", "mu_str"),
            "line 1: unknown column 'mu_str'; did you mean 'mu_star'",
        ),
        (CSV.replace("mu_star", "λ"), "line 1: each parameter must have one column"),
        (CSV.replace("0.25", ""), "line 3: mu_star must be a number, got an empty cell"),
        (CSV.replace("0.25", "=1+1"), r"line 3: mu_star must be a number, got '=1\+1'"),
        (CSV.replace("0.5", "#DIV/0!"), "line 2: lam must be a number, got '#DIV/0!'"),
        (CSV.replace("0.25", "-1"), "line 3: mu_star must be at least 0, got -1"),
        (CSV.replace(".", ","), "line 2: '2' is under no column name"),
        (CSV.replace("1000", '"1,000"'), "line 3: '1,000' is ambiguous"),
        ("lam;N\n0,5;1.000\n", r"line 2: '1\.000' is ambiguous"),
        (b"PK\x03\x04", "spreadsheet workbook"),
    ],
)
def test_csv_mistakes(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_csv(tmp_path, data)


def test_tables_in_python_are_crossed_with_the_grid():
    frame = pd.DataFrame({"λ": [0.5, 2.0, 0.5], "N": [1, 1, 2]})
    for table in (frame, frame.to_dict("list"), frame.to_dict("records"), frame.to_records(False)):
        result = run("erlang", {"mu": [1.0, 2.0]}, "p_blocked", points=table)
        assert result.p_blocked.dims == ("point", "mu") and result.lam.dims == ("point",)
        close(result.p_blocked, [[1 / 3, 1 / 5], [2 / 3, 1 / 2], [1 / 13, 1 / 41]])
    with pytest.raises(ValueError, match="columns of one length"):
        run("erlang", points={"lam": np.ones(2), "N": [1]})
    with pytest.raises(ValueError, match="both the grid and the points"):
        run("erlang", {"N": 1}, points=frame)


@pytest.mark.parametrize(
    "data",
    [
        *saved(YAML),
        YAML.replace("lam", "λ").replace("mu_star", "μ*").replace("N:", "n :"),
        YAML.replace("lam", "Lambda").replace("model", "Model").replace("circular", "Circular "),
        YAML.replace("10", "010"),
        YAML.replace("10", "1e1").replace("inf", ".inf"),
        YAML.replace("inf", "“Infinity”").replace("  ", "\xa0\xa0"),
        YAML.replace("10]", "&ten 10]").replace("N: 10", "N: *ten"),
        "---\n" + YAML.replace("[0.5, 10]", "lin:0.5:10:2") + "---\n",
    ],
)
def test_yaml_variants(data, tmp_path):
    assert read_yaml(tmp_path, data) == {"lam": [0.5, 10], "mu_star": 0.1, "N": 10, "t": math.inf}


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(9))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("# nothing\n", "got an empty file"),
        ("model:circular\n", "a space after each colon"),
        (YAML.replace("  N", "\tN"), "line 6: .*tab"),
        (YAML + "  N: 3\n", "line 8: the key 'N' is given twice"),
        (YAML + "output: a\n", "unknown key 'output'; did you mean 'outputs'"),
        (YAML.replace("0.5, 10", "0,5, 1,5"), "line 4: 0,5 is ambiguous"),
        (YAML.replace("0.1", "0,1"), "comma is ambiguous"),
        (YAML.replace("0.1", "1:10:2"), "mu_star must be written as"),
        (YAML.replace("0.1", "${oc.env:HOME}"), r"got '\$\{oc.env:HOME\}'"),
        (YAML.replace("0.1", "!!python/name:math.pi"), "line 5: .*plain values only"),
        (YAML + "hydra: {callbacks: {a: {_target_: builtins.print}}}", "unknown key 'hydra'"),
        ("a: " + "[" * 40 + "]" * 40, "at most 32 levels"),
        ("b: " + "[" * 5000, "nesting"),
        ("a: &a [*a]", "must not contain itself"),
        (BOMB, "at most 1,000,000 values"),
        (b" " * (2**23 + 1), "at most 8 MiB"),
    ],
    ids=lambda x: x[:20],
)
def test_yaml_mistakes(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_yaml(tmp_path, data)


def test_a_reference_to_another_key_is_shown_as_it_was_typed():
    with pytest.raises(ValueError, match=r"'\$\{grid\.N\}'; only store may refer"):
        run("erlang", {"N": 1, "lam": "lin:0:${grid.N}:3"})
