import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib as mpl
import pytest

import clogsweep
from clogsweep import kernels
from clogsweep._catalogue import studies
from clogsweep._cli.config import KEYS
from clogsweep.kernels import _MODELS as MODELS

ROOT = Path(__file__).parents[1]
EXTRAS = set(
    tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
)
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text("utf-8")


def examples(page):
    """Each piece of code, with what the page says that it prints."""
    code, printed = (
        r'^```python(?: title="\S+")?\n(.*?)^```\n',
        r'\n```text title="It prints"\n(.*?)^```',
    )
    return re.findall(f"{code}(?:{printed})?", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page == "README.md" else pytest.mark.thorough)
        for page in filter(examples, PAGES)
    ],
)
def test_examples_print_what_the_page_shows(page, here, capsys):
    mpl.use("agg")
    names = {}
    for code, printed in examples(page):
        exec(compile(code, page, "exec"), names)
        assert capsys.readouterr().out == printed
        assert "assert " not in code


def shell_lines(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    inline = re.findall(
        r"`((?:clogsweep|\./do|pip) [^`]*)`", re.sub(r"```.*?```", "", text(page), flags=re.S)
    )
    return [shlex.split(line, comments=True) for line in lines + inline]


# What stands for a word in capitals, and what keeps the studies small.
EXAMPLES = {"STORE": "results/default.zarr", "NAME": "erlang", "FOLDER": "--help"}
STUDIES = {
    "default": "grid.N=[3] grid.lam=log:0.1:10:3 grid.mu_star=[0.1,0.2] grid.t=[0,1,20] "
    "outputs=[throughput] store=results/default.zarr",
    "phase_diagram": "grid.N=2 outputs=[steady_regime] dry_run=true",
    "phase_atlas": "grid.N=2 outputs=[steady_regime] dry_run=true",
    "coupling": "grid.N=2 outputs=[throughput_uncoupled] dry_run=true",
    "blockage": "grid.N=2 outputs=[burst_mean] dry_run=true",
    "flushing": "grid.t_open=1 outputs=[throughput] dry_run=true",
    "scaling": "grid.N=2 outputs=[width] dry_run=true",
    "tradeoff": "grid.N=2 grid.limit=0.1 dry_run=true",
    "clogging": "grid.t=inf dry_run=true",
    "regularity": "grid.N=2 dry_run=true",
    "design": "grid.N=2 grid.price=4 dry_run=true",
}


def follow(words, cli, monkeypatch):
    """Run a command of clogsweep's. Of one that installs or tests, check what can be."""
    program, *words = (EXAMPLES.get(word, word) for word in words)
    if program == "./do" and words[0] != "sweep":
        assert f"\n{words[0]})" in (ROOT / "do").read_text()
        if words[0] == "bench":
            follow(["python", "benchmarks/run.py", *words[1:]], cli, monkeypatch)
    elif program == "pip":
        extras = re.fullmatch(r"\.(?:\[(.*)\])?", words[1])[1]
        assert words[0] == "install" and set(extras.split(",") if extras else []) <= EXTRAS
    elif program == "python":
        subprocess.run(
            [sys.executable, *words, "--help"], cwd=ROOT, check=True, capture_output=True
        )
    elif words[-1:] == ["--help"] and len(words) > 1:
        with pytest.raises(SystemExit, match="0"):
            cli(*words)
    elif words[:1] == ["compile"]:
        monkeypatch.setattr("clogsweep._execute.ahead.COMMON_OUTPUTS", ["time_to_block"])
        assert "in the cache" in cli(
            *(word for word in words if "MODEL" not in word and word != "...]")
        )
    elif "hydra/launcher=submitit_slurm" in words:
        monkeypatch.setattr("shutil.which", lambda _: None)
        assert "needs Slurm's sbatch" in cli(*words, status=2)
    else:
        words = words[program == "./do" :]
        study = words[0].removeprefix("study=") if words else "default"
        words += STUDIES.get(study, "").split()
        words += ["plot=false"] * (study == "default")
        if "hydra/launcher=joblib" in words:
            subprocess.run([sys.executable, "-m", "clogsweep", *words, "plot=false"], check=True)
        else:
            assert cli(*words)


@pytest.mark.thorough
def test_every_command_runs_with_the_files_printed_beside_it(cli, here, monkeypatch):
    for page in PAGES:
        for name, content in re.findall(
            r'^```\w+ title="([^/\s]+)"\n(.*?)^```', text(page), re.S | re.M
        ):
            (here / name).write_text(content, "utf-8")
    commands = dict.fromkeys(tuple(words) for page in PAGES for words in shell_lines(page))
    assert len(commands) > 20
    for words in commands:
        follow(words, cli, monkeypatch)
        if "store=results/scan.zarr" in words:
            assert (here / "results/scan.png").exists()


def test_links_lead_somewhere():
    for page, path in PAGES.items():
        prose = re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
            file, _, anchor = link.partition("#")
            target = path.parent / (file or page)
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-") for h in headings], (page, link)


def test_every_output_and_key_is_documented():
    for model in MODELS.values():
        assert hasattr(kernels, model.name)
        for name in (*model.outputs, *model.parameters):
            assert f"`{name}`" in text("models.md")
    assert all(f"`{key}" in text("command-line.md") for key in KEYS)


CHAIN = [getattr(clogsweep.Chain, name) for name in ("explore", "from_matrix", "kernel")]
ENTRIES = [getattr(clogsweep, name) for name in clogsweep.__all__ if name != "kernels"]


@pytest.mark.parametrize("entry", ENTRIES + CHAIN, ids=lambda entry: entry.__name__)
def test_an_entry_point_explains_its_arguments_and_its_example_holds(entry, here):
    for name in inspect.signature(entry).parameters.keys() - {"self"}:
        assert re.search(rf"^ +\**{name}: ", entry.__doc__, re.MULTILINE), name
    example = doctest.DocTestParser().get_doctest(
        entry.__doc__, {"clogsweep": clogsweep}, "", "", 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_every_kernel_has_a_definition_and_its_arguments():
    for module in (getattr(kernels, name) for name in kernels.__all__):
        for name in module.MODEL.outputs if hasattr(module, "MODEL") else module.__all__:
            function = getattr(module, name)
            assert function.label.definition if hasattr(function, "label") else function.__doc__, (
                name
            )
            assert all(
                f"    {key}: " in function.__doc__ for key in inspect.signature(function).parameters
            )


def test_the_gallery_has_every_study():
    assert all(f"(pictures/{name}.png)" in text("gallery.md") for name in studies())


@pytest.mark.thorough
def test_the_model_the_route_and_the_node_in_the_architecture_work(tmp_path):
    package = tmp_path / "clogsweep"
    shutil.copytree(ROOT / "sweep", package)
    shutil.copytree(ROOT / "kernels", package / "kernels")
    files = re.findall(r'^```py title="(\S+)"\n(.*?)^```', text("architecture.md"), re.S | re.M)
    for name, content in files:
        (package / name).write_text(content, "utf-8")
    lines = {
        "kernels/__init__.py": ('_MODULES = ["circular"', ', "gate"'),
        "kernels/_markov/solving.py": ('"steady.gth"', ', "steady.two_states"'),
    }
    for name, (after, entry) in lines.items():
        registry = package / name
        registry.write_text(registry.read_text("utf-8").replace(after, after + entry), "utf-8")
    script = (
        "import clogsweep; from clogsweep.kernels._markov.steady import two_states as route; "
        "solve, calls = route._solve_block, []; "
        "route._solve_block = lambda x: calls.append(1) or solve(x); "
        "found = clogsweep.run('gate', {'lam': [0, 3], 'mu_star': 1}, 'dp_blocked_dlam'); "
        "print(bool(calls), *found.dp_blocked_dlam.values.round(12)); "
        "import jax; jax.config.update('jax_enable_x64', True); "
        "from clogsweep.kernels import gate; "
        "from clogsweep.kernels._expression.doubling import Doubling; "
        "print(Doubling(gate.p_blocked, 'lam')(1, 1).round(12))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"True", b"1.0", b"0.0625", b"0.166666666667"], done.stderr
