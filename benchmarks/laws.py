"""The models whose blockages are not exponential, in curves of `circular` and beside mpmath."""

import mpmath as mp
import numpy as np
from speed import EVEN, circular
from timing import by_turns, load, once, rounded

import clogsweep

N = 30
_USUAL = {"lam": circular(128, N, EVEN)["lam"], "N": N, "t": EVEN}
_ALPHA, _SHAPE = np.linspace(1.05, 5, 64), np.linspace(0.1, 5, 64)

ROWS = {
    "`power_law`, α to 5, τ_b = 1": ("power_law", {"alpha": _ALPHA, "tau_b": 1.0}),
    "`power_law`, α to 5, τ_b = 10": ("power_law", {"alpha": _ALPHA, "tau_b": 10.0}),
    "`gamma_time`, shapes to 5, μ\\* = 0.5": (
        "gamma_time",
        {"blockage_shape": _SHAPE, "mu_star": 0.5},
    ),
    "`gamma_time`, shapes to 5, μ\\* = 0.1": (
        "gamma_time",
        {"blockage_shape": _SHAPE, "mu_star": 0.1},
    ),
    "`gamma_time`, shapes to 5, μ\\* = 3, where j rings": (
        "gamma_time",
        {"blockage_shape": _SHAPE, "mu_star": 3.0},
    ),
}

# The points at which the peer is timed, as places along λ, the law's parameter and t.
SAMPLED = [(40, 5, 30), (90, 30, 200), (110, 60, 100), (127, 15, 10)]


def inverted(lam, t, tau_b=None, alpha=None, mu_star=None, blockage_shape=None):
    """Talbot's method on the renewal equation, with a pass over the states at each node."""

    def transform(s):
        if alpha:
            b = (alpha - 1) * mp.exp(s * tau_b) * mp.expint(alpha, s * tau_b)
        else:
            b = (1 + s / (blockage_shape * mu_star)) ** -blockage_shape
        p = total = exits = 0
        for k in reversed(range(N)):
            p = (1 + s * total + (k + 1) * p) / lam
            total, exits = total + p, exits + k * p
        return (exits + N * b) / (1 + s * total - b)

    with mp.workdps(30):
        return float(mp.invertlaplace(transform, t, method="talbot"))


def measure(device, name):
    model, own = ROWS[name]
    load()

    def sweep(model, grid):
        return lambda: clogsweep.run(model, grid, "throughput", device=device).throughput

    timed = {
        "ours": sweep(model, _USUAL | own),
        "curves": sweep("circular", circular(128, N, EVEN)),
    }
    first, _ = once(timed["ours"])
    seconds, results = by_turns(timed, 3)
    (varied,) = (key for key, x in own.items() if np.ndim(x))
    points = [
        results["ours"].isel(dict(zip(("lam", varied, "t"), x, strict=True))) for x in SAMPLED
    ]
    given = [{key: x[key].item() for key in ("lam", "t", *own)} for x in points]
    peer, found = once(lambda: [inverted(**x) for x in given])
    each = seconds["ours"] / results["ours"].size
    figures = 1e9 * each, seconds["ours"] / seconds["curves"], peer / len(points) / each
    differ = max(abs(y / x.item() - 1) for x, y in zip(points, found, strict=True))
    return [name, *map(rounded, figures), f"{first:.1f}", f"{differ:.0e}"]


def report(apart, table):
    header = "ns per point", "curves", "lead over mpmath", "first call, s", "largest difference"
    table(
        "`throughput`, N=30, 128 × 64 × 256 times", *header, rows=[apart(measure, x) for x in ROWS]
    )
