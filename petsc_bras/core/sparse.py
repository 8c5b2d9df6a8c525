"""A rank's rows of a sparse matrix, and their dense blocks. A family of index sets is a pattern with a set to a row."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR


def pattern(matrix: csr_array) -> csr_array:
    """The stored entries, zeros included, as booleans."""
    return csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def sizes(sets: csr_array) -> Array:
    return np.diff(sets.indptr).astype(np.int64)


def padded(sets: csr_array, members: Array) -> Array:
    """These sets as the rows of one array, filled up with -1."""
    lengths = sets.indptr[members + 1] - sets.indptr[members]
    offsets = np.arange(lengths.max(initial=0))
    return np.where(
        offsets < lengths[:, None], sets.indices.take(sets.indptr[members, None] + offsets, mode="clip"), -1
    ).astype(np.int32)


def stacked(*pieces: csr_array) -> csr_array:
    """One above the other, with their zeros."""
    kept = [piece for piece in pieces if piece.shape[0]]
    return scipy.sparse.vstack(kept, format="csr") if len(kept) > 1 else (kept or pieces)[0]


class Sparse:
    """A CSR matrix in the types that the kernels read."""

    def __init__(self, matrix: csr_array) -> None:
        self.arrays = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data.astype(SCALAR, copy=False),
        )
        self._where = np.full(matrix.shape[1], -1, np.int32)

    def blocks(self, rows: Array, columns: Array) -> Array:
        blocks = np.zeros((*rows.shape, columns.shape[1]), SCALAR)
        kernels.c.extract(*blocks.shape, *self.arrays, rows, columns, self._where, blocks)
        return blocks

    def gram(self, weight: Array, rows: Array, columns: Array) -> Array:
        """For each set of rows, the sum of weight_j g_j^H g_j on `columns`, which must cover those rows."""
        blocks = np.zeros((*columns.shape, columns.shape[1]), SCALAR)
        kernels.c.local_gram(*rows.shape, columns.shape[1], *self.arrays, weight, rows, columns, self._where, blocks)
        return blocks

    def crossings(self, sets: csr_array) -> tuple[Array, Array, Array]:
        """CSR arrays with a row for each member of each set: that row's entries in columns outside the set."""
        starts = np.zeros(sets.nnz + 1, np.int64)
        given = (
            sets.shape[0],
            sets.indptr.astype(np.int64),
            sets.indices.astype(np.int32),
            *self.arrays,
            self._where,
            starts,
        )
        kernels.c.crossings(*given, None, None)
        columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], SCALAR)
        kernels.c.crossings(*given, columns, values)
        return starts, columns, values
