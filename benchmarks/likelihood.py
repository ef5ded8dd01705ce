"""A fit of two rates to simulated clogging times at N=10, beside a SciPy script."""

import numpy as np
from timing import by_turns, load, once, rounded

import clogsweep

N, LAM, MU, END = 10, 6.0, 1.0, 25.0


def clogging_times(runs):
    random, t, inside = np.random.default_rng(0), np.zeros(runs), np.zeros(runs, int)
    while (inside < N).any():
        flowing, rate = inside < N, LAM + inside * MU
        t += flowing * random.exponential(1 / rate)
        inside += flowing * np.where(random.random(runs) < LAM / rate, 1, -1)
    return {"t": np.minimum(t, END), "open": t > END}


def ours(device, data):
    over = {"lam": (1e-3, 1e3), "mu": (1e-3, 1e3)}
    keys = {"method": "likelihood", "censored": "open", "grid": {"N": N}, "device": device}
    found = clogsweep.fit("circular", "survival", data, over=over, **keys)
    return np.array([found.lam, found.mu])


def scipy_script(data):
    """It starts once, within a factor of two of the truth, and gives no intervals."""
    from scipy import linalg, optimize

    k = np.arange(N)

    def depth(logs):
        lam, mu = np.exp(logs)
        q = np.diag(-lam - k * mu) + np.diag(np.full(N - 1, lam), 1) + np.diag(k[1:] * mu, -1)
        p = linalg.expm(q * data["t"][:, None, None])[:, 0]
        return -np.log(np.where(data["open"], p.sum(1), lam * p[:, -1])).mean()

    return np.exp(optimize.minimize(depth, np.log([2 * LAM, 2 * MU]), method="L-BFGS-B").x)


def measure(device):
    few, many = clogging_times(10_000), clogging_times(100_000)
    load()
    timed = {"few": lambda: ours(device, few), "many": lambda: ours(device, many)}
    first, _ = once(timed["few"])
    seconds, results = by_turns(timed, 0, 3)
    peer, found = once(lambda: scipy_script(few))
    return seconds | {"first": first, "peer": peer, "differ": abs(found / results["few"] - 1).max()}


def report(apart, table):
    x = apart(measure)
    figures = map(rounded, (x["few"], x["peer"], x["peer"] / x["few"], x["many"]))
    header = "10,000 times, s", "SciPy, s", "our lead", "100,000 times, s", "first call, s"
    table(
        *header, "largest difference", rows=[[*figures, f"{x['first']:.1f}", f"{x['differ']:.0e}"]]
    )
