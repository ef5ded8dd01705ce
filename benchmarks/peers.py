"""The same results by other means, each written to be as fast as its method allows.

The peers in time return the circular model's throughput as [lam, mu_star, t].
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import linalg, optimize, special


def generators(lam, mu_star, N):
    """Q as [lam, mu_star, N + 1, N + 1], and the exit rate of each state."""
    lam, mu_star = np.broadcast_arrays(np.asarray(lam)[:, None], np.asarray(mu_star))
    q, k = np.zeros((*lam.shape, N + 1, N + 1)), np.arange(N)
    q[..., k, k + 1] = lam[..., None]
    q[..., k[1:], k[:-1]] = k[1:]
    q[..., N, 0] = mu_star
    q[..., np.arange(N + 1), np.arange(N + 1)] = -q.sum(-1)
    rates = np.zeros((*lam.shape, N + 1)) + np.arange(N + 1.0)
    rates[..., N] = N * mu_star
    return q, rates


def scipy_per_point(lam, mu_star, N, t):
    """`scipy.linalg.expm` at every point, in one batched call."""
    q, rates = generators(lam, mu_star, N)
    reached = linalg.expm(q[:, :, None] * t[:, None, None])[..., 0, :]
    return (reached @ rates[..., None])[..., 0]


def scipy_stepping(lam, mu_star, N, t):
    """One SciPy exponential per chain, then NumPy steps all chains through the even times."""
    q, rates = generators(lam, mu_star, N)
    step = linalg.expm(q * (t[1] - t[0]))
    out, column = np.empty((*q.shape[:2], t.size)), rates[..., None]
    for i in range(t.size):
        out[..., i] = column[..., 0, 0]
        column = step @ column
    return out


@functools.cache
def _jax_expm():
    import jax

    def one(q, rates, t):
        return jax.scipy.linalg.expm(q * t)[0] @ rates

    return jax.jit(jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None)))


def jax_per_point(lam, mu_star, N, t):
    """Jitted, vmapped `jax.scipy.linalg.expm` at every point."""
    import jax

    q, rates = generators(lam, mu_star, N)
    with jax.enable_x64(True):
        out = _jax_expm()(q.reshape(-1, N + 1, N + 1), rates.reshape(-1, N + 1), t)
    return np.asarray(out).reshape(*q.shape[:2], -1)


def _on_threads(rows, shape):
    """Fill an array row by row, on as many threads as Numba uses. NumPy releases the GIL."""
    out = np.empty(shape)
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        list(pool.map(lambda i: out.__setitem__(i, rows(i)), range(shape[0])))
    return out


def numpy_eig(lam, mu_star, N, t):
    """Batched eigenvectors, in cache-sized blocks on all cores."""
    q, rates = generators(lam, mu_star, N)

    def rows(i):
        values, vectors = np.linalg.eig(q[i])
        weights = vectors[:, 0] * np.linalg.solve(vectors, rates[i, ..., None])[..., 0]
        return (weights[:, None] @ np.exp(values[..., None] * t))[:, 0].real

    return _on_threads(rows, (*q.shape[:2], t.size))


@functools.cache
def _numba_loop(size):
    """Compiled for one number of states, or for any if `size` is 0."""

    @numba.njit(parallel=True, fastmath=True)
    def loop(lam, mu_star, N, dt, out):
        for i in numba.prange(lam.size):
            n = size if size else N + 1
            p, work = np.empty((n, n)), np.empty((n, n))
            now, after = np.empty(n), np.empty(n)
            for j in range(mu_star.size):
                # Taylor's series on the band of Q at a small step, then squarings.
                squarings = max(int(np.ceil(np.log2(4 * (lam[i] + N + mu_star[j]) * dt))), 0)
                h = dt / 2**squarings
                p[:] = 0.0
                for a in range(n):
                    p[a, a] = 1.0
                for order in range(13, 0, -1):
                    up, down, flush = lam[i] * h / order, h / order, mu_star[j] * h / order
                    for a in range(n - 1):
                        below = max(a - 1, 0)
                        for b in range(n):
                            here = p[a, b]
                            work[a, b] = up * (p[a + 1, b] - here) + a * down * (p[below, b] - here)
                    for b in range(n):
                        work[n - 1, b] = flush * (p[0, b] - p[n - 1, b])
                    for a in range(n):
                        work[a, a] += 1.0
                    p, work = work, p
                for _ in range(squarings):
                    np.dot(p, p, work)
                    p, work = work, p
                for a in range(n):
                    now[a] = a
                now[n - 1] = N * mu_star[j]
                for k in range(out.shape[2]):
                    out[i, j, k] = now[0]
                    for a in range(n):
                        total = 0.0
                        for b in range(n):
                            total += p[a, b] * now[b]
                        after[a] = total
                    for a in range(n):
                        now[a] = after[a]

    return loop


def numba_stepping(lam, mu_star, N, t, specialised=True):
    """A parallel loop: one exponential per chain, stepped through the even times."""
    out = np.empty((lam.size, mu_star.size, t.size))
    _numba_loop((N + 1) * specialised)(lam, mu_star, N, t[1] - t[0], out)
    return out


@numba.njit(fastmath=True)
def _peaks_in_time(lam, flush, N, limit, p, after):
    """Whether j(t) surely passes its limit, or falls from a peak, before it has settled.

    The chain is uniformised, so a step costs N. The sequence of its means is not j itself: where
    that hints at a peak, j is summed from it at the time when that step is due.
    """
    rate = 1.05 * max(lam + N, flush)
    means = np.empty(2048)
    p[:] = 0.0
    p[0] = 1.0
    due, highest, up, k = 1.0, 0.0, lam / rate, 0
    while True:
        mean = N * flush * p[N]
        after[0] = p[0] * (1 - up) + (p[1] * (N > 1) + flush * p[N]) / rate
        for i in range(1, N):
            mean += i * p[i]
            after[i] = p[i] * (1 - up - i / rate) + p[i - 1] * up + p[i + 1] * (i + 1) / rate
        after[N - 1] -= p[N] * N / rate * (N > 1)
        after[N] = p[N] * (1 - flush / rate) + p[N - 1] * up
        p, after = after, p
        if k == means.size:
            means = np.concatenate((means, means))
        means[k] = mean
        k += 1
        while k > due + 7 * np.sqrt(due) + 12:
            j = _poisson_mean(means, due, k)
            highest = max(highest, j)
            if highest - min(j, limit) > 1e-9 * highest:
                return True
            if abs(j - limit) < 1e-10 * limit and abs(mean - limit) < 1e-10 * limit:
                return False
            due *= 1.1


@numba.njit(fastmath=True)
def _poisson_mean(values, x, count):
    mode = int(x)
    total, weights, weight = values[mode], 1.0, 1.0
    for k in range(mode + 1, count):
        weight *= x / k
        total, weights = total + weight * values[k], weights + weight
    weight = 1.0
    for k in range(mode, max(2 * mode - count, 0), -1):
        weight *= k / x
        total, weights = total + weight * values[k - 1], weights + weight
    return total / weights


@numba.njit(fastmath=True)
def _cycle(lam, N):
    """λ times the mean time from empty to blocked."""
    wait = total = 1.0
    for k in range(N - 1, 0, -1):
        wait = min(1 + k * wait / lam, 1e290)
        total += wait
    return total


@numba.njit(parallel=True, fastmath=True)
def _numba_phase(lam, mu_star, N, critical, out):
    for cell in numba.prange(out.size):
        # Neighbours in λ cost about the same, so each thread takes values from all over.
        i, j = cell % lam.size, cell // lam.size
        limit = lam[i] / (1 + lam[i] / (mu_star[j] * _cycle(lam[i], N)))
        timed = _peaks_in_time(lam[i], mu_star[j], N, limit, np.empty(N + 1), np.empty(N + 1))
        out[i, j] = timed + 2 * (mu_star[j] < critical)


@functools.cache
def _critical_ratio(N):
    """The μ*/μ below which steady j has a maximum over λ: the steepest fall of 1 / `_cycle`."""
    x = np.geomspace(1e-3, 10, 4000) / N
    return -np.gradient([1 / _cycle(1 / y, N) for y in x], x).min()


def numba_phase(lam, mu_star, N):
    """A parallel loop over the cells, each of which stops as soon as it is decided."""
    out = np.empty((lam.size, mu_star.size))
    _numba_phase(lam, mu_star, N, _critical_ratio(N), out)
    return out


def gammainc_mean(lam, t):
    """The irreversible model's mean as [lam, t], with no call for a term that is 0."""
    times, k = np.nonzero(np.arange(1, int(t.max()) + 1) <= t[:, None])
    k, lags = k + 1.0, t[times] - k - 1

    def rows(i):
        return np.bincount(times, np.exp(-lam[i] * k) * special.gammainc(k, lam[i] * lags), t.size)

    return _on_threads(rows, (lam.size, t.size))


