"""Batches of dense blocks of like size."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...native.kernels import Array
from ...native.plugin import SCALAR

#: A batch's blocks take up about this many entries, unless a single one is larger.
BATCH_ENTRIES = 1 << 20


def batches(*extents: Array) -> Iterator[Array]:
    """Groups of items whose blocks are of like size, given each item's extents.

    An item with an extent of 0 is left out.
    """
    largest = np.maximum.reduce(extents)
    # Within a class of extents the sizes differ by at most 9%, which bounds the padding.
    classes = [np.ceil(8 * np.log2(np.maximum(extent, 1))) for extent in extents]
    order = np.lexsort(classes)
    order = order[np.minimum.reduce(extents)[order] > 0]
    breaks = np.flatnonzero(np.any([np.diff(kind[order]) for kind in classes], axis=0)) + 1
    for members in np.split(order, breaks) if len(order) else []:
        step = max(BATCH_ENTRIES // int(largest[members].max()) ** 2, 1)
        yield from np.split(members, range(step, len(members), step))


def adjoint(blocks: Array) -> Array:
    return blocks.conj().swapaxes(-1, -2)


def fill_padding(blocks: Array, index: Array) -> Array:
    """Put 1 on the diagonal where `index` is padding, so that the blocks can be factorised."""
    np.einsum("bii->bi", blocks)[index < 0] = 1
    return blocks


class RowCollector:
    """Builds a CSR matrix from dense blocks, keeping their zeros.

    Item k fills `heights[k]` rows of `widths[k]` entries.
    """

    def __init__(self, heights: Array, widths: Array, columns: int) -> None:
        self._heights, self._first = heights, np.cumsum(heights * widths) - heights * widths
        self._indptr = np.concatenate([[0], np.cumsum(np.repeat(widths, heights))])
        index_type = np.int32 if max(self._indptr[-1], columns) < 2**31 else np.int64
        self._indptr, self._columns = self._indptr.astype(index_type), columns
        self._indices, self._data = np.empty(self._indptr[-1], index_type), np.empty(self._indptr[-1], SCALAR)

    def put(self, members: Array, blocks: Array, columns: Array) -> None:
        real = (np.arange(blocks.shape[1]) < self._heights[members, None])[:, :, None] & (columns >= 0)[:, None, :]
        counts = self._heights[members] * (columns >= 0).sum(axis=1)
        places = np.repeat(self._first[members] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        self._data[places] = blocks[real]
        self._indices[places] = np.broadcast_to(columns[:, None, :], blocks.shape)[real]

    def matrix(self) -> csr_array:
        return csr_array((self._data, self._indices, self._indptr), (len(self._indptr) - 1, self._columns))
