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
    """Return a new AIJ matrix, of which this rank has `rows`, with global column indices. Collective."""
    rows.sum_duplicates()
    csr = (
        rows.indptr.astype(INDEX, copy=False),
        rows.indices.astype(INDEX, copy=False),
        rows.data.astype(SCALAR, copy=False),
    )
    row_sizes = (rows.shape[0], None)
    column_sizes = (owned_columns, rows.shape[1])
    return PETSc.Mat().createAIJ((row_sizes, column_sizes), csr=csr, comm=comm)


@contextmanager
def as_aij(matrix: PETSc.Mat, what: str) -> Iterator[PETSc.Mat]:
    """Yield the matrix itself if it is AIJ, or else an AIJ copy that is destroyed afterwards. Collective.

    A matrix without entries raises a BrasError, whose message starts with `what`.
    """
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
    """Return a copy of this rank's rows, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape)


def fetch_rows(matrix: PETSc.Mat, rows: Array) -> scipy.sparse.csr_array:
    """Return copies of other ranks' rows, given in ascending order, with global column indices. Collective."""
    column_count = matrix.getSize()[1]
    if matrix.comm.size == 1:
        return scipy.sparse.csr_array((0, column_count))

    wanted_rows = PETSc.IS().createGeneral(rows.astype(INDEX), comm=PETSc.COMM_SELF)
    all_columns = PETSc.IS().createStride(column_count, 0, 1, comm=PETSc.COMM_SELF)
    (submatrix,) = matrix.createSubMatrices([wanted_rows], [all_columns])
    result = to_rows(submatrix)
    for finished in (submatrix, wanted_rows, all_columns):
        finished.destroy()
    return result


def cell_rows(elements: Elements, numbering: FreeNumbering) -> list[Array]:
    """Return, for each group, the global rows of its cells' DOFs, with -1 where they are constrained."""
    rows = np.append(numbering.global_indices(), -1)[numbering.local]
    return [rows[group.dofs] for group in elements.groups]


def _cell_incidence(elements: Elements, numbering: FreeNumbering) -> PETSc.Mat:
    """Return a new matrix with a row for each cell and 1 at its free DOFs. A constrained DOF counts as a cell."""
    fixed_rows = numbering.start + numbering.fixed[:, None]
    blocks = [*cell_rows(elements, numbering), fixed_rows]
    columns = np.concatenate([block[block >= 0] for block in blocks])
    lengths = np.concatenate([(block >= 0).sum(axis=1) for block in blocks])
    starts = np.concatenate([[0], np.cumsum(lengths)])
    rows = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(lengths), numbering.global_size))
    return from_rows(rows, numbering.size, numbering.comm)


def cell_pattern(elements: Elements, numbering: FreeNumbering) -> PETSc.Mat:
    """Return a new zero matrix with exactly the pattern of the sum of the cells. Collective.

    That is the pattern of C^T C, where C is the incidence of cells and DOFs. Its local indices are the numbering's.
    """
    incidence = _cell_incidence(elements, numbering)
    product = incidence.transposeMatMult(incidence)
    matrix = product.duplicate()

    lgmap = PETSc.LGMap().create(numbering.global_indices(), comm=numbering.comm)
    matrix.setLGMap(lgmap, lgmap)
    for finished in (incidence, product, lgmap):
        finished.destroy()

    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give `target` the null space, the transposed null space and the near null space of `source`."""
    target.setNullSpace(source.getNullSpace())
    target.setTransposeNullSpace(source.getTransposeNullSpace())
    target.setNearNullSpace(source.getNearNullSpace())
