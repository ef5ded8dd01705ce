"""Reference values in 160-digit arithmetic, straight from the definitions."""

import functools
import itertools

import mpmath as mp
import numpy as np

mp.mp.dps = 160
STEP = mp.mpf(10) ** -45


def close(got, want, rtol=1e-10, atol=0.0):
    """The accuracy promise: relative, for values down to 1e-100."""
    got, want = np.asarray(got, float), np.asarray(want, float)
    np.testing.assert_allclose(got, want, rtol=rtol, atol=atol + 1e-110)


def close_slope(got, f, x):
    """The promise for a derivative, against a forward difference of f at x."""
    y = f(mp.mpf(x))
    want = (f(mp.mpf(x) + STEP) - y) / STEP
    # The last term is the difference's own error, where the true slope is 0 at x = 0.
    close(got, want, 1e-8, float(1e-10 * abs(y) / (x or 1)) + 1e-35 * (x == 0))


def each_point(dataset, *dims):
    """The dataset at each point of these dimensions, with their values as Python numbers."""
    for index in itertools.product(*(range(dataset.sizes[dim]) for dim in dims)):
        at = dict(zip(dims, index, strict=True))
        yield dataset.isel(at), *(dataset[dim].values[i].item() for dim, i in at.items())


def generator(moves, size):
    q = mp.zeros(size)
    for source, target, rate in moves:
        q[source, target] += rate
        q[source, source] -= rate
    return q


def distribution(q, t, start=0):
    """At t = inf the chain must be irreducible."""
    n = q.rows
    if t < mp.inf:
        return list(mp.expm(q * t)[start, :])
    system = q.T
    system[n - 1, :] = mp.ones(1, n)
    return list(mp.lu_solve(system, mp.matrix([0] * (n - 1) + [1])))


def integral(q, reward, t, start=0):
    n = q.rows
    larger = mp.zeros(n + 1)
    larger[:n, :n], larger[:n, n] = q, mp.matrix(reward)
    return mp.expm(larger * t)[start, n]


def channel(lam, mu_star, N, mu=1):
    """Q and the exit rates of the circular model, or of the loss queue if mu_star is None."""
    lam, mu = mp.mpf(lam), mp.mpf(mu)
    moves = [(k, k + 1, lam) for k in range(N)] + [(k, k - 1, k * mu) for k in range(1, N)]
    last = (N, N - 1, N * mu) if mu_star is None else (N, 0, mp.mpf(mu_star))
    exits = [k * mu for k in range(N)] + [N * (mu if mu_star is None else last[2])]
    return generator([*moves, last], N + 1), exits


@functools.cache
def throughput(lam, mu_star, N, t=mp.inf, mu=1, start=0):
    q, exits = channel(lam, mu_star, N, mu)
    return mp.fdot(distribution(q, t, start), exits)


def time_to_block(lam, N, mu=1):
    """The paper's double sum, with its inner sum carried along."""
    ratio, term, inner, total = mp.mpf(lam) / mu, mp.mpf(1), 0, 0
    for m in range(N):
        inner += term
        total += inner / term
        term *= ratio / (m + 1)
    return total / lam


def steady_throughput(lam, mu_star, N):
    wait = time_to_block(lam, N)
    return lam * wait / (wait + 1 / mp.mpf(mu_star))


def at_least(k, lam, t):
    """The chance of k or more exits from the irreversible channel, for τ = 1."""
    if k == 0 or t < k:
        return mp.mpf(k == 0)
    return mp.exp(-mp.mpf(lam) * k) * mp.gammainc(k, 0, lam * (mp.mpf(t) - k), regularized=True)


def spaced(k, d, lam, t):
    lam, t = mp.mpf(lam), mp.mpf(t)
    return 0 if k > 0 and t < d else mp.exp(-lam * t) * (lam * (t - d)) ** k / mp.factorial(k)


def irreversible(lam, t):
    lam, t = mp.mpf(lam), mp.mpf(t)
    ks = range(1, min(int(t), int(3 * lam * t) + 150) + 1)
    tails = [at_least(k, lam, t) for k in ks]
    mean, second = sum(tails), mp.fdot([2 * k - 1 for k in ks], tails)
    return {
        "exited_mean": mean,
        "exited_second_moment": second,
        "exited_variance": second - mean**2,
        "throughput": lam * sum(spaced(k - 1, k, lam, t) for k in ks),
        "survival": sum(spaced(n, n - 1, lam, t) for n in range(len(ks) + 2)),
    }


def count(moves, size, t, start=0):
    """The mean and variance of a total over (source, target, rate, weight), by its cumulants."""

    def cumulants(theta):
        q = mp.zeros(size)
        for source, target, rate, weight in moves:
            q[source, target] += rate * mp.exp(theta * weight)
            q[source, source] -= rate
        return mp.log(sum(mp.expm(q * t)[start, :]))

    h = mp.mpf(10) ** -35
    above, below = cumulants(h), cumulants(-h)
    return (above - below) / (2 * h), (above + below) / h**2
