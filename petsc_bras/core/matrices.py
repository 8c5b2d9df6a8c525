"""Distributed AIJ matrices: from and to a rank's rows in SciPy's CSR, and with the pattern of some cells."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.plugin import INDEX, SCALAR
from .elements import Elements
from .errors import BrasError
from .numbering import FreeNumbering


def from_rows(rows: scipy.sparse.csr_array, owned_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """The AIJ matrix of which this rank has `rows`, with global column indices. Collective."""
    rows.sum_duplicates()
    csr = (
        rows.indptr.astype(INDEX, copy=False),
        rows.indices.astype(INDEX, copy=False),
        rows.data.astype(SCALAR, copy=False),
    )
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, rows.shape[1])), csr=csr, comm=comm)


@contextmanager
def as_aij(matrix: PETSc.Mat, what: str) -> Iterator[PETSc.Mat]:
    """The matrix itself if it is AIJ, or else an AIJ copy that is destroyed afterwards. Collective."""
    kind = matrix.getType()
    if kind in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
        yield matrix
        return
    if kind in (PETSc.Mat.Type.PYTHON, PETSc.Mat.Type.SHELL, PETSc.Mat.Type.SCHURCOMPLEMENT):
        raise BrasError(f"{what} must be assembled, but has the type {kind}. Use mat_type (or pmat_type) aij or nest.")
    copy = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    try:
        yield copy
    finally:
        copy.destroy()


def to_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of this rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), (matrix.getLocalSize()[0], matrix.getSize()[1]))


def fetch_rows(matrix: PETSc.Mat, rows: Array) -> scipy.sparse.csr_array:
    """Copies of any ascending global rows, with global columns. Collective."""
    if matrix.comm.size == 1:
        return scipy.sparse.csr_array((0, matrix.getSize()[1]))
    wanted = PETSc.IS().createGeneral(rows.astype(INDEX), comm=PETSc.COMM_SELF)
    everything = PETSc.IS().createStride(matrix.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    (piece,) = matrix.createSubMatrices([wanted], [everything])
    result = to_rows(piece)
    for finished in (piece, wanted, everything):
        finished.destroy()
    return result


def cell_rows(elements: Elements, numbering: FreeNumbering) -> list[Array]:
    """For each group, the global rows of its cells' DOFs, with -1 where they are constrained."""
    rows = np.append(numbering.global_indices(), -1)[numbering.local]
    return [rows[group.dofs] for group in elements.groups]


def cell_pattern(elements: Elements, numbering: FreeNumbering) -> PETSc.Mat:
    """A zero matrix with exactly the pattern of C^T C, where C is the incidence of cells and DOFs. Collective."""
    blocks = [*cell_rows(elements, numbering), numbering.start + numbering.fixed[:, None]]
    columns = np.concatenate([block[block >= 0] for block in blocks])
    starts = np.cumsum(np.concatenate([[0], *((block >= 0).sum(axis=1) for block in blocks)]))
    local = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1, numbering.global_size))
    incidence = from_rows(local, numbering.size, numbering.comm)
    product = incidence.transposeMatMult(incidence)
    matrix = product.duplicate()
    lgmap = PETSc.LGMap().create(numbering.global_indices(), comm=numbering.comm)
    matrix.setLGMap(lgmap, lgmap)
    for finished in (incidence, product, lgmap):
        finished.destroy()
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat) -> None:
    target.setNullSpace(source.getNullSpace())
    target.setTransposeNullSpace(source.getTransposeNullSpace())
    target.setNearNullSpace(source.getNearNullSpace())
