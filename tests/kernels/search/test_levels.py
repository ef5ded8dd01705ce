import math

import chains
import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close, each_point

from clogsweep import Chain, kernels, run


def erlang_b(load, N):
    loss = mp.mpf(1)
    for k in range(1, N + 1):
        loss = load * loss / (k + load * loss)
    return loss


def test_the_erlang_table_and_the_servers_needed():
    levels = [1e-60, 0.01, 0.999]
    table = run("erlang", {"N": [1, 7, 300], "level": levels}, "lam_where_p_blocked")
    for point, N, level in each_point(table, "N", "level"):
        close(erlang_b(point.lam_where_p_blocked.item(), N), level)
    needed = run("erlang", {"lam": [1e-3, 20, 2e3], "level": levels}, "N_where_p_blocked")
    assert needed.N_where_p_blocked.sel(lam=20, level=0.01) == 30
    for point, lam, level in each_point(needed, "lam", "level"):
        N = int(point.N_where_p_blocked)
        assert erlang_b(lam, N) <= level < erlang_b(lam, N - 1)


def test_a_rising_output_reaches_a_level_from_below_or_never():
    result = run("erlang", {"lam": 2, "level": [0.1, 1.5, 3]}, "N_where_throughput")
    close(result.N_where_throughput, [1, 3, math.nan])


def test_the_first_of_two_crossings_however_close():
    top = run(
        "circular", {"mu_star": 0.05, "N": 2}, ["lam_at_max_throughput", "max_throughput_over_lam"]
    )
    levels = top.max_throughput_over_lam.item() * np.array([0.7, 1 - 1e-9, 1 + 1e-9])
    found = run("circular", {"mu_star": 0.05, "N": 2, "level": levels}, "lam_where_throughput")
    *places, none = found.lam_where_throughput.values
    assert np.isnan(none) and max(places) < top.lam_at_max_throughput
    close([oracle.steady_throughput(lam, 0.05, 2) for lam in places], levels[:2], 1e-13)


def test_quantiles_of_the_blocking_time_however_late():
    grid = {"lam": [1e-9, 2.0], "N": [1, 3], "level": [0, 1e-30, 0.5, 1.5]}
    result = run("circular", grid, "t_where_survival")
    assert result.t_where_survival.sel(level=[0, 1.5]).isnull().all()
    for point, lam, N, level in each_point(result.isel(level=[1, 2]), "lam", "N", "level"):
        p = oracle.distribution(oracle.channel(lam, 0, N)[0], point.t_where_survival.item())
        close(sum(p[:N]), level, 1e-8)


def test_derivatives_by_a_rate_and_by_the_level(x64):
    """One server loses λ / (λ + μ)."""
    load = kernels.erlang.lam_where_p_blocked
    slopes = jax.jit(jax.grad(lambda level, mu: load(1, level, mu=mu), (0, 1)))(0.2, 3.0)
    close(slopes, [3 / 0.8**2, 0.25], 1e-8)
    close(kernels.erlang.dlam_where_p_blocked_dlevel(1, 0.2), 1 / 0.8**2, 1e-8)
    close(jax.jit(kernels.erlang.N_where_p_blocked)(20.0, 0.01), 30)


@pytest.mark.thorough
def test_a_category_changes_at_its_threshold():
    edge = run("circular", {"N": 2, "level": 0.5}, "mu_star_where_steady_regime")
    close(edge.mu_star_where_steady_regime, 0.25)


def test_each_state_has_its_own_crossing():
    result = run("erlang", {"N": 1, "level": 0.2}, "lam_where_probability")
    close(result.lam_where_probability, [4, 0.25])


@pytest.mark.thorough
def test_whole_numbers_that_set_the_size(compilations):
    grid = {"lam": 1, "mu": 1, "level": [0.3, 0.22]}
    close(run(chains.queue(), grid, "K_where_lost").K_where_lost, [3, 4])
    grid = {"lam": 2, "t": 0.5, "level": 1e-3}
    compilations.clear()
    N = int(run("erlang", grid, "N_where_p_blocked").N_where_p_blocked)
    # The answer is below 8, so the padding of its block must not lead to any larger size.
    assert [x["fun_name"] for x in compilations].count("jit(outputs)") == 1
    full = [oracle.distribution(oracle.channel(2, None, n)[0], 0.5)[-1] for n in (N, N - 1)]
    assert full[0] <= 1e-3 < full[1]
    result = run("circular", {"lam": 1, "N": 2, "level": 1e-3}, "particles_where_burst_pmf")
    assert result.particles_where_burst_pmf == 9


def test_a_level_beyond_what_can_be_computed_is_an_error():
    with pytest.raises(ValueError, match="beyond the values of N at which time_to_block can be"):
        run("fixed_time", {"lam": 1, "level": 1e6}, "N_where_time_to_block")


def test_a_chain_keeps_a_level_of_its_own():
    chain = Chain(lambda a, level: [(0, 1, a), (1, 0, level)], {"up": [0, 1]})
    result = run(chain, {"level": 3, "up_level": 0.4}, "a_where_up")
    close(result.a_where_up, 2)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("lam_at_p_blocked", "did you mean 'lam_where_p_blocked', with a level"),
        ("N_for_p_blocked", "did you mean 'N_where_p_blocked'"),
        ("lam_where_p_blocked", "lam_where_p_blocked needs level in the grid"),
        ("t_where_time_to_block", "time_to_block does not depend on t"),
        ("N_where_probability", "N changes the states"),
        ("dN_where_p_blocked_dlam", "N_where_p_blocked is a whole number"),
    ],
)
def test_mistakes(output, message):
    with pytest.raises(ValueError, match=message):
        run("erlang", {"N": 2, "lam": 1}, output)


def test_a_level_without_a_search_is_refused():
    with pytest.raises(ValueError, match="level needs an output named <parameter>_where_<output>"):
        run("erlang", {"N": 2, "lam": 1, "level": 0.1})
