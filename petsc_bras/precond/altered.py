"""Rows that were changed after assembly, as by multi-point constraints, and that the cells know nothing of.

With Q for an approximate solve on those rows D, and P dropping them, X becomes

    Q + (I - Q A) P X P (I - A Q),

which is a block factorisation of A, with X for the inverse of its Schur complement. It is definite if X and Q are.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.inner import destroy
from ..core.probe import noise, times
from ..native.kernels import Array
from ..native.plugin import INDEX

#: A smaller relative change of a diagonal entry does no harm.
HARMLESS = 0.05
#: If more of the rows have changed, the operator is simply another one.
LARGEST_SHARE = 0.5
#: Q is so many symmetric sweeps of Gauss-Seidel on each rank.
SWEEPS = 3


class AlteredRows:
    """Collective throughout."""

    def __init__(self, matrix: PETSc.Mat, rows: Array, diagonal: Array) -> None:
        self._rows, (start, end), comm = rows, matrix.getOwnershipRange(), matrix.comm
        some = PETSc.IS().createGeneral((start + rows).astype(INDEX), comm=comm)
        every = PETSc.IS().createStride(end - start, start, 1, comm=comm)
        self._strip, self._block = matrix.createSubMatrix(some, every), matrix.createSubMatrix(some, some)
        destroy(some, every)
        (self._whole, self._given), self._solved = self._strip.createVecs(), self._block.createVecRight()
        values = noise(end - start, comm.rank)
        lone = times(self._strip, values) == diagonal * values[rows]
        #: Whether some rows hold only their diagonal and others more, as the slaves and masters of a constraint do.
        self.are_constraints = 0 < comm.tompi4py().allreduce(int(lone.sum())) < self._block.getSize()[0]

    @classmethod
    def find(cls, matrix: PETSc.Mat, of_cells: Array, sign: int) -> "AlteredRows | None":
        """Those whose diagonal is not `sign` times that of the cells, which is zero on constrained rows."""
        if matrix.getType() not in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
            return None
        diagonal = (vector := matrix.getDiagonal()).array_r.copy()
        vector.destroy()
        rows = np.flatnonzero((np.abs(sign * diagonal - of_cells) > HARMLESS * of_cells) & (of_cells > 0))
        counts = np.array([len(rows), np.count_nonzero(of_cells), np.count_nonzero(sign * diagonal[rows].real > 0)])
        found, free, definite = matrix.comm.tompi4py().allreduce(counts)
        return cls(matrix, rows, diagonal[rows]) if 0 < found == definite <= LARGEST_SHARE * free else None

    def _solve(self) -> Array:
        kind = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
        self._block.SOR(self._given, self._solved, sortype=kind, lits=SWEEPS)
        return self._solved.array_r.copy()

    def around(self, inverse: Callable[[Array, Array], None], b: Array, x: Array) -> None:
        """x = the corrected inverse times b. `inverse` writes X times its first argument into its second."""
        self._given.array[:] = b[self._rows]
        first = self._solve()
        self._strip.multHermitian(self._solved, self._whole)
        rest = b - self._whole.array_r
        rest[self._rows] = 0
        inverse(rest, x)
        x[self._rows] = 0
        self._whole.array[:] = x
        self._strip.mult(self._whole, self._given)
        x[self._rows] = first - self._solve()

    def describe(self) -> str:
        return f"{self._block.getSize()[0]} rows are not those of the cells, and are relaxed before and after X"

    def destroy(self) -> None:
        destroy(self._strip, self._block, self._whole, self._given, self._solved)
