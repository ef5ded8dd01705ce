"""Chains that several tests use."""

from clogsweep import Chain


def tandem_moves(state, c, kappa):
    """The tandem queue of the Quantitative Verification Benchmark Set."""
    a, phase, b = state
    if a < c:
        yield (a + 1, phase, b), 4 * c
    if a > 0 and phase == 1:
        yield (a, 2, b), 0.2
    if a > 0 and b < c:
        yield (a - 1, 1, b + 1), 1.8 if phase == 1 else 2
    if b > 0:
        yield (a, phase, b - 1), kappa


def tandem():
    return Chain.explore((0, 1, 0), tandem_moves, {"jobs": lambda state: state[0] + state[2]})


def queue_moves(n, lam, mu, K):
    yield min(n + 1, K), lam
    yield n - 1, mu * (n > 0)


def queue():
    """M/M/1/K. An arrival at a full queue is a move that changes nothing."""
    return Chain.explore(
        0,
        queue_moves,
        {"length": lambda n: n},
        counts={"served": lambda n, after: after < n, "lost": lambda n, after: after == n},
        targets={"full": lambda n, K: n == K},
    )
