"""Coupled circular channels: the intensity `lam` is shared evenly among those that are open.

A state counts the channels at each occupancy 0..N, which leaves C(channels + N, N) states. Every
channel starts with `initial` particles.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import circular
from ._channel import single
from ._channel.quantities import ExitRate, FlushRate, Intensity, Start
from ._core.autodiff import Arguments, without_slope
from ._core.closed_form import RATIO_NOISE, ClosedForm
from ._core.kernel import Kernel, Label
from ._core.parameters import SMALLEST, Count, Parameter
from ._markov.chains.description import Description
from ._markov.chains.graph import Graph
from ._markov.outputs.counting import Variance
from ._markov.outputs.dynamics import Dynamics
from ._markov.outputs.fano import Fano, check_long_run_fano, long_run_fano
from ._markov.outputs.means import Mean, Total
from ._markov.outputs.passage import Passage
from ._model import Model
from ._special.elementary import Pair, safe

Capacity = Annotated[Count, Parameter("capacity N", kind="shape", minimum=1, maximum=1000)]
Channels = Annotated[Count, Parameter("number of channels", kind="shape", minimum=1, maximum=1000)]

# The entries of the table that lists the states, whose indices then take about a gigabyte.
_MOST_ENTRIES = 30_000_000


def _size(given: Arguments) -> int:
    return math.comb(given["channels"].largest + given["N"].largest, given["N"].largest)


class _Lattice(NamedTuple):
    graph: Graph
    factors: np.ndarray  # [3, edge]: each rate as multiples of λ, μ and μ*
    opened: np.ndarray  # the number of open channels in each state
    level: np.ndarray  # the state in which all channels hold 0, 1, ... N particles
    counts: np.ndarray  # [state, k]: the channels that hold k particles


@functools.lru_cache(maxsize=32)
def _lattice(N: int, channels: int) -> _Lattice:
    """A state is written as s[k], the number of channels that hold at most k particles, for k < N.

    Its index is the sum of C(s[k] + k, k + 1), as in the combinatorial number system.
    """
    size = math.comb(channels + N, N)
    if size * N > _MOST_ENTRIES:
        raise ValueError(
            f"N × the number of states must be at most {_MOST_ENTRIES:,}, got {N} × {size:,} "
            f"(N={N}, channels={channels})"
        )
    s = np.array(list(itertools.combinations_with_replacement(range(channels + 1), N)), np.int16)
    terms = np.array([[math.comb(x + k, k + 1) for x in range(channels + 1)] for k in range(N)])

    def index(s: np.ndarray) -> np.ndarray:
        return terms[np.arange(N), s].sum(1)

    s = s[np.argsort(index(s))]
    counts, opened, moves = np.diff(s, prepend=0, append=channels), s[:, -1] * 1.0, []
    for k in range(N + 1):
        (at,) = np.nonzero(counts[:, k])
        held, none = counts[at, k] * 1.0, 0.0 * at
        if k == N:
            moves.append((at, index(s[at] + 1), none, none, held))
            continue
        up = at + terms[k, s[at, k] - 1] - terms[k, s[at, k]]
        moves.append((at, up, held / opened[at], none, none))
        if k:
            down = at + terms[k - 1, s[at, k - 1] + 1] - terms[k - 1, s[at, k - 1]]
            moves.append((at, down, none, k * held, none))
    sources, targets, *factors = map(np.concatenate, zip(*moves, strict=True))
    level = np.argmax(counts == channels, 0)
    return _Lattice(Graph(len(s), sources, targets), np.stack(factors), opened, level, counts)


def _listed(given: Arguments) -> list[tuple[int, ...]]:
    return list(map(tuple, _lattice(given["N"].largest, given["channels"].largest).counts.tolist()))


def _exits(N: Count, channels: Count) -> np.ndarray:
    """How many particles each move lets out."""
    _, leaving, flushing = _lattice(N.largest, channels.largest).factors[..., None]
    return (leaving > 0) + 1.0 * N.largest * (flushing > 0)


def _describe(
    lam: Intensity,
    mu_star: FlushRate,
    N: Capacity,
    channels: Channels,
    mu: ExitRate = 1.0,
    initial: Start = 0,
) -> Description:
    graph, factors, opened, level, _ = _lattice(N.largest, channels.largest)
    entering, leaving, flushing = factors[..., None]
    left, flushed = (np.bincount(graph.sources, x)[:, None] for x in factors[1:])
    rewards = {
        "throughput": left * mu + flushed * N.largest * mu_star,
        "p_blocked": (opened[:, None] == 0) * 1.0,
        "open_channels": opened[:, None],
    }
    start = jnp.arange(graph.size)[:, None] == jnp.asarray(level)[initial]
    start = jnp.where(initial <= N.largest, start, jnp.nan)
    rates = entering * lam + leaving * mu + flushing * mu_star
    counts, targets = {"exited": _exits(N, channels)}, {"blocked": rewards["p_blocked"][:, 0]}
    return Description(graph, rates, start, rewards, counts, targets)


_CHAIN = Dynamics(_describe, _size, single.check_start, listed=_listed)

throughput = Mean.of(
    _CHAIN,
    "throughput",
    Label("total throughput j", -1, "The rate of exits, of which a flush makes N."),
)
p_blocked = Mean.of(
    _CHAIN,
    "p_blocked",
    Label("probability that every channel is blocked", 0, "The probability that all hold N."),
)
open_channels = Mean.of(
    _CHAIN,
    "open_channels",
    Label("mean number of open channels", 0, "The mean number that hold fewer than N."),
)
cumulative_throughput = Total.of(throughput)

_BLOCKAGE = Passage(_CHAIN, "blocked", "a blockage of every channel", "time_to_block", "survival")
survival = _BLOCKAGE.waiting("probability that some channel has always been open")
time_to_block = _BLOCKAGE.mean()
time_to_block_variance = _BLOCKAGE.variance()
time_to_block_pdf = _BLOCKAGE.density()


def _long_run_fano(given: Arguments) -> Array:
    """Without flushing it is the limit of rare flushes, and without arrivals that of rare ones."""
    lam, mu_star, N, channels = (given[key] for key in ("lam", "mu_star", "N", "channels"))
    flushed = given | {"mu_star": mu_star + SMALLEST * (mu_star == 0)}
    found = long_run_fano(_CHAIN, "exited", jnp.asarray(_exits(N, channels)), flushed)
    # Rare arrivals all leave, as a Poisson stream, unless a single one blocks every channel.
    rare = circular.fano.value(given) if N.largest * channels.largest == 1 else 1.0
    # At so small a rate, the slope by that rate is lost in rounding.
    return jnp.where(lam == 0, rare, found) + jnp.where(mu_star == 0, without_slope(mu_star), 0.0)


exited_variance = Variance.of(_CHAIN, "exited", "number of exits")
fano = Fano(
    throughput,
    exited_variance,
    _long_run_fano,
    single.first_exit,
    functools.partial(check_long_run_fano, _CHAIN),
)


def _like(
    base: Kernel, body: Callable[..., Array], long_name: str, power: int, **fields: Any
) -> Kernel:
    """A kernel with the parameters of `throughput`, and the checks and cost of `base`."""
    name, label = body.__name__.lstrip("_"), Label(long_name, power, body.__doc__ or "")
    return ClosedForm(name, label, throughput.signature, body, base.check, base.cost, **fields)


def _throughput_uncoupled(**given: Any) -> Array:
    """Each channel gets λ / channels, whether or not the others are open."""
    channels = given["channels"].value
    return channels * circular.throughput.value(given | {"lam": given["lam"] / channels})


def _flows(given: Arguments) -> Array:
    return jnp.stack([throughput.value(given), throughput_uncoupled.value(given)])


@jax.custom_jvp
def _gain_without_flow(given: Arguments, flows: Array) -> Array:
    return jnp.zeros_like(flows[0])


@_gain_without_flow.defjvp
def _gain_without_flow_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Pair:
    """By l'Hôpital's rule. There is no slope if the two flows start at different rates."""
    (given, flows), (direction, rises) = primals, tangents
    slope = jnp.zeros_like(flows[0])
    # Coupling shows once a channel has blocked, which is an effect of the order N.
    if given["N"].largest == 1:

        def rises_at(given: Arguments) -> Array:
            return jax.jvp(_flows, (given,), (direction,))[1]

        coupled, alone = jax.jvp(rises_at, (given,), (direction,))[1]
        slope = jnp.where(
            rises[1] == 0, 0.0, (coupled - alone) / (2 * safe(rises[1] != 0, rises[1]))
        )
    start_alike = abs(rises[0] - rises[1]) <= RATIO_NOISE * abs(rises[1])
    slope = lax.stop_gradient(jnp.where(start_alike, slope, jnp.nan))
    return _gain_without_flow(given, flows), slope + without_slope(flows[1] + rises[1])


def _coupling_gain(**given: Any) -> Array:
    """throughput / throughput_uncoupled - 1, and 0 where nothing flows."""
    coupled, alone = flows = _flows(given)
    gain = (coupled - alone) / safe(alone > 0, alone)
    return jnp.where(alone == 0, _gain_without_flow(given, flows), gain)


throughput_uncoupled = _like(
    circular.throughput, _throughput_uncoupled, "total throughput of independent channels", -1
)
coupling_gain = _like(
    throughput,
    _coupling_gain,
    "relative gain in throughput from coupling",
    0,
    error=lambda _, gain: RATIO_NOISE * (1 + abs(gain)),
    may_be_negative=True,
)

_REWARDS = [throughput, p_blocked, open_channels, cumulative_throughput]
_SPREADS = [
    survival,
    time_to_block,
    time_to_block_variance,
    time_to_block_pdf,
    exited_variance,
    fano,
]
MODEL = Model(
    "bundle",
    "several circular channels that share one stream",
    [*_REWARDS, throughput_uncoupled, coupling_gain, *_SPREADS],
)
__getattr__ = MODEL.attribute
