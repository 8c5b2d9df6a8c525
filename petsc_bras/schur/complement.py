"""The approximate Schur complement A11 - A10 X A01, from an assembled X."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..core.errors import BrasError, together
from ..core.matrices import as_aij, from_rows, to_rows
from ..core.numbering import offset_of_rank
from ..core.probe import noise, times
from ..native.kernels import Array
from ..native.plugin import matrix_state

#: The subject of the error for a block that is not assembled.
BLOCKS = "Each block of the Schur complement"


def _check_sizes(blocks: list[PETSc.Mat]) -> None:
    """Raise unless the local sizes of X, A01, A10 and, if it is there, A11 fit together. Collective."""
    sizes = [block.getLocalSize() for block in blocks]
    n0 = sizes[0][0]
    n1 = sizes[1][1]
    expected = [(n0, n0), (n0, n1), (n1, n0), (n1, n1)]
    with together(blocks[0].comm.tompi4py()):
        if sizes != expected[: len(blocks)]:
            raise BrasError(f"X, A01, A10 and A11 do not fit together: their sizes on this rank are {sizes}.")


class SchurProduct:
    """A11 - A10 X A01 as the AIJ `matrix`, which this object owns. Collective.

    The symbolic products are kept for as long as the operands and their patterns stay the same.
    """

    def __init__(self) -> None:
        self.matrix: PETSc.Mat | None = None
        self._x_a01: PETSc.Mat | None = None
        self._a10_x_a01: PETSc.Mat | None = None
        self._patterns: list[tuple[int, ...]] = []

    def update(self, inverse: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None) -> PETSc.Mat:
        """Compute `matrix` from these assembled blocks, and return it. `a11` is None for a zero block."""
        blocks = [inverse, a01, a10]
        if a11:
            blocks.append(a11)
        _check_sizes(blocks)

        with ExitStack() as copies:
            blocks = [copies.enter_context(as_aij(block, BLOCKS)) for block in blocks]
            patterns = [matrix_state(block)[:2] for block in blocks]
            if patterns != self._patterns:
                self.destroy()
            self._multiply(*blocks)
            self._patterns = patterns
        return self.matrix

    def _multiply(self, inverse: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None = None) -> None:
        self._x_a01 = inverse.matMult(a01, self._x_a01)
        self._a10_x_a01 = a10.matMult(self._x_a01, self._a10_x_a01)

        # A new matrix has the product's pattern. Adding A11 to it for the first time may widen that.
        a11_structure = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        if self.matrix is None:
            self.matrix = self._a10_x_a01.duplicate()
            a11_structure = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN

        self.matrix.zeroEntries()
        self.matrix.axpy(-1, self._a10_x_a01, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if a11 is not None:
            self.matrix.axpy(1, a11, a11_structure)

    def destroy(self) -> None:
        """Destroy the matrix and the products. `update` may be called again."""
        for matrix in (self.matrix, self._a10_x_a01, self._x_a01):
            if matrix:
                matrix.destroy()
        self.matrix = None
        self._a10_x_a01 = None
        self._x_a01 = None
        self._patterns = []


def schur_matrix(inverse: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble the approximate Schur complement A11 - A10 X A01 of the system [[A00, A01], [A10, A11]].

    Collective.

    Parameters
    ----------
    inverse
        X, an assembled approximation of the inverse of A00, such as `inverse_matrix` gives.
    a01, a10
        The off-diagonal blocks, which must be assembled.
    a11
        The second diagonal block, which must be assembled. None stands for zero.

    Returns
    -------
    PETSc.Mat
        A new AIJ matrix, which the caller owns. Its sign is that of the formula, so it is negative semidefinite if X is
        positive definite, A10 = A01^H and A11 = 0.

    Raises
    ------
    BrasError
        On every rank, if the blocks' local sizes do not fit together, or if a block is matrix-free.

    See Also
    --------
    schur_factor : A Gram factor of the Schur complement.

    Examples
    --------
    >>> inverse = petsc_bras.inverse_matrix(petsc_bras.elements_from_form(inner(sigma, tau) * dx))
    >>> schur = petsc_bras.schur_matrix(inverse, a01, a10)
    """
    product = SchurProduct()
    matrix = product.update(inverse, a01, a10, a11)
    product.matrix = None  # it is the caller's now
    product.destroy()
    return matrix


