"""XLA compiles every model's programs for an A100, with the shapes that a sweep would give them."""

import math

import jax
import pytest

from clogsweep import Schedule
from clogsweep._execute.compiling import on_its_route
from clogsweep._plan.accelerator import Accelerator
from clogsweep._plan.job import Plan
from clogsweep._request import make_request
from clogsweep.kernels import _MODELS as MODELS
from clogsweep.kernels._core import hardware
from clogsweep.kernels._core.offers import EVERY_POINT

pytestmark = [pytest.mark.a100, pytest.mark.usefixtures("x64")]

VALUES = {"mu_star": 0.3, "tau_b": 1.7, "N": 2, "channels": 2, "particles": 1, "alpha": 2.5}

# The other outputs of these models are made as those of `circular` are, from these.
LIKE_CIRCULAR = {
    "erlang": ["throughput"],
    "power_law": ["throughput", "blockage_pdf"],
    "gamma_time": ["throughput", "phase"],
}

# Each of these is part of another output's program, or differs from `throughput` in its reward.
COVERED = {
    "circular": ["p_open", "p_blocked", "occupancy", "exited_variance"],
    "bundle": ["p_blocked", "open_channels", "throughput_uncoupled", "exited_variance"],
    "irreversible": ["exited_second_moment"],
}


def compiles(model, grid, output, method="exact", routes=1):
    """Compile the program of each of a job's first routes, and give their names."""
    pytest.importorskip("jax_cuda12_plugin", reason="./do test -m a100 installs XLA's compiler")
    import a100

    request = make_request(model, grid, output, None, method)
    job, names = Plan(request, Accelerator(a100.MEMORY, required=True)).job(output), []
    for _ in range(routes):
        arguments = job.arguments(job.box((0,) * len(job.dims)))
        with hardware.shaped_for(job.memory):
            way = job.kernel, job.route, job.needs_capacity
            arguments = on_its_route(*way, arguments, EVERY_POINT)
            executable = a100.compiled(lambda x, job=job: job.kernel.evaluate(x), arguments)
        assert executable.memory_analysis().output_size_in_bytes > 0
        assert executable.memory_analysis().temp_size_in_bytes < a100.MEMORY / 2
        assert "callback" not in executable.as_text()
        names.append(job.route and job.route.name)
        job = job.fallback()
    jax.clear_caches()
    return names


def own_outputs():
    """Each kernel once, though models share some."""
    found = {kernel: model.name for model in MODELS.values() for kernel in model.outputs.values()}
    pairs = [(model, kernel.name) for kernel, model in found.items()]
    pairs = [(model, name) for model, name in pairs if name not in COVERED.get(model, [])]
    return [(model, name) for model, name in pairs if name in LIKE_CIRCULAR.get(model, [name])]


@pytest.mark.parametrize(("model", "output"), own_outputs())
def test_every_output(model, output):
    known = MODELS[model].kernel(output).parameters
    grid = (
        VALUES | {"lam": [0.5, 1], "t": [2, math.inf]} | ({"N": 1} if model == "fixed_time" else {})
    )
    for t in grid["t"][: 1 + ("t" in known)]:
        compiles(model, {key: x for key, x in (grid | {"t": t}).items() if key in known}, output)


LARGE = {"lam": "log:0.01:100:128", "mu_star": "lin:0.01:1:64", "N": 30, "t": "lin:0:50:256"}


@pytest.mark.parametrize(
    ("output", "routes"),
    [
        ("p_blocked", ["laplace", "uniformisation", None]),
        ("dthroughput_dlam", ["laplace"]),
        ("t_at_max_throughput", ["laplace"]),
        ("phase", ["laplace"]),
    ],
)
def test_the_routes_of_a_large_grid(output, routes):
    assert compiles("circular", LARGE, output, routes=len(routes)) == routes


def test_a_schedule():
    stages = [{"duration": 1}, {"duration": 0.5, "lam": 0}]
    grid = {"lam": [1, 2], "N": 3, "t": 2}
    cycle = Schedule("erlang", stages, repeat=True)
    compiles(cycle, grid, "throughput")
    compiles(cycle, {"lam": [1, 2], "N": 3, "t": math.inf}, "throughput")
    assert compiles(cycle, {"lam": "lin:1:9:64", "N": 99, "t": [1, 2]}, "throughput") == [
        "marching"
    ]


def test_large_chains_a_level_and_a_simulation():
    compiles("bundle", {"lam": [1, 2], "mu_star": 0.1, "N": 2, "channels": 12}, "throughput")
    compiles("erlang", {"lam": [1, 2], "N": 3, "level": 0.5}, "t_where_survival")
    compiles("erlang", {"lam": [1, 2], "N": 3}, "throughput", method="simulate")
