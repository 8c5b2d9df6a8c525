"""One level's aggregates w_i, row sets R_i and overlapping sets O_i, with all that this rank needs of A and G."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.matrices import fetch_rows, to_rows
from ...core.numbering import Numbering
from ...core.sparse import Sparse, pattern, sizes, stacked
from ...native.kernels import Array
from ...native.plugin import INDEX


def renumbered(rows: csr_array, numbering: Numbering) -> csr_array:
    """Rows with global columns, in the local indices of a numbering that has them all."""
    columns = rows.indices
    if numbering.comm.size > 1:
        columns = (columns - numbering.start).astype(np.int32)
        outside = np.flatnonzero((columns < 0) | (columns >= numbering.size))
        columns[outside] = numbering.size + np.searchsorted(numbering.ghosts, rows.indices[outside])
    return csr_array((rows.data, columns, rows.indptr), (rows.shape[0], numbering.total))


def foreign_columns(rows: csr_array, first: int, last: int) -> Array:
    return np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])


def _share_rows(factor: csr_array, matrix: PETSc.Mat) -> list[csr_array]:
    """Send each row of G to the other ranks that own one of its columns, and return the rows received."""
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    outside = np.flatnonzero((factor.indices < first) | (factor.indices >= last))
    owners = np.searchsorted(matrix.getOwnershipRanges(), factor.indices[outside], side="right") - 1
    rows = np.searchsorted(factor.indptr, outside, side="right") - 1
    outgoing = {int(rank): factor[np.unique(rows[owners == rank])] for rank in np.unique(owners)}
    return [piece for piece in comm.alltoall([outgoing.get(rank) for rank in range(comm.size)]) if piece is not None]


def _aggregate(graph: csr_array) -> tuple[Array, int]:
    """One pass of standard aggregation. A DOF without neighbours becomes an aggregate of its own."""
    from pyamg.aggregation.aggregate import standard_aggregation

    label = np.full(graph.shape[0], -1)
    if graph.nnz:
        ones = np.ones(graph.nnz, np.int8), graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        rows, aggregates = standard_aggregation(scipy.sparse.csr_matrix(ones, graph.shape))[0].nonzero()
        label[rows] = aggregates
    alone = label < 0
    label[alone] = label.max(initial=-1) + 1 + np.arange(alone.sum())
    return label, int(label.max(initial=-1)) + 1


def sets_of(labels: Array, count: int) -> csr_array:
    """For each label below `count`, the positions that carry it."""
    members = np.flatnonzero((labels >= 0) & (labels < count))
    return csr_array((np.ones(len(members), bool), (labels[members], members)), (count, len(labels)))


class Subdomains:
    """Aggregates never cross ranks; their overlaps do. All DOFs are in the local indices of `numbering`. Collective.

    `factor` is this rank's rows of G, with global columns.
    """

    def __init__(self, matrix: PETSc.Mat, factor: csr_array) -> None:
        comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        self.own_rows = factor.shape[0]
        factor = stacked(factor, *_share_rows(factor, matrix))
        own = to_rows(matrix)
        near = np.union1d(foreign_columns(factor, first, last), foreign_columns(own, first, last))
        ghost_rows = fetch_rows(matrix, near)
        self.numbering = numbering = Numbering(
            comm, last - first, np.union1d(near, foreign_columns(ghost_rows, first, last))
        )
        # Ghosts that are only neighbours of the near ones get empty rows.
        lengths = np.zeros(len(numbering.ghosts), ghost_rows.indptr.dtype)
        lengths[np.searchsorted(numbering.ghosts, near)] = sizes(ghost_rows)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(lengths.dtype)
        ghost_rows = csr_array((ghost_rows.data, ghost_rows.indices, starts), (len(lengths), own.shape[1]))
        self.matrix = renumbered(stacked(own, ghost_rows), numbering)
        self.factor = renumbered(factor, numbering)
        self.a, self.g = Sparse(self.matrix), Sparse(self.factor)

        graph = pattern(own)
        label, self.count = _aggregate(graph if comm.size == 1 else graph[:, first:last])
        offset, everywhere = comm.exscan(self.count) or 0, numbering.zeros(INDEX)
        everywhere[: numbering.size] = offset + label
        ghost_labels = numbering.reduce(everywhere)[numbering.size : numbering.total]
        #: The aggregate of each DOF: this rank's first, then the others'.
        self.label = np.concatenate([label, self.count + np.unique(ghost_labels, return_inverse=True)[1]])
        membership = sets_of(self.label, int(self.label.max(initial=-1)) + 1)
        self.aggregates = membership[: self.count]
        #: For each row of G, the aggregates that it touches; their number is its multiplicity.
        self.touched = (pattern(self.factor) @ membership.T.tocsr()).sorted_indices()
        self.row_sets = self.touched.T.tocsr()[: self.count]
        #: O_i without w_i.
        self.overlaps = (self.row_sets @ pattern(self.factor) > self.aggregates).sorted_indices()

    def forget_factor(self) -> None:
        """Free all of G, which the smoother does not need."""
        del self.factor, self.g, self.touched, self.row_sets
