"""Where a large chain ends up: GTH elimination in a front (Irons 1970), by blocks of pivots.

Each closed class has a root, which is made a dead end. That leaves a linear system for the mean
time spent in each state, which is solved for two inflows at once. From the start, it gives the
chance of each class and the times on the way. From the roots' own moves, it gives the times in a
cycle, which are the stationary weights. Nothing is subtracted. docs/methods.md has more.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import loops
from ..._core.memory import kept_with_first_argument
from ..._special.elementary import TINY, Pair, power_of_two, safe, unbounded
from ..chains.batching import Chains
from ..chains.graph import Graph, SparseProcess, constant, take
from ..route import Route
from .classes import Classes, closed_classes
from .ordering import least_area, ordering, slots
from .problem import MOST_FOR_GTH, Limit, LongRun, in_blocks

# A pivot leaves at no less than this rate, in units of its fastest. Only where zero rates have cut
# the graph can it be slower, and a time within 1e20 of the inverse is then not to be trusted.
_SLOWEST = 1e-250

# Below any real exponent, and still far from overflowing a difference of two.
_NO_EXPONENT = -(2**30)

# The bytes and nanoseconds of one chain's elimination, which each core may be doing at once.
MOST_MEMORY, LONGEST = 2**30, 1e11

_COPIES_SPARED = 8  # see `_entries`

# No chain this small comes near those.
FEW_STATES = 1000


class Blocks(NamedTuple):
    """A row for each block of pivots. The front also has two rows of inflow, and a column of loss.

    The edges are the graph's, then each state's loss, and then its two inflows.
    """

    edges: np.ndarray  # those that enter the front now
    entries: np.ndarray  # and where, as flat indices
    rows: np.ndarray  # of the pivots
    columns: np.ndarray


class Fronts(NamedTuple):
    blocks: Blocks
    shape: tuple[int, int]


@kept_with_first_argument(most=8)
def fronts(graph: Graph) -> Fronts:
    order = ordering(graph)
    # Larger blocks make better matrix products, and add their own size to each side of the front.
    block = 8 if order.area < 100**2 else 16 if order.area < 300**2 else 64
    n = graph.size + -graph.size % block
    padded = Graph(n, order.graph.sources, order.graph.targets)
    row, column = slots(padded, block, rows=True), slots(padded, block, rows=False)
    height, width, states = int(row.max()) + 3, int(column.max()) + 2, np.arange(n)
    entries = np.concatenate(
        [
            row[padded.sources] * width + column[padded.targets],
            row * width + width - 1,
            (height - 2) * width + column,
            (height - 1) * width + column,
        ]
    )
    steps = np.concatenate([np.minimum(padded.sources, padded.targets), *[states] * 3]) // block
    listed = Graph(n // block, steps, np.full(steps.size, -1)).columns().edges.T
    pivots = (x.reshape(-1, block) for x in (row, column))
    return Fronts(Blocks(listed, np.append(entries, 0)[listed], *pivots), (height, width))


def _mean_times(among: Array, exits: Array) -> Array:
    """The time spent in j, from i, before leaving a block with these rates: [i, j]."""
    size = exits.size
    places = jnp.arange(2 * size + 1)
    floor = _SLOWEST * lax.stop_gradient(among.sum(1) + exits) + TINY

    def eliminate(k: Array, table: Array) -> Array:
        onward = jnp.where(places > k, table[k], 0.0)
        onward /= jnp.maximum(onward[: size + 1].sum(), floor[k])
        return jnp.where(places[:size, None] == k, onward, table + table[:, k, None] * onward)

    table = jnp.concatenate([among, exits[:, None], jnp.eye(size)], 1)
    return lax.fori_loop(0, size, eliminate, table, unroll=loops.unrolled())[:, size + 1 :]


def _scaled(x: Array, exponent: Array) -> Array:
    """x times 2 ** exponent, for an exponent that is not positive wherever x is not 0."""
    return x * power_of_two(jnp.clip(exponent, -1023, 1023))


def _occupation(plan: Fronts, rates: Array) -> Pair:
    """For one chain, the time in each place from either inflow, as mantissas and exponents.

    The weights of a long queue span far more than the range of a float.
    """
    height, width = plan.shape
    blocks = Blocks(*map(constant, plan.blocks))

    def eliminate(front: Array, step: tuple[Any, ...]) -> Pair:
        new, entries, rows, columns = step
        front = front.ravel().at[entries].add(new, mode="promise_in_bounds").reshape(height, width)
        stays = [
            (jnp.arange(n)[:, None] != x).all(1) for n, x in ((height, rows), (width, columns))
        ]
        outflow = front.at[rows].get(mode="promise_in_bounds")
        among = outflow.at[:, columns].get(mode="promise_in_bounds")
        outflow = jnp.where(stays[1], outflow, 0.0)
        inflow = front.at[:, columns].get(mode="promise_in_bounds")
        visits = jnp.where(stays[0][:, None], inflow, 0.0) @ _mean_times(among, outflow.sum(1))
        return jnp.where(stays[0][:, None] & stays[1], front + visits @ outflow, 0.0), visits

    def restore(known: Pair, step: tuple[Any, Any]) -> tuple[Pair, Pair]:
        (mantissas, exponents), (visits, rows) = known, step
        terms = mantissas[:, :, None] * visits
        top = jnp.where(terms > 0, exponents[:, :, None], _NO_EXPONENT).max(1)
        top = jnp.where(top == _NO_EXPONENT, 0, top)
        total = _scaled(terms, exponents[:, :, None] - top[:, None]).sum(1)
        shift = jnp.frexp(lax.stop_gradient(total))[1]
        found = _scaled(total, -shift), top + shift
        return (mantissas.at[:, rows].set(found[0]), exponents.at[:, rows].set(found[1])), found

    steps = take(rates, plan.blocks.edges), *blocks[1:]
    _, visits = lax.scan(eliminate, jnp.zeros(plan.shape), steps)
    inflows = jnp.eye(2, height, height - 2), jnp.zeros((2, height), jnp.int32)
    _, found = lax.scan(restore, inflows, (visits, blocks.rows), reverse=True)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 1, 0).reshape(2, -1), found)


class _Ends(NamedTuple):
    """Arrays are [state, chain]."""

    limit: Array  # the distribution at infinite time
    visited: Array  # whether that is above 0, even where it underflows
    stay: Array  # for a state outside the closed classes, the mean time spent in it


def _ends(graph: Graph, rates: Array, start: Array, classes: Classes) -> _Ends:
    """Where one chain ends up, with its states in the order of elimination."""
    plan, placed, n = fronts(graph), ordering(graph).graph, graph.size
    roots, label = classes.roots, classes.lowest
    from_root = roots[constant(placed.sources)]
    is_loop = constant(placed.sources == placed.targets) > 0
    uncut, rates = ((rates > 0) | is_loop).all(), jnp.where(is_loop, 0.0, rates)
    cycle = jax.ops.segment_sum(jnp.where(from_root, rates, 0.0), constant(placed.targets), n)
    spare = plan.blocks.rows.size - n
    added = ((roots * 1.0, 1), (start, 0), (cycle, 0))
    more = (jnp.pad(x, (0, spare), constant_values=fill) for x, fill in added)
    found = _occupation(plan, jnp.concatenate([jnp.where(from_root, 0.0, rates), *more]))
    (early, weights), (early_exponents, exponents) = (x[:, :n] for x in found)

    weights, exponents = jnp.where(roots, 1.0, weights), jnp.where(roots, 0, exponents)
    top = jax.ops.segment_max(jnp.where(weights > 0, exponents, 0), label, n)
    shares = _scaled(weights, exponents - top[label])
    shares /= jax.ops.segment_sum(shares, label, n)[label]

    half = early_exponents // 2
    stay = _scaled(_scaled(early, half), early_exponents - half)
    # See _SLOWEST.
    trusted = lax.stop_gradient(stay.max() * rates.max(initial=0)) < 1e-20 / _SLOWEST
    # If the start alone decides the class, the time that it takes to get there does not matter.
    certain = ((start == 0) | (label == classes.highest)).all()
    by_start = jax.ops.segment_sum(start, label, n)
    mass = jnp.where(trusted & ~(certain & uncut), stay, by_start * safe(certain, 1.0, jnp.nan))
    ends = jnp.concatenate([label, classes.highest])
    entered = jax.ops.segment_max(jnp.tile(start > 0, 2) * 1, ends, n) > 0
    visited = (weights > 0) & (entered | (early > 0))[label]
    stay = jnp.where(trusted | uncut | (early == 0), stay, jnp.inf)
    return _Ends(mass[label] * shares, visited, jnp.where(roots, 0.0, stay))


def _solve_block(process: SparseProcess) -> Limit:
    graph, rates, start, reward, _ = process
    order = ordering(graph)
    each_chain = jax.vmap(functools.partial(_ends, graph), in_axes=-1, out_axes=-1)
    by_place = each_chain(rates, take(start, np.argsort(order.place)), closed_classes(order, rates))
    limit, visited, stay = (take(x, order.place) for x in by_place)
    if reward is None:
        return Limit(limit.T, stay.T)
    mean = (limit * reward).sum(0)
    earned = (jnp.where((reward == 0) & (stay == jnp.inf), 0.0, stay) * reward).sum(0)
    # A reward that never ends counts, even where its mean underflows.
    lasting = TINY * jnp.sign(jnp.where(visited, reward, 0.0).sum(0))
    return Limit(mean[:, None], (earned + unbounded(jnp.where(mean == 0, lasting, 0.0)))[:, None])


def memory(chains: Chains) -> float:
    """Rough bytes for a chain: the columns of every front are kept for the way back."""
    return 8 * chains.size * least_area(chains.graph()) ** 0.5


def _entries(chains: Chains) -> float:
    """Those columns are held only once, where most arrays come in dozens."""
    return max(memory(chains) / 8 / _COPIES_SPARED, chains.sparse_entries)


def cost(chains: Chains) -> float:
    """Each pivot has a fixed part, and updates the front at eight entries a nanosecond."""
    return chains.size * (600 + least_area(chains.graph()) / 8)


def is_affordable(chains: Chains) -> bool:
    if chains.size <= FEW_STATES:
        return True
    return memory(chains) <= MOST_MEMORY and cost(chains) <= LONGEST


ROUTE = Route[LongRun](
    "frontal",
    applies=lambda problem: problem.chains.size > MOST_FOR_GTH and is_affordable(problem.chains),
    cost=lambda problem: cost(problem.chains),
    solve=lambda problem: in_blocks(problem.chains, _solve_block, _entries(problem.chains)),
)
