"""For a store: digests of each part's operations, and of its numbers at points of the grid."""

import functools
import hashlib
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from .._core.identity import Digest, fingerprint
from .._core.precision import standard_settings
from .definition import Measure
from .network import Network, from_transitions
from .reader import Grid, Reader, grid_values
from .table import Table

# Also tried for each real parameter, since a maximum is sought beyond the grid.
_PROBES = np.array([0.013, 0.37, 1.0, 29.0])
_MOST_POINTS = 4096

# The store format fixes the digest of a list of transitions on up to so many states: it is of every
# number at every point. That of any other chain takes each distinct expression once.
_IN_FULL = 1024

Points = dict[str, np.ndarray]


def _points(values: Grid) -> Points:
    real = {name: np.append(x, _PROBES) for name, x in values.items()}
    count = min(max([256, *map(len, real.values())]), _MOST_POINTS)
    random = np.random.RandomState(0)  # whose stream is frozen across NumPy versions
    return {
        name: x[random.permutation(np.linspace(0, x.size - 1, count).round().astype(int))]
        for name, x in real.items()
    }


def _in_full(table: Table, points: Points) -> Iterator[np.ndarray]:
    distinct = table.as_written(points)
    return (distinct[table.index[i : i + 1024]] for i in range(0, len(table), 1024))


def _in_brief(table: Table, points: Points) -> Iterator[np.ndarray]:
    """The distinct rows, in the order of their first use, which is the same in every process."""
    rows, first, index = np.unique(table.index, return_index=True, return_inverse=True)
    some = {name: x[: max(2**20 // (table.rows + 1), 8)] for name, x in points.items()}
    yield from (first[index], table.on_host(some)[rows[np.argsort(first)]])


def _labels(network: Network) -> list[np.ndarray]:
    if network.labels_are_implied or isinstance(network.states, range):
        return []
    written = str(network.labels).encode(errors="replace")
    return [np.frombuffer(hashlib.sha256(written).digest(), np.uint8)]


def _combinations(whole: Grid) -> Iterator[dict[str, int]]:
    for counts in itertools.product(*(np.unique(x).tolist() for x in whole.values())):
        yield {name: int(n) for name, n in zip(whole, counts, strict=True)}


def _numbers(
    reader: Reader, measure: Measure | None, whole: Grid, points: Points
) -> Iterator[np.ndarray]:
    for given in _combinations(whole):
        try:
            network = reader.network(given)
            tables = [reader.measure(measure, given)] if measure else [network.start, network.rates]
        except ValueError:  # an output that needs it says so
            continue
        if not measure:
            yield np.column_stack([network.graph.sources, network.graph.targets])
            yield from reader.once(("labels", *given.items()), functools.partial(_labels, network))
        listed = reader.definition.read is from_transitions and network.graph.size <= _IN_FULL
        for table in tables:
            yield from (_in_full if listed else _in_brief)(table, points)


def digests_of_parts(reader: Reader, whole: frozenset[str], grid: Grid) -> dict[str, Digest]:
    definition, values = reader.definition, grid_values(reader.definition, grid)

    def digest(measure: Measure | None) -> Digest:
        names = sorted(definition.names(measure))
        points = _points({name: values[name] for name in names if name not in whole})
        counts = {name: values[name] for name in names if name in whole}
        with standard_settings(), jax.core.eval_context():
            probed = Digest.of(x + 0.0 for x in _numbers(reader, measure, counts, points))
            keys = (reader.key(measure, given) for given in _combinations(counts))
            content = fingerprint(str(reader.fingerprint(key)) for key in keys)
        return probed._replace(content=content[:16])

    def of_all_parts() -> dict[str, Digest]:
        found = {" ".join(measure): digest(measure) for measure in definition.measures}
        return {"transitions or start": digest(None)} | found

    return reader.once(
        ("identity", whole, Digest.of(values.values()), *map(len, values.values())), of_all_parts
    )
