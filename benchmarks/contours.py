"""The search behind the contours of the Laplace routes: python benchmarks/contours.py

For a sector's angle and a number of nodes, it seeks the hyperbola whose fitted rule has the least
bound on its error. Near the optimum that error is rounding, so the minimum is flat and its place
differs from one BLAS to another. The script prints each shipped contour beside the one that it
finds, and fails if a shipped one is much worse.
"""

import dataclasses
import sys

import numpy as np
from scipy import optimize, stats

from clogsweep.kernels._markov.transient.inversion.contour import CONTOURS, WIDEST

BOUNDS = {"scale": (5, 14), "tilt": (0.02, 0.45), "length": (3.6, 6.6)}


def error(rule, slopes):
    """The geometric mean of the bounds for a step and for early bursts, in f and perhaps t f'."""
    radii = rule.edge_radii(32)
    bursts = [radii / width / (1 + (radii / width) ** 2) for width in (3, 10, 30, 300)]
    sizes = np.stack([np.ones_like(radii), *bursts])
    return stats.gmean([sizes @ r.bound(radii) for r in [rule] + [rule.for_slopes] * slopes], None)


def search(rule, slopes):
    def reshaped(x):
        return dataclasses.replace(rule, **dict(zip(BOUNDS, np.round(x, 3).tolist(), strict=True)))

    options = {"rng": 0, "popsize": 5, "maxiter": 25, "tol": 0, "polish": False}
    found = optimize.differential_evolution(
        lambda x: np.log(error(reshaped(x), slopes)), list(BOUNDS.values()), **options
    )
    return reshaped(found.x)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(__doc__)
        sys.exit()
    rules = [(slopes, rule) for (_, slopes), rule in CONTOURS.items()] + [(True, WIDEST)]
    for slopes, shipped in rules:
        best = search(shipped, slopes)
        for label, rule in (("shipped", shipped), ("found", best)):
            print(f"{label:8}{rule}: {error(rule, slopes):.1e}", flush=True)
        if error(shipped, slopes) > 3 * error(best, slopes):
            sys.exit("the search has found a much better contour")
