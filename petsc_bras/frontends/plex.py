"""Element matrices of a DMPlex with PetscFE fields: those of its Jacobian if that is the operator, else of its mass."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..core.errors import BrasError
from ..core.probe import is_operator
from ..native import plugin
from .composed import from_global_rows


def _record(dm: PETSc.DM, matrix: PETSc.Mat, *, jacobian: bool) -> Elements | None:
    """What PETSc inserts, cell by cell, as it assembles. None if there is no such Jacobian."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    plugin.record_plex(dm, matrix, int(jacobian), holder)
    if holder.query("sizes") is None:
        return None
    sizes, rows, values = (
        holder.query("sizes").getIndices(),
        holder.query("rows").getIndices(),
        holder.query("values").array_r,
    )
    kinds, sizes = np.unique(sizes).tolist(), sizes.astype(np.int64)
    if len(kinds) == 1:  # as nearly always; the values then need no copy
        dofs, matrices = [rows.reshape(-1, *kinds)], [values.reshape(-1, *kinds, *kinds)]
    else:
        dofs = [rows[np.repeat(sizes == n, sizes)].reshape(-1, n) for n in kinds]
        matrices = [values[np.repeat(sizes == n, sizes**2)].reshape(-1, n, n) for n in kinds]
    elements = from_global_rows(matrices, dofs, rows[:0], matrix)
    return replace(elements, origin=f"the {'Jacobian' if jacobian else 'mass matrix'} of a DMPlex", inputs=(holder,))


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """If the operator is neither, the mass matrix still makes a preconditioner for it."""
    dms = pc.getDM(), matrix.getDM()
    plex = next((d for d in dms if d and d.getType() == PETSc.DM.Type.PLEX and d.getNumFields()), None)
    if plex is None or not all(isinstance(plex.getField(k)[0], PETSc.FE) for k in range(plex.getNumFields())):
        return None
    size = plex.getGlobalSection().getConstrainedStorageSize()
    if matrix.comm.tompi4py().allreduce(size != matrix.getLocalSize()[0]):
        raise BrasError(
            "The operator has other rows than its DMPlex, so its element matrices are unknown. Attach them with "
            "PetscBrasAttachElements()."
        )
    elements = _record(plex, matrix, jacobian=True)
    return elements if elements is not None and is_operator(elements, matrix) else _record(plex, matrix, jacobian=False)
