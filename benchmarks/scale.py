"""How cost grows, what compiling takes, and sweeps into a store."""

import itertools
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from speed import EVEN, MU_STAR, SPREAD, circular, sweep
from timing import by_turns, load, once, peak_mib, rounded

import clogsweep

GROWTH = {
    **{f"N={N}": circular(128, N, EVEN) for N in (2, 5, 10, 20, 50, 100, 200)},
    **{f"N=10, {n:,} even times": circular(128, 10, np.linspace(0, 50, n)) for n in (16, 4096)},
    **{
        f"N=10, {n:,} log times": circular(128, 10, np.geomspace(*SPREAD[[0, -1]], n))
        for n in (16, 256, 4096)
    },
    "N=10, ten times the λ": circular(1280, 10, EVEN),
}


def without_checked_routes(run):
    return mock.patch("clogsweep.kernels._markov.solving.checked_routes", lambda *_: [])(run)


def measure_growth(device):
    """Where matrices are slow, they are timed on a sample of λ."""
    runs = {}
    for name, grid in GROWTH.items():
        sample = grid | {"lam": grid["lam"][:: max(1, grid["N"] ** 2 // 1000)]}
        runs[name, 0] = sweep(device, "circular", grid, "throughput")
        runs[name, 1] = without_checked_routes(sweep(device, "circular", sample, "throughput"))
    seconds, results = by_turns(runs)
    return {
        name: [f"{results[name, 0].size:,}"]
        + [rounded(1e9 * seconds[name, i] / results[name, i].size) for i in (0, 1)]
        for name in GROWTH
    }


def report_growth(apart, table):
    rows = [[name, *row] for name, row in apart(measure_growth).items()]
    table("grid", "points", "`throughput`, ns per point", "by matrices", rows=rows)


def measure_compiling(device):
    import jax

    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name=None, **__: events.append((event.split("/")[-1], fun_name))
    )
    load()
    run = sweep(device, "circular", circular(128, "int:2:50", EVEN), "throughput")
    first, warm = once(run)[0], once(run)[0]
    return [events.count(("backend_compile_duration", "jit(tile)")), f"{first:.1f}", f"{warm:.1f}"]


def report_compiling(apart, table):
    with tempfile.TemporaryDirectory() as cache:
        rows = [[x, *apart(measure_compiling, CLOGSWEEP_CACHE=cache)] for x in ("first", "second")]
    table(
        "process, N=2..50 × 128 × 64 × 256", "compilations", "first call, s", "warm, s", rows=rows
    )


def _grid(points):
    return circular(round(points / MU_STAR.size / EVEN.size), 3, EVEN)


def measure_memory(device, points):
    with tempfile.TemporaryDirectory() as folder:
        load()
        taken, _ = once(
            lambda: clogsweep.run("circular", _grid(points), store=folder, device=device)
        )
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    return [f"{points:.0e}", f"{peak_mib():.0f}", f"{taken:.1f}", f"{size / 2**20:,.0f}"]


def measure_overlap(device):
    """The engine whole, then with its writes and with its kernel taken out."""
    from clogsweep._execute import tasks
    from clogsweep._store.layout import Layout

    grid, produce, kept = _grid(1e8), tasks.Work.produce, {}

    def recall(work, task, device):
        if task not in kept:
            kept[task] = produce(work, task, device)
        return kept[task]

    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, str(number)) for number in itertools.count())

        def whole():
            store, start = next(stores), time.perf_counter()
            clogsweep.run("circular", grid, store=store, device=device)
            taken = time.perf_counter() - start
            shutil.rmtree(store)
            return taken

        def computing():
            with (
                mock.patch.object(Layout, "put"),
                mock.patch("clogsweep._store.reading.open_layout"),
            ):
                return whole()

        def writing():
            with mock.patch.object(tasks.Work, "produce", recall):
                return whole()

        turns = [[way() for way in (computing, writing, whole)] for _ in range(6)]
    return np.median(turns[1:], axis=0).tolist()


def report_stores(apart, table):
    computing, writing, whole = apart(measure_overlap)
    row = [f"{x:.2f}" for x in (computing, writing, whole, whole / max(computing, writing))]
    table(
        "1e8 points: computing alone, s", "writing alone, s", "both, s", "× the slower", rows=[row]
    )
    rows = [apart(measure_memory, points) for points in (1e7, 1e8, 1e9)]
    table("points into a store", "peak MiB", "s, compiling included", "MiB on disk", rows=rows)
