"""Gram factors: matrices G with G^H G = M, X, or the Schur complement. The notation is that of cells/method.py."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..cells.fast.chunk import check_definite
from ..cells.method import averaging
from ..core.elements import Elements, cell_chunks
from ..core.errors import BrasError, together
from ..core.matrices import as_aij, cell_rows, from_rows, to_rows
from ..core.numbering import FreeNumbering
from ..native.kernels import Array
from ..native.plugin import EPSILON
from .complement import diagonal_inverse

#: The largest difference between G^H G and A, row by row and relative to the diagonal, that passes for rounding.
GRAM_TOLERANCE = 16 * EPSILON ** (2 / 3)

#: Given the number of a group, some of its cells, their M_K and flags for their free DOFs, returns their blocks of G.
CellBlocks = Callable[[int, Array, Array, Array], Array]


def _power(matrices: Array, free: Array, exponent: float) -> Array:
    """Return |M_K|^exponent on the free DOFs."""
    matrices = np.where(free[:, :, None] & free[:, None, :], matrices, 0)

    # The other DOFs get a diagonal entry of the cell's own size, so that they do not make it singular.
    diagonal = np.einsum("cii->ci", matrices)  # a view
    largest = np.abs(diagonal).max(axis=1, keepdims=True)
    np.copyto(diagonal, np.where(largest > 0, largest, 1), where=~free)

    values, vectors = np.linalg.eigh(matrices)
    powers = np.abs(values) ** exponent
    return (vectors * powers[:, None, :]) @ vectors.conj().swapaxes(1, 2)


def _assemble(
    elements: Elements, numbering: FreeNumbering, cell_blocks: CellBlocks, fixed_values: Array | float
) -> PETSc.Mat:
    """Return a new factor with a row for each constrained DOF, and then one for each free DOF of each cell."""
    fixed_count = len(numbering.fixed)
    values = [np.broadcast_to(fixed_values, fixed_count)]
    columns = [numbering.start + numbering.fixed]
    row_lengths = [np.ones(fixed_count, int)]

    global_dofs = cell_rows(elements, numbering)
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = global_dofs[group][cells]
            free = index >= 0
            both_free = free[:, :, None] & free[:, None, :]
            blocks = cell_blocks(group, cells, elements.groups[group].matrices(cells), free)
            values.append(blocks[both_free])
            columns.append(np.broadcast_to(index[:, None, :], both_free.shape)[both_free])
            row_lengths.append(both_free.sum(axis=2)[free])

    starts = np.cumsum(np.concatenate([[0], *row_lengths]))
    shape = (len(starts) - 1, numbering.global_size)
    rows = scipy.sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape)
    return from_rows(rows, numbering.size, numbering.comm)


def root_factor(elements: Elements, numbering: FreeNumbering, fixed_diagonal: Array | float) -> PETSc.Mat:
    """Return |M_br|^(1/2) P, the factor of |M|, as a new matrix. Collective.

    The element matrices must be all positive, or all negative, semidefinite. `fixed_diagonal` is the diagonal of M on
    the constrained rows.
    """

    def cell_blocks(group: int, cells: Array, matrices: Array, free: Array) -> Array:
        return _power(matrices, free, 0.5)

    return _assemble(elements, numbering, cell_blocks, np.abs(fixed_diagonal) ** 0.5)


def bras_factor(elements: Elements, numbering: FreeNumbering, weights: str, fixed_diagonal: Array | float) -> PETSc.Mat:
    """Return M_br^(-1/2) E^H, the factor of X, as a new matrix. Collective.

    `fixed_diagonal` is the diagonal of M on the constrained rows.
    """
    check_definite(elements, numbering)
    average = averaging(elements, numbering, weights)

    def cell_blocks(group: int, cells: Array, matrices: Array, free: Array) -> Array:
        inverse_root = _power(matrices, free, -0.5)
        e = average(group, cells, matrices)
        return inverse_root @ e.conj().swapaxes(1, 2)

    return _assemble(elements, numbering, cell_blocks, np.abs(fixed_diagonal) ** -0.5)


def diagonal_factor(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return |diag(matrix)|^(-1/2), the factor of the diagonal's inverse, as a new matrix. Collective."""
    factor = diagonal_inverse(matrix, None)
    diagonal = factor.getDiagonal()
    diagonal.sqrtabs()
    factor.setDiagonal(diagonal)
    diagonal.destroy()
    return factor