def _holds_only_diagonal(matrix: PETSc.Mat, diagonal: Array, columns: Array) -> bool:
    """Return whether the flagged columns hold nothing but their diagonal, as those of Dirichlet conditions do."""
    x = columns * noise(len(columns), matrix.comm.rank)
    agrees_here = np.allclose(times(matrix, x), diagonal * x, rtol=1e-6, atol=0)
    disagreeing_ranks = matrix.comm.tompi4py().allreduce(not agrees_here)
    return not disagreeing_ranks


def _check_diagonal(matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
    """Raise unless a matrix's diagonal is positive, or is negative but for its Dirichlet rows. Collective."""
    comm = matrix.comm.tompi4py()
    values = diagonal.array_r
    is_positive = values.real > 0
    any_negative = comm.allreduce(bool((values.real < 0).any()))

    good = np.abs(values.real) > 0
    if any_negative and not _holds_only_diagonal(matrix, values, is_positive):
        good = is_positive

    bad_rows = np.flatnonzero(~good)
    first_row = diagonal.getOwnershipRange()[0]
    with together(comm):
        if len(bad_rows):
            raise BrasError(
                "The block to eliminate is not definite: it is singular or has mixed signs, as the diagonal entry of "
                f"its row {first_row + bad_rows[0]} is {values[bad_rows[0]]:g}. Make the mass block split 0, with "
                "-pc_fieldsplit_0_fields if need be."
            )


def diagonal_inverse(matrix: PETSc.Mat, result: PETSc.Mat | None) -> PETSc.Mat:
    """Return diag(matrix)^-1 as an AIJ matrix, which is `result` if that is given, and else new. Collective."""
    diagonal = matrix.getDiagonal()
    _check_diagonal(matrix, diagonal)

    if result is None:
        first, last = diagonal.getOwnershipRange()
        size = last - first
        csr = (np.ones(size), np.arange(first, last), np.arange(size + 1))
        result = from_rows(scipy.sparse.csr_array(csr, (size, diagonal.getSize())), size, matrix.comm.tompi4py())

    diagonal.reciprocal()
    result.setDiagonal(diagonal)
    diagonal.destroy()
    return result


def _cell_of_each_row(a10: PETSc.Mat) -> Array:
    """Number this rank's runs of consecutive rows that have the same pattern, and return the run of each row."""
    rows = to_rows(a10)
    if not rows.shape[0]:
        return np.zeros(0, int)
    rows.data[:] = 1
    differs_from_previous = np.diff((rows[1:] != rows[:-1]).indptr) > 0
    return np.cumsum(np.concatenate([[0], differs_from_previous]))


def cell_constants(a10: PETSc.Mat, constant: Array | None) -> PETSc.Mat:
    """Return the prolongation from one constant a cell into a discontinuous space, as a new matrix. Collective.

    Parameters
    ----------
    a10
        An AIJ matrix whose rows are the space's DOFs. Consecutive rows with the same pattern are taken to be one
        cell's.
    constant
        This rank's coefficients of the function 1. None stands for all ones.
    """
    comm = a10.comm.tompi4py()
    cell = _cell_of_each_row(a10)
    row_count = len(cell)
    cell_count = int(cell.max(initial=-1)) + 1
    first_cell = offset_of_rank(comm, cell_count)
    all_cells = comm.allreduce(cell_count)

    if constant is None:
        constant = np.ones(row_count)
    csr = (constant, first_cell + cell, np.arange(row_count + 1))
    return from_rows(scipy.sparse.csr_array(csr, (row_count, all_cells)), cell_count, comm)
