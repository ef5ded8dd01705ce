"""What the routes share that reach a limit by products with the sparse generator.

Each can find the mean of a reward on a chain with one closed class. A chain with dead ends, such as
the target of a passage, is sent back from those to its start. By the renewal-reward theorem (Ross
1996), where it ends and what it earns on the way are then ratios of such means.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.memory import kept_with_first_argument
from ..._core.parameters import SMALLEST
from ..._special.elementary import Pair, safe, unbounded
from ..chains.batching import Chains
from ..chains.graph import Graph, SparseProcess, constant, take
from ..transient import poisson_sum, uniformisation
from . import frontal
from .problem import Limit, LongRun, in_blocks

# A chain that elimination can solve is iterated for this share of what that would cost.
_STAKE = 1 / 8

# Iteration takes seconds to compile, which ten chains repay if each takes these nanoseconds.
_DEAR_ELIMINATION = 3e8

# The rate at which a jump chain is uniformised. An eighth stays behind at each step, which damps
# a chain that would alternate between two sets of states.
DAMPED = 8 / 7

# From a block of chains and the most products to spend: the long-run mean [chain], or NaN.
FindMean = Callable[[SparseProcess, float], Array]


def most_steps(chains: Chains) -> float:
    """How many products with the generator a route may spend on a chain."""
    if chains.size <= frontal.FEW_STATES or frontal.cost(chains) < _DEAR_ELIMINATION:
        return 0.0
    if not frontal.is_affordable(chains):
        return uniformisation.most_steps(chains)
    return _STAKE * frontal.cost(chains) / uniformisation.step_cost(chains)


def jump_chain(process: SparseProcess) -> tuple[SparseProcess, Array]:
    """The chains with every state left at the rate 1, and what its rates were divided by.

    Fast and slow states then take equally many steps, as in Jacobi's iteration.
    """
    exits = lax.stop_gradient(process.exits)
    scales = jnp.where(exits > 0, exits, poisson_sum.uniform_rate(process))
    return process._replace(rates=process.rates / take(scales, process.graph.sources)), scales


def _dead_ends(graph: Graph) -> np.ndarray:
    return np.bincount(graph.sources[graph.moving], minlength=graph.size) == 0


@kept_with_first_argument(most=8)
def _with_return(graph: Graph, origins: bytes) -> Graph:
    """The graph with a last state, which leads from each dead end to each of the origins."""
    ends, starts = np.flatnonzero(_dead_ends(graph)), np.frombuffer(origins, int)
    sources = np.concatenate([graph.sources, ends, np.full(starts.size, graph.size)])
    targets = np.concatenate([graph.targets, np.full(ends.size, graph.size), starts])
    return Graph(graph.size + 1, sources, targets)


def _renewed(process: SparseProcess, rate: Array) -> SparseProcess:
    """The chains that leave a dead end at this rate, and at the same rate start again."""
    graph, rates, start, _, origins = process
    starts = np.arange(graph.size) if origins is None else origins
    returns = jnp.broadcast_to(rate, (_dead_ends(graph).sum(), rate.size))
    return SparseProcess(
        _with_return(graph, starts.astype(int).tobytes()),
        jnp.concatenate([rates, returns, rate * jnp.nan_to_num(take(start, starts))]),
        jnp.pad(start, ((0, 1), (0, 0))),
        None,
        origins,
    )


def reachable(process: SparseProcess) -> Array:
    """Whether each state can be reached from the start, along the rates that are not 0."""
    graph = process.graph

    def spread(state: Pair) -> Pair:
        before = state[0]
        taken = (take(before, graph.sources) > 0) & (process.rates > 0)
        after = jax.ops.segment_max(taken * 1.0, constant(graph.targets), graph.size)
        after = jnp.maximum(before, after)
        return after, (after != before).any()

    first = (process.start > 0) * 1.0, jnp.array(True)
    return lax.while_loop(lambda state: state[1], spread, first)[0] > 0


def _endless(mean: Array, with_total: bool) -> Limit:
    """The limit of a chain that never ends. Its total is unknown if its mean may be 0."""
    is_unknown = with_total & (abs(mean) < SMALLEST)
    return Limit(mean, jnp.where(is_unknown, jnp.nan, unbounded(mean)))


def _by_renewal(
    find_mean: Callable[[SparseProcess], Array], process: SparseProcess, with_total: bool
) -> Limit:
    assert process.reward is not None
    rate, ends = poisson_sum.uniform_rate(process), _dead_ends(process.graph)[:, None]
    renewed, reward = _renewed(process, rate), jnp.pad(process.reward, ((0, 1), (0, 0)))
    is_end = np.append(ends, [[False]], 0)
    returning = jnp.zeros_like(reward).at[-1].set(1.0)
    rewards = jnp.stack([jnp.where(is_end, 0.0, reward), jnp.where(is_end, reward, 0.0), returning])
    on_the_way, at_the_end, cycles = lax.map(
        lambda reward: find_mean(renewed._replace(reward=reward)), rewards
    )
    # Below the smallest value that is promised, a mean is right only to an absolute error.
    per_cycle = jnp.where(cycles >= SMALLEST, 1 / safe(cycles >= SMALLEST, cycles), jnp.nan)
    ended = Limit(at_the_end * per_cycle, on_the_way * per_cycle / rate)
    endless, can_end = _endless(on_the_way, with_total), (reachable(process) & ends).any(0)
    return Limit(*(jnp.where(can_end, x, y) for x, y in zip(ended, endless, strict=True)))


def solve_with(find_mean: FindMean, problem: LongRun) -> Limit:
    """The answer for a reward, by a method for the mean on one closed class."""
    most = most_steps(problem.chains)

    def mean_of(process: SparseProcess) -> Array:
        return find_mean(process, most)

    def block(process: SparseProcess) -> Limit:
        if _dead_ends(process.graph).any():
            found = _by_renewal(mean_of, process, problem.with_total)
        else:
            found = _endless(mean_of(process), problem.with_total)
        total = found.transient_total if problem.with_total else jnp.zeros_like(found.mean)
        return Limit(found.mean[:, None], total[:, None])

    return in_blocks(problem.chains, block, problem.chains.sparse_entries)
