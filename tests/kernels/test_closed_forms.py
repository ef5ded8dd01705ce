"""The formulas that no sweep calls, each against the numerical route."""

import math

import jax
import numpy as np
import oracle
import pytest
from oracle import close

from clogsweep import run
from clogsweep.kernels import birth_death, circular_n2, irreversible_forms

pytestmark = pytest.mark.usefixtures("x64")


def test_n2_throughput_and_eigenvalues():
    lam, flush = np.array([[1e-5, 1, 1, 1, 1, 1e5], [1e-3, 0.1, 1, 1 + 1e-9, 3, 1e-5]])
    t = np.array([0, 1e-7, 0.4, 3, 1e9, math.inf])
    numerical = run("circular", {"N": 2, "t": t}, points={"lam": lam, "mu_star": flush})
    close(circular_n2.throughput(lam[:, None], flush[:, None], t), numerical.throughput)
    for x, y in [(1, 0.1), (1, 3)]:
        q = np.array(oracle.channel(x, y, 2)[0].tolist(), float)
        fast, slow = circular_n2.eigenvalues(x, y)
        np.testing.assert_allclose(np.poly([fast, slow, 0])[:3], np.poly(q)[:3], rtol=1e-12)


def test_n2_maxima():
    lam, flush = np.array([[1.0], [4.0]]), np.array([0.01, 0.2, 0.45, 1.9])
    outputs = ["t_at_max_throughput", "lam_at_max_throughput", "max_throughput_over_lam"]
    numerical = run("circular", {"lam": lam[:, 0], "mu_star": flush, "N": 2}, outputs)
    close(circular_n2.t_at_max_throughput(lam, flush), numerical.t_at_max_throughput, 1e-7)
    close(circular_n2.lam_at_max_throughput(flush), numerical.lam_at_max_throughput, 1e-7)
    close(circular_n2.max_throughput_over_lam(flush), numerical.max_throughput_over_lam)
    close(circular_n2.kinetic_boundary(4.0), 1 / 3)


def test_hitting_times_solve_the_first_step_equations():
    births, deaths = np.array([1.0, 0.5, 2.0, 9.0]), np.array([9.0, 3.0, 0.7, 1.1])
    q = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    jumps, q = q, q - np.diag(q.sum(1))
    want = np.zeros((4, 4))
    for end in range(4):
        rest = np.arange(4) != end
        want[rest, end] = np.linalg.solve(-q[rest][:, rest], np.ones(3))
        want[end, end] = (1 + jumps[end] @ want[:, end]) / jumps[end].sum()
    close(birth_death.hitting_time(births, deaths, np.arange(4)[:, None], np.arange(4)), want)
    close(
        birth_death.hitting_time(np.full(6, 0.3), np.arange(6), 0, 5), oracle.time_to_block(0.3, 5)
    )
    assert birth_death.hitting_time([1, 0, 1], [0, 1, 1], 0, 2) == math.inf
    close(jax.grad(lambda b: birth_death.hitting_time(b, deaths, 0, 1))(births), [-1, 0, 0, 0])
    with pytest.raises(ValueError, match="end must be at most 3, got 4"):
        birth_death.hitting_time(births, deaths, 0, 4)


@pytest.mark.thorough
def test_transforms_match_quadrature():
    u, z, lam, tau = 0.9, 0.7, 0.6, 1.3
    nodes, weights = np.polynomial.legendre.leggauss(14)  # on each smooth stretch
    t = tau * (np.arange(32)[:, None] + (nodes + 1) / 2).ravel()
    weight = np.tile(weights * tau / 2, 32) * np.exp(-u * t)
    forms = irreversible_forms
    plain = ["throughput", "survival", "exited_mean", "exited_second_moment"]
    marked = {
        "exited_pmf": forms.generating_exited,
        "exited_pmf_open": forms.generating_exited_open,
        "exited_pmf_blocked": forms.generating_exited_blocked,
        "entered_pmf_open": forms.generating_entered_open,
    }
    result = run(
        "irreversible", {"lam": lam, "tau": tau, "t": t, "particles": "int:0:33"}, [*plain, *marked]
    )
    for name in plain:
        close(getattr(forms, f"laplace_{name}")(u, lam, tau), weight @ result[name].values)
    for name, form in marked.items():
        close(form(z, u, lam, tau), weight @ result[name].values @ z ** np.arange(34))
    close(forms.laplace_exited_second_moment(0.3, 0.6), 2.161, rtol=3e-4)
    close(
        forms.laplace_survival(0.0, lam),
        run("irreversible", {"lam": lam}, "time_to_block").time_to_block,
    )


def test_long_time_forms():
    t, tau = 2e6, 2.0
    best = irreversible_forms.long_time_best_lam(t, tau)
    close(best * math.sqrt(t * tau), 1.120906, rtol=1e-6)
    outputs = ["throughput", "exited_mean", "dexited_mean_dlam"]
    exact = run("irreversible", {"lam": float(best), "t": t, "tau": tau}, outputs)
    assert abs(exact.dexited_mean_dlam) < 3e-3 * exact.exited_mean / float(best)
    close(irreversible_forms.long_time_throughput(best, t, tau), exact.throughput, rtol=3e-3)
    close(irreversible_forms.long_time_exited_mean(best, t, tau), exact.exited_mean, rtol=3e-3)
