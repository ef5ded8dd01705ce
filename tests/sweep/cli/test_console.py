"""What a person sees: progress, Ctrl-C, and one message in place of a traceback."""

import os
import pty
import signal
import subprocess
import sys
import threading
import types

import pytest

from clogsweep import run
from clogsweep._system import progress

COMMAND = [sys.executable, "-m", "clogsweep"]
SMALL = ["model=erlang", "grid.lam=[1,2]", "grid.N=1"]


def command(*words, **environment):
    return subprocess.run([*COMMAND, *words], capture_output=True, env=os.environ | environment)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("option", "stage"), [("dry_run=false", "computing"), ("dry_run=true", "timing a tile")]
)
def test_a_terminal_shows_the_stage_and_answers_ctrl_c(option, stage, here, monkeypatch):
    monkeypatch.setenv("CLOGSWEEP_CACHE", "off")
    endless = ["method=simulate", "samples=1e9", "grid.t=5e4", option]
    ours, theirs = pty.openpty()
    script = (  # a test runner in the background may have Ctrl-C turned off
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "runpy.run_module('clogsweep', run_name='__main__')"
    )
    words = [sys.executable, "-c", script, *SMALL, *endless]
    with subprocess.Popen(words, stderr=theirs) as process:
        os.close(theirs)
        try:
            shown = ""
            while stage not in shown.partition("waiting for the compiler  00:")[2]:
                shown += os.read(ours, 1000).decode()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            while "goes on from here" not in shown:
                shown += os.read(ours, 1000).decode()
        finally:
            process.kill()
            os.close(ours)
    assert shown.startswith("\rstarting  00:0")
    assert shown.count("\n") == 1 + shown.count("`clogsweep compile`") <= 2


def test_compiling_does_not_count_towards_the_time_left(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.stage("computing", 100) as tiles:
        with progress.stage("compiling"):
            now[0] += 500
        for _ in range(10):
            assert tiles.done > 4 or tiles.seconds_left() is None
            now[0] += 2
            tiles.advance()
        assert tiles.seconds_left() == 180


def test_an_interrupted_export_makes_no_promise(here, monkeypatch, capsys):
    from clogsweep._cli import main

    def interrupt(*_):
        raise KeyboardInterrupt

    run("erlang", {"lam": [1, 2], "N": 1}, store="s.zarr")
    monkeypatch.setattr("clogsweep._results.export._cells", interrupt)
    assert main(["export", "s.zarr", "a.csv"]) == 130
    assert "starts afresh" in capsys.readouterr().err
    assert [path.name for path in here.iterdir()] == ["s.zarr"]


def test_a_console_without_greek():
    done = command("models", PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and b"steady j against lambda" in done.stdout


def test_a_flipped_bit_in_a_large_store_gets_one_line(here, cli, monkeypatch):
    monkeypatch.setattr("clogsweep._store.reading._EAGER_BYTES", 0)
    cli(*SMALL, "store=s.zarr")
    chunk = here / "s.zarr/throughput/c/0"
    chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    assert "`clogsweep info s.zarr --verify` marks it" in cli(*SMALL, "store=s.zarr", status=2)


def test_a_notebook_has_one_output_that_is_updated_and_then_emptied(monkeypatch):
    shown, begun = [], threading.Event()

    def display(data, **options):
        shown.append(("new", data))
        begun.set()
        return types.SimpleNamespace(update=lambda data, **_: shown.append(("update", data)))

    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    with progress.stage("computing", 4) as tiles:
        tiles.advance()
        assert begun.wait(30)
    assert "1/4 tiles" in shown[0][1]["text/plain"] and shown[-1] == ("update", {})
    assert [kind for kind, _ in shown].count("new") == 1


INTERRUPTED_SCRIPT = """
import os, signal, threading, clogsweep, jax
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, *_, **details):
    if event.endswith("jaxpr_to_mlir_module_duration") and "tile" in details["fun_name"]:
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
jax.monitoring.register_event_duration_secs_listener(interrupt)
clogsweep.run("circular", {"lam": [1, 2], "mu_star": 0.1, "N": 3}, "t_at_max_occupancy")
signal.pause()
"""


@pytest.mark.thorough
def test_ctrl_c_in_a_script_that_is_compiling_is_no_abort():
    environment = os.environ | {"CLOGSWEEP_CACHE": "off"}
    words = [sys.executable, "-c", INTERRUPTED_SCRIPT]
    done = subprocess.run(words, capture_output=True, env=environment, timeout=120)
    assert done.returncode in (1, -signal.SIGINT) and b"KeyboardInterrupt" in done.stderr


@pytest.mark.thorough
def test_many_damaged_chunks_get_one_line_from_the_command_itself(here, small_tiles):
    run("erlang", {"lam": "lin:1:2:2000", "N": 1}, store="s.zarr")
    for chunk in (here / "s.zarr/throughput/c").iterdir():
        chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    done = command("export", "s.zarr", "a.csv")
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1
