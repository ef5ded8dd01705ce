"""Fits to a log of when the flow stopped and started: time, memory, and how often they cover."""

import numpy as np
from timing import load, once, peak_mib, rounded

import clogsweep

N, LAM, MU, MU_STAR = 3, 2.0, 1.4, 0.1
OVER = {"mu": (1e-2, 1e2), "mu_star": (1e-3, 1e2)}


def simulated(rows, seed=0, shape=1.0):
    random, spells = np.random.default_rng(seed), rows // 2
    flowing, inside = np.zeros(spells), np.zeros(spells, int)
    while (inside < N).any():
        is_open, rate = inside < N, LAM + inside * MU
        flowing += is_open * random.exponential(1 / rate)
        inside += is_open * np.where(random.random(spells) < LAM / rate, 1, -1)
    clogged = random.gamma(shape, 1 / shape / MU_STAR, spells)
    t = np.append(0, np.column_stack([flowing, clogged]).cumsum())[:rows]
    return {"t": t, "state": np.resize(["flowing", "clogged"], rows)}


def _moves(mu, mu_star, into_one):
    """A flush leaves one particle behind with the chance `into_one`."""
    inside = [(k, k + 1, LAM) for k in range(N)] + [(k, k - 1, k * mu) for k in range(1, N)]
    return [*inside, (N, 0, mu_star * (1 - into_one)), (N, 1, mu_star * into_one)]


# The model, what is known of it, and the chance that a flush leaves a particle behind.
MODELS = {
    "`circular`": ("circular", {"lam": LAM, "N": N}, 0.0),
    "a chain with two ways into `flowing`": (clogsweep.Chain(_moves), {"into_one": 0.5}, 0.5),
}


def ours(model, grid, log, over=OVER, device="cpu"):
    keys = {"groups": {"flowing": range(N), "clogged": N}, "every_move": True, "device": device}
    return clogsweep.fit(
        model, "probability", log, over=over, grid=grid, method="likelihood", **keys
    )


def scipy_script(log, into_one):
    """It knows that spells are independent, starts once near the truth, and gives no intervals."""
    from scipy import linalg, optimize

    k, spells = np.arange(N), np.diff(log["t"])
    starts = np.tile(np.pad([1 - into_one, into_one], (0, N - 2)), (spells[::2].size, 1))
    starts[0] = k == 0

    def depth(logs):
        mu, mu_star = np.exp(logs)
        q = np.diag(-LAM - k * mu) + np.diag(np.full(N - 1, LAM), 1) + np.diag(k[1:] * mu, -1)
        blocking = LAM * (starts * linalg.expm(q * spells[::2, None, None])[..., -1]).sum(1)
        flushing = np.log(mu_star) - mu_star * spells[1::2]
        return -(np.log(blocking).sum() + flushing.sum()) / spells.size

    return np.exp(optimize.minimize(depth, np.log([2 * MU, 2 * MU_STAR]), method="L-BFGS-B").x)


def measure(device, name, rows):
    model, grid, into_one = MODELS[name]
    load()
    ours(model, grid, simulated(3000), device=device)  # which compiles
    log, before = simulated(rows), peak_mib()
    seconds, found = once(lambda: ours(model, grid, log, device=device))
    memory = peak_mib() - before
    peer, theirs = once(lambda: scipy_script(log, into_one))
    differ = abs(theirs / [found.mu, found.mu_star] - 1).max()
    return [name, f"{rows:,}", rounded(seconds), f"{memory:.0f}", rounded(peer), f"{differ:.0e}"]


def measure_coverage(_device, model):
    """The share of 200 logs, of 400 rows, whose 95% intervals hold the truth."""
    shape = {"blockage_shape": 2.5} if model == "gamma_time" else {}
    truth, grid = {"mu": MU, "mu_star": MU_STAR} | shape, {"lam": LAM, "N": N}
    outputs, over = ["lam_at_max_throughput", "p_open"], OVER | dict.fromkeys(shape, (0.1, 50))
    truth |= {k: x.item() for k, x in clogsweep.run(model, truth | grid, outputs).items()}
    held = dict.fromkeys(truth, 0)
    for seed in range(200):
        found = ours(model, grid, simulated(400, seed, *shape.values()), over)
        ends = {**found, **clogsweep.predict(found, outputs)}
        for name, x in truth.items():
            held[name] += bool(ends[f"{name}_low"] < x < ends[f"{name}_high"])
    return [f"`{model}`", ", ".join(f"`{name}` {count / 2:g}%" for name, count in held.items())]


def report(apart, table):
    rows = [apart(measure, name, count) for name in MODELS for count in (10_000, 100_000)]
    header = "rows", "s", "MiB more than for 3,000", "SciPy, s", "largest difference"
    table("a log of", *header, rows=rows)
    rows = [apart(measure_coverage, model) for model in ("circular", "gamma_time")]
    table("200 logs of", "95% intervals that hold the truth", rows=rows)
