"""The search behind the contours of the Laplace route: python benchmarks/contours.py

For a sector's angle and a number of nodes, it seeks the hyperbola whose fitted rule has the least
error for exp(z t), over the sector's edge and a window of times. Near the optimum that error is
rounding, so the minimum is flat and its place differs from one BLAS to another. The script prints
the shipped contour beside the one that it finds, and fails if the shipped one is much worse.
"""

import dataclasses

import numpy as np
from scipy import optimize

from clogsweep.kernels._markov.routes import contour

BOUNDS = {"scale": (2, 20), "tilt": (0.02, 0.6), "length": (2, 7)}


def worst_error(rule):
    return rule.error(np.append(rule._tip, rule.edge(np.geomspace(2, 1e5, 400)))).max()


def search(rule):
    def reshaped(x):
        return dataclasses.replace(rule, **dict(zip(BOUNDS, np.round(x, 3).tolist(), strict=True)))

    found = optimize.differential_evolution(
        lambda x: np.log(worst_error(reshaped(x))),
        list(BOUNDS.values()),
        rng=0,
        popsize=8,
        maxiter=40,
        tol=1e-3,
        polish=False,
    )
    return reshaped(found.x)


if __name__ == "__main__":
    for shipped in (contour.NARROW, contour.WIDE):
        best = search(shipped)
        for label, rule in (("shipped", shipped), ("found", best)):
            print(f"{label:8}{rule}: {worst_error(rule):.1e}")
        if worst_error(shipped) > 4 * worst_error(best):
            raise SystemExit("the search has found a much better contour")
