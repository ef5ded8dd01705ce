"""Filling the cache with the programs that a model's common questions take."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from .._plan import blocks
from .._plan.blocks import COMMON_CAPACITIES, Block, Facts
from .._system.machine import cores
from .._system.progress import stage
from ..kernels._core import cache
from ..kernels._core.autodiff import Arguments
from ..kernels._core.kernel import Kernel
from ..kernels._core.offers import EVERY_POINT
from ..kernels._core.precision import standard_settings
from ..kernels._model import Model
from .compiling import MENTIONED, on_its_route, program_of
from .devices import host
from .threads import Pool

# A model's programs are compiled for those of these that it has. The most wanted come first, since
# an interrupted run keeps what it has done.
COMMON_OUTPUTS = (
    *("throughput", "p_blocked", "p_open", "occupancy", "open_channels", "exited_mean"),
    *("survival", "time_to_block", "phase", "overshoot"),
    *("lam_at_max_throughput", "t_at_max_throughput", "lam_at_max_exited_mean"),
    *("t_where_survival", "time_to_block_variance", "exited_variance", "fano"),
)

# A parameter that shapes a chain has programs for each value. Its default is covered, or else this.
_COMMON_SHAPE = 2

# Tracing holds Python's lock for a third of the time, so more threads would only wait.
_MOST_THREADS = 4


class _Wanted(NamedTuple):
    program: Any
    arguments: Arguments


@contextlib.contextmanager
def _as_in_a_sweep() -> Iterator[None]:
    with standard_settings(), jax.default_device(host()):
        yield


def _kinds_of_grid(kernel: Kernel) -> Iterator[Facts]:
    rules = kernel.parameters
    has_time = any(rule.kind == "time" for rule in rules.values())
    shaping = (key for key, rule in rules.items() if rule.kind == "shape")
    shapes = tuple((key, int(kernel.defaults.get(key, _COMMON_SHAPE))) for key in shaping)
    yield Facts(finite=False, infinite=has_time, shapes=shapes)
    if has_time:
        yield Facts(finite=True, infinite=False, shapes=shapes)


def _programs(kernel: Kernel) -> Iterator[_Wanted]:
    """One for each route, capacity and block that a plan could choose. Some are the same."""
    program = program_of(kernel, [kernel.name], cpu=True)
    for facts, capacity in itertools.product(_kinds_of_grid(kernel), COMMON_CAPACITIES):
        grid = blocks.nominal(kernel, Block((), (1,), capacity), facts)
        routes = [*kernel.routes(grid, ()), None]
        for route, layout in itertools.product(routes, blocks.layouts(kernel, facts)):
            is_sized = blocks.needs_capacity(kernel, route, grid)
            block = blocks.block_for(kernel, route, facts, layout, capacity, is_sized)
            if block:
                arguments = blocks.nominal(kernel, block, facts)
                yield _Wanted(
                    program, on_its_route(kernel, route, is_sized, arguments, EVERY_POINT)
                )


class Compiled(NamedTuple):
    programs: int
    new: int


def compile_ahead(model: Model) -> Compiled:
    folder = cache.usable_folder()
    if folder is None:
        raise ValueError(
            f"compile needs a cache that only you can write to, got {cache.location() or 'none'}; "
            f"set {cache.VARIABLE} to such a folder"
        )
    MENTIONED.acquire(blocking=False)
    kernels = filter(None, map(model.parser.find, COMMON_OUTPUTS))
    with stage(f"listing the programs of {model.name}"), _as_in_a_sweep():
        listed = itertools.chain.from_iterable(map(_programs, kernels))
        wanted = {x.program.key(x.arguments): x for x in listed}
    missing = [x for key, x in wanted.items() if cache.read(folder, key) is None]

    def prepare(task: _Wanted, _thread: int) -> None:
        with _as_in_a_sweep():
            task.program.prepare(task.arguments)

    with stage(f"compiling {model.name}", len(missing), "programs", is_alone=True) as bar:
        Pool(missing, prepare, lambda *_: bar.advance()).run(min(cores(), _MOST_THREADS))
    lacking = [key for key in wanted if cache.read(folder, key) is None]
    if lacking:
        raise OSError(f"{len(lacking)} of {len(wanted)} programs could not be kept in {folder}")
    return Compiled(len(wanted), len(missing))
