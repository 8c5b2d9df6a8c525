"""One level's subdomains, with all that this rank needs of A and of its Gram factor G.

The aggregates w_i partition the DOFs. The row set R_i holds the rows of G that have an entry in w_i, and the
overlapping set O_i holds all the columns of those rows. A row's multiplicity is the number of row sets that hold it.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.matrices import fetch_rows, to_rows
from ...core.numbering import Numbering, offset_of_rank
from ...core.sparse import Sparse, pattern, sizes, stacked
from ...native.kernels import Array
from ...native.plugin import INDEX


def renumbered(rows: csr_array, numbering: Numbering) -> csr_array:
    """Return rows with their global columns replaced by the local indices of a numbering that has them all."""
    columns = rows.indices
    if numbering.comm.size > 1:
        columns = (columns - numbering.start).astype(np.int32)
        outside = np.flatnonzero((columns < 0) | (columns >= numbering.size))
        columns[outside] = numbering.size + np.searchsorted(numbering.ghosts, rows.indices[outside])
    return csr_array((rows.data, columns, rows.indptr), (rows.shape[0], numbering.total))


def foreign_columns(rows: csr_array, first: int, last: int) -> Array:
    """Return the columns outside [first, last) in which the rows have entries, ascending."""
    return np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])


def sets_of(labels: Array, count: int) -> csr_array:
    """Return, for each label below `count`, the set of the positions that carry it."""
    members = np.flatnonzero((labels >= 0) & (labels < count))
    return csr_array((np.ones(len(members), bool), (labels[members], members)), (count, len(labels)))


def _exchange_rows(factor: csr_array, matrix: PETSc.Mat) -> list[csr_array]:
    """Send each row of G to the other ranks that own one of its columns, and return the rows received. Collective."""
    comm = matrix.comm.tompi4py()
    first, last = matrix.getOwnershipRange()
    foreign_entries = np.flatnonzero((factor.indices < first) | (factor.indices >= last))
    owners = np.searchsorted(matrix.getOwnershipRanges(), factor.indices[foreign_entries], side="right") - 1
    rows = np.searchsorted(factor.indptr, foreign_entries, side="right") - 1

    outgoing: list[csr_array | None] = [None] * comm.size
    for rank in np.unique(owners):
        outgoing[rank] = factor[np.unique(rows[owners == rank])]
    return [piece for piece in comm.alltoall(outgoing) if piece is not None]


def _ghosted_matrix(matrix: PETSc.Mat, own_rows: csr_array, factor: csr_array) -> tuple[Numbering, csr_array]:
    """Return a numbering with all the ghosts that this rank needs, and A's rows in it. Collective.

    The near ghosts are those that this rank's rows of A or of G reach, and their rows of A are fetched. Those rows
    reach further ghosts, which get empty rows.
    """
    first, last = matrix.getOwnershipRange()
    near_ghosts = np.union1d(foreign_columns(factor, first, last), foreign_columns(own_rows, first, last))
    near_rows = fetch_rows(matrix, near_ghosts)
    ghosts = np.union1d(near_ghosts, foreign_columns(near_rows, first, last))
    numbering = Numbering(matrix.comm.tompi4py(), last - first, ghosts)

    lengths = np.zeros(len(numbering.ghosts), near_rows.indptr.dtype)
    lengths[np.searchsorted(numbering.ghosts, near_ghosts)] = sizes(near_rows)
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(lengths.dtype)
    ghost_rows = csr_array((near_rows.data, near_rows.indices, starts), (len(lengths), own_rows.shape[1]))
    return numbering, renumbered(stacked(own_rows, ghost_rows), numbering)


def _standard_aggregation(graph: csr_array) -> tuple[Array, int]:
    """Return the aggregate of each DOF after one pass of standard aggregation, and the number of aggregates.

    A DOF without neighbours becomes an aggregate of its own.
    """
    from pyamg.aggregation.aggregate import standard_aggregation

    label = np.full(graph.shape[0], -1)
    if graph.nnz:
        csr = (np.ones(graph.nnz, np.int8), graph.indices.astype(np.int32), graph.indptr.astype(np.int32))
        membership = standard_aggregation(scipy.sparse.csr_matrix(csr, graph.shape))[0]
        dofs, aggregates = membership.nonzero()
        label[dofs] = aggregates

    alone = label < 0
    label[alone] = label.max(initial=-1) + 1 + np.arange(alone.sum())
    return label, int(label.max(initial=-1)) + 1


def _aggregate(own_rows: csr_array, numbering: Numbering) -> tuple[Array, int]:
    """Return the aggregate of each owned and ghost DOF, and how many aggregates this rank has. Collective.

    This rank's aggregates are numbered first, and then those of the ghosts.
    """
    graph = pattern(own_rows)
    if numbering.comm.size > 1:
        graph = graph[:, numbering.start : numbering.start + numbering.size]
    own_labels, count = _standard_aggregation(graph)

    global_labels = numbering.zeros(INDEX)
    global_labels[: numbering.size] = offset_of_rank(numbering.comm, count) + own_labels
    numbering.reduce(global_labels)
    _, ghost_labels = np.unique(global_labels[numbering.size : numbering.total], return_inverse=True)
    return np.concatenate([own_labels, count + ghost_labels]), count


class Subdomains:
    """This rank's subdomains on one level. Aggregates never cross ranks; their overlaps do. Collective to create.

    Parameters
    ----------
    matrix, factor
        A, and this rank's rows of G with global columns.

    Attributes
    ----------
    numbering
        The local indices of the owned and the ghost DOFs, which all other attributes use.
    matrix, a
        A's rows for those DOFs, in SciPy's form and in the kernels'.
    factor, g, own_rows
        The same for G: this rank's `own_rows` rows, and then the other ranks' rows that reach its DOFs.
    label, count
        The aggregate of each DOF. The first `count` aggregates are this rank's.
    aggregates, row_sets, overlaps
        For each of this rank's aggregates, the sets w_i, R_i, and O_i without w_i.
    touched
        For each row of G, the set of the aggregates in which it has entries. Its size is the row's multiplicity.
    """

    def __init__(self, matrix: PETSc.Mat, factor: csr_array) -> None:
        self.own_rows = factor.shape[0]
        factor = stacked(factor, *_exchange_rows(factor, matrix))
        own_matrix_rows = to_rows(matrix)
        self.numbering, self.matrix = _ghosted_matrix(matrix, own_matrix_rows, factor)
        self.factor = renumbered(factor, self.numbering)
        self.a = Sparse(self.matrix)
        self.g = Sparse(self.factor)

        self.label, self.count = _aggregate(own_matrix_rows, self.numbering)
        all_aggregates = sets_of(self.label, int(self.label.max(initial=-1)) + 1)
        self.aggregates = all_aggregates[: self.count]

        self.touched = (pattern(self.factor) @ all_aggregates.T.tocsr()).sorted_indices()
        self.row_sets = self.touched.T.tocsr()[: self.count]
        # Between patterns, > is the difference of sets.
        self.overlaps = ((self.row_sets @ pattern(self.factor)) > self.aggregates).sorted_indices()

    def forget_factor(self) -> None:
        """Free all of G, which the smoother does not need."""
        del self.factor, self.g, self.touched, self.row_sets
