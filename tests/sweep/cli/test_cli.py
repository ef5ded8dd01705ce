import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import close

import clogsweep
from clogsweep._catalogue import studies
from clogsweep._cli import main
from clogsweep.kernels import _MODELS as MODELS

SCAN = ["model=circular", "grid.lam=log:0.1:10:5", "grid.mu_star=0.1", "grid.N=[2,3]"]
QUIET = [*SCAN, "plot=false"]


def test_help_and_version_do_not_load_jax():
    script = (
        "import sys; from clogsweep._cli import main; main(['--help']); main(['--version']);"
        "assert 'jax' not in sys.modules"
    )
    out = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    assert "examples:" in out.stdout and f"clogsweep {clogsweep.__version__}" in out.stdout


def test_a_model_starts_from_nothing_and_leaves_only_its_results(cli, here):
    cli(*SCAN, "outputs=[throughput]", "store=results/scan.zarr")
    assert set(clogsweep.open("results/scan.zarr").coords) == {"lam", "mu_star", "N"}
    assert sorted(path.name for path in here.glob("*/*")) == ["scan.png", "scan.zarr"]
    info = cli("info", "results/scan.zarr")
    assert all(text in info for text in ("finished", "N = [2, 3]", "throughput(lam, N)", "jax"))


def test_default_stores_differ_when_requests_do(cli, here):
    for extra in ([], [], ["grid.mu=2"]):
        cli(*QUIET, *extra)
    assert len(list(here.glob("results/circular-*.zarr"))) == 2


def test_extending_finds_the_default_store_that_fits(cli, here):
    first = cli(*QUIET).split(":")[0]
    cli(*QUIET, "grid.mu=2")
    assert cli(*QUIET, "outputs=[p_blocked]", "extend=true").split(":")[0] == first
    assert set(clogsweep.open(first)) == {"throughput", "p_blocked"}
    unclear = cli(*QUIET, "grid.mu=[3]", "extend=true", status=2)
    assert "needs store=" in unclear and first in unclear
    assert not (here / "results/circular.zarr").exists()


def test_a_range_is_an_axis_unless_jobs_are_asked_for(cli):
    cli("model=erlang", "grid.lam=range(0.1,0.4,0.1)", "grid.N=range(1,5)", "store=s", "plot=no")
    assert clogsweep.open("s").N.values.tolist() == [1, 2, 3, 4]
    close(clogsweep.open("s").lam, [0.1, 0.2, 0.3])


def test_a_sorted_range_keeps_its_values(cli, here):
    words = "model=erlang", "grid.N=1", "grid.lam=sort(range(1.3,0,-0.5))", "store=s", "plot=no"
    assert "'grid.lam=[0.3,0.8,1.3]'" in cli(*words, status=2)
    cli("-m", *words)
    close([clogsweep.open(store).lam for store in sorted(here.glob("s-*"))], [0.3, 0.8, 1.3])


def test_a_launcher_that_cannot_work_says_what_it_needs(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "sbatch" in cli("-m", *QUIET, "hydra/launcher=submitit_slurm", status=2)
    monkeypatch.setitem(sys.modules, "hydra_plugins.hydra_joblib_launcher", None)
    assert "`launchers` extra" in cli("-m", *QUIET, "hydra/launcher=joblib", status=2)


def test_a_file_with_overrides_and_points_beside_it(cli, here):
    (here / "mine").mkdir()
    (here / "mine/p.csv").write_text("λ;N\n0,5;1\n2;1\n", "utf-8")
    (here / "mine/my.yaml").write_text(
        "model: erlang\npoints: p.csv\ngrid: {mu: 1, t: 5}\nplot: no\n"
    )
    cli("run", "mine/my.yaml", "grid.μ=[1,4]", "grid.t=null", "store=s.zarr")
    result = clogsweep.open("s.zarr")
    close(result.throughput, result.lam * result.mu / (result.lam + result.mu))


@pytest.mark.parametrize("path", ["~/a b.zarr", "résultats/a(1)[2],c='d'.zarr", "1e3", "a\\"])
def test_awkward_paths(path, cli, here, monkeypatch):
    monkeypatch.setenv("HOME", str(here / "home"))
    cli(*QUIET, f"store={path}")
    assert (Path(path).expanduser() / "zarr.json").is_file()
    assert "finished" in cli("info", path)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["modles"], "did you mean 'models'"),
        (["my.yaml"], "did you mean 'run my.yaml'"),
        (["run"], "run needs a FILE"),
        (["run", "absent.yaml"], "cannot read absent.yaml"),
        (["info"], "STORE"),
        (["info", "absent"], "no clogsweep store"),
        (["study=phase"], "unknown study 'phase'"),
        (["lam=1"], "did you mean 'grid.lam'"),
        (["+otputs=[a]"], "did you mean 'outputs'"),
        ([*SCAN, "grid.t=1,2"], "'grid.t=[1,2]' for a list"),
        ([*SCAN, "grid.t=choice(1,2)"], "'grid.t=[1,2]' for a list"),
        ([*SCAN, "grid.t=[1,2"], "grid.t must be a number, a name, an axis or a [list]"),
        ([*SCAN, "grid.t=-1"], "t must be at least 0, got -1"),
        ([*SCAN, "grid.t=nan"], "t must be a number, got nan"),
        ([*SCAN, "grid.N=4"], "grid.N must be given once"),
        ([*SCAN, "store=${oc.env:HOME}"], "only to keys that are set"),
        ([*SCAN, "plot.x=mu_star"], "plot.x must be a dimension"),
        ([*SCAN, "device=gpu"], "got 'gpu'"),
    ],
)
def test_mistakes_get_one_line(words, message, cli, here):
    assert message in cli(*words, status=2)
    assert not any(here.iterdir())


