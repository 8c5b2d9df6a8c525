"""The next level's A and G. P has dense blocks, on which sparse products would run tens of times slower than BLAS."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.matrices import fetch_rows, from_rows
from ...core.numbering import Numbering
from ...core.sparse import Sparse, padded, pattern, sizes, stacked
from ...native.kernels import Array
from ...native.plugin import INDEX
from .dense import RowCollector, adjoint, batches
from .subdomains import Subdomains, foreign_columns, renumbered, sets_of


class Galerkin:
    """Owns nothing of PETSc's: `prolongation` and the matrices returned belong to the caller. Collective."""

    def __init__(self, domains: Subdomains, transposed: csr_array, kept: Array) -> None:
        self._domains, self._kept = domains, kept
        comm, size = domains.numbering.comm, transposed.shape[0]
        start, self.size = comm.exscan(size) or 0, comm.allreduce(size)
        own = transposed.T.tocsr()
        own = csr_array((own.data, own.indices + np.int64(start), own.indptr), (own.shape[0], self.size))
        self.prolongation = from_rows(own, size, comm)
        rows = stacked(own, fetch_rows(self.prolongation, domains.numbering.ghosts))
        self._coarse = Numbering(comm, size, foreign_columns(rows, start, start + size))
        self._global = np.append(self._coarse.global_indices(), -1)
        rows = renumbered(rows, self._coarse)
        self._p = Sparse(rows)
        #: The coarse DOFs of every aggregate in sight: the pattern of any one of its rows of P.
        self._coarse_sets = pattern(rows)[np.unique(domains.label, return_index=True)[1]]

    def matrix(self) -> PETSc.Mat:
        """P^H A P, by block rows: P_i^H A[w_i, N_i] P[N_i, :], where N_i is the neighbourhood of w_i."""
        domains, own = self._domains, self._coarse_sets[: self._domains.count]
        neighbours = domains.aggregates @ pattern(domains.matrix)
        columns = (
            neighbours @ sets_of(domains.label, self._coarse_sets.shape[0]).T.tocsr() @ self._coarse_sets
        ).sorted_indices()
        # PETSc takes the blocks as they come: collecting them first would hold the matrix twice.
        first, ghost = (
            np.cumsum(self._kept) - self._kept + self._coarse.start,
            np.arange(columns.shape[1]) >= self._coarse.size,
        )
        outside = columns.astype(INDEX) @ ghost.astype(INDEX)
        lengths = [np.repeat(part, self._kept).astype(INDEX) for part in (sizes(columns) - outside, outside)]
        matrix = PETSc.Mat().createAIJ(
            [(self._coarse.size, self.size)] * 2, nnz=lengths if self._coarse.size else 0, comm=self._coarse.comm
        )
        # Preallocation sets this only on ranks that have rows, and assembly hangs unless all ranks agree on it.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        for members in batches(self._kept, sizes(neighbours), sizes(columns)):
            fine, near, coarse = (padded(sets, members) for sets in (domains.aggregates, neighbours, columns))
            left = adjoint(self._p.blocks(fine, padded(own, members))) @ domains.a.blocks(fine, near)
            blocks, offsets = left @ self._p.blocks(near, coarse), np.arange(left.shape[1])
            rows = np.where(offsets < self._kept[members, None], first[members, None] + offsets, -1)
            matrix.setValuesRCV(
                rows.astype(INDEX), self._global[coarse].astype(INDEX), blocks.reshape(len(members), -1)
            )
        matrix.assemble()
        return matrix

    def factor(self) -> csr_array:
        """This rank's rows of a factor that serves as G P does, with global columns.

        Rows that touch the same aggregates get the same pattern, and so the same multiplicity on all coarser levels.
        Where there are more of them than they have columns, the R of their QR factorisation replaces them.
        """
        domains = self._domains
        touched = domains.touched[: domains.own_rows]
        # Two rows touch the same aggregates if the sums of those aggregates' random 64-bit keys agree.
        keys = np.random.default_rng(0).integers(0, 2**63, touched.shape[1], np.uint64)
        _, examples, group = np.unique(touched.astype(np.uint64) @ keys, return_index=True, return_inverse=True)
        groups = sets_of(group, len(examples))
        supports = groups @ pattern(domains.factor)[: domains.own_rows]
        columns = (touched[examples] @ self._coarse_sets).sorted_indices()
        rows = RowCollector(np.minimum(sizes(groups), sizes(columns)), sizes(columns), self.size)
        for members in batches(sizes(groups), sizes(supports), sizes(columns)):
            fine, coarse = padded(supports, members), padded(columns, members)
            blocks = domains.g.blocks(padded(groups, members), fine) @ self._p.blocks(fine, coarse)
            if (sizes(groups)[members] > sizes(columns)[members]).any():
                blocks = np.asarray(np.linalg.qr(blocks, mode="r"))
            rows.put(members, blocks, self._global[coarse])
        return rows.matrix()
