"""The approximate Schur complement A11 - A10 X A01."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..core.errors import BrasError, together
from ..core.matrices import as_aij, from_rows, to_rows
from ..core.probe import noise, times
from ..native.kernels import Array
from ..native.plugin import matrix_state

BLOCKS = "Each block of the Schur complement"


class SchurProduct:
    """Owns `matrix`, and keeps its symbolic products for as long as the operands' patterns stay. Collective."""

    def __init__(self) -> None:
        self.matrix: PETSc.Mat | None = None
        self._right: PETSc.Mat | None = None
        self._product: PETSc.Mat | None = None
        self._patterns: list[tuple[int, ...]] = []

    def update(self, inverse: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None) -> PETSc.Mat:
        given = [inverse, a01, a10, *([a11] if a11 else [])]
        (n0, _), (_, n1) = inverse.getLocalSize(), a01.getLocalSize()
        with together(inverse.comm.tompi4py()):
            if (sizes := [block.getLocalSize() for block in given]) != [(n0, n0), (n0, n1), (n1, n0), (n1, n1)][
                : len(given)
            ]:
                raise BrasError(f"X, A01, A10 and A11 do not fit together: their sizes on this rank are {sizes}.")
        with ExitStack() as copies:
            return self._multiply([copies.enter_context(as_aij(block, BLOCKS)) for block in given])

    def _multiply(self, blocks: list[PETSc.Mat]) -> PETSc.Mat:
        if (patterns := [matrix_state(block)[:2] for block in blocks]) != self._patterns:
            self.destroy()
        self._right = blocks[0].matMult(blocks[1], self._right)
        self._product = blocks[2].matMult(self._right, self._product)
        structure = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        if self.matrix is None:
            self.matrix, structure = self._product.duplicate(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        self.matrix.zeroEntries()
        self.matrix.axpy(-1, self._product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if len(blocks) > 3:
            self.matrix.axpy(1, blocks[3], structure)
        self._patterns = patterns
        return self.matrix

    def destroy(self) -> None:
        for matrix in filter(None, (self.matrix, self._product, self._right)):
            matrix.destroy()
        self.matrix = self._product = self._right = None
        self._patterns = []


def schur_matrix(inverse: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None = None) -> PETSc.Mat:
    """A11 - A10 X A01 as a new AIJ matrix, with its own sign, for an X such as `inverse_matrix` gives. Collective."""
    product = SchurProduct()
    matrix = product.update(inverse, a01, a10, a11)
    product.matrix = None
    product.destroy()
    return matrix


def _is_decoupled(matrix: PETSc.Mat, diagonal: Array, chosen: Array) -> bool:
    """Whether the chosen columns hold nothing but their diagonal, as those of Dirichlet conditions do."""
    x = chosen * noise(len(chosen), matrix.comm.rank)
    alone = np.allclose(times(matrix, x), diagonal * x, rtol=1e-6, atol=0)
    return not matrix.comm.tompi4py().allreduce(not alone)


def diagonal_inverse(matrix: PETSc.Mat, result: PETSc.Mat | None) -> PETSc.Mat:
    """diag(matrix)^-1 as an AIJ matrix, written into `result` if there is one. Collective."""
    diagonal, comm = matrix.getDiagonal(), matrix.comm.tompi4py()
    (first, last), values = diagonal.getOwnershipRange(), diagonal.array_r
    good = np.abs(values.real) > 0
    if comm.allreduce(bool((values.real < 0).any())) and not _is_decoupled(matrix, values, values.real > 0):
        good = values.real > 0
    with together(comm):
        if len(bad := np.flatnonzero(~good)):
            raise BrasError(
                f"The block to eliminate is not definite: it is singular or has mixed signs, as the diagonal entry of "
                f"its row {first + bad[0]} is {values[bad[0]]:g}. Make the mass block split 0, with "
                "-pc_fieldsplit_0_fields if need be."
            )
    if result is None:
        csr = np.ones(last - first), np.arange(first, last), np.arange(last - first + 1)
        result = from_rows(scipy.sparse.csr_array(csr, (last - first, diagonal.getSize())), last - first, comm)
    diagonal.reciprocal()
    result.setDiagonal(diagonal)
    diagonal.destroy()
    return result


def cell_constants(a10: PETSc.Mat, constant: Array | None) -> PETSc.Mat:
    """The prolongation from one constant a cell into a discontinuous space, in which 1 has the values `constant`.

    Consecutive rows of A10, an AIJ matrix, that have the same pattern are taken to be one cell's. Collective.
    """
    rows, comm = to_rows(a10), a10.comm.tompi4py()
    rows.data[:] = 1
    differs = np.diff((rows[1:] != rows[:-1]).indptr) > 0 if rows.shape[0] else np.zeros(0, bool)
    cell = np.cumsum(np.concatenate([[0], differs]))[: rows.shape[0]]
    cells = int(cell.max(initial=-1)) + 1
    values = np.ones(len(cell)) if constant is None else constant
    csr = values, cell + (comm.exscan(cells) or 0), np.arange(len(cell) + 1)
    return from_rows(scipy.sparse.csr_array(csr, (len(cell), comm.allreduce(cells))), cells, comm)
