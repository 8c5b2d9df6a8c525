"""BRAS as the preconditioner of -ksp_type bras: on the skeleton, on pairs of cells, or on the whole system."""

import functools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..cells.fast.summed import SummedCells
from ..core.inner import destroy
from ..core.probe import times
from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.parts import Rows
from ..reduce.condensation import Condensation
from . import costs
from .altered import AlteredRows
from .base import Cost, Preconditioner

#: An iteration of CG reads or writes about so many vectors, beside its two products.
CG_VECTOR_PASSES = 7
#: Pairs of cells save about this part of a solve.
PAIRS_SAVING = 0.3
#: They have more DOFs to eliminate and to recover, which adds about so many iterations to each solve.
PAIRS_EXTRA_ITERATIONS = 1.5
#: Their set-up costs about so many iterations.
PAIRS_SET_UP_ITERATIONS = 150


def iteration_cost(cells: SummedCells) -> float:
    """Return the predicted cost of one iteration of CG with M and X from these cells. Collective."""
    if cells.rows and cells.mass.inside:
        product = sum(costs.MACHINE.row_byte * part.nbytes for part in cells.mass.inside if isinstance(part, Rows))
    else:
        product = sum(costs.cells_product(len(batches.cells), batches.n) for batches in cells.layout.classes)
    own = 2 * product + costs.vector_passes(cells.size, CG_VECTOR_PASSES)
    return costs.on_worst_rank(cells.layout.skeleton.comm, own)[0]


class Bras(Preconditioner):
    """BRAS on the skeleton. Its values are computed with those of the reduced system, so it needs no set-up."""

    is_bounded_below = True

    def __init__(self, cells: SummedCells, usual_iterations: float = 0) -> None:
        self.usual_iterations = usual_iterations
        self.name = "iteration on pairs" if cells.in_pairs else "iteration"
        self.iteration_cost = iteration_cost(cells)
        self.native = cells.inverse
        self._cells = cells

    def predict(self, iterations: float) -> Cost:
        return Cost(0, iterations * self.iteration_cost)

    def set_up(self) -> None:
        self.is_set_up = True

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        self._cells.inverse.add(r, y)


class BrasOnPairs(Preconditioner):
    """BRAS on pairs of cells, whose common facets are eliminated too.

    That is another reduced system. So `set_up` only marks it as chosen, and the owner then builds a new solver.

    Parameters
    ----------
    single_iteration_cost
        The cost of an iteration on single cells.
    can_pair
        Tells whether these cells gain by pairs, and can still be read. Collective.
    """

    name = "iteration on pairs"
    replaces_system = True

    def __init__(self, single_iteration_cost: float, can_pair: Callable[[], bool]) -> None:
        self.iteration_cost = (1 - PAIRS_SAVING) * single_iteration_cost
        self._set_up_cost = PAIRS_SET_UP_ITERATIONS * single_iteration_cost
        self._can_pair = can_pair

    def applies(self) -> bool:
        return self._can_pair()

    def predict(self, iterations: float) -> Cost:
        return Cost(self._set_up_cost, (iterations + PAIRS_EXTRA_ITERATIONS) * self.iteration_cost)

    def set_up(self) -> None:
        self.is_set_up = True


class WholeBras(Bras):
    """BRAS on all rows, made positive definite whatever the signs of the cells and of the constrained rows.

    It serves an operator that is not the sum of its cells, and an X that is assembled.

    Parameters
    ----------
    assembled
        X as a matrix, or None to apply it from the cells.
    coarse
        BRAS with a coarse space, to use on the skeleton in place of BRAS alone. This object sets it up and destroys it.
    altered
        The rows of the operator that the cells do not describe, if they are known.
    removes_null_space
        Whether to remove the operator's null space from the result.
    """

    def __init__(
        self,
        condensation: Condensation,
        operator: TrueOperator,
        *,
        assembled: PETSc.Mat | None,
        coarse: Preconditioner | None,
        altered: AlteredRows | None,
        removes_null_space: bool,
    ) -> None:
        super().__init__(condensation.cells)
        self.native = None
        self._condensation = condensation
        self._operator = operator
        self._assembled = assembled
        self._altered = altered
        self._removes_null_space = removes_null_space
        self._coarse = coarse
        if coarse is not None:
            self.name = coarse.name
            self.is_bounded_below = False

    def set_up(self) -> None:
        if self._coarse is not None:
            self._coarse.set_up()
        self.is_set_up = True

    def describe(self) -> str:
        return "" if self._coarse is None else self._coarse.describe()

    def inner(self) -> PETSc.PC | None:
        return None if self._coarse is None else self._coarse.inner()

    def destroy(self) -> None:
        super().destroy()
        destroy(self._coarse)

    def _apply_x(self, r: Array, y: Array) -> None:
        if self._coarse is not None:
            on_skeleton = functools.partial(self._coarse.apply, adjoint=False)
            self._condensation.precondition(r, y, self._operator.diagonal, on_skeleton)
        elif self._assembled is None:
            self._condensation.precondition(r, y, self._operator.diagonal)
        else:
            y[:] = times(self._assembled, r)

    def _remove_null_space(self, y: Array, *, adjoint: bool) -> None:
        matrix = self._operator.matrix
        null_space = matrix.getTransposeNullSpace() if adjoint else matrix.getNullSpace()
        if not null_space:
            return
        vector = matrix.createVecRight()
        vector.array[:] = y.conj() if adjoint else y
        null_space.remove(vector)
        y[:] = vector.array_r.conj() if adjoint else vector.array_r
        vector.destroy()

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        if self._altered is None:
            self._apply_x(r, y)
        else:
            self._altered.around(self._apply_x, r, y)
        y *= self._cells.sign

        fixed = self._operator.rows
        y[fixed] = r[fixed] / np.abs(self._operator.diagonal)
        if self._removes_null_space:
            self._remove_null_space(y, adjoint=adjoint)
