"""Conversions between a rank's rows of a PETSc matrix and SciPy's CSR."""

import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..native.plugin import INDEX, SCALAR


def from_rows(rows: scipy.sparse.csr_array, owned_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """The AIJ matrix of which this rank has `rows`, with global column indices. Collective."""
    rows.sum_duplicates()
    csr = rows.indptr.astype(INDEX), rows.indices.astype(INDEX), rows.data.astype(SCALAR, copy=False)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, rows.shape[1])), csr=csr, comm=comm)


def to_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of this rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), (matrix.getLocalSize()[0], matrix.getSize()[1]))
