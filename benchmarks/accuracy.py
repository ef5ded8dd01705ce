"""Error against time, for us and the peers, drawn to docs/pictures/accuracy.png."""

from pathlib import Path
from unittest import mock

import mpmath
import numpy as np

import clogsweep

PICTURE = Path(__file__).parents[1] / "docs" / "pictures" / "accuracy.png"
TIMES = np.geomspace(1e-3, 1e15, 37)
CHAINS = {
    "stiff: N = 6, λ = 1000, μ* = 0.1": (1000.0, 0.1, 6),
    "repeated eigenvalue: N = 2, λ = μ* = 1": (1.0, 1.0, 2),
}


def _exact(q, rates):
    with mpmath.workdps(80):
        q = mpmath.matrix(q.tolist())
        for i in range(q.rows):
            q[i, i] -= sum(q[i, :])
        return np.array([float(mpmath.fdot(mpmath.expm(q * t)[0, :], rates)) for t in TIMES])


def _errors(device, lam, mu_star, N):
    import peers

    chain = np.array([lam]), np.array([mu_star]), N
    grid = {"lam": lam, "mu_star": mu_star, "N": N, "t": TIMES}
    with mock.patch("clogsweep.kernels._markov.solving.checked_routes", lambda *_: []):
        by_matrices = clogsweep.run("circular", grid, device=device).throughput
    with np.errstate(all="ignore"):
        found = {
            "clogsweep, matrices": by_matrices,
            "clogsweep, Laplace": clogsweep.run("circular", grid, device=device).throughput,
            "SciPy expm": peers.scipy_per_point(*chain, TIMES),
            "JAX expm": peers.jax_per_point(*chain, TIMES),
            "NumPy eig": peers.numpy_eig(*chain, TIMES),
            "Numba steps": [
                peers.numba_stepping(*chain, np.linspace(0, t, 256), False)[0, 0, -1] for t in TIMES
            ],
        }
        want = _exact(*(x[0, 0] for x in peers.generators(*chain)))
        return {
            name: np.nan_to_num(abs(np.ravel(j) / want - 1), nan=np.inf)
            for name, j in found.items()
        }


def measure(device):
    from matplotlib.figure import Figure

    figure, rows = Figure((9, 4), layout="constrained"), []
    for ax, (title, chain) in zip(figure.subplots(1, 2, sharey=True), CHAINS.items(), strict=True):
        errors = _errors(device, *chain)
        for name, error in errors.items():
            ours = name.startswith("clogsweep")
            ax.loglog(TIMES, error.clip(1e-16, 1), ".-", label=name, lw=1 + ours, zorder=2 + ours)
        ax.axhline(1e-10, color="black", linestyle=":", label="the promise")
        ax.set(title=title, xlabel="time t")
        rows.append([title, *(f"{error.max():.0e}" for error in errors.values())])
    figure.axes[0].set_ylabel("relative error of j (1 or NaN at the top)")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(PICTURE, dpi=110)
    return list(errors), rows


def report(apart, table):
    names, rows = apart(measure)
    table("largest relative error", *names, rows=rows)
