"""Batches of dense blocks of like size, each padded to the largest in its batch."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...core.errors import BrasError
from ...native.kernels import Array
from ...native.plugin import SCALAR

#: A batch's blocks take up about this many entries, unless a single one is larger.
BATCH_ENTRIES = 1 << 20
#: With this many classes to a doubling, the extents in one differ by at most 9%, which bounds the padding.
CLASSES_PER_DOUBLING = 8


def batches(*extents: Array) -> Iterator[Array]:
    """Yield the numbers of items whose blocks are of like size, a batch at a time.

    Each argument holds one extent of every item's blocks. An item with an extent of 0 is left out.
    """
    classes = [np.ceil(CLASSES_PER_DOUBLING * np.log2(np.maximum(extent, 1))) for extent in extents]
    order = np.lexsort(classes)
    order = order[np.minimum.reduce(extents)[order] > 0]
    if not len(order):
        return

    class_changes = np.any([np.diff(size_class[order]) for size_class in classes], axis=0)
    largest = np.maximum.reduce(extents)
    for members in np.split(order, np.flatnonzero(class_changes) + 1):
        block_entries = int(largest[members].max()) ** 2
        batch_size = max(BATCH_ENTRIES // block_entries, 1)
        for first in range(0, len(members), batch_size):
            yield members[first : first + batch_size]


def adjoint(blocks: Array) -> Array:
    """Return the conjugate transpose of each block."""
    return blocks.conj().swapaxes(-1, -2)


def diagonals(blocks: Array) -> Array:
    """Return a writable view of each block's diagonal."""
    return np.einsum("bii->bi", blocks)


def fill_padding(blocks: Array, index: Array) -> Array:
    """Put 1 on the diagonal where `index` is padding, so that the blocks can be factorised, and return them."""
    diagonals(blocks)[index < 0] = 1
    return blocks


def cholesky(blocks: Array) -> Array:
    """Return the lower Cholesky factor of each block, or raise a BrasError on this rank if one has none."""
    message = "lsamgdd met a block that is not positive definite. The Gram factor must have full column rank."
    try:
        factors = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        raise BrasError(message) from None
    if not np.isfinite(diagonals(factors)).all():
        raise BrasError(message)
    return factors


class RowCollector:
    """Builder of a CSR matrix from dense blocks, which may come in any order and keep their zeros.

    Item k fills `heights[k]` rows of `widths[k]` entries. The matrix has `column_count` columns.
    """

    def __init__(self, heights: Array, widths: Array, column_count: int) -> None:
        self._heights = heights
        self._column_count = column_count
        entries = heights * widths
        self._first_entry = np.cumsum(entries) - entries

        indptr = np.concatenate([[0], np.cumsum(np.repeat(widths, heights))])
        entry_count = indptr[-1]
        index_type = np.int32 if max(entry_count, column_count) < 2**31 else np.int64
        self._indptr = indptr.astype(index_type)
        self._indices = np.empty(entry_count, index_type)
        self._data = np.empty(entry_count, SCALAR)

    def put(self, members: Array, blocks: Array, columns: Array) -> None:
        """Store the padded blocks of the items `members`, given their columns, which are padded with -1."""
        heights = self._heights[members]
        is_row = np.arange(blocks.shape[1]) < heights[:, None]
        is_column = columns >= 0
        is_entry = is_row[:, :, None] & is_column[:, None, :]

        # blocks[is_entry] lists the items' entries one item after another. Each item's move by one offset.
        counts = heights * is_column.sum(axis=1)
        offsets = self._first_entry[members] - (np.cumsum(counts) - counts)
        places = np.repeat(offsets, counts) + np.arange(counts.sum())
        self._data[places] = blocks[is_entry]
        self._indices[places] = np.broadcast_to(columns[:, None, :], blocks.shape)[is_entry]

    def matrix(self) -> csr_array:
        """Return the matrix, once every item that has entries has been put."""
        return csr_array((self._data, self._indices, self._indptr), (len(self._indptr) - 1, self._column_count))
