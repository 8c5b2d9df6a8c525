"""Compact rows: cells summed into a sliced sparse matrix, for spaces with more cells than DOFs.

A slice is one row for each SIMD lane, and all its rows are padded to the length of the longest: see src/rows.c.
"""

import numpy as np
from numpy.typing import DTypeLike

from ...native.kernels import Array, aligned, kernels
from ...native.parts import Rows
from .batches import Batches

#: A cell entry's place in its row is kept in one byte.
LONGEST_ROW = 256


class RowPattern:
    """The sparsity pattern of the sum of a class of cells, which must touch only the `size` owned DOFs."""

    def __init__(self, batches: Batches, size: int) -> None:
        index = batches.index
        lanes = kernels.lanes
        self.index = index
        self.size = size

        # Row r is named at positions[first[r]:first[r + 1]] of `index`.
        first = np.zeros(size + 2, np.int32)
        positions = np.empty(index.size, np.int32)
        kernels.c.rows_transpose(index.size, index, size, first, positions)

        #: For each entry of each cell, its place in its row.
        self.slots = np.empty((*index.shape, batches.n), np.uint8)
        slice_count = (size + lanes - 1) // lanes
        lengths = np.zeros((slice_count, lanes), np.int32)
        kernels.c.rows_number(
            batches.n, index, size, first, positions, np.full(size, -1, np.int64), self.slots, lengths
        )
        #: Whether no row is too long. Otherwise the pattern must not be used.
        self.fits = bool(lengths.max(initial=0) <= LONGEST_ROW)

        #: Where each slice begins in `columns`.
        self.start = np.concatenate([[0], np.cumsum(lengths.max(axis=1))]).astype(np.int64)
        self.columns = aligned((int(self.start[-1]), lanes), np.int32, zero=True)
        kernels.c.rows_columns(batches.count, batches.n, index, self.slots, self.start, self.columns)


class RowSums:
    """A buffer that sums cells into a pattern in full precision, and rounds the sums to `dtype` at the end."""

    def __init__(self, pattern: RowPattern, dtype: DTypeLike) -> None:
        self._pattern = pattern
        self._dtype = dtype
        self._values = aligned(pattern.columns.shape, zero=True)

    def store(self, span: slice, values: Array) -> None:
        """Add the packed matrices of some batches, in lanes."""
        pattern = self._pattern
        index = pattern.index[span]
        kernels.c.rows_add(len(index), index.shape[1], index, pattern.slots[span], pattern.start, values, self._values)

    def finish(self, scale: Array | None) -> Rows:
        """Return the part that applies the sum, with diag(scale) on both sides of it if that is given."""
        pattern = self._pattern
        if scale is not None:
            padded = np.pad(scale[: pattern.size], (0, -pattern.size % kernels.lanes))
            kernels.c.rows_scale(len(pattern.start) - 1, pattern.start, pattern.columns, padded, self._values)

        self._values = self._values.astype(self._dtype, copy=False)
        return Rows(pattern.size, pattern.start, pattern.columns, self._values)
