"""However a run ends, the same command finishes it, to the same bytes."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from zarr import Array

import clogsweep
from clogsweep import run
from clogsweep._store.local import LocalFolder

pytestmark = pytest.mark.usefixtures("small_tiles", "here")

OLD = {"lam": [1.0, 2.0, 3.0, 4.0, 5.0], "mu_star": [0.1, 0.2, 0.3, 0.4], "N": 2}
NEW = OLD | {"mu_star": [0.05, *OLD["mu_star"]]}
OUTPUTS = ["throughput", "dthroughput_dlam"]


def contents(store):
    found = (path for path in Path(store).rglob("*") if path.is_file() and path.stem != "run")
    return {path.relative_to(store): path.read_bytes() for path in found}


@pytest.mark.parametrize("mode", ["create", "extend", "overwrite"])
@pytest.mark.thorough
def test_a_full_disk_at_every_write(mode, monkeypatch):
    def prepare(store):
        shutil.rmtree(store, ignore_errors=True)
        if mode != "create":
            shutil.copytree("old", store)

    def command(store):
        return run(
            "circular", NEW, OUTPUTS, store, workers=1, **{mode: True} if mode != "create" else {}
        )

    old = run("circular", OLD, OUTPUTS[:1], "old")
    prepare("whole")
    new = command("whole")
    left = [float("inf")]

    def failing(write):
        def guarded(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(*arguments, **options)

        return guarded

    for owner, name in [
        (LocalFolder, "_write"),
        (LocalFolder, "_remove"),
        (Array, "set_block_selection"),
        (Array, "__setitem__"),
    ]:
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))
    for writes in itertools.count():
        prepare("cut")
        left[0] = writes
        try:
            command("cut")
            break
        except OSError as error:
            assert "store cut: No space left on device; free some space" in str(error)
            left[0] = float("inf")
        if mode != "create":
            assert any(map(clogsweep.open("cut").identical, (old, new)))
        command("cut")
        assert contents("cut") == contents("whole"), writes
    assert writes > 15


def test_an_abandoned_extension_is_cleared_by_the_next_change(monkeypatch):
    for store in ("cut", "whole"):
        run("circular", OLD, OUTPUTS[:1], store)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("clogsweep._store.reading.faults", lambda *_: 1 / 0)
        run("circular", NEW, OUTPUTS, "cut", extend=True)
    for store in ("cut", "whole"):
        run("circular", OLD | {"mu_star": [0.9]}, OUTPUTS[:1], store, extend=True)
    assert contents("cut") == contents("whole")


# Stops itself in the middle of writing the nth file whose name has a given word in it.
VICTIM = """
import pathlib, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from clogsweep import _cli
from clogsweep._plan import tiling
tiling._CPU_TILE = 16, 1e18
word, left, replace = sys.argv[1], [int(sys.argv[2])], pathlib.Path.replace
def pause(self, target):
    left[0] -= word in str(target)
    if left[0] == 0:
        left[0] -= 1
        print("paused", flush=True)
        sys.stdin.readline()
    return replace(self, target)
pathlib.Path.replace = pause
del sys.argv[1:3]
sys.exit(_cli.main())
"""
WORDS = [
    "model=circular",
    "grid.lam=lin:1:9:20",
    "grid.mu_star=[1,2,3,4]",
    "grid.N=2",
    "plot=false",
    "workers=1",
]


@pytest.mark.thorough
@pytest.mark.optimised  # as the victim is, for the same last digits
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("sent", "word", "nth", "kept"),
    [
        ("SIGKILL", "cut/zarr.json", 1, 0),
        ("SIGKILL", "cut/throughput/c", 4, 3),
        ("SIGINT", "cut/throughput/c", 2, 1),
    ],
)
def test_a_real_process_is_killed(sent, word, nth, kept, cli, evaluated):
    cli(*WORDS, "store=whole")
    tiles = len(evaluated)
    command = [sys.executable, "-c", VICTIM, word, str(nth), *WORDS, "store=cut"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as victim:
        assert victim.stdout.readline() == "paused\n"
        assert "in use by another run" in cli(*WORDS, "store=cut", status=2)
        victim.send_signal(getattr(signal, sent))
        victim.wait()  # not even Ctrl-C waits for a tile that hangs
        errors = victim.stderr.read()
    if sent == "SIGINT":
        assert victim.returncode == 130 and errors.count("\n") == 1
    evaluated.clear()
    cli(*WORDS, "store=cut")
    assert len(evaluated) == tiles - kept
    assert contents("cut") == contents("whole")
