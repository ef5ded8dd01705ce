"""Every route to a problem gives the same values and derivatives, on seeded random chains."""

import math
from dataclasses import replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import close

from clogsweep.kernels._core.autodiff import with_slope
from clogsweep.kernels._core.parameters import Parameter, Times
from clogsweep.kernels._markov.chains.description import Description
from clogsweep.kernels._markov.chains.graph import Graph
from clogsweep.kernels._markov.outputs.dynamics import Dynamics
from clogsweep.kernels._markov.peaks.problem import PeakSearch
from clogsweep.kernels._markov.solving import advance, own_routes, routes_for
from clogsweep.kernels._markov.steady.problem import LongRun
from clogsweep.kernels._markov.transient.problem import Transient

pytestmark = pytest.mark.usefixtures("x64")

SMALL, LARGE = 10, 60


def random_family(seed, size, spread=1):
    """With closed classes of five states, a hub, and edges that the rate a can switch off."""
    random, half = np.random.default_rng(seed), size // 2
    sources = np.repeat(np.arange(size), 3)
    in_own_class = sources - (sources - half) % 5 + random.integers(0, 5, 3 * size)
    targets = np.where(sources < half, random.integers(0, size, 3 * size), in_own_class)
    early = np.arange(half)  # each leads to the next, and to the hub
    graph = Graph(
        size, np.hstack([sources, early, early]), np.hstack([targets, early + 1, 0 * early])
    )
    rates = random.lognormal(0, spread, (graph.sources.size, 1))
    switched = random.random(rates.shape) < 0.3
    state = np.arange(size)[:, None]

    def describe(a: Annotated[Any, Parameter("a")]):
        rewards = {"early": 1.0 * ((state > 0) & (state < half))}
        return Description(graph, rates * jnp.where(switched, a, 1), 1.0 * (state == 0), rewards)

    return Dynamics(describe)


def solved(route, pose, arguments, by):
    """The answer, and its derivative by one argument."""
    return jax.jit(with_slope(lambda given: route.solve(pose(given)), by))(arguments)


def general_routes(problem):
    """All that need no transform, whichever would be chosen. Uniformisation needs a large chain."""
    routes = routes_for(problem)
    return [route for route in routes if not route.may_give_up or route.applies(problem)]


@pytest.mark.parametrize(
    ("seed", "size", "reward", "integrated", "by"),
    [
        (0, LARGE, "early", False, "a"),
        pytest.param(1, SMALL, "early", True, "t", marks=pytest.mark.thorough),
        pytest.param(2, LARGE, None, False, "a", marks=pytest.mark.thorough),
    ],
)
def test_in_time(seed, size, reward, integrated, by):
    family = random_family(seed, size)

    def pose(given):
        chains = family.chains(reward, given)
        return Transient(chains=chains, t=given["t"], reward=reward, integrated=integrated)

    # A distribution takes more steps than a reward, so uniformisation gives up on it sooner.
    times = np.linspace(0, 1 if reward else 0.3, 5)[None]
    given = {"a": np.array([[0.0], [1.0], [3.0]]), "t": Times.inspect(times)}
    routes = general_routes(pose(given))
    assert len(routes) == (4 if size == LARGE else 3)
    answers = [solved(route, pose, given, by) for route in routes]
    (values, slopes), *others = answers
    assert np.isfinite(answers).all() and abs(slopes).max() > 1e-3
    for other_values, other_slopes in others:
        close(other_values, values)
        assert (abs(other_slopes - slopes) <= 1e-8 * abs(slopes) + 1e-10 * values).all()


def test_at_infinite_time():
    family = random_family(0, LARGE, spread=3)

    def pose(given):
        return LongRun(chains=family.chains(None, given))

    given = {"a": np.array([0, 1e-30, 2])}
    routes = general_routes(pose(given))
    (values, slopes), *others = (solved(route, pose, given, "a") for route in routes)
    close(values.mean.sum(-1), 1)
    for other_values, other_slopes in others:
        close(other_values.mean, values.mean)
        outside = values.mean == 0
        close(other_values.transient_total[2][outside[2]], values.transient_total[2][outside[2]])
        close(other_slopes.mean[2], slopes.mean[2], 1e-8, 1e-12)


@pytest.mark.thorough
@pytest.mark.optimised
def test_maxima_in_time():
    size, random = LARGE, np.random.default_rng(0)
    graph = Graph(size, np.arange(size), np.minimum(np.arange(size) + 1, size - 1))
    rates, state = random.uniform(1, 2, (size, 1)), np.arange(size)[:, None]

    def describe(a: Annotated[Any, Parameter("a")]):
        reward = a * (state == 3) + 3.0 * (state == 30)  # the later peak is the higher for small a
        return Description(graph, rates, 1.0 * (state == 0), {"two peaks": reward})

    chains = Dynamics(describe).chains("two peaks", {"a": np.array([0, 0.5, 3])})
    problem = PeakSearch(chains=chains, reward="two peaks", prominence=1e-9, asks_for="time")
    first, second = (jax.jit(lambda r=route: r.solve(problem))() for route in own_routes(problem))
    assert first.place[2] < 5 < first.place[1]
    close(first.place, second.place, 1e-7)
    close(first.height, second.height)


def test_every_route_advances_a_given_distribution():
    size = SMALL
    family, t = random_family(0, size), Times.inspect(np.linspace(0, 1, 5))
    chains = family.chains("early", {"a": np.array(0.7)})
    starts = np.random.default_rng(0).dirichlet(np.ones(size), (2, 1))
    problem = Transient(chains=chains.starting_from(starts), t=t)
    graph, rates, *_ = family.describe(a=np.array([0.7]))
    moves = zip(graph.sources.tolist(), graph.targets.tolist(), rates[:, 0].tolist(), strict=True)
    q = np.array(oracle.generator(moves, size).tolist(), float)
    # By its Taylor series, for a step short enough that nothing cancels.
    step = sum(np.linalg.matrix_power(q / 1024, k) / math.factorial(k) for k in range(20))
    wanted = np.stack([starts[:, 0] @ np.linalg.matrix_power(step, 256 * k) for k in range(5)], 1)
    for route in general_routes(problem):
        close(jax.jit(lambda r=route: r.solve(problem))(), wanted)

    half = replace(t, value=np.array(0.5), even=False)
    twice = jax.jit(lambda p: advance(chains, advance(chains, p, half), half))(starts[:, 0])
    close(twice, wanted[:, -1])
