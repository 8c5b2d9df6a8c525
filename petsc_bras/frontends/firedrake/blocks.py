"""Assemble a block of a matrix-free Firedrake operator, for a solver that needs its entries."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...core.matrices import from_rows
from .judging import is_zero
from .solvers import implicit_context


def _free(space: Any, bcs: tuple[Any, ...], vector: PETSc.Vec) -> PETSc.Vec:
    """Sets the vector to 0 under the conditions and to 1 elsewhere."""
    import firedrake

    mask = firedrake.Function(space).assign(1)
    for bc in bcs:
        bc.zero(mask)
    with mask.dat.vec_ro as values:
        return values.copy(vector)


def _without_form(matrix: PETSc.Mat) -> PETSc.Mat:
    """Such a block has nothing but ones on its constrained rows."""
    (x, y), (rows, columns) = matrix.createVecs(), matrix.getLocalSize()
    x.set(1)
    matrix.mult(x, y)
    own = np.flatnonzero(y.array_r)
    entries = y.array_r[own], (own, own + matrix.getOwnershipRange()[0])
    x.destroy()
    y.destroy()
    return from_rows(scipy.sparse.csr_array(entries, (rows, matrix.getSize()[1])), columns, matrix.comm.tompi4py())


class AssembledBlock:
    """The AIJ twin of a matrix, which it keeps for the next assembly. Collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._held, self._twin = matrix, implicit_context(matrix), None

    def assemble(self) -> PETSc.Mat:
        import firedrake
        import pyadjoint

        held = self._held
        if is_zero(held.a):
            self._twin = self._twin or _without_form(self._matrix)
            return self._twin
        with pyadjoint.stop_annotating():
            settings = {"mat_type": "aij", "form_compiler_parameters": held.fc_params, "tensor": self._twin}
            self._twin = twin = firedrake.assemble(held.a, bcs=held.bcs if held.on_diag else (), **settings)
            if not held.on_diag and (held.row_bcs or held.col_bcs):
                test, trial = (argument.function_space() for argument in held.a.arguments())
                right, left = twin.petscmat.createVecs()
                twin.petscmat.diagonalScale(_free(test, held.row_bcs, left), _free(trial, held.col_bcs, right))
                left.destroy()
                right.destroy()
        return twin.petscmat
