"""A family of chains under a schedule: its rewards in time, and in the long run."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autodiff import Arguments, shape_of
from .._core.memory import kept_with_first_argument
from .._core.parameters import Times, is_traced
from .._markov import solving
from .._markov.chains.batching import Chains, interleave, map_blocks, share_an_axis
from .._markov.chains.description import Description
from .._markov.chains.generator import Process
from .._markov.chains.graph import Graph, SparseProcess
from .._markov.outputs import counting, limits
from .._markov.outputs.dynamics import Dynamics
from .._markov.steady.problem import Limit, LongRun
from .._markov.transient import uniformisation
from .._markov.transient.exponential import exponential_cost
from .._markov.transient.jump import layout
from .._markov.transient.problem import MOST_DENSE
from .._special.elementary import if_needed
from . import dense, sparse
from .stages import Stages, Timetable

# Up to this many states matrices are as quick as sparse steps.
FEWEST_SPARSE = 48

# Sparse steps are tried for this share of what matrices would cost.
_STAKE = 1 / 4

# How many stages are checked against a chain's own rules. Any other that breaks them gives an error
# when it is reached.
_MOST_CHECKED = 16


class _Block(NamedTuple):
    """A block's arguments as they are, in the form that `map_blocks` builds."""

    arguments: Arguments
    width: int = 1

    def broadcast(self, chains: int) -> "_Block":
        return self._replace(width=chains)


@kept_with_first_argument(most=8)
def _with_clock_edges(graph: Graph) -> Graph:
    states = np.arange(graph.size)
    ends = np.append(graph.sources, states), np.append(graph.targets, states + graph.size)
    return Graph(2 * graph.size, *ends)


def _with_clocks(chain: Description) -> Description:
    """Each state leaks into a copy, too slowly to be missed. The copy then holds its total time."""
    leaks = np.full((chain.graph.size, 1), counting.CHANCE)
    rates, start = counting.joined([chain.rates, leaks]), counting.joined([chain.start, 0 * leaks])
    return Description(_with_clock_edges(chain.graph), rates, start, {})


