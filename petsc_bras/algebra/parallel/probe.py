"""What products with an operator tell: whether it has changed, its constrained rows, and whose cells it has."""

import math

import numpy as np
from petsc4py import PETSc

from ...elements import Elements, cell_chunks
from ...errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.plugin import EPSILON, SCALAR
from .numbering import FreeNumbering

#: Element data that differ from the operator by more than this are not the operator's.
#: Rounding alone comes to about 1e-9 on metre-thick cells at the Earth's radius.
MISMATCH_LIMIT = 8 * math.sqrt(EPSILON)


def noise(size: int, seed: int) -> Array:
    """Seeded random numbers of either sign, between 0.5 and 1 in size."""
    values = np.random.default_rng(seed).random(size)
    values -= 0.5
    values += np.copysign(0.5, values)
    return values.astype(SCALAR, copy=False)


def fingerprint(matrix: PETSc.Mat) -> int:
    """A checksum of this rank's rows of the product with a fixed vector. Collective."""
    x, y = matrix.createVecs()
    x.array[:] = noise(x.getLocalSize(), matrix.comm.rank)
    matrix.mult(x, y)
    checksum = kernels.checksum(y.array_r)
    x.destroy()
    y.destroy()
    return checksum


def fixed_diagonal(matrix: PETSc.Mat, numbering: FreeNumbering, otherwise: Array | None = None) -> Array:
    """The diagonal on the constrained rows, or `otherwise` where it is zero. Collective.

    A product serves for every type of matrix, as constrained rows hold nothing but their diagonal.
    """
    fixed = numbering.fixed
    if not numbering.comm.allreduce(len(fixed)):
        return np.ones(0)
    indicator, product = matrix.createVecs()
    indicator.zeroEntries()
    indicator.array[fixed] = 1
    matrix.mult(indicator, product)
    diagonal = product.array_r[fixed]
    indicator.destroy()
    product.destroy()
    if otherwise is not None:
        return np.where(np.abs(diagonal) > 0, diagonal, otherwise)
    with together(numbering.comm):
        if len(bad := fixed[~(np.abs(diagonal) > 0)]):
            raise BrasError(
                f"Constrained row {numbering.start + bad[0]} has no diagonal entry, so the operator is not "
                "positive definite. Put a non-zero value there, as MatZeroRowsColumns does."
            )
    return diagonal


def is_operator(elements: Elements, matrix: PETSc.Mat) -> bool:
    """Compare the two, definite or not, row by row, on a random vector. Collective."""
    if elements.comm.allreduce(elements.size != matrix.getLocalSize()[0]):
        return False
    elements.prepare()
    numbering = FreeNumbering(elements)
    size, (x, y, scale) = numbering.size, (numbering.zeros() for _ in range(3))
    x[:size] = np.random.default_rng(elements.comm.rank).uniform(1, 2, size)
    numbering.reduce(x)
    with together(elements.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]]
            terms = elements.groups[group].matrices(cells) * x[index][:, None, :]
            np.add.at(y, index, terms.sum(axis=2))
            np.add.at(scale, index, np.abs(terms).sum(axis=2))
    given, product = matrix.createVecs()
    given.array[:] = x[:size]
    matrix.mult(given, product)
    agrees = (
        np.abs(numbering.reduce(y)[:size] - product.array_r) <= MISMATCH_LIMIT * numbering.reduce(scale)[:size].real
    )
    # A constrained row holds only its diagonal, so it does not notice a change in the other entries.
    fixed = product.array_r[numbering.fixed]
    given.array[:] = 0
    given.array[numbering.fixed] = x[numbering.fixed]
    matrix.mult(given, product)
    agrees[numbering.fixed] = fixed == product.array_r[numbering.fixed]
    given.destroy()
    product.destroy()
    return not elements.comm.allreduce(not agrees.all())
