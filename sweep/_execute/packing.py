"""Packing any points into a kernel's blocks, and their results back into the points' own shape."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._plan.blocks import Block, Facts, described
from ..kernels._core.autodiff import Arguments, shape_of
from ..kernels._core.kernel import Kernel
from ..kernels._core.offers import EVERY_POINT


class Call(NamedTuple):
    place: tuple[Any, ...]  # where its points are in a packed array
    shape: tuple[int, ...]  # of those, which padding follows along each axis
    arguments: Arguments
    wanted: Any

    def own(self, y: Any) -> np.ndarray:
        """A result without its padding."""
        y = np.asarray(y)
        if not shape_of(self.arguments):  # a kernel without parameters has no axes
            y = y.reshape((1,) * len(self.shape) + y.shape)
        return y[tuple(map(slice, self.shape))]


class Packing:
    """Values that broadcast, as [row, *groups]. No dimension may have two groups' parameters.

    `step` is that between the times, if the block takes even ones.
    """

    def __init__(
        self,
        kernel: Kernel,
        block: Block,
        facts: Facts,
        values: Mapping[str, np.ndarray],
        shape: tuple[int, ...],
        step: float = 0.0,
    ) -> None:
        self._kernel, self._block, self._facts, self._step = kernel, block, facts, step
        axis_of_dim = [0] * len(shape)
        for key, x in values.items():
            for dim in np.flatnonzero(np.array(x.shape) > 1):
                axis_of_dim[dim] = block.axis_of(key)
        axes = range(len(block.shape))
        own_shapes = [
            [n if axis == own else 1 for n, own in zip(shape, axis_of_dim, strict=True)]
            for axis in axes
        ]
        self._shape, self._order = shape, np.argsort(axis_of_dim, kind="stable").tolist()
        self.lengths = tuple(map(math.prod, own_shapes))
        self._columns = {
            key: np.broadcast_to(x, own_shapes[block.axis_of(key)]).ravel()
            for key, x in values.items()
        }

    def _axes(self, y: np.ndarray, order: list[int]) -> np.ndarray:
        return y.transpose(*order, *range(len(order), y.ndim))

    def packed(self, y: np.ndarray) -> np.ndarray:
        """From the points' own shape, with any trailing axes, to [row, *groups, ...]."""
        return self._axes(y, self._order).reshape(self.lengths + y.shape[len(self._shape) :])

    def unpacked(self, y: np.ndarray) -> np.ndarray:
        in_order = tuple(self._shape[dim] for dim in self._order)
        y = y.reshape(in_order + y.shape[len(self.lengths) :])
        return self._axes(y, np.argsort(self._order).tolist())

    def _padded(self, key: str, x: np.ndarray, axis: int) -> np.ndarray:
        """Values repeat their last, but shared times go on evenly, or with 0, which costs least.

        A search gets no such 0. It would find nothing there, and so go through its whole range.
        """
        padded = np.empty(self._block.shape[axis], x.dtype)
        padded[: x.size], padded[x.size :] = x, x[-1]
        if not axis or self._kernel.parameters[key].kind != "time":
            return padded
        if self._block.even:
            padded[x.size :] = x[-1] + self._step * np.arange(1, padded.size - x.size + 1)
        elif not self._kernel.may_be_absent:
            padded[x.size :] = 0
        return padded

    def _arguments(self, place: tuple[Any, ...], padded: bool) -> Arguments:
        values = {}
        for key, column in self._columns.items():
            axis = self._block.axis_of(key)
            x = column[place[axis]]
            values[key] = self._block.lying(self._padded(key, x, axis) if padded else x, axis)
        return described(self._kernel, self._block, self._facts, values)

    def of_rows(self, rows: np.ndarray) -> Arguments:
        """All the points of some rows, however many those are."""
        return self._arguments((rows, *(slice(None) for _ in self._block.groups)), padded=False)

    def calls(self, rows: np.ndarray | None = None, wanted: Any = EVERY_POINT) -> Iterator[Call]:
        """The calls for all rows, or for those listed. `wanted` is a packed array of flags."""
        lengths = self.lengths if rows is None else (rows.size, *self.lengths[1:])
        pieces: list[list[Any]] = [
            [slice(start, min(start + size, n)) for start in range(0, n, size)]
            for n, size in zip(lengths, self._block.shape, strict=True)
        ]
        for parts in itertools.product(*pieces):
            shape = tuple(part.stop - part.start for part in parts)
            place = parts if rows is None else (rows[parts[0]], *parts[1:])
            flags = wanted
            if wanted is not EVERY_POINT:
                flags = np.zeros(self._block.shape, bool)
                flags[tuple(map(slice, shape))] = wanted[place]
            if flags.any():
                yield Call(place, shape, self._arguments(place, padded=True), flags)
