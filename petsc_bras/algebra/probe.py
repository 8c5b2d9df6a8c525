"""Tell whether element matrices of any kind, definite or not, are those of a given operator."""

import math

import numpy as np
from petsc4py import PETSc

from ..elements import Elements
from ..errors import together
from .batches import cell_chunks
from .chunk import EPSILON
from .numbering import FreeNumbering

#: Element data that differ from the operator by more than this are not the operator's.
#: Rounding alone comes to about 1e-9 on metre-thick cells at the Earth's radius.
MISMATCH_LIMIT = 8 * math.sqrt(EPSILON)


def is_operator(elements: Elements, matrix: PETSc.Mat) -> bool:
    """Compare the two, row by row, on a random vector. Collective."""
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
