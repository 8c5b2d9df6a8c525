"""A rank's rows of a sparse matrix, and their dense blocks.

A family of index sets is held as a sparsity pattern, in which row i lists the members of set i.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR


def pattern(matrix: csr_array) -> csr_array:
    """Return a boolean matrix that is true at the stored entries, zeros included."""
    return csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def sizes(sets: csr_array) -> Array:
    """Return the number of members of each set."""
    return np.diff(sets.indptr).astype(np.int64)


def padded(sets: csr_array, members: Array) -> Array:
    """Return the sets with the numbers `members` as the rows of one array, filled up with -1."""
    starts = sets.indptr[members]
    lengths = sets.indptr[members + 1] - starts
    offsets = np.arange(lengths.max(initial=0))
    entries = sets.indices.take(starts[:, None] + offsets, mode="clip")
    return np.where(offsets < lengths[:, None], entries, -1).astype(np.int32)


def stacked(*pieces: csr_array) -> csr_array:
    """Return the matrices one above the other, with their stored zeros. If only one has rows, it is not copied."""
    with_rows = [piece for piece in pieces if piece.shape[0]]
    if not with_rows:
        return pieces[0]
    if len(with_rows) == 1:
        return with_rows[0]
    return scipy.sparse.vstack(with_rows, format="csr")


class Sparse:
    """A CSR matrix in the types that the kernels read. The methods take index sets as `padded` gives them."""

    def __init__(self, matrix: csr_array) -> None:
        self.arrays = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data.astype(SCALAR, copy=False),
        )
        #: The kernels' work space: the place of each column in the current set, and -1 between calls.
        self._places = np.full(matrix.shape[1], -1, np.int32)

    def blocks(self, rows: Array, columns: Array) -> Array:
        """Return the dense submatrix for each set of rows and its set of columns, with zeros in the padding."""
        blocks = np.zeros((*rows.shape, columns.shape[1]), SCALAR)
        kernels.c.extract(*blocks.shape, *self.arrays, rows, columns, self._places, blocks)
        return blocks

    def gram(self, weight: Array, rows: Array, columns: Array) -> Array:
        """Return, for each set of rows g_j, the sum of weight_j g_j^H g_j on `columns`, which must cover those rows."""
        blocks = np.zeros((*columns.shape, columns.shape[1]), SCALAR)
        kernels.c.local_gram(*rows.shape, columns.shape[1], *self.arrays, weight, rows, columns, self._places, blocks)
        return blocks

    def crossings(self, sets: csr_array) -> tuple[Array, Array, Array]:
        """Return CSR arrays with a row for each member of each set: that row's entries in columns outside the set."""
        set_starts = sets.indptr.astype(np.int64)
        members = sets.indices.astype(np.int32)
        starts = np.zeros(sets.nnz + 1, np.int64)
        arguments = (sets.shape[0], set_starts, members, *self.arrays, self._places, starts)

        # The first pass only counts the entries, and the second copies them.
        kernels.c.crossings(*arguments, None, None)
        columns = np.empty(starts[-1], np.int32)
        values = np.empty(starts[-1], SCALAR)
        kernels.c.crossings(*arguments, columns, values)
        return starts, columns, values
