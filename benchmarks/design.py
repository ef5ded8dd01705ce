"""`optimize`: the wait for a first answer, and grids of problems beside a loop of SciPy's SLSQP."""

import numpy as np
from timing import by_turns, load, once, rounded

import clogsweep

HOURS = [f"lam_{hour}" for hour in range(12)]
N, T, STARTS = 5, 10.0, 8
OVER = {"lam": (1e-2, 1e2), "mu_star": (1e-3, 10)}
PRICES, LIMITS = np.linspace(0.5, 5, 25), np.geomspace(0.005, 0.5, 40)

# The peer solves every so many problems of the grid.
SAMPLED = 67


def _feed():
    return clogsweep.Schedule("circular", [{"duration": 1, "lam": name} for name in HOURS])


def measure_fit(device):
    """The first call of a fit of twelve stages."""
    load()
    t = np.linspace(0.25, 12, 48)
    data = {"t": t, "cumulative_throughput": 0.3 * t + 0.005 * t**2}
    keys = {"over": dict.fromkeys(HOURS, (0.01, 100)), "grid": {"mu_star": 0.02, "N": 3}}
    return once(
        lambda: clogsweep.fit(_feed(), "cumulative_throughput", data, device=device, **keys)
    )[0]


def measure_stages(device):
    """The first call of `optimize` over the same twelve, and then with another objective."""
    load()
    over, grid = dict.fromkeys(HOURS, (0.01, 100)), {"mu_star": 0.02, "N": 3, "t": 12}

    def wait(objective):
        taken, best = once(
            lambda: clogsweep.optimize(_feed(), objective, over, grid, device=device)
        )
        assert best.status <= 1
        return taken

    return wait("cumulative_throughput"), wait("log(cumulative_throughput) - 0.001 * lam_11")


def ours(device):
    grid = {"N": N, "t": T, "price": PRICES, "limit": LIMITS}
    keys = {"subject_to": "p_blocked <= limit", "starts": STARTS, "device": device}
    best = clogsweep.optimize("circular", "throughput - price * mu_star", OVER, grid, **keys)
    assert (best.status <= 1).all()
    return best.objective.transpose("price", "limit").values


def slsqp(price, limit):
    """In the logarithms of the rates, with one `expm` for the objective and the constraint."""
    from functools import cache

    from scipy import linalg, optimize, stats

    k = np.arange(N + 1.0)

    @cache
    def solved(*logs):
        lam, mu_star = np.exp(logs)
        q = np.diag(np.full(N, lam), 1) + np.diag(np.where(k < N, k, 0)[1:], -1)
        q[N, 0] = mu_star
        p = linalg.expm((q - np.diag(q.sum(1))) * T)[0]
        return p[:N] @ k[:N] + N * mu_star * p[N] - price * mu_star, p[N]

    bounds, best = np.log(list(OVER.values())), -np.inf
    kept = {"type": "ineq", "fun": lambda x: 1 - solved(*x)[1] / limit}
    for start in stats.qmc.scale(stats.qmc.Halton(2, rng=0).random(STARTS), *bounds.T):
        found = optimize.minimize(
            lambda x: -solved(*x)[0], start, bounds=bounds, constraints=kept, tol=1e-10
        )
        if kept["fun"](found.x) > -1e-9:
            best = max(best, -found.fun)
    return best


def measure_grid(device):
    load()
    first, _ = once(lambda: ours(device))
    seconds, results = by_turns({"ours": lambda: ours(device)}, 0, 3)
    problems = [(price, limit) for price in PRICES for limit in LIMITS]
    peer, found = once(lambda: np.array([slsqp(*x) for x in problems[::SAMPLED]]))
    ahead = (found - results["ours"].ravel()[::SAMPLED]).max()
    return seconds["ours"], peer * len(problems) / found.size, first, ahead


def report(apart, table):
    fit, (first, other) = apart(measure_fit), apart(measure_stages)
    header = "twelve stages: first `optimize`, s", "first `fit`, s", "another objective, s"
    table(*header, rows=[[f"{x:.1f}" for x in (first, fit, other)]])
    warm, peer, first, ahead = apart(measure_grid)
    header = "1,000 constrained problems, s", "SLSQP, s", "our lead", "first call, s"
    row = [*map(rounded, (warm, peer, peer / warm)), f"{first:.1f}", f"{ahead:.0e}"]
    table(*header, "the most by which SLSQP does better", rows=[row])
