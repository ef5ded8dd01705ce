"""Every kind of sweep in units of one curve: warm `throughput` of one chain at the same N."""

import functools
from typing import NamedTuple

import numpy as np
from speed import EVEN, MU_STAR, circular, sweep
from timing import by_turns, load, once, rounded


class Row(NamedTuple):
    output: str
    grid: dict
    per: tuple[str, ...] = ("lam", "mu_star")  # the axes that make a chain or a cell


def diagram(N):
    return {"lam": np.geomspace(0.01, 10 * N, 128), "mu_star": MU_STAR, "N": N}


CURVES = circular(128, 30, EVEN)
ROWS = {
    "`phase`, λ over 0.01..10N, N=10": Row("phase", diagram(10)),
    "the same, N=30": Row("phase", diagram(30)),
    "the same, N=100": Row("phase", diagram(100)),
    "`t_at_max_throughput`, N=30": Row("t_at_max_throughput", circular(128, 30)),
    "`overshoot`, N=30": Row("overshoot", circular(128, 30)),
    "`lam_at_max_throughput` per (μ\\*, t), 32 times over 1..20, N=10": Row(
        "lam_at_max_throughput",
        {"mu_star": MU_STAR, "N": 10, "t": np.linspace(1, 20, 32)},
        ("mu_star", "t"),
    ),
    "`throughput`, μ\\* log over 1e-4..10, N=30": Row(
        "throughput", CURVES | {"mu_star": np.geomspace(1e-4, 10, 64)}
    ),
    "`throughput`, `initial=5`, N=30": Row("throughput", CURVES | {"initial": 5}),
    "`dthroughput_dt`, N=30": Row("dthroughput_dt", CURVES),
    "`p_blocked`, N=30": Row("p_blocked", CURVES),
    "`p_blocked`, N=100": Row("p_blocked", circular(128, 100, EVEN)),
    "`exited_variance`, N=30": Row("exited_variance", CURVES),
    "the same, on 64 × 16": Row("exited_variance", circular(64, 30, EVEN, MU_STAR[::4])),
    "`phase` where j rings: λ over N..10N, μ\\* over 3..30, N=30, 32 × 16": Row(
        "phase", {"lam": np.geomspace(30, 300, 32), "mu_star": np.geomspace(3, 30, 16), "N": 30}
    ),
    "the same, on 128 × 64": Row(
        "phase", {"lam": np.geomspace(30, 300, 128), "mu_star": np.geomspace(3, 30, 64), "N": 30}
    ),
    "`throughput` where j rings, 32 × 16": Row(
        "throughput",
        CURVES | {"lam": np.geomspace(30, 300, 32), "mu_star": np.geomspace(3, 30, 16)},
    ),
}


def measure(device, name):
    output, grid, per = ROWS[name]
    timed = {"ours": sweep(device, "circular", grid, output)}
    load()
    first, ours = once(timed["ours"])
    timed["curve"] = sweep(device, "circular", circular(128, grid["N"], EVEN), "throughput")
    part = slice(1, None, 2), slice(4, None, 8 if grid["N"] < 100 else 32)
    if output == "phase":
        import peers

        sample = grid["lam"][part[0]].copy(), grid["mu_star"][part[1]].copy(), grid["N"]
        timed["peer"] = functools.partial(peers.numba_phase, *sample)
    seconds, results = by_turns(timed, 3, 5)
    cell = seconds["ours"] / np.prod([grid[key].size for key in per])
    found = {"first": first, "us": 1e6 * cell, "curves": cell * 128 * 64 / seconds["curve"]}
    if output == "phase":
        found["peer"] = 1e6 * seconds["peer"] / results["peer"].size
        found["differ"] = f"{(results['peer'] != ours[part]).sum()} of {ours[part].size}"
    return found


def report(apart, table):
    found = {name: apart(measure, name) for name in ROWS}
    rows = [
        [name, rounded(x["us"]), rounded(x["curves"]), f"{x['first']:.1f}"]
        for name, x in found.items()
    ]
    table("work, per chain or cell", "µs", "curves", "first call, s", rows=rows)
    rows = [
        [name, rounded(x["peer"]), rounded(x["peer"] / x["us"]), x["differ"]]
        for name, x in found.items()
        if "peer" in x
    ]
    table("work", "Numba, µs per cell", "our lead", "cells that differ", rows=rows)
