"""How long a person waits: for a first result, and over a day of different questions."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import day
import headlines
import questions
from timing import rounded

_GRID = (
    "import numpy as np; grid = dict(lam=np.geomspace(0.01, 100, 128), "
    "mu_star=np.linspace(0.01, 1, 64), N=30, t=np.linspace(0, 50, 256)); "
)
_OURS = "import clogsweep; clogsweep.run('circular', grid, device={device!r})"
SCRIPTS = {
    "clogsweep, the first time ever": _OURS,
    "clogsweep, later": "import os; os.environ['CLOGSWEEP_CACHE'] = {cache!r}; " + _OURS,
    "Numba": "import peers; peers.numba_stepping(**grid)",
    "SciPy `expm` per chain, NumPy steps": "import peers; peers.scipy_stepping(**grid)",
    "importing JAX and xarray, and nothing else": "import jax, xarray",
}


def measure_first(device):
    times = {name: [] for name in SCRIPTS}
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(5):
            for name, script in SCRIPTS.items():
                code, start = _GRID + script.format(device=device, cache=cache), time.perf_counter()
                subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, check=True)
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken) for name, taken in times.items()}


def _printed_by(script, cache, *arguments):
    """The numbers that a module prints, when it is run as a script with this cache."""
    command = [sys.executable, script.__file__, *map(str, arguments)]
    environment = os.environ | {"CLOGSWEEP_CACHE": cache}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return [float(seconds) for seconds in done.stdout.split()]


def measure_questions(_device):
    """Each question with an empty cache, and then in new processes with other values."""
    found = {}
    for name in questions.QUESTIONS:
        with tempfile.TemporaryDirectory() as cache:
            first, _ = _printed_by(questions, cache, name, 1)
            again = [_printed_by(questions, cache, name, scale) for scale in (1.1, 1.2, 1.3)]
        later, warm = zip(*again, strict=True)
        found[name] = [first, statistics.median(later), statistics.median(warm)]
    means = map(statistics.geometric_mean, zip(*found.values(), strict=True))
    return found | {"their geometric mean": list(means)}


def measure_headline(_device, name):
    """From starting Python to the answer, with an empty cache and with a full one, and warm."""

    def wait(cache):
        start = time.time()
        answered, warm = _printed_by(headlines, cache, name)
        return answered - start, warm

    with tempfile.TemporaryDirectory() as cache:
        first, _ = wait(cache)
        later, warm = map(statistics.median, zip(*(wait(cache) for _ in range(3)), strict=True))
    return [name, f"{first:.1f}", f"{later:.1f}", rounded(warm)]


def _a_day(cache):
    """For first questions and for later ones: how many, how many compile, and the mean wait."""
    environment = os.environ | {"CLOGSWEEP_CACHE": cache}
    printed = subprocess.check_output([sys.executable, day.__file__], env=environment)
    kinds, seen = {"first": [], "later": []}, set()
    for output, seconds, programs in json.loads(printed):
        kinds["later" if output in seen else "first"].append((seconds, programs > 0))
        seen.add(output)
    return {
        kind: [len(x), sum(did for _, did in x), statistics.mean(s for s, _ in x), max(x)[0]]
        for kind, x in kinds.items()
    }


def measure_day(_device):
    """With an empty cache, and after `clogsweep compile`. Also what that says and takes."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as full:
        days = {"with an empty cache": _a_day(empty)}
        command, start = [sys.executable, "-m", "clogsweep", "compile", "circular"], time.time()
        said = subprocess.check_output(command, env=os.environ | {"CLOGSWEEP_CACHE": full})
        said = f"{said.decode().strip()}, in {time.time() - start:.0f} s"
        return days | {"after `clogsweep compile`": _a_day(full)}, said


def report_day(apart, table):
    days, said = apart(measure_day)
    rows = [
        [f"{name}: {kind} questions for an output", *x[:2], f"{x[2]:.2g}", f"{x[3]:.2g}"]
        for name, kinds in days.items()
        for kind, x in kinds.items()
    ]
    table("a day's work", "questions", "that compile", "mean wait, s", "longest, s", rows=rows)
    print(f"{said}\n")


def report(apart, table):
    waits = apart(measure_questions).items()
    rows = [[name, *(f"{seconds:.2g}" for seconds in row)] for name, row in waits]
    table("s after the imports", "the first time ever", "in a later process", "warm", rows=rows)
    rows = [[name, f"{seconds:.1f}"] for name, seconds in apart(measure_first).items()]
    table("a fresh process, N=30, 128 × 64 × 256", "s, start to end", rows=rows)
    rows = [apart(measure_headline, name) for name in headlines.JOBS]
    table("s from starting Python to the answer", "the first time ever", "later", "warm", rows=rows)
