"""A correction of BRAS for rows that were changed after assembly, as by multi-point constraints.

Let D be those rows, Q an approximate solve on them, and P the projection that drops them. X becomes

    Q + (I - Q A) P X P (I - A Q).

That is a block factorisation of A, with X for the inverse of its Schur complement. It is definite if X and Q are.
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
#: If a larger share of the rows has changed, the operator is simply another one.
LARGEST_SHARE = 0.5
#: Q is so many symmetric sweeps of Gauss-Seidel on each rank.
SWEEPS = 3


class AlteredRows:
    """The rows of an assembled matrix that differ from the sum of the cells. Collective throughout."""

    def __init__(self, matrix: PETSc.Mat, rows: Array, diagonal: Array) -> None:
        self._rows = rows
        start, end = matrix.getOwnershipRange()
        altered = PETSc.IS().createGeneral((start + rows).astype(INDEX), comm=matrix.comm)
        everything = PETSc.IS().createStride(end - start, start, 1, comm=matrix.comm)
        self._strip = matrix.createSubMatrix(altered, everything)
        self._block = matrix.createSubMatrix(altered, altered)
        destroy(altered, everything)
        self._whole, self._load = self._strip.createVecs()
        self._solution = self._block.createVecRight()

        values = noise(end - start, matrix.comm.rank)
        is_only_diagonal = times(self._strip, values) == diagonal * values[rows]
        only_diagonal = matrix.comm.tompi4py().allreduce(int(is_only_diagonal.sum()))
        #: Whether some rows hold only their diagonal and others more, as the slaves and masters of a constraint do.
        self.are_constraints = 0 < only_diagonal < self._block.getSize()[0]

    @classmethod
    def find(cls, matrix: PETSc.Mat, of_cells: Array, sign: int) -> "AlteredRows | None":
        """Return the rows whose diagonal is not `sign` times `of_cells`, or None if the correction does not apply.

        `of_cells` is zero on constrained rows.
        """
        if matrix.getType() not in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
            return None
        vector = matrix.getDiagonal()
        diagonal = vector.array_r.copy()
        vector.destroy()

        rows = np.flatnonzero((np.abs(sign * diagonal - of_cells) > HARMLESS * of_cells) & (of_cells > 0))
        counts = np.array([len(rows), np.count_nonzero(of_cells), np.count_nonzero(sign * diagonal[rows].real > 0)])
        altered, free, definite = matrix.comm.tompi4py().allreduce(counts)
        if altered == 0 or definite < altered or altered > LARGEST_SHARE * free:
            return None
        return cls(matrix, rows, diagonal[rows])

    def _relax(self) -> Array:
        """Return Q times `_load`."""
        kind = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
        self._block.SOR(self._load, self._solution, sortype=kind, lits=SWEEPS)
        return self._solution.array_r.copy()

    def around(self, inverse: Callable[[Array, Array], None], b: Array, x: Array) -> None:
        """Set x to the corrected inverse times b. `inverse` writes X times its first argument into its second."""
        self._load.array[:] = b[self._rows]
        on_altered = self._relax()

        self._strip.multHermitian(self._solution, self._whole)
        rest = b - self._whole.array_r
        rest[self._rows] = 0
        inverse(rest, x)
        x[self._rows] = 0

        self._whole.array[:] = x
        self._strip.mult(self._whole, self._load)
        x[self._rows] = on_altered - self._relax()

    def describe(self) -> str:
        return f"{self._block.getSize()[0]} rows are not those of the cells, and are relaxed before and after X"

    def destroy(self) -> None:
        destroy(self._strip, self._block, self._whole, self._load, self._solution)
