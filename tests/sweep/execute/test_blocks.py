"""One program for each output, whatever the grid, and the same values in every kind of block."""

import itertools
import math

import numpy as np
import oracle
import pytest
from oracle import close, each_point

import clogsweep
from clogsweep import Chain, Schedule, run
from clogsweep._execute import ahead
from clogsweep._plan import blocks, choosing
from clogsweep._plan.job import Plan
from clogsweep._request import make_request

GRIDS = [
    {"lam": "log:0.1:5:9", "mu_star": [0.1, 0.4], "N": 3, "t": "lin:0:8:5"},
    {"t": "log:0.01:100:300", "N": [2, 40], "mu_star": 0.3, "lam": 2},
    {"N": 100, "lam": 7, "mu": [1, 2], "mu_star": "lin:0.1:1:17", "t": 3},
]


def job_of(grid, output="throughput", model="circular"):
    return Plan(make_request(model, grid, output, None, "exact")).jobs[0]


def test_other_shapes_orders_and_capacities_compile_nothing(compilations):
    for grid in GRIDS:
        found = run("circular", grid).throughput
        corner = found[(-1,) * found.ndim] if grid["N"] == 3 else found[(0,) * found.ndim]
        if corner.N < 100:
            close(
                corner, oracle.throughput(*(corner[k].item() for k in ("lam", "mu_star", "N", "t")))
            )
    assert [x["fun_name"] for x in compilations].count("jit(tile)") == 1


def test_a_grid_with_the_long_run_among_its_times_takes_the_programs_of_both(compilations):
    grid = {"lam": [0.5, 2], "mu_star": 0.3, "N": 3}
    apart = [run("circular", grid | {"t": t}).throughput for t in (math.inf, 2)]
    compilations.clear()
    close(run("circular", grid | {"t": [math.inf, 2]}).throughput, np.stack(apart, -1), 1e-14)
    points = {"lam": [0.5, 2], "t": [math.inf, 2]}
    assert not compilations
    found = run("circular", {"mu_star": 0.3, "N": 3}, points=points).throughput
    close(found, [apart[0][0], apart[1][1]])


def test_a_chain_and_a_schedule_are_compiled_once_for_their_graph(compilations):
    def moves(state, up, down):
        yield 1 - state, down if state else up

    switch = Chain.explore(0, moves, {"on": lambda state: state})
    cycle = Schedule(switch, [{"duration": 1}, {"duration": 2}], repeat=True)
    for model in (switch, cycle):
        run(model, {"up": [1, 2], "down": 3, "t": [0.5, 1, 4]})
        compilations.clear()
        on = run(model, {"t": "lin:0:2:11", "down": "log:1:9:5", "up": 0.5}).on
        close(on, -np.expm1(-on.t * (0.5 + on.down)) * 0.5 / (0.5 + on.down))
        assert not compilations


def test_a_fit_to_other_data_compiles_nothing(compilations):
    for count, N in [(7, 2), (40, 3)]:
        t = np.geomspace(0.2, 9, count)
        data = {"t": t, "throughput": [float(oracle.throughput(2, 0.3, N, x)) for x in t]}
        compilations.clear()
        over, grid = {"mu_star": (0.01, 1)}, {"lam": 2, "N": N}
        close(
            clogsweep.fit("circular", "throughput", data, over=over, grid=grid).mu_star, 0.3, 1e-8
        )
    assert not compilations


def test_a_function_of_all_the_states_sees_no_others():
    last = clogsweep.define("erlang", last=lambda probability: probability[-1])
    close(run(last, {"lam": 1, "N": 2}, "last").last, 0.2)


def test_only_a_job_that_repays_it_has_a_program_of_its_own():
    grid = {"lam": "log:0.01:100:8", "mu_star": "lin:0.01:1:8", "N": 40, "t": "log:1:9:20"}
    assert job_of(grid | {"lam": 1}, "probability").block.capacity == 103
    assert job_of(grid | {"lam": "log:0.01:100:800"}, "probability").block is None


def ways_of(job):
    routes, facts = (
        [*job.kernel.routes(job.whole, ()), None],
        blocks.Facts.of(job.kernel, job.whole),
    )
    for route, layout in itertools.product(routes, blocks.layouts(job.kernel, facts)):
        is_sized = blocks.needs_capacity(job.kernel, route, job.whole)
        block = blocks.block_for(job.kernel, route, facts, layout, 3, is_sized)
        if block:
            yield choosing.way_of(job, route, block, 0)


@pytest.mark.parametrize("t", [math.inf, pytest.param("lin:0:7:260", marks=pytest.mark.thorough)])
def test_every_kind_of_block_keeps_the_promise(t, monkeypatch):
    """The times and μ* are more than some block holds, and no multiple of that."""
    grid = {"mu_star": "log:1e-3:2:17", "t": t, "N": [3, 2], "lam": [1e-3, 5]}
    ways, results = list(ways_of(job_of(grid))), []
    assert len(ways) >= 3
    usual = choosing.most_common
    for way in ways:

        def this_one_first(domain, routes, failing, way=way):
            return usual(domain, routes, failing) if failing else way

        monkeypatch.setattr(choosing, "most_common", this_one_first)
        monkeypatch.setattr(choosing, "COMPILATION", math.inf)
        results.append(run("circular", grid).throughput)
        close(results[-1], results[0])
    corners = results[0].isel({dim: [0, -1] for dim in results[0].dims})
    for point, *_ in each_point(corners, *corners.dims):
        close(point, oracle.throughput(*(point[k].item() for k in ("lam", "mu_star", "N", "t"))))


def test_after_compiling_ahead_no_grid_waits(cli, compilations, monkeypatch):
    monkeypatch.setattr(ahead, "COMMON_OUTPUTS", ("time_to_block", "exited_mean"))
    assert (
        cli("compile", "irreversible") == "irreversible: 4 programs in the cache, of which 4 new\n"
    )
    assert "of which 0 new" in cli("compile", "Irreversible")
    compilations.clear()
    for grid in [{"lam": "log:0.1:3:700", "t": "lin:0:9:70"}, {"t": [3, math.inf], "lam": 1}]:
        found = run("irreversible", grid, ["exited_mean", "time_to_block"])
    close(found.exited_mean, [oracle.irreversible(1, 3)["exited_mean"], 1 / math.expm1(1)])
    assert not compilations


def test_compiling_ahead_needs_known_models_and_a_cache(cli, compilations, monkeypatch):
    assert "MODEL" in cli("compile", "fixed_time", "circulr", status=2) and not compilations
    monkeypatch.setenv("CLOGSWEEP_CACHE", "off")
    assert "CLOGSWEEP_CACHE" in cli("compile", "fixed_time", status=2)
