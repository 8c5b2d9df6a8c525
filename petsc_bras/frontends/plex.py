"""Element matrices of a DMPlex with PetscFE fields."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..core.errors import BrasError
from ..core.probe import is_operator
from ..native import plugin
from ..native.kernels import Array
from .composed import from_global_rows


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the element matrices of the DMPlex of a solver or its matrix, if there is one.

    They are those of the DM's Jacobian if that is the operator, and otherwise those of its mass matrix. If the operator
    is neither, the mass matrix still makes a preconditioner for it.
    """
    plex = _plex_of(matrix, pc)
    if plex is None:
        return None
    for field in range(plex.getNumFields()):
        discretisation, _ = plex.getField(field)
        if not isinstance(discretisation, PETSc.FE):
            return None

    local_size = plex.getGlobalSection().getConstrainedStorageSize()
    if matrix.comm.tompi4py().allreduce(local_size != matrix.getLocalSize()[0]):
        raise BrasError(
            "The operator has other rows than its DMPlex, so its element matrices are unknown. Attach them with "
            "PetscBrasAttachElements()."
        )

    of_jacobian = _record_assembly(plex, matrix, jacobian=True)
    if of_jacobian is not None and is_operator(of_jacobian, matrix):
        return of_jacobian
    return _record_assembly(plex, matrix, jacobian=False)


def _plex_of(matrix: PETSc.Mat, pc: PETSc.PC) -> PETSc.DM | None:
    """Return the DM of the solver, or else that of the matrix, if it is a DMPlex with fields."""
    for dm in (pc.getDM(), matrix.getDM()):
        if dm and dm.getType() == PETSc.DM.Type.PLEX and dm.getNumFields():
            return dm
    return None


def _record_assembly(dm: PETSc.DM, matrix: PETSc.Mat, *, jacobian: bool) -> Elements | None:
    """Have PETSc assemble the Jacobian or the mass matrix, and return what it inserts cell by cell.

    The result is None if the DM has no such Jacobian.
    """
    # The C code returns its results by composing them on this object.
    results = PETSc.Vec().create(PETSc.COMM_SELF)
    plugin.record_plex(dm, matrix, int(jacobian), results)
    if results.query("sizes") is None:
        return None

    sizes = results.query("sizes").getIndices().astype(np.int64)
    rows = results.query("rows").getIndices()
    values = results.query("values").array_r
    matrices, dofs = _grouped_by_size(sizes, rows, values)

    elements = from_global_rows(matrices, dofs, fixed=rows[:0], matrix=matrix)
    origin = "the Jacobian of a DMPlex" if jacobian else "the mass matrix of a DMPlex"
    return replace(elements, origin=origin, inputs=(results,))


def _grouped_by_size(sizes: Array, rows: Array, values: Array) -> tuple[list[Array], list[Array]]:
    """Return the matrices and the DOFs of the cells of each size. `rows` and `values` list them cell after cell."""
    distinct_sizes = np.unique(sizes).tolist()
    if len(distinct_sizes) == 1:
        # This is nearly always so, and then the values need no copy.
        n = distinct_sizes[0]
        return [values.reshape(-1, n, n)], [rows.reshape(-1, n)]

    matrices = [values[np.repeat(sizes == n, sizes**2)].reshape(-1, n, n) for n in distinct_sizes]
    dofs = [rows[np.repeat(sizes == n, sizes)].reshape(-1, n) for n in distinct_sizes]
    return matrices, dofs