def scipy_phase(lam, mu_star, N):
    """A scan in each cell, refined by an optimiser. The steady maximum is found once per μ*."""

    def has_peak(f, nodes, values):
        inner = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])) + 1
        if not inner.size:
            return False
        top = inner[np.argmax(values[inner])]
        ends = nodes[top - 1], nodes[top + 1]
        height = -optimize.minimize_scalar(lambda x: -f(x), bounds=ends, method="bounded").fun
        return height - max(values[:top].min(), values[top:].min()) > 1e-9 * height

    def steady(lam, mu_star):
        wait = total = 1 / lam
        for k in range(N - 1, 0, -1):
            wait = (1 + k * wait) / lam
            total = total + wait
        return lam * total / (total + 1 / mu_star)

    out = np.empty((lam.size, mu_star.size))
    intensities, times = np.geomspace(1e-3, 1e5, 200), np.geomspace(1e-3, 1e4, 200)
    for j, flush in enumerate(mu_star):
        curve = functools.partial(steady, mu_star=flush)
        in_intensity = has_peak(curve, intensities, curve(intensities))
        for i, rate in enumerate(lam):
            (q,), (rates,) = (x[0] for x in generators([rate], [flush], N))

            def j_at(t, q=q, rates=rates):
                return linalg.expm(q * t)[..., 0, :] @ rates

            out[i, j] = has_peak(j_at, times, j_at(times[:, None, None])) + 2 * in_intensity
    return out
