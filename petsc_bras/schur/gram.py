"""Gram factors: matrices G with G^H G = M, X, or the Schur complement. All functions are collective."""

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


def _power(matrices: Array, free: Array, exponent: float) -> Array:
    """|M_K|^exponent on the free DOFs."""
    matrices = np.where(free[:, :, None] & free[:, None, :], matrices, 0)
    diagonal = np.einsum("cii->ci", matrices)
    typical = np.abs(diagonal).max(axis=1, keepdims=True)
    diagonal += ~free * np.where(typical > 0, typical, 1)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.abs(values)[:, None, :] ** exponent) @ vectors.conj().swapaxes(1, 2)


def _assemble(
    elements: Elements,
    numbering: FreeNumbering,
    block: Callable[[int, Array, Array, Array], Array],
    fixed: Array | float,
) -> PETSc.Mat:
    """One row for each free DOF of each cell, from block(group, cells, M_K, free), and one for each constrained DOF."""
    rows = cell_rows(elements, numbering)
    values, columns = [np.broadcast_to(fixed, len(numbering.fixed))], [numbering.start + numbering.fixed]
    lengths = [np.zeros(1, int), np.ones(len(numbering.fixed), int)]
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = rows[group][cells]
            free = index >= 0
            both = free[:, :, None] & free[:, None, :]
            values.append(block(group, cells, elements.groups[group].matrices(cells), free)[both])
            columns.append(np.broadcast_to(index[:, None, :], both.shape)[both])
            lengths.append(both.sum(axis=2)[free])
    starts = np.cumsum(np.concatenate(lengths))
    local = scipy.sparse.csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), (len(starts) - 1, numbering.global_size)
    )
    return from_rows(local, numbering.size, numbering.comm)


def root_factor(elements: Elements, numbering: FreeNumbering, fixed_diagonal: Array | float) -> PETSc.Mat:
    """|M_br|^(1/2) P, for element matrices that are all positive, or all negative, semidefinite."""
    return _assemble(
        elements, numbering, lambda group, cells, m, free: _power(m, free, 0.5), np.abs(fixed_diagonal) ** 0.5
    )


def bras_factor(elements: Elements, numbering: FreeNumbering, weights: str, fixed_diagonal: Array | float) -> PETSc.Mat:
    """M_br^(-1/2) E^H."""
    check_definite(elements, numbering)
    average = averaging(elements, numbering, weights)

    def block(group: int, cells: Array, matrices: Array, free: Array) -> Array:
        return _power(matrices, free, -0.5) @ average(group, cells, matrices).conj().swapaxes(1, 2)

    return _assemble(elements, numbering, block, np.abs(fixed_diagonal) ** -0.5)


def mass_factor(elements: Elements) -> PETSc.Mat:
    """G_M = M_br^(1/2) P as a new AIJ matrix, with 1 for constrained rows."""
    elements.prepare()
    check_definite(elements, numbering := FreeNumbering(elements))
    return root_factor(elements, numbering, 1.0)


def inverse_factor(source: Elements | PETSc.Mat, *, weights: str = "diagonal") -> PETSc.Mat:
    """G_X as a new AIJ matrix: of BRAS if given elements, and of the inverse of the diagonal if given a matrix."""
    if isinstance(source, Elements):
        source.prepare()
        return bras_factor(source, FreeNumbering(source), weights, 1.0)
    diagonal = source.getDiagonal()
    with together(source.comm.tompi4py()):
        if (diagonal.array_r.real < 0).any():
            raise BrasError("The matrix has a negative diagonal entry, and so no Gram factor. Negate it.")
    diagonal.destroy()
    return diagonal_factor(source)


def diagonal_factor(matrix: PETSc.Mat) -> PETSc.Mat:
    """|diag(matrix)|^(-1/2)."""
    factor = diagonal_inverse(matrix, None)
    diagonal = factor.getDiagonal()
    diagonal.sqrtabs()
    factor.setDiagonal(diagonal)
    diagonal.destroy()
    return factor


def diagonal_root(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """The factor of |matrix| if that is diagonal, as a zero block with Dirichlet rows is, and else None."""
    rows, comm = to_rows(matrix), matrix.comm.tompi4py()
    rows.eliminate_zeros()
    own = matrix.getOwnershipRange()[0] + np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    if comm.allreduce(bool((rows.indices != own).any())):
        return None
    csr = np.sqrt(np.abs(rows.data)), rows.indices, np.arange(rows.nnz + 1)
    return from_rows(scipy.sparse.csr_array(csr, (rows.nnz, rows.shape[1])), rows.shape[0], comm)


def schur_factor(of_inverse: PETSc.Mat, a01: PETSc.Mat, of_a11: PETSc.Mat | None = None) -> PETSc.Mat:
    """[G_C; G_X A01] as a new AIJ matrix: the factor of C + A01^H X A01, from those of X and of C."""
    with as_aij(a01, "A01") as entries:
        product = of_inverse.matMult(entries)
    if of_a11 is None:
        factor = product.duplicate(copy=True)  # without the product's own data
        product.destroy()
        return factor
    rows = to_rows(product)
    product.destroy()
    rows = scipy.sparse.vstack([to_rows(of_a11), rows], format="csr")
    return from_rows(rows, a01.getLocalSize()[1], a01.comm.tompi4py())


def check_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Raise unless G^H G is the matrix, as far as a random vector can tell."""
    comm = matrix.comm.tompi4py()
    with together(comm):
        if factor.getLocalSize()[1] != matrix.getLocalSize()[1]:
            raise BrasError(
                "The Gram factor's columns must be distributed like those of the matrix. "
                "Create it with the same local size."
            )
    diagonal, (x, expected), (found, middle) = matrix.getDiagonal(), matrix.createVecs(), factor.createVecs()
    root = np.sqrt(np.abs(diagonal.array_r))
    root[root == 0] = 1
    x.array[:] = np.random.default_rng(comm.rank).uniform(-1, 1, len(root)) / root
    matrix.mult(x, expected)
    factor.mult(x, middle)
    factor.multHermitian(middle, found)
    error = np.nan_to_num(np.abs((found.array_r - expected.array_r) / root), nan=np.inf).max(initial=0)
    for vector in (diagonal, x, expected, found, middle):
        vector.destroy()
    if (error := max(comm.allgather(error))) > GRAM_TOLERANCE:
        raise BrasError(
            f"G^T G differs from the matrix by a relative {error:.1e}, so G is not its Gram factor. Attach a new "
            "factor whenever the matrix changes. Under bras_schur, A10 must be A01^T or -A01^T, and A11 zero or "
            "semidefinite with the sign of the Schur complement; otherwise use gamg."
        )
