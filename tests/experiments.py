"""Simulated experiments on a channel, and their likelihoods written with SciPy alone."""

import numpy as np
from scipy import linalg, optimize


def clogs(lam, mu, N, runs, seed=0):
    """The time of each run's blockage, and the number that left before it."""
    random = np.random.default_rng(seed)
    t, inside, left = np.zeros(runs), np.zeros(runs, int), np.zeros(runs, int)
    while (inside < N).any():
        flowing, rate = inside < N, lam + inside * mu
        t += flowing * random.exponential(1 / rate)
        enters = random.random(runs) < lam / rate
        left += flowing & ~enters
        inside += flowing * np.where(enters, 1, -1)
    return t, left


def survival_and_density(lam, mu, N, t):
    k = np.arange(N)
    q = np.diag(-lam - k * mu) + np.diag(np.full(N - 1, lam), 1) + np.diag(k[1:] * mu, -1)
    p = linalg.expm(q * np.asarray(t, float)[..., None, None])[..., 0, :]
    return p.sum(-1), lam * p[..., -1]


def burst_chances(lam, mu, N, count):
    """By the number inside after each exit."""
    entry = lam / (lam + mu * np.arange(N))
    climbs = np.array([[entry[i:j].prod() * (j >= i) for j in range(N + 1)] for i in range(N)])
    after_an_exit = np.column_stack([(climbs[:, :N] * (1 - entry))[:, 1:], np.zeros(N)])
    rows = [np.linalg.matrix_power(after_an_exit, n)[0] for n in range(count)]
    return np.array(rows) @ climbs[:, N]


def best_of(log_likelihood, start):
    """The maximum over positive parameters, without derivatives."""
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 5000}
    found = optimize.minimize(
        lambda logs: -log_likelihood(*np.exp(logs)),
        np.log(start),
        method="Nelder-Mead",
        options=options,
    )
    return np.exp(found.x), -found.fun


def clog_log(random, count, lam=2.0, mu=1.4, mu_star=0.3, N=3, shape=1.0):
    """When a channel that starts empty stops and starts flowing, for so many rows."""
    t, times = 0.0, [0.0]
    while len(times) < count:
        inside = 0
        while inside < N:
            t += random.exponential(1 / (lam + inside * mu))
            inside += 1 if random.random() < lam / (lam + inside * mu) else -1
        times += [t, t := t + random.gamma(shape, 1 / shape / mu_star)]
    return {"t": np.array(times[:count]), "state": np.resize(["flowing", "clogged"], count)}
