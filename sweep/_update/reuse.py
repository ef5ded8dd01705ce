"""Tiles of a grown grid, from what the store holds already."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._execute.evaluate import Values, evaluate, evaluate_tile, pad_states
from .._plan.domain import STATE, Box, Selection
from .._plan.job import Job
from .._store.layout import Layout, chunk_of, dims_of


@dataclass(frozen=True)
class Reuse:
    """Produces a tile from the old arrays where it can, and computes only the rest."""

    before: Layout
    origins: dict[str, np.ndarray]

    def __call__(self, job: Job, box: Box, device: Any) -> Values:
        places = [np.arange(part.start, part.stop) for part in box]
        sources = [
            self.origins[dim][place] if dim in self.origins else place
            for dim, place in zip(job.dims, places, strict=True)
        ]
        kept = [np.flatnonzero(source >= 0) for source in sources]
        if job.outputs[0] not in self.before.outputs or not all(k.size for k in kept):
            return evaluate_tile(job, box, device)
        values = {
            name: np.empty(job.with_trailing([*map(len, places)], name)) for name in job.outputs
        }
        for name, tile in values.items():
            old = self._read(job, name, [s[s >= 0] for s in sources])
            if old is None:
                return evaluate_tile(job, box, device)
            tile[np.ix_(*kept)] = old
        # What is new splits into boxes: old along the dimensions before one, and new along that.
        for i, source in enumerate(sources):
            later = (np.arange(len(place)) for place in places[i + 1 :])
            part = [*kept[:i], np.flatnonzero(source < 0), *later]
            if part[i].size:
                wanted = [place[some] for place, some in zip(places, part, strict=True)]
                crop = tuple(slice(len(some)) for some in part)
                selection = tuple(wanted) if job.block else _padded(wanted, job.tile)
                for name, found in evaluate(job, selection, device).items():
                    values[name][np.ix_(*part)] = found[crop]
        return values

    def _read(self, job: Job, name: str, sources: list[np.ndarray]) -> np.ndarray | None:
        """None if a chunk is damaged or missing, or if it may hold points never computed."""
        had = dims_of(self.before.nodes[name])
        dims = [dim for dim in job.dims if dim in had]
        index = tuple(sources[job.dims.index(d)] if d in dims else slice(None) for d in had)
        with self.before.folder.reporting():
            try:
                old = np.asarray(self.before.array(name).oindex[index], float)
            except (ValueError, RuntimeError):
                return None
        if np.isnan(old).any() and not (job.kernel.may_be_absent and self._exists(name, index)):
            return None
        old = old.transpose(*map(had.index, dims), *(i for i, d in enumerate(had) if d not in dims))
        added = tuple(i for i, dim in enumerate(job.dims) if dim not in had)
        old = np.expand_dims(old, added)
        if not job.states:
            return old
        place = {label: i for i, label in enumerate(job.state_labels[STATE].tolist())}
        labels = self.before.coordinate(STATE)
        if labels is None or not place.keys() >= set(labels.tolist()):
            return None
        return pad_states(job, old, [place[label] for label in labels.tolist()])

    def _exists(self, name: str, index: tuple[Any, ...]) -> bool:
        """Whether the chunks under an index are there, so that NaN in them is an answer."""
        chunk = chunk_of(self.before.nodes[name])
        pairs = zip(index, chunk, strict=True)
        along = ([0] if isinstance(i, slice) else np.unique(i // n) for i, n in pairs)
        keys = (self.before.key(name, at) for at in itertools.product(*along))
        return self.before.is_marked(name) and all(map(self.before.folder.read, keys))


def _padded(places: list[np.ndarray], tile: tuple[int, ...]) -> Selection:
    """Round lengths up to a power of 2, so that few shapes are compiled."""
    padded: list[slice | np.ndarray] = []
    for place, most in zip(places, tile, strict=True):
        length = min(1 << (place.size - 1).bit_length(), most)
        whole = place.size == length and place[-1] - place[0] == length - 1
        repeated = np.pad(place, (0, length - place.size), "edge")
        padded.append(slice(place[0], place[-1] + 1) if whole else repeated)
    return tuple(padded)
