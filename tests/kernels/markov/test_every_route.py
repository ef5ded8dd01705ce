"""Each route in the table, whether or not it would be chosen, against mpmath at all times."""

import functools
from dataclasses import replace

import jax
import mpmath as mp
import numpy as np
import oracle
import pytest
from oracle import close

from clogsweep import Schedule
from clogsweep._plan.job import Plan
from clogsweep._request import find_model, make_request
from clogsweep.kernels import circular, gamma_time
from clogsweep.kernels._markov.peaks.problem import PeakSearch
from clogsweep.kernels._markov.solving import ROUTES
from clogsweep.kernels._markov.staged import marching
from clogsweep.kernels._markov.staged import uniformisation as staged
from clogsweep.kernels._markov.steady import iterating
from clogsweep.kernels._markov.steady.problem import LongRun
from clogsweep.kernels._markov.transient import uniformisation
from clogsweep.kernels._markov.transient.problem import Transient

pytestmark = pytest.mark.usefixtures("x64")

N, FLUSH, FIRST, SECOND = 4, 0.3, 2.0, 0.5  # the last two are the λ of a schedule's stages
EARLY, LATE = np.arange(5) * 0.75, np.arange(5) * 2_500_000.25


@pytest.fixture
def as_if_large(monkeypatch):
    """The sparse routes take the steps that they would where matrices are dear."""
    monkeypatch.setattr(uniformisation, "is_large", lambda _: True)
    for module, name in [
        (uniformisation, "most_steps"),
        (iterating, "most_steps"),
        (staged, "most_steps"),
        (marching, "most_steps"),
    ]:
        monkeypatch.setattr(module, name, lambda _: 10_000)


def each_route(kind):
    return pytest.mark.parametrize("route", ROUTES[kind], ids=lambda route: route.name)


def throughput_for(route, repeat=True):
    if route.name.startswith(("laplace ", "first pass")):  # which need a law with phases
        return gamma_time.throughput
    if not route.is_staged:
        return circular.throughput
    stages = [{"duration": 1}, {"duration": 1, "lam": SECOND}]
    return find_model(Schedule("circular", stages, repeat), {}).kernel("throughput")


def arguments(kernel, **given):
    given = kernel.defaults | {"lam": [[FIRST]], "mu_star": FLUSH, "N": N} | given
    return {key: kernel.parameters[key].accept(key, np.array(x)) for key, x in given.items()}


def solved(route, problem):
    """A route for sweeps alone is prepared as a sweep would."""
    if not route.applies(problem):
        swept = replace(problem, wanted=np.ones(problem.shape, bool))
        problem = (
            replace(problem, prepared=route.prepare(swept)) if route.applies(swept) else problem
        )
    return jax.tree.map(np.ravel, jax.jit(lambda: route.solve(problem))())


@functools.cache
def in_cycles(t):
    (first, exits), (second, _) = (oracle.channel(lam, FLUSH, N) for lam in (FIRST, SECOND))
    periods, rest = divmod(t, 2)
    moved = (mp.expm(first) * mp.expm(second)) ** int(periods)
    moved *= mp.expm(first * min(rest, 1)) * mp.expm(second * max(rest - 1, 0))
    return mp.fdot(moved[0, :], exits)


@each_route(Transient)
def test_at_early_and_late_times(route, as_if_large):
    kernel = throughput_for(route)
    for times in (EARLY, LATE):
        given = arguments(kernel, t=[times])
        found = solved(route, kernel.dynamics.transient("throughput", False, (), given))
        exact = (
            in_cycles if route.is_staged else functools.partial(oracle.throughput, FIRST, FLUSH, N)
        )
        kept = ~np.isnan(found)
        assert kept.all() or (route.may_give_up and times is LATE)
        close(found[kept], np.array([exact(t) for t in times.tolist()], float)[kept])


@each_route(LongRun)
def test_in_the_long_run(route, as_if_large):
    kernel = throughput_for(route, repeat=route.name == "period")
    reward = None if route.name == "power" else "throughput"
    found = solved(route, kernel.dynamics.long_run(reward, arguments(kernel))).mean
    (first, exits), (second, _) = (oracle.channel(lam, FLUSH, N) for lam in (FIRST, SECOND))
    if route.name == "period":
        settled = ((mp.expm(first) * mp.expm(second)) ** 1000)[0, :]
        stages = (first, settled), (second, settled * mp.expm(first))
        each = (p[k] * oracle.integral(q, exits, 1, k) for q, p in stages for k in range(N + 1))
        close(found, mp.fsum(each) / 2)
    else:
        found = found if reward else found @ np.array(exits, float)
        close(found, oracle.steady_throughput(SECOND if route.is_staged else FIRST, FLUSH, N))


@each_route(PeakSearch)
def test_the_peak_in_time(route, as_if_large):
    kernel = throughput_for(route)
    problem = PeakSearch(
        chains=kernel.dynamics.chains("throughput", arguments(kernel, lam=[[6.0]])),
        reward="throughput",
        prominence=np.array(1e-9),
        asks_for="time",
        transform=kernel.dynamics.transform,
        limit=kernel.steady,
    )
    place, height = (x.item() for x in solved(route, problem))
    before, at, after = (oracle.throughput(6, FLUSH, N, place * x) for x in (1 - 1e-6, 1, 1 + 1e-6))
    assert before < at > after
    close(height, at)


@pytest.mark.parametrize("name", ["staged uniformisation", "marching"])
def test_a_stiff_chain_under_a_schedule_is_the_only_one_of_its_block_to_fall_back(name):
    (route,) = (x for x in ROUTES[Transient] if x.name == name)
    kernel = throughput_for(route)
    given = arguments(kernel, lam=[[1.0], [1e9], [2.0]], N=60, t=[[3.0]])
    found = solved(route, kernel.dynamics.transient("throughput", False, (), given))
    assert np.isnan(found).tolist() == [False, True, False]


def test_a_stiff_chain_does_not_change_the_route_of_a_sweep():
    cycle = Schedule("erlang", [{"duration": 1}, {"duration": 1, "lam": 20}], repeat=True)
    grid = {"lam": [*np.linspace(30, 90, 1023), 1e7], "N": 100, "t": "lin:0:6:8"}
    (job,) = Plan(make_request(cycle, grid, "throughput", None, "exact")).jobs
    assert job.route.name == "marching"


def test_marching_takes_times_in_any_order_and_gives_up_on_tiny_means(as_if_large):
    kernel, times = throughput_for(marching.ROUTE), [3.0, 0.0, 400.0, 1.0, 1e-5, 3.0]
    given = arguments(kernel, t=[times])
    found = solved(marching.ROUTE, kernel.dynamics.transient("throughput", False, (), given))
    close(found, [in_cycles(t) for t in times])
    given = arguments(kernel, lam=[[1e-3]], t=[[0.0, 0.9]])
    found = solved(marching.ROUTE, kernel.dynamics.transient("p_blocked", False, (), given))
    assert found[0] == 0 and np.isnan(found[1])
