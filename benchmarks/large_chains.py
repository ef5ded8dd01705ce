"""Users' chains on the sparse routes, against SciPy, on the tandem queue of the QVBS."""

import itertools

import numpy as np
from timing import by_turns, load, once, peak_mib, rounded

import clogsweep

KAPPA = np.linspace(2, 6, 256)
TIMES = np.linspace(0, 10, 64)


def moves(state, c, kappa):
    a, phase, b = state
    if a < c:
        yield (a + 1, phase, b), 4 * c
    if a > 0 and phase == 1:
        yield (a, 2, b), 0.2
    if a > 0 and b < c:
        yield (a - 1, 1, b + 1), 1.8 if phase == 1 else 2
    if b > 0:
        yield (a, phase, b - 1), kappa


def tandem():
    return clogsweep.Chain.explore((0, 1, 0), moves, {"jobs": lambda state: state[0] + state[2]})


def transposed_generator(c, kappa):
    from scipy import sparse

    states = [(a, p, b) for a in range(c + 1) for p in (1, 2)[: 1 + (a > 0)] for b in range(c + 1)]
    index, q = {state: i for i, state in enumerate(states)}, sparse.dok_array((len(states),) * 2)
    for state, i in index.items():
        for after, rate in moves(state, c, kappa):
            q[index[after], i] += rate
            q[i, i] -= rate
    return q, np.array([a + b for a, _, b in states])


def scipy_peer(c, kappas, times):
    """Only the solver is timed. The state with a full first queue is pinned, to keep Q sparse."""
    from scipy.sparse import linalg

    matrices = [transposed_generator(c, kappa) for kappa in kappas]
    jobs = matrices[0][1]
    unit, pinned = np.eye(1, len(jobs))[0], len(jobs) - 2 * (c + 1)
    if times is None:
        for q, _ in matrices:
            q[pinned, :] = np.roll(unit, pinned)
    matrices = [q.tocsc() for q, _ in matrices]

    def solve(q):
        if times is None:
            p = linalg.spsolve(q, np.roll(unit, pinned))
            return p @ jobs / p.sum()
        return linalg.expm_multiply(q, unit, times[0], times[-1], times.size) @ jobs

    return lambda: np.array([solve(q) for q in matrices])


def against_scipy(device, c, timed):
    chain, kappa, times = tandem(), KAPPA, TIMES if timed else None
    grid = {"c": c, "kappa": kappa} | ({"t": times} if timed else {})
    some = slice(32, None, 64) if timed else slice(None, None, 8)
    functions = {"ours": lambda: clogsweep.run(chain, grid, "jobs", device=device).jobs.values}
    load()
    first, _ = once(functions["ours"])
    functions["peer"] = scipy_peer(c, kappa[some], times)
    seconds, results = by_turns(functions, 3, 5)
    ours, peer = results["ours"][some], results["peer"]
    each = {name: 1e3 * taken / len(results[name]) for name, taken in seconds.items()}
    return each | {"first": first, "differ": float(np.max(abs(ours - peer) / (peer + 1e-300)))}


def alone(device, name):
    model, grid, output = ALONE[name]
    model = model or tandem()
    load()
    first, warm = (once(lambda: clogsweep.run(model, grid, output, device=device))[0] for _ in "12")
    return {"first": first, "warm": warm, "peak": peak_mib()}


BUNDLE = {"lam": np.linspace(10, 80, 16), "mu_star": 0.1, "N": 2, "channels": 100}
WIDE = {"lam": [15, 30], "mu_star": 0.1, "N": 5, "channels": 20}
FEW = np.linspace(2, 6, 8)
ALONE = {
    "c=70, 10,011 states, steady, 8 κ": (None, {"c": 70, "kappa": FEW}, "jobs"),
    "c=70, 8 κ, 64 times to 10": (None, {"c": 70, "kappa": FEW, "t": TIMES}, "jobs"),
    "c=224, 101,025 states, steady, 8 κ": (None, {"c": 224, "kappa": FEW}, "jobs"),
    "c=224, 8 κ, 64 times to 10": (None, {"c": 224, "kappa": FEW, "t": TIMES}, "jobs"),
    "c=15, 8 κ, 64 log times to 1e15, which settle": (
        None,
        {"c": 15, "kappa": FEW, "t": np.geomspace(1, 1e15, 64)},
        "jobs",
    ),
    "c=15, 8 κ over 1e5..1e7, 64 times to 10, too stiff but for matrices": (
        None,
        {"c": 15, "kappa": np.geomspace(1e5, 1e7, 8), "t": TIMES},
        "jobs",
    ),
    "`bundle`, 100 channels, N=2, 5,151 states, steady, 16 λ": ("bundle", BUNDLE, "throughput"),
    "that `bundle`, 64 times to 10": ("bundle", BUNDLE | {"t": TIMES}, "throughput"),
    "`bundle`, 20 channels, N=5, 53,130 states, steady, 2 λ": ("bundle", WIDE, "throughput"),
    "its `dthroughput_dlam`": ("bundle", WIDE, "dthroughput_dlam"),
    "its `time_to_block`": ("bundle", WIDE, "time_to_block"),
}


def stiff_among_mild(device):
    """One chain that needs matrices among 31 that do not, together and apart."""
    chain, mild, stiff = tandem(), np.linspace(2, 6, 31), np.array([1e6])

    def sweep(kappa):
        grid = {"c": 15, "kappa": kappa, "t": TIMES}
        return lambda: clogsweep.run(chain, grid, "jobs", device=device).jobs.values

    together = np.insert(mild, 16, stiff)
    timed = {"together": sweep(together), "mild": sweep(mild), "stiff": sweep(stiff)}
    return by_turns(timed, 3, 5)[0]


def report(apart, table):
    rows = []
    for timed, c in itertools.product((False, True), (15, 31)):
        x = apart(against_scipy, c, timed)
        work = f"c={c}, " + ("64 times, `expm_multiply`" if timed else "steady, `spsolve`")
        figures = map(rounded, (x["ours"], x["peer"], x["peer"] / x["ours"]))
        rows.append([work, *figures, f"{x['first']:.1f}", f"{x['differ']:.0e}"])
    header = "work and peer", "ms per chain", "the peer's", "our lead", "first call, s"
    table(*header, "largest difference", rows=rows)
    x = apart(stiff_among_mild)
    row = [*map(rounded, (x["mild"], x["stiff"], x["together"]))]
    row.append(rounded(x["together"] / (x["mild"] + x["stiff"])))
    table("c=15 in time: 31 mild κ, s", "one of 1e6, s", "all 32, s", "× the two apart", rows=[row])
    found = {name: apart(alone, name) for name in ALONE}
    rows = [
        [k, f"{x['first']:.1f}", rounded(x["warm"]), rounded(x["peak"])] for k, x in found.items()
    ]
    table("work", "first call, s", "warm, s", "peak MiB", rows=rows)
