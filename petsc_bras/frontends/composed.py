"""Element matrices that C code has composed on a PETSc object, as include/petscbras.h and native/src/plex.c do."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..native.kernels import Array
from .arrays import elements_from_arrays, numbered_locally

#: The names under which petscbras.h composes the element matrices, their DOFs and the constrained DOFs.
KEY = "petscbras_matrices"
_DOFS_KEY = "petscbras_dofs"
_FIXED_KEY = "petscbras_fixed"


def from_global_rows(matrices: list[Array], rows: list[Array], fixed: Array, matrix: PETSc.Mat) -> Elements:
    """Return element matrices whose DOFs are given as global rows of `matrix`. Collective.

    `matrices` and `rows` have one array for each type of cell, and `fixed` has the constrained rows. As in
    MatSetValues, a negative row is a DOF that is not in the operator.
    """
    rows = [np.maximum(indices, -1) for indices in rows]
    lgmap, local_dofs, local_fixed = numbered_locally(rows, fixed)
    size = matrix.getLocalSize()[0]
    return elements_from_arrays(matrices, local_dofs, size, lgmap=lgmap, constrained=local_fixed, comm=matrix.comm)


def _holder_of(matrix: PETSc.Mat) -> PETSc.Object | None:
    """Return the object that the arrays are composed on, if any. Those of a split's IS are on the near-null space."""
    for holder in (matrix, matrix.getNearNullSpace()):
        if holder and holder.query(KEY):
            return holder
    return None


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the element matrices that PetscBrasAttachElements() has given a matrix, if any."""
    holder = _holder_of(matrix)
    if holder is None:
        return None

    values = holder.query(KEY)
    if previous is not None and previous.inputs == (values,):
        return previous

    rows = holder.query(_DOFS_KEY)
    n = 1  # any size will do on a rank without cells
    if rows.getSize():
        n = values.getSize() // rows.getSize()
    matrices = values.array_r.reshape(-1, n, n)
    dofs = rows.getIndices().reshape(-1, n)
    fixed = holder.query(_FIXED_KEY).getIndices()

    elements = from_global_rows([matrices], [dofs], fixed, matrix)
    return replace(elements, origin="PetscBrasAttachElements()", inputs=(values,))
