"""The next level's A and G. P has dense blocks, on which sparse products would run tens of times slower than BLAS."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.matrices import fetch_rows, from_rows
from ...core.numbering import Numbering, offset_of_rank
from ...core.sparse import Sparse, padded, pattern, sizes, stacked
from ...native.kernels import Array
from ...native.plugin import INDEX
from .dense import RowCollector, adjoint, batches
from .subdomains import Subdomains, foreign_columns, renumbered, sets_of


def _group_equal_rows(sets: csr_array) -> tuple[csr_array, Array]:
    """Return the groups of a pattern's equal rows, as sets, and one row of each group."""
    # Two rows are equal if the sums of their columns' random 64-bit keys agree.
    keys = np.random.default_rng(0).integers(0, 2**63, sets.shape[1], np.uint64)
    _, examples, group_of_row = np.unique(sets.astype(np.uint64) @ keys, return_index=True, return_inverse=True)
    return sets_of(group_of_row, len(examples)), examples


class Galerkin:
    """The products of one level's A and G with its prolongation P. Collective.

    The caller owns the attribute `prolongation`, which is P, and the matrices that the methods return.

    Parameters
    ----------
    domains
        The level's subdomains.
    transposed, kept
        This rank's diagonal block of P^T, and the number of coarse DOFs of each aggregate.
    """

    def __init__(self, domains: Subdomains, transposed: csr_array, kept: Array) -> None:
        self._domains = domains
        self._kept = kept
        comm = domains.numbering.comm
        owned_count = transposed.shape[0]
        first = offset_of_rank(comm, owned_count)
        #: The number of coarse DOFs over all ranks.
        self.size = comm.allreduce(owned_count)

        own_rows = transposed.T.tocsr()
        shape = (own_rows.shape[0], self.size)
        own_rows = csr_array((own_rows.data, own_rows.indices + np.int64(first), own_rows.indptr), shape)
        self.prolongation = from_rows(own_rows, owned_count, comm)

        # P's rows for the owned and the ghost DOFs, with the coarse DOFs that they reach numbered locally.
        rows = stacked(own_rows, fetch_rows(self.prolongation, domains.numbering.ghosts))
        self._coarse = Numbering(comm, owned_count, foreign_columns(rows, first, first + owned_count))
        self._global_coarse = np.append(self._coarse.global_indices(), -1)
        rows = renumbered(rows, self._coarse)
        self._p = Sparse(rows)

        _, one_dof_of_each = np.unique(domains.label, return_index=True)
        #: The coarse DOFs of every aggregate that has an owned or a ghost DOF: the pattern of any of its rows of P.
        self._coarse_sets = pattern(rows)[one_dof_of_each]

    def matrix(self) -> PETSc.Mat:
        """Return P^H A P.

        The block row of the aggregate w_i is P_i^H A[w_i, N_i] P[N_i, :], where N_i is the neighbourhood of w_i.
        """
        domains = self._domains
        own_coarse_sets = self._coarse_sets[: domains.count]
        neighbourhoods = domains.aggregates @ pattern(domains.matrix)
        column_sets = self._coarse_dofs_reached(neighbourhoods)
        first_rows = self._coarse.start + np.cumsum(self._kept) - self._kept

        # PETSc takes the blocks as they come: collecting them first would hold the matrix twice.
        matrix = self._preallocated(column_sets)
        for members in batches(self._kept, sizes(neighbourhoods), sizes(column_sets)):
            aggregate = padded(domains.aggregates, members)
            neighbourhood = padded(neighbourhoods, members)
            columns = padded(column_sets, members)

            restriction = adjoint(self._p.blocks(aggregate, padded(own_coarse_sets, members)))
            restricted = restriction @ domains.a.blocks(aggregate, neighbourhood)
            blocks = restricted @ self._p.blocks(neighbourhood, columns)

            offsets = np.arange(blocks.shape[1])
            rows = np.where(offsets < self._kept[members, None], first_rows[members, None] + offsets, -1)
            global_columns = self._global_coarse[columns]
            matrix.setValuesRCV(rows.astype(INDEX), global_columns.astype(INDEX), blocks.reshape(len(members), -1))
        matrix.assemble()
        return matrix

    def _coarse_dofs_reached(self, fine_sets: csr_array) -> csr_array:
        """Return, for each set of fine DOFs, the coarse DOFs of all the aggregates that it meets."""
        aggregate_of_dof = sets_of(self._domains.label, self._coarse_sets.shape[0]).T.tocsr()
        return (fine_sets @ aggregate_of_dof @ self._coarse_sets).sorted_indices()

    def _preallocated(self, column_sets: csr_array) -> PETSc.Mat:
        """Return an empty coarse matrix, given the columns of each aggregate's rows."""
        owned_count = self._coarse.size
        is_ghost = np.arange(column_sets.shape[1]) >= owned_count
        off_diagonal = column_sets.astype(INDEX) @ is_ghost.astype(INDEX)
        diagonal = sizes(column_sets) - off_diagonal
        row_lengths = [np.repeat(lengths, self._kept).astype(INDEX) for lengths in (diagonal, off_diagonal)]

        layout = (owned_count, self.size)
        matrix = PETSc.Mat().createAIJ((layout, layout), nnz=row_lengths if owned_count else 0, comm=self._coarse.comm)
        # Preallocation sets this only on ranks that have rows, and assembly hangs unless all ranks agree on it.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def factor(self) -> csr_array:
        """Return this rank's rows of a Gram factor of P^H A P, which serves as G P would, with global columns.

        Rows that touch the same aggregates get the same pattern, and so the same multiplicity on all coarser levels.
        Where there are more of them than they have columns, the R of their QR factorisation replaces them.
        """
        domains = self._domains
        touched = domains.touched[: domains.own_rows]
        groups, examples = _group_equal_rows(touched)
        supports = groups @ pattern(domains.factor)[: domains.own_rows]
        column_sets = (touched[examples] @ self._coarse_sets).sorted_indices()
        heights = sizes(groups)
        widths = sizes(column_sets)

        rows = RowCollector(np.minimum(heights, widths), widths, self.size)
        for members in batches(heights, sizes(supports), widths):
            support = padded(supports, members)
            columns = padded(column_sets, members)
            blocks = domains.g.blocks(padded(groups, members), support) @ self._p.blocks(support, columns)
            if (heights[members] > widths[members]).any():
                blocks = np.asarray(np.linalg.qr(blocks, mode="r"))
            rows.put(members, blocks, self._global_coarse[columns])
        return rows.matrix()
