"""Compact rows: cells summed into a sliced sparse matrix, for spaces with more cells than DOFs."""

import numpy as np
from numpy.typing import DTypeLike

from ...native.kernels import Array, aligned, kernels
from ...native.parts import Rows
from .batches import Batches

#: A cell entry's place in its row is kept in one byte.
LONGEST_ROW = 256


class RowPattern:
    """The pattern of a class of cells that touch only the `size` owned DOFs. It is usable if `fits`."""

    def __init__(self, batches: Batches, size: int) -> None:
        index, n, lanes = batches.index, batches.n, kernels.lanes
        self.index, self.size = index, size
        slices = -(-size // lanes)
        first, positions = np.zeros(size + 2, np.int32), np.empty(index.size, np.int32)
        kernels.c.rows_transpose(index.size, index, size, first, positions)
        self.slots, lengths = np.empty((*index.shape, n), np.uint8), np.zeros((slices, lanes), np.int32)
        kernels.c.rows_number(n, index, size, first, positions, np.full(size, -1, np.int64), self.slots, lengths)
        self.fits = bool(lengths.max(initial=0) <= LONGEST_ROW)
        self.start = np.concatenate([[0], np.cumsum(lengths.max(axis=1))]).astype(np.int64)
        self.columns = aligned((int(self.start[-1]), lanes), np.int32, zero=True)
        kernels.c.rows_columns(batches.count, n, index, self.slots, self.start, self.columns)


class RowSums:
    """Sums cells into a pattern in full precision, and rounds them to `dtype` in the end."""

    def __init__(self, pattern: RowPattern, dtype: DTypeLike) -> None:
        self._pattern, self._dtype, self._values = pattern, dtype, aligned(pattern.columns.shape, zero=True)

    def store(self, span: slice, values: Array) -> None:
        pattern, index = self._pattern, self._pattern.index[span]
        kernels.c.rows_add(len(index), index.shape[1], index, pattern.slots[span], pattern.start, values, self._values)

    def finish(self, scale: Array | None) -> Rows:
        pattern = self._pattern
        if scale is not None:
            padded = np.pad(scale[: pattern.size], (0, -pattern.size % kernels.lanes))
            kernels.c.rows_scale(len(pattern.start) - 1, pattern.start, pattern.columns, padded, self._values)
        self._values = self._values.astype(self._dtype, copy=False)
        return Rows(pattern.size, pattern.start, pattern.columns, self._values)
