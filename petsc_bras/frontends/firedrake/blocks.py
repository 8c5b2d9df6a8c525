"""Assemble a block of a matrix-free Firedrake operator, for a solver that needs its entries."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...core.matrices import from_rows
from .judging import is_zero
from .solvers import implicit_context


class AssembledBlock:
    """The AIJ equivalent of a matrix-free block. Its storage is kept from one assembly to the next. Collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._context = implicit_context(matrix)
        #: A Firedrake Matrix; or a PETSc Mat if the block's form is zero.
        self._assembled: Any = None

    def assemble(self) -> PETSc.Mat:
        """Return the block, assembled from the present coefficients. The caller must not destroy it."""
        import firedrake
        import pyadjoint

        context = self._context
        if is_zero(context.a):
            if self._assembled is None:
                self._assembled = _assemble_without_form(self._matrix)
            return self._assembled

        with pyadjoint.stop_annotating():
            self._assembled = firedrake.assemble(
                context.a,
                bcs=context.bcs if context.on_diag else (),
                mat_type="aij",
                form_compiler_parameters=context.fc_params,
                tensor=self._assembled,
            )
            if not context.on_diag and (context.row_bcs or context.col_bcs):
                _zero_constrained(self._assembled.petscmat, context)
        return self._assembled.petscmat


def _assemble_without_form(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the AIJ equivalent of a block whose form is zero. It has nothing but ones on its constrained rows."""
    ones, diagonal = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, diagonal)
    local_rows = np.flatnonzero(diagonal.array_r)
    values = diagonal.array_r[local_rows]
    ones.destroy()
    diagonal.destroy()

    row_count, local_column_count = matrix.getLocalSize()
    global_columns = local_rows + matrix.getOwnershipRange()[0]
    rows = scipy.sparse.csr_array((values, (local_rows, global_columns)), shape=(row_count, matrix.getSize()[1]))
    return from_rows(rows, local_column_count, matrix.comm.tompi4py())


def _zero_constrained(block: PETSc.Mat, context: Any) -> None:
    """Zero the rows and columns of an off-diagonal block that are under the conditions of its matrix-free context."""
    test, trial = context.a.arguments()
    column_mask, row_mask = block.createVecs()
    _fill_mask(row_mask, test.function_space(), context.row_bcs)
    _fill_mask(column_mask, trial.function_space(), context.col_bcs)
    block.diagonalScale(row_mask, column_mask)
    row_mask.destroy()
    column_mask.destroy()


def _fill_mask(mask: PETSc.Vec, space: Any, bcs: tuple[Any, ...]) -> None:
    """Set a vector to 0 on the DOFs that are under the conditions, and to 1 elsewhere."""
    import firedrake

    function = firedrake.Function(space).assign(1)
    for bc in bcs:
        bc.zero(function)
    with function.dat.vec_ro as values:
        values.copy(mask)
