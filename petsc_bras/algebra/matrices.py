"""Conversions between a rank's rows of a PETSc matrix and SciPy's CSR."""

import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import BrasError
from ..native.plugin import INDEX, SCALAR


def from_rows(rows: scipy.sparse.csr_array, owned_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """The AIJ matrix of which this rank has `rows`, with global column indices. Collective."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(INDEX), rows.indices.astype(INDEX), rows.data.astype(SCALAR, copy=False)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, rows.shape[1])), csr=csr, comm=comm)


def as_aij(matrix: PETSc.Mat, what: str) -> PETSc.Mat:
    """The matrix itself if it is AIJ, or else an AIJ copy. Collective."""
    kind = matrix.getType()
    if kind in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
        return matrix
    if kind in (PETSc.Mat.Type.PYTHON, PETSc.Mat.Type.SHELL, PETSc.Mat.Type.SCHURCOMPLEMENT):
        raise BrasError(f"{what} must be assembled, but has the type {kind}. Use mat_type (or pmat_type) aij or nest.")
    return matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())


def to_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of this rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), (matrix.getLocalSize()[0], matrix.getSize()[1]))
