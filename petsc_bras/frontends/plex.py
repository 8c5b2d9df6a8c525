"""Element matrices of a DMPlex with PetscFE fields: those of its Jacobian if that is the operator, else of its mass."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..algebra.probe import is_operator
from ..elements import Elements
from ..errors import BrasError
from ..native import plugin
from .composed import from_global_rows


def _record(dm: PETSc.DM, matrix: PETSc.Mat, *, jacobian: bool) -> Elements | None:
    """What PETSc inserts, cell by cell, as it assembles. None if there is no such Jacobian."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    plugin.call("PetscBrasRecordPlex", dm, matrix, int(jacobian), holder)
    if holder.query("sizes") is None:
        return None
    sizes, rows, values = (
        holder.query("sizes").getIndices(),
        holder.query("rows").getIndices(),
        holder.query("values").array_r,
    )
    row_starts, value_starts = np.cumsum(sizes) - sizes, np.cumsum(sizes**2) - sizes**2
    kinds = np.unique(sizes).tolist()
    dofs = [rows[row_starts[sizes == n, None] + np.arange(n)] for n in kinds]
    matrices = [values[value_starts[sizes == n, None] + np.arange(n * n)].reshape(-1, n, n) for n in kinds]
    elements = from_global_rows(matrices, dofs, rows[:0], matrix)
    return replace(elements, origin=f"the {'Jacobian' if jacobian else 'mass matrix'} of a DMPlex")


def find(matrix: PETSc.Mat, dm: PETSc.DM, previous: Elements | None) -> Elements | None:
    plex = next((d for d in (dm, matrix.getDM()) if d and d.getType() == PETSc.DM.Type.PLEX and d.getNumFields()), None)
    if plex is None or not all(isinstance(plex.getField(k)[0], PETSc.FE) for k in range(plex.getNumFields())):
        return None
    for jacobian in (True, False):
        elements = _record(plex, matrix, jacobian=jacobian)
        if elements is not None and is_operator(elements, matrix):
            return elements
    raise BrasError(
        "The operator is neither the DMPlex's mass matrix nor its PetscDS Jacobian at u = 0, so its element matrices "
        "are unknown. Give DMCreateMassMatrix() as the preconditioning matrix, or attach them with "
        "PetscBrasAttachElements()."
    )
