"""Element matrices that C code has composed on a PETSc object, as include/petscbras.h and native/src/plex.c do."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..native.kernels import Array
from .arrays import elements_from_arrays

KEY = "petscbras_matrices"


def from_global_rows(matrices: list[Array], rows: list[Array], fixed: Array, matrix: PETSc.Mat) -> Elements:
    """The record of cells given by global rows, of which the negative ones are not in the operator. Collective."""
    rows = [np.maximum(indices, -1) for indices in rows]
    lgmap = np.unique(np.concatenate([fixed, *(indices.ravel() for indices in rows)]))
    local = [np.searchsorted(lgmap, indices) for indices in rows]
    size = matrix.getLocalSize()[0]
    return elements_from_arrays(
        matrices, local, size, lgmap=lgmap, constrained=np.searchsorted(lgmap, fixed), comm=matrix.comm
    )


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    holder = next((h for h in (matrix, matrix.getNearNullSpace()) if h and h.query(KEY)), None)
    if holder is None:
        return None
    values, rows, fixed = (holder.query(f"petscbras_{name}") for name in ("matrices", "dofs", "fixed"))
    if previous is not None and previous.inputs == (values,):
        return previous
    n = values.getSize() // rows.getSize() if rows.getSize() else 1
    elements = from_global_rows(
        [values.array_r.reshape(-1, n, n)], [rows.getIndices().reshape(-1, n)], fixed.getIndices(), matrix
    )
    return replace(elements, origin="PetscBrasAttachElements()", inputs=(values,))
