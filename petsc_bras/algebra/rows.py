"""Compact rows: cells summed into a sliced sparse matrix, for spaces with more cells than DOFs."""

import numpy as np

from ..native.kernels import Array, aligned, kernels
from ..native.parts import Rows
from .batches import Batches

#: A cell entry's place in its row is kept in one byte.
LONGEST_ROW = 256


class RowPattern:
    """The pattern of a class of cells that touch only the `size` owned DOFs. It is usable if `fits`."""

    def __init__(self, batches: Batches, size: int) -> None:
        index, n, lanes = batches.index, batches.n, kernels.lanes
        self._batches, self._size = batches, size
        slices = -(-size // lanes)
        first, positions = np.zeros(size + 2, np.int32), np.empty(index.size, np.int32)
        kernels.call("rows_transpose", index.size, index, size, first, positions)
        self._slots, lengths = np.empty((*index.shape, n), np.uint8), np.zeros((slices, lanes), np.int32)
        kernels.call("rows_number", n, index, size, first, positions, np.full(size, -1, np.int64), self._slots, lengths)
        self.fits = bool(lengths.max(initial=0) <= LONGEST_ROW)
        self._start = np.concatenate([[0], np.cumsum(lengths.max(axis=1))]).astype(np.int64)
        self._columns = aligned((int(self._start[-1]), lanes), np.int32, zero=True)
        kernels.call("rows_columns", batches.count, n, index, self._slots, self._start, self._columns)

    def zeros(self) -> Array:
        return aligned(self._columns.shape, zero=True)

    def add(self, span: slice, packed: Array, values: Array) -> None:
        index = self._batches.index[span]
        kernels.call("rows_add", len(index), self._batches.n, index, self._slots[span], self._start, packed, values)

    def scale(self, values: Array, scale: Array) -> None:
        padded = np.pad(scale[: self._size], (0, -self._size % kernels.lanes))
        kernels.call("rows_scale", len(self._start) - 1, self._start, self._columns, padded, values)

    def part(self, values: Array) -> Rows:
        return Rows(self._size, self._start, self._columns, values)
