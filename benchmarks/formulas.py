"""What a formula adds to the cost of its operands, and a stiff chain to that of its block."""

import numpy as np
from speed import EVEN, circular, sweep
from timing import by_turns, rounded

import clogsweep

CASES = {
    "steady, N=10": ("throughput", circular(8192, 10)),
    "in time, N=3": ("throughput", circular(128, 3, EVEN)),
    "in time, N=50": ("throughput", circular(128, 50, EVEN)),
    "`max_throughput_over_t`, N=10": ("max_throughput_over_t", circular(128, 10)),
}


def measure(device, name):
    output, grid = CASES[name]
    by_load = {"rho" if key == "lam" else key: x for key, x in grid.items()}
    by_load["rho"] = grid["lam"] / grid["N"]
    timed = {
        "plain": sweep(device, "circular", grid, output),
        "divided": sweep(device, clogsweep.define("circular", x=f"{output} / lam"), grid, "x"),
        "by load": sweep(device, clogsweep.define("circular", lam="rho * N"), by_load, output),
    }
    seconds, _ = by_turns(timed)
    ratios = [seconds[key] / seconds["plain"] for key in ("divided", "by load")]
    return [rounded(1e3 * seconds["plain"]), *(f"{x:.2f}" for x in ratios)]


def stiff(device):
    schedule = clogsweep.Schedule("erlang", [{"duration": 1}, {"duration": 1, "lam": 20}], True)
    lam = np.linspace(30, 90, 1024)
    grids = {"none": lam, "one": np.append(lam[:-1], 1e7), "alone": [1e7]}
    timed = {
        key: sweep(device, schedule, {"lam": x, "N": 100, "t": np.linspace(0, 6, 8)}, "throughput")
        for key, x in grids.items()
    }
    seconds, _ = by_turns(timed)
    return [rounded(1e3 * x) for x in seconds.values()]


def report(apart, table):
    rows = [[name, *apart(measure, name)] for name in CASES]
    table("output", "ms", "divided by `lam`", "`lam = rho * N`", rows=rows)
    table("1,024 chains at N=100, ms", "one of them stiff", "that one alone", rows=[apart(stiff)])