def test_models_lists_everything(cli):
    out = cli("models")
    assert all(name in out for model in MODELS.values() for name in (model.name, *model.outputs))
    assert all(name in out for name in studies())
    assert out == f"{clogsweep.models()!r}\n"


@pytest.mark.parametrize("command", ["models", "info", "plot", "export", "figures", "run"])
def test_each_command_has_its_own_help(command, capsys):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: clogsweep {command} ")


def thorough(*values):
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


@pytest.mark.parametrize("launcher", ["basic", *thorough("joblib", "submitit_local")])
def test_multirun_gives_each_job_a_store(launcher, cli):
    words = [*QUIET[:3], "grid.N=2,3", "plot=false", "store=s.zarr", f"hydra/launcher={launcher}"]
    if launcher == "basic":
        cli("-m", *words)
    else:
        subprocess.run([sys.executable, "-m", "clogsweep", "-m", *words], check=True)
    assert [clogsweep.open(f"s-N={N}.zarr").N for N in (2, 3)] == [2, 3]


QUICK = ("blockage", "design")
SMALL = {
    "phase_diagram": ["grid.N=[2]", "grid.lam=log:0.1:10:12", "grid.mu_star=lin:0.05:0.6:12"],
    "phase_atlas": ["grid.N=[2]", "grid.lam=log:0.1:10:12", "grid.mu_star=lin:0.05:0.6:12"],
    "coupling": ["grid.N=2", "grid.lam=log:0.1:1000:12", "grid.mu_star=[0.1,0.3]"],
    "design": ["grid.N=2", "grid.price=[3,30]"],
    "tradeoff": ["grid.N=2", "grid.limit=[0.1,0.9]"],
    "blockage": ["grid.N=[2]", "grid.t=[1,2]", "grid.particles=int:0:30"],
    "stopping_time": ["grid.lam=[0.1,1]", "grid.t=[1.5,2]"],
    "scaling": [
        "grid.N=[2]",
        "grid.excess=lin:0:2:4",
        "grid.rho=log:0.05:5:12",
        "grid.mu_star=lin:0.05:0.6:12",
    ],
    "clogging": ["grid.lam=log:0.1:10:3", "grid.alpha=[1.5,3]", "grid.t=[10,inf]"],
    "regularity": ["grid.N=[2]", "grid.transit_shape=[2]", "grid.lam=[1,2]"],
    "flushing": ["grid.lam=[1,3]", "grid.mu_star=[0.05,0.5]"],
}


# CI runs the default study in full, from a built wheel.
@pytest.mark.parametrize(
    "study", [*QUICK, *thorough(*sorted(studies().keys() - {*QUICK, "default"}))]
)
def test_every_study_runs_and_is_drawn(study, cli, here):
    out = cli(f"study={study}", *SMALL[study], "store=s.zarr")
    assert (here / "s.png").stat().st_size > 10_000
    pictures = {"blockage": 2, "design": 3, "flushing": 2, "scaling": 2, "tradeoff": 2}
    assert out.count(".png") == pictures.get(study, 1)
    result = clogsweep.open("s.zarr")
    if "phase" in result:
        assert set(np.unique(result.phase)) == {0, 1, 2, 3}
    if study == "design":
        # With j = √r / (2 (1 - √r)) at the best λ, the best r = μ* has dj/dr equal to the price.
        root = np.sqrt(result.mu_star)
        close(1 / (4 * root * (1 - root) ** 2), result.price, 1e-6)
