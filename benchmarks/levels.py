"""Searches for a level against SciPy, and the distributions in units of one curve."""

import numpy as np
from speed import EVEN, MU_STAR, circular, sweep
from timing import by_turns, load, once, rounded

SERVERS, LOSSES = np.arange(1, 301), np.geomspace(1e-4, 0.2, 20)


def erlang_table():
    from scipy import optimize

    def excess(load, N, level):
        loss = 1.0
        for k in range(1, N + 1):
            loss = load * loss / (k + load * loss)
        return loss - level

    def solve(N, level):
        return optimize.brentq(excess, 0, 2 * N, (N, level), xtol=1e-300, rtol=1e-10)

    return np.array([[solve(N, level) for level in LOSSES.tolist()] for N in SERVERS.tolist()])


def against_brentq(device):
    ours = sweep(device, "erlang", {"N": SERVERS, "level": LOSSES}, "lam_where_p_blocked")
    load()
    first, _ = once(ours)
    seconds, results = by_turns({"ours": ours, "peer": erlang_table}, 3, 5)
    return seconds | {"first": first, "differ": np.max(abs(results["ours"] / results["peer"] - 1))}


LAM = np.geomspace(0.01, 100, 1024)
ROWS = {
    "`survival`, 1,024 λ × 256 even times, N=10": ("survival", {"lam": LAM, "N": 10, "t": EVEN}),
    "the same, N=100": ("survival", {"lam": LAM, "N": 100, "t": EVEN}),
    "`burst_pmf`, 1,024 λ × 256 sizes, N=10": (
        "burst_pmf",
        {"lam": LAM, "N": 10, "particles": np.arange(256)},
    ),
    "`exited_variance`, 128 λ × 64 μ\\* × 256 even times, N=10": (
        "exited_variance",
        circular(128, 10, EVEN),
    ),
    "the same, 16 λ, log times to 1e12, where it cancels": (
        "exited_variance",
        circular(16, 10, np.geomspace(1, 1e12, 256)),
    ),
    "steady `fano`, 4,096 λ × 64 μ\\*, N=1,000": ("fano", circular(4096, 1000)),
    "`lam_where_overshoot`, 64 μ\\*, N=3": (
        "lam_where_overshoot",
        {"mu_star": np.linspace(0.01, 1, 64), "N": 3, "level": 1e-3},
    ),
}


def alone(device, name):
    output, grid = ROWS[name]
    ours = sweep(device, "circular", grid, output)
    load()
    first, result = once(ours)
    return {"first": first, "ns": 1e9 * by_turns({"ours": ours}, 1)[0]["ours"] / result.size}


def quantiles(device):
    """Four quantiles of the time to block, beside the curves of `survival` for the same chains."""
    levels = {"lam": LAM, "N": 10, "level": [0.1, 0.5, 0.9, 0.99]}
    ours = sweep(device, "circular", levels, "t_where_survival")
    load()
    first, found = once(ours)
    curves = sweep(device, "circular", {"lam": LAM, "N": 10, "t": EVEN}, "survival")
    seconds, _ = by_turns({"ours": ours, "curves": curves}, 3, 5)
    each = seconds["ours"] / found.size
    return [rounded(1e6 * each), rounded(each * LAM.size / seconds["curves"]), f"{first:.1f}"]


def boundary(device, N):
    """A phase boundary, beside a map of `overshoot` at the same N."""
    points = {"mu_star": MU_STAR, "N": N, "level": 1e-3}
    ours = sweep(device, "circular", points, "lam_where_overshoot")
    load()
    first, found = once(ours)
    cells = sweep(device, "circular", circular(128, N), "overshoot")
    seconds, results = by_turns({"ours": ours, "cells": cells}, 3, 3)
    each = seconds["ours"] / found.size
    in_cells = each * results["cells"].size / seconds["cells"]
    return [rounded(1e6 * each), rounded(in_cells), f"{first:.1f}"]


def report(apart, table):
    x = apart(against_brentq)
    lead = x["peer"] / x["ours"]
    figures = map(rounded, (1e3 * x["ours"], 1e3 * x["peer"], lead))
    rest = f"{x['first']:.1f}", f"{x['differ']:.0e}"
    header = "work", "ms", "`brentq`, ms", "our lead", "first call, s", "largest difference"
    table(*header, rows=[["the Erlang table, 300 N × 20 levels", *figures, *rest]])
    found = {name: apart(alone, name) for name in ROWS}
    rows = [[name, rounded(x["ns"]), f"{x['first']:.1f}"] for name, x in found.items()]
    table("work", "ns per point", "first call, s", rows=rows)
    row = ["`t_where_survival`, 1,024 λ × 4 levels, N=10", *apart(quantiles)]
    table("work, per level", "µs", "curves of `survival`", "first call, s", rows=[row])
    rows = [[f"`lam_where_overshoot`, 64 μ\\*, N={N}", *apart(boundary, N)] for N in (30, 100)]
    table("work, per point", "µs", "cells of `overshoot`", "first call, s", rows=rows)