def diagonal_root(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """Return a new factor of |matrix| if that is diagonal, as a zero block with Dirichlet rows is. Collective.

    The factor has a row for each non-zero. For any other matrix, return None.
    """
    comm = matrix.comm.tompi4py()
    rows = to_rows(matrix)
    rows.eliminate_zeros()
    row_count, column_count = rows.shape

    first_row = matrix.getOwnershipRange()[0]
    row_of_entry = first_row + np.repeat(np.arange(row_count), np.diff(rows.indptr))
    if comm.allreduce(bool((rows.indices != row_of_entry).any())):
        return None

    csr = (np.sqrt(np.abs(rows.data)), rows.indices, np.arange(rows.nnz + 1))
    return from_rows(scipy.sparse.csr_array(csr, (rows.nnz, column_count)), row_count, comm)


def mass_factor(elements: Elements) -> PETSc.Mat:
    """Assemble a Gram factor of a mass matrix: a sparse G with G^H G = M.

    M is the sum of the element matrices, with 1 on constrained rows. What a form's interior-facet terms leave outside
    the cells is left out. Each cell's rows of G are the square root of its matrix.

    Collective.

    Parameters
    ----------
    elements
        The element matrices, from `elements_from_form` or `elements_from_arrays`. They must be symmetric (Hermitian)
        and positive definite.

    Returns
    -------
    PETSc.Mat
        G as a new AIJ matrix, which the caller owns. It has a row for each free DOF of each cell and one for each
        constrained DOF, and its columns are distributed like those of M.

    Raises
    ------
    BrasError
        On every rank, if an element matrix is not symmetric or not positive definite, or if a row is in no cell and not
        constrained.

    See Also
    --------
    attach_factor : Gives a factor to the preconditioner ``lsamgdd``.

    Examples
    --------
    >>> factor = petsc_bras.mass_factor(petsc_bras.elements_from_form(inner(u, v) * dx))
    >>> petsc_bras.attach_factor(matrix, factor)
    """
    elements.prepare()
    numbering = FreeNumbering(elements)
    check_definite(elements, numbering)
    return root_factor(elements, numbering, 1.0)


def inverse_factor(source: Elements | PETSc.Mat, *, weights: str = "diagonal") -> PETSc.Mat:
    """Assemble a Gram factor of an approximate inverse: a sparse G with G^H G = X.

    Collective.

    Parameters
    ----------
    source
        Given elements, X is BRAS, as `inverse_matrix` gives it, and their matrices must be symmetric (Hermitian) and
        positive definite. Given a Mat, X is the inverse of its diagonal, which must be positive.
    weights : {"diagonal", "multiplicity", "block", "auto"}
        How BRAS averages the cells' inverses, as for ``-pc_bras_weights``. It is ignored for a Mat.

    Returns
    -------
    PETSc.Mat
        G as a new AIJ matrix, which the caller owns. Its columns are distributed like those of X.

    Raises
    ------
    BrasError
        On every rank, if the weights are unknown, if an element matrix is not symmetric or not positive definite, if a
        row is in no cell and not constrained, or if the Mat has a diagonal entry that is not positive.

    See Also
    --------
    schur_factor : The factor of a Schur complement, from this one.

    Examples
    --------
    >>> of_bras = petsc_bras.inverse_factor(elements)
    >>> of_jacobi = petsc_bras.inverse_factor(matrix)
    """
    if isinstance(source, Elements):
        source.prepare()
        return bras_factor(source, FreeNumbering(source), weights, 1.0)

    diagonal = source.getDiagonal()
    with together(source.comm.tompi4py()):
        if (diagonal.array_r.real < 0).any():
            raise BrasError("The matrix has a negative diagonal entry, and so no Gram factor. Negate it.")
    diagonal.destroy()
    return diagonal_factor(source)


def schur_factor(of_inverse: PETSc.Mat, a01: PETSc.Mat, of_a11: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble a Gram factor of the Schur complement C + A01^H X A01, from those of X and of C.

    For the system [[A00, A01], [A01^H, -C]], that is the negative of what `schur_matrix` gives.

    Collective.

    Parameters
    ----------
    of_inverse
        G_X, with G_X^H G_X = X, as `inverse_factor` gives it.
    a01
        The block A01, which must be assembled.
    of_a11
        G_C, with G_C^H G_C = C, as `mass_factor` gives it. None stands for C = 0.

    Returns
    -------
    PETSc.Mat
        A new AIJ matrix, which the caller owns. On each rank it has the rows of G_C, and then those of G_X A01.

    Raises
    ------
    BrasError
        On every rank, if A01 is matrix-free.

    See Also
    --------
    attach_factor : Gives a factor to the preconditioner ``lsamgdd``.

    Examples
    --------
    >>> schur = petsc_bras.schur_matrix(petsc_bras.inverse_matrix(elements), a01, a10)
    >>> schur.scale(-1)
    >>> factor = petsc_bras.schur_factor(petsc_bras.inverse_factor(elements), a01)
    >>> petsc_bras.attach_factor(schur, factor)
    """
    with as_aij(a01, "A01") as assembled:
        product = of_inverse.matMult(assembled)

    if of_a11 is None:
        factor = product.duplicate(copy=True)  # without the product's own data
        product.destroy()
        return factor

    rows = to_rows(product)
    product.destroy()
    rows = scipy.sparse.vstack([to_rows(of_a11), rows], format="csr")
    return from_rows(rows, a01.getLocalSize()[1], a01.comm.tompi4py())


def _gram_error(matrix: PETSc.Mat, factor: PETSc.Mat) -> float:
    """Return this rank's largest entry of (G^H G - A) x for a random x, with A scaled to a unit diagonal."""
    diagonal = matrix.getDiagonal()
    root = np.sqrt(np.abs(diagonal.array_r))
    root[root == 0] = 1

    x, expected = matrix.createVecs()
    x.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, len(root)) / root
    matrix.mult(x, expected)

    found, g_x = factor.createVecs()
    factor.mult(x, g_x)
    factor.multHermitian(g_x, found)

    errors = np.abs((found.array_r - expected.array_r) / root)
    for vector in (diagonal, x, expected, found, g_x):
        vector.destroy()
    return np.nan_to_num(errors, nan=np.inf).max(initial=0)


def check_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Raise a BrasError unless G^H G is the matrix, as far as a random vector can tell. Collective."""
    comm = matrix.comm.tompi4py()
    with together(comm):
        if factor.getLocalSize()[1] != matrix.getLocalSize()[1]:
            raise BrasError(
                "The Gram factor's columns must be distributed like those of the matrix. "
                "Create it with the same local size."
            )

    error = max(comm.allgather(_gram_error(matrix, factor)))
    if error > GRAM_TOLERANCE:
        raise BrasError(
            f"G^T G differs from the matrix by a relative {error:.1e}, so G is not its Gram factor. Attach a new "
            "factor whenever the matrix changes. Under bras_schur, A10 must be A01^T or -A01^T, and A11 zero or "
            "semidefinite with the sign of the Schur complement; otherwise use gamg."
        )