class Scheduled:
    """`declared` has every parameter of the model and of the stages."""

    def __init__(
        self, dynamics: Dynamics, stages: Stages, declared: dict[str, inspect.Parameter]
    ) -> None:
        assert dynamics.signature is not None
        self.dynamics, self.stages, self._declared = dynamics, stages, declared
        self.own = tuple(dynamics.signature.parameters)
        self.names = stages.needs(self.own)
        needed = (declared[name] for name in self.names)
        self.signature = inspect.Signature(sorted(needed, key=lambda p: p.default is not p.empty))

    def derived(self, change: Callable[[Description], Description]) -> "Scheduled":
        return Scheduled(self.dynamics.derived(change), self.stages, self._declared)

    def at_stage(self, stage: int, given: Arguments) -> Arguments:
        """The model's own arguments."""
        settings = self.stages.settings
        return {
            k: settings[k].on_host(stage, given) if k in settings else given[k] for k in self.own
        }

    def chains(self, reward: str | None, given: Arguments, stage: int = 0) -> Chains:
        return self.dynamics.chains(reward, self.at_stage(stage, given))

    def in_table(self, table: Timetable, stage: Any) -> Arguments:
        arguments = table.arguments(stage)
        return {key: arguments[key] for key in self.own}

    def chain_shape(self, given: Arguments) -> tuple[int, ...]:
        return shape_of({name: given[name] for name in self.names})

    def each_block(
        self,
        given: Arguments,
        solve: Callable[..., Any],
        shape: tuple[int, ...],
        *extra: Any,
        times: int = 1,
    ) -> Any:
        """Call solve(timetable, *extra) on blocks. It gives arrays that end in the chains."""
        chains = self.chains(None, given)
        own = chains._replace(arguments={k: given[k] for k in self.names}, build=_Block)

        def block(built: _Block, *extra: Array) -> Any:
            table = Timetable(self.stages, *built)
            validity = jnp.where(table.is_valid, 1.0, jnp.nan)
            return jax.tree.map(lambda y: jnp.moveaxis(y * validity, -1, 0), solve(table, *extra))

        is_sparse = chains.size > FEWEST_SPARSE and times
        most = layout(chains.graph(), True).chains if is_sparse else 0
        entries = chains.size * (min(chains.size, MOST_DENSE) + times) + len(self.stages)
        return map_blocks(own, block, shape, *extra, most=most, entries=entries)

    def sparse_at(self, chains: Chains, table: Timetable, stage: Any) -> SparseProcess:
        return chains.sparse(self.in_table(table, stage)).broadcast(table.width)

    def dense_at(self, chains: Chains, integrated: bool, table: Timetable, stage: Any) -> Process:
        process = self.sparse_at(chains, table, stage).dense()
        return process.integrated() if integrated else process

    def _most_steps(self, chains: Chains) -> float:
        if chains.size > MOST_DENSE:
            return uniformisation.most_steps(chains) + sparse.LEAST_STEPS * len(self.stages)
        by_matrices = (1 + self.stages.repeat) * len(self.stages) * exponential_cost(chains.size)
        return _STAKE * by_matrices / uniformisation.step_cost(chains)

    def _at_times(self, chains: Chains, integrated: bool, table: Timetable, t: Array) -> Array:
        when = table.locate(t)
        at_stage = functools.partial(self.dense_at, chains, integrated, table)
        by_matrices = functools.partial(dense.in_time, table, at_stage, when)
        if chains.size <= FEWEST_SPARSE:
            return by_matrices()
        at_sparse_stage = functools.partial(self.sparse_at, chains, table)
        found = sparse.in_time(table, at_sparse_stage, when, integrated, self._most_steps(chains))
        if chains.size > MOST_DENSE:
            return found
        return if_needed(jnp.isnan(found).any(), by_matrices, found)

    def in_time(self, reward: str | None, integrated: bool, given: Arguments, t: Array) -> Array:
        """The rewards [*shape, reward] at finite times."""
        solve = functools.partial(self._at_times, self.chains(reward, given), integrated)
        chain_shape, time_shape = self.chain_shape(given), jnp.shape(t)
        if not share_an_axis(chain_shape, time_shape):
            column = jnp.reshape(t, (-1, 1))
            found = self.each_block(
                given, lambda x: solve(x, column), chain_shape, times=len(column)
            )
            return interleave(found, chain_shape, time_shape)
        # Each chain has times of its own, which still share its matrices.
        shape = jnp.broadcast_shapes(chain_shape, time_shape)
        chain_shape = (1,) * (len(shape) - len(chain_shape)) + chain_shape
        time_shape = tuple(n if m == 1 else 1 for n, m in zip(shape, chain_shape, strict=True))
        chain_axes = [axis for axis, n in enumerate(chain_shape) if n > 1]
        columns = jnp.moveaxis(jnp.broadcast_to(t, shape), chain_axes, range(-len(chain_axes), 0))
        columns = columns.reshape(math.prod(time_shape), -1)
        numbers = np.arange(columns.shape[1]).reshape(chain_shape)
        found = self.each_block(
            given,
            lambda x, own: solve(x, columns[:, own]),
            chain_shape,
            numbers,
            times=len(columns),
        )
        return interleave(found, chain_shape, time_shape)

    def _after_the_last_edge(self, reward: str | None, given: Arguments, with_total: bool) -> Limit:
        shape = self.chain_shape(given)

        def at_last_edge(reward: str | None) -> Array:
            chains = self.chains(reward, given)

            def solve(table: Timetable) -> Array:
                return self._at_times(chains, reward is not None, table, table.period[None])[0]

            return self.each_block(given, solve, shape).reshape(*shape, -1)

        last = self.chains(reward, given, len(self.stages) - 1)
        last = last.starting_from(at_last_edge(None), keeps_reward=True)
        mean, total = solving.solve(LongRun(chains=last, reward=reward, with_total=with_total))
        return Limit(mean, total + at_last_edge(reward) if with_total else total)

    def _over_a_period(self, reward: str | None, given: Arguments) -> Limit:
        size, shape = self.chains(None, given).size, self.chain_shape(given)
        timed = self.derived(_with_clocks) if reward is None else self
        chains = timed.chains(reward, given)

        def solve(table: Timetable) -> Limit:
            at_stage = functools.partial(timed.dense_at, chains, reward is not None, table)
            cycle = dense.cycle(table, at_stage)[:size]
            earned = cycle[:, -1:] if reward else cycle[:, size : 2 * size] / counting.CHANCE
            limit, stay = dense.settled(cycle[:, :size], at_stage(0).start[:size])
            total = (jnp.where(earned == 0, 0.0, stay[:, None]) * earned).sum(0)
            return Limit((limit[:, None] * earned).sum(0) / table.period, total)

        found = timed.each_block(given, solve, shape, times=0)
        return jax.tree.map(lambda y: y.reshape(*shape, -1), found)

    def long_run(self, reward: str | None, given: Arguments, with_total: bool = False) -> Limit:
        """With `repeat`, the mean is that over a period."""
        if self.stages.repeat:
            return self._over_a_period(reward, given)
        return self._after_the_last_edge(reward, given, with_total)

    def cost(self, given: Arguments) -> float:
        """Rough nanoseconds a point."""
        chains, t = self.chains(None, given), given.get("t")
        is_shared = t is not None and not share_an_axis(self.chain_shape(given), t.value.shape)
        times = math.prod(t.value.shape) if t is not None and is_shared else 1
        each_stage = (1 + self.stages.repeat) * exponential_cost(chains.size)
        if chains.size <= FEWEST_SPARSE:
            return len(self.stages) * each_stage / times + 10 * chains.size**2
        if not self.stages.repeat or (t is not None and not t.infinite):
            each_stage = 4 * sparse.LEAST_STEPS * uniformisation.step_cost(chains)
        return len(self.stages) * each_stage / times + chains.size

    def check(self, reward: str | None, given: Arguments, with_total: bool = False) -> None:
        t = given.get("t", Times(np.inf, finite=False))
        chains = self.chains(reward, given)
        if t.infinite and self.stages.repeat and chains.size > MOST_DENSE // (1 if reward else 2):
            raise ValueError(
                f"the long run of a repeated schedule needs a chain of at most {MOST_DENSE:,} "
                f"states, or half that for probability, got {chains.size:,}; ask for a finite t"
            )
        if t.infinite and not self.stages.repeat:
            limits.check_steady(LongRun(chains=chains, reward=reward, with_total=with_total))
        if is_traced(given):
            return
        self._check_durations(given)
        for stage in self.stages.telling(_MOST_CHECKED):
            try:
                self.dynamics.check(self.at_stage(stage, given))
            except ValueError as error:
                raise ValueError(f"stage {stage + 1}: {error}") from None

    def _check_durations(self, given: Arguments) -> None:
        _, which, names = self.stages.durations
        for number, name in enumerate(names):
            if np.any(given[name] < 0):
                raise ValueError(
                    f"stage {np.argmax(which == number) + 1}: duration must be at least 0, got "
                    f"{name}={np.nanmin(given[name]):g}"
                )
        period = self.stages.edges[-1] + sum(given[name] for name in names)
        if self.stages.repeat and np.any(period == 0):
            raise ValueError(
                f"the durations of stages 1 to {len(self.stages)} must add up to a period above 0, "
                f"got {', '.join(f'{name}=0' for name in names)}"
            )
