"""Compiled programs are kept on disk. That is never wrong, and never fatal."""

import errno
import gc
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest
from conftest import ROOT
from oracle import close

from clogsweep import Chain, Schedule, run
from clogsweep.kernels._core import cache, toolchain
from clogsweep.kernels._core.program import LOADED, Program

X = np.arange(3.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOGSWEEP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(x64):
    """Whether a program that is new to this process has to be compiled. It must be right anyway."""

    def answer(meaning="doubling"):
        LOADED.clear()
        traced = []
        program = Program(lambda x: traced.append(1) or 2 * x, lambda _: meaning)
        assert program(X).tolist() == [0, 2, 4]
        return bool(traced)

    return answer


def test_a_program_is_kept_in_private(compiles, folder):
    assert compiles() and not compiles()
    (entry,) = folder.iterdir()
    assert not (folder.stat().st_mode | entry.stat().st_mode) & 0o077


@pytest.mark.parametrize("spoil", [lambda x: x[:-9], lambda x: b"", lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(spoil, compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_under_another_name_is_not_taken(compiles, folder):
    compiles("one")
    (first,) = folder.iterdir()
    compiles("other")
    (second,) = set(folder.iterdir()) - {first}
    shutil.copy(first, second)
    assert compiles("other")


def test_another_jax_processor_or_setting_compiles_again(compiles, monkeypatch):
    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.0.1")
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr(toolchain, "processor", lambda: "one without AVX")
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        assert compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert not compiles()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("call", ["tempfile.mkstemp", "os.fdopen", "pathlib.Path.replace"])
def test_a_full_or_read_only_disk(call, code, compiles, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    compiles("kept before")
    monkeypatch.setattr(call, refuse)
    monkeypatch.setattr("pathlib.Path.touch", refuse)
    assert compiles() and compiles() and not compiles("kept before")
    assert len(list(folder.iterdir())) == 1


def test_what_others_can_write_is_not_used(compiles, folder, cli):
    compiles()
    (entry,) = folder.iterdir()
    folder.chmod(0o777)
    assert compiles() and compiles("another") and list(folder.iterdir()) == [entry]
    assert "it is not used" in cli("cache")
    folder.chmod(0o700)
    entry.chmod(0o666)
    assert compiles() and not compiles()


@pytest.mark.parametrize("value", ["off", "", "a file"])
def test_without_a_folder(value, compiles, here, monkeypatch):
    (here / "a file").touch()
    monkeypatch.setenv("CLOGSWEEP_CACHE", value)
    assert compiles() and compiles() and [path.name for path in here.iterdir()] == ["a file"]


def test_the_least_recently_used_go_first_and_nothing_else(compiles, folder, cli, monkeypatch):
    for age, meaning in enumerate("abcd"):
        compiles(meaning)
        os.utime(max(folder.iterdir(), key=os.path.getmtime), (age, age))
    monkeypatch.setattr(cache, "MOST_BYTES", 4.5 * next(folder.iterdir()).stat().st_size)
    (folder / "notes.txt").write_text("mine")
    assert not compiles("a") and compiles("e")
    assert [compiles(meaning) for meaning in "acdeb"] == [False, False, False, False, True]
    assert "4 programs" in cli("cache") and "0 programs" in cli("cache", "--clear")
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


def lamp(back=1.0, lit=(0, 1), off=lambda a: a):
    return Chain(lambda a: [(0, 1, off(a)), (1, 0, back)], {"lit": lit})


def test_a_chain_is_known_by_what_it_computes(compilations):
    run(lamp(), {"a": 1})
    compilations.clear()
    close(run(lamp(), {"a": 3}).lit, 0.75)
    assert not compilations
    close(run(lamp(back=2.0), {"a": 3}).lit, 0.6)
    close(run(lamp(lit=(0, 2)), {"a": 3}).lit, 1.5)
    close(run(lamp(off=lambda a: a * a), {"a": 3}).lit, 0.9)


def test_equal_programs_are_one_even_without_a_folder(compilations, monkeypatch):
    monkeypatch.setenv("CLOGSWEEP_CACHE", "off")
    for again in (False, True):
        compilations.clear()
        close(run(lamp(), {"a": 3}).lit, 0.75)
        assert bool(compilations) != again


def test_the_programs_in_memory_are_bounded_by_their_size(x64, monkeypatch):
    LOADED.clear()
    monkeypatch.setattr(LOADED, "capacity", 3 * 2**16)
    monkeypatch.setattr(LOADED, "fewest", 1)
    programs = [Program(lambda x, k=k: k * x, lambda _, k=k: f"times {k}") for k in range(6)]
    alive = []
    for program in programs:
        program(X)
        alive.append(weakref.ref(next(reversed(LOADED._kept.values()))[0]))
    gc.collect()
    assert [reference() is not None for reference in alive] == [False] * 3 + [True] * 3
    assert programs[2](X).tolist() == [0, 2, 4]


def test_nothing_keeps_a_chain_that_its_user_has_let_go():
    chain = lamp()
    run(Schedule(chain, [{"duration": 1}, {"a": 0}]), {"a": 1, "t": 2})
    model = weakref.ref(chain._for_one_run()._model({}))
    del chain
    gc.collect()
    assert model() is None


def test_a_program_that_calls_python_is_not_kept(x64, folder):
    program = Program(lambda x: jax.pure_callback(np.negative, x, x), lambda _: "negating")
    assert program(X).tolist() == [0, -1, -2] and not list(folder.iterdir())
    other = Program(lambda x: jax.pure_callback(np.square, x, x), lambda _: "negating")
    assert other(X).tolist() == [0, 1, 4]


SCRIPT = """
import jax, clogsweep, numpy as np
from clogsweep.kernels._core.program import Program
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
eigenvalues = Program(jax.numpy.linalg.eigvalsh, lambda _: "LAPACK")(np.eye(2, dtype="f"))
found = clogsweep.run("circular", {"mu_star": 0.5, "N": 3}, "throughput_limit")
compiled = any(event.endswith("backend_compile_duration") for event in seen)
print(compiled, found.throughput_limit.item() * eigenvalues[0])
"""


@pytest.mark.thorough
def test_processes_at_once_and_later_and_after_an_edit(tmp_path):
    package = tmp_path / "clogsweep"
    shutil.copytree(ROOT / "sweep", package)
    shutil.copytree(ROOT / "kernels", package / "kernels")

    def start():
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    together = [start(), start()]
    assert [process.communicate()[0].split()[1] for process in together] == ["1.5", "1.5"]
    assert start().communicate()[0] == "False 1.5\n"
    source = Path(package, "kernels/_channel/flushed/steady.py")
    edited = source.read_text("utf-8").replace(".value * law_of(given)", ".value + law_of(given)")
    source.write_text(edited, "utf-8")
    assert start().communicate()[0] == "True 3.5\n"


@pytest.mark.thorough
def test_beside_a_cache_of_jaxs_own(tmp_path, folder):
    script = (
        "import clogsweep; print(clogsweep.run('erlang', {'lam': 3, 'N': 1}).throughput.item())"
    )
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for ours in ("off", str(folder), str(folder)):
        environment = os.environ | settings | {"CLOGSWEEP_CACHE": ours}
        assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"0.75\n"
