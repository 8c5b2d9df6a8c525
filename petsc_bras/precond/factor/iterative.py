"""CG on the interface, preconditioned by BRAS with each rank as one cell.

A rank's cell matrix is its Schur complement. So each iteration sends messages only to neighbours, and no rank holds
more than its own part. The iterations are few on any number of ranks if the system is like a mass matrix.
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ...core.errors import BrasError, together
from ...core.probe import noise
from ...native.kernels import Array
from ...native.plugin import EPSILON, INDEX, SCALAR
from ..costs import INTERFACE_ITERATIONS
from .interface import Blocks, DistributedSolver, add_blocks

#: The relative tolerance. It is tight, so that the outer iteration sees a fixed operator and needs one step.
TOLERANCE = 5000 * EPSILON
#: The set-up fails if a trial solve takes more iterations than this.
MOST_ITERATIONS = 2 * INTERFACE_ITERATIONS


def _inverse(matrix: Array) -> Array:
    """Return the inverse of a Hermitian matrix, or raise BrasError unless that is positive definite."""
    if not len(matrix):
        return matrix.copy(order="F")
    try:
        factor = scipy.linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        raise BrasError("the matrix of one rank's cells is not definite") from None
    identity = np.eye(len(matrix), dtype=SCALAR, order="F")
    return scipy.linalg.cho_solve(factor, identity, overwrite_b=True, check_finite=False)


class IterativeInterface(DistributedSolver):
    """PETSc's CG on matrices of the type MATIS, which are sums of one local matrix for each rank."""

    def _sum_over_ranks(self, local: Array) -> PETSc.Mat:
        """Return the sum of the ranks' dense matrices, which are stored by columns."""
        comm = self.numbering.comm
        lgmap = PETSc.LGMap().create(self.rows.astype(INDEX), comm=comm)
        own = PETSc.Mat().createDense(local.shape, array=local, comm=PETSc.COMM_SELF)
        matrix = PETSc.Mat().create(comm)
        self._owned += [matrix, own, lgmap]

        matrix.setSizes((self._sizes, self._sizes))
        matrix.setType(PETSc.Mat.Type.IS)
        matrix.setLGMap(lgmap, lgmap)
        own.assemble()
        matrix.setISLocalMat(own)
        matrix.assemble()
        return matrix

    def _weights(self, diagonal: Array) -> Array:
        """Return this rank's share of each diagonal entry."""
        totals = self.numbering.zeros()
        totals[self.numbering.local] = diagonal
        return (diagonal / self.numbering.reduce(totals)[self.numbering.local]).real

    def set_up(self, blocks: Iterable[Blocks], *, hermitian: bool) -> None:
        comm = self.numbering.comm
        size = len(self.rows)
        with together(comm):
            schur = np.zeros((size, size), SCALAR, order="F")
            add_blocks(schur, np.arange(size), blocks)
            # A rank may own a DOF that is in none of its cells. That row gets no weight.
            diagonal = schur.diagonal().copy()
            unused = np.flatnonzero(diagonal == 0)
            schur[unused, unused] = 1
            inverse = _inverse(schur)
            schur[unused, unused] = 0

        weights = self._weights(diagonal)
        inverse *= weights
        inverse *= weights[:, None]
        self._matrices = (schur, inverse)

        self._ksp = PETSc.KSP().create(comm)
        self._owned.insert(0, self._ksp)
        self._ksp.setOperators(self._sum_over_ranks(schur), self._sum_over_ranks(inverse))
        self._ksp.setType("cg")
        self._ksp.pc.setType("mat")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=MOST_ITERATIONS)

        self.solve(noise(size, comm.rank) * np.sqrt(diagonal), adjoint=False)
        if not self._ksp.is_converged:
            raise BrasError("CG on the interface converges slowly")
        self._trial_iterations = self._ksp.its

    def _solve_vectors(self, *, adjoint: bool) -> None:
        self._ksp.solve(self._load, self._solution)

    def describe(self) -> str:
        size = self.numbering.global_size
        return f"CG with BRAS solves for the {size} DOFs of the interface, in about {self._trial_iterations} iterations"

    def total_bytes(self) -> float:
        return self.numbering.comm.allreduce(sum(matrix.nbytes for matrix in self._matrices))
