"""The public kernels under the user's own JAX transforms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import close

from clogsweep.kernels import circular, circular_n2, irreversible, irreversible_forms


def test_jit_vmap_and_reverse_mode(x64):
    lam, t = np.array([0.5, 4.0]), np.array([0.3, 2.0])
    both = jax.value_and_grad(lambda lam, t: circular.throughput(lam, 0.2, 3, t=t), (0, 1))
    values, (by_lam, by_t) = jax.jit(jax.vmap(both))(lam, t)
    for i in range(2):
        close(values[i], oracle.throughput(lam[i], 0.2, 3, t[i]))
        oracle.close_slope(by_lam[i], lambda x, i=i: oracle.throughput(x, 0.2, 3, t[i]), lam[i])
        oracle.close_slope(by_t[i], lambda x, i=i: oracle.throughput(lam[i], 0.2, 3, x), t[i])


def test_hessian_in_time(x64):
    got = jax.jit(jax.hessian(lambda lam: circular.throughput(lam, 0.2, 2, t=1.5)))(0.8)
    close(got, mp.diff(lambda x: oracle.throughput(x, 0.2, 2, 1.5), 0.8, 2, h=1e-20), 1e-8)


def test_steady_hessian_with_a_traced_capacity(x64):
    got = jax.jit(jax.hessian(lambda x, N: circular.throughput(x[0], x[1], N)))(
        jnp.array([2.0, 0.3]), 4
    )

    def j(lam, flush):
        return oracle.steady_throughput(lam, flush, 4)

    close(got.ravel(), [mp.diff(j, (2.0, 0.3), n) for n in [(2, 0), (1, 1), (1, 1), (0, 2)]], 1e-8)


def test_gradient_where_the_library_gamma_function_gives_nan(x64):
    slope = jax.jit(jax.grad(irreversible.exited_mean, (0, 1)))
    close(slope(0.0, 3.0), [2, 0])
    close(slope(0.5, 1.0), [0, 0.5 * np.exp(-0.5)])


RATES = st.floats(-6, 3).map(lambda x: 10.0**x)


@pytest.mark.parametrize("N", [3, pytest.param(21, marks=pytest.mark.thorough)])
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(lam=RATES, flush=RATES, end=st.floats(-3, 9))
def test_the_routes_through_time_agree(N, lam, flush, end):
    lam, t = lam * np.geomspace(1, 1e3, 2)[:, None], np.linspace(0, 10.0**end, 7)
    with jax.enable_x64(True):
        even = circular.probability(lam, flush, N, t)
        uneven = circular.probability(lam, flush, N, t[::-1])[:, ::-1]
        paired = circular.probability(lam + 0 * t, flush, N, t)
    close(even, paired, 1e-11)
    close(uneven, paired, 1e-11)


def test_a_bad_traced_value_spoils_only_its_own_result(x64):
    got = jax.jit(lambda lam: circular.throughput(lam, 0.2, 2, t=1.0))(jnp.array([-1.0, 1.0]))
    assert np.isnan(got[0])
    close(got[1], oracle.throughput(1, 0.2, 2, 1))


def test_a_bad_plain_value_is_refused(x64):
    with pytest.raises(ValueError, match=r"N must be a whole number, got 2\.5"):
        circular.throughput(1.0, 0.1, 2.5)


@pytest.mark.parametrize(
    "kernel", [circular.throughput, circular_n2.eigenvalues, irreversible_forms.laplace_survival]
)
def test_32_bit_floats_are_refused(kernel):
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        kernel(1.0, 0.1, 2)


def test_importing_and_running_change_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import clogsweep.kernels;"
        "clogsweep.run('erlang', {'lam': 1, 'N': 2}); clogsweep.optimize, clogsweep.Chain;"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
