"""The solver of -ksp_type bras: the pipeline with static condensation, BRAS and the iterations in C."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..core.fields import RowFields
from ..core.inner import destroy
from ..core.probe import MISMATCH_LIMIT, noise, times, uncoupled
from ..core.true_operator import TrueOperator
from ..native import loop
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..precond.altered import AlteredRows
from ..precond.bras import iteration_cost
from ..reduce.condensation import Condensation
from ..reduce.unreduced import Unreduced
from .guess import HistorySettings, InitialGuess, ReducedMatrix
from .mass_convergence import LARGE_CONTRAST, MassScales, MassTest
from .native_krylov import NativeKrylov
from .pipeline import Pipeline
from .refinement import Outcome
from .selector import Selector
from .singular import SingularSolves


def cell_mismatch(condensation: Condensation, operator: TrueOperator) -> float:
    """Return the largest relative difference in a row between the stored M and the operator, on a random vector."""
    # This is the set-up's peak of memory, so it works in place.
    root = condensation.cells.diagonal.copy()
    root[operator.rows] = np.abs(operator.diagonal)
    np.sqrt(root, out=root)
    x = noise(len(root), operator.comm.rank)
    x /= root

    error = times(operator.matrix, x)
    np.negative(x, out=x)
    condensation.add_whole_product(x, error, operator.diagonal)
    error /= root
    np.abs(error, out=error)
    worst = np.nan_to_num(error.real.max(initial=0), nan=np.inf, posinf=np.inf)
    return operator.comm.allreduce(float(worst), op=MPI.MAX)


def is_match(mismatch: float | None) -> bool:
    """Return whether cells with this mismatch may stand in for the operator."""
    return mismatch is not None and mismatch <= MISMATCH_LIMIT


class MassSolver:
    """Solver for one mass or stiffness matrix. Make a new one when the operator changes. Collective throughout.

    If the cells match the operator, it iterates on their skeleton. Otherwise it iterates on the operator itself.

    Parameters
    ----------
    mismatch
        What `cell_mismatch` returns, or None if the cells do not store M.
    altered
        The rows that the cells do not describe, if they are known. The solver destroys this, and the selector.
    null
        Orthonormal rows that span the null space of the cells' sum. There may be none.
    is_stiff
        Whether the cells are those of a stiffness matrix, or of a stiff step.
    method
        "cg", "chebyshev" or "richardson".
    """

    def __init__(
        self,
        operator: TrueOperator,
        condensation: Condensation,
        selector: Selector,
        fields: RowFields,
        history: HistorySettings,
        *,
        mismatch: float | None,
        altered: AlteredRows | None,
        null: Array,
        is_stiff: bool,
        method: str,
    ) -> None:
        self.operator = operator
        self.cells = condensation.cells
        self.selector = selector
        self.mismatch = mismatch
        self.altered = altered
        self._condensation = condensation
        self.cells_match_operator = is_match(mismatch)
        operator.is_hermitian = self.cells_match_operator

        self._singular = None
        if len(null) and self.cells_match_operator:
            self._singular = SingularSolves(operator, null, self.cells.diagonal)

        self._scales = scales = self._find_scales(fields, is_stiff=is_stiff)
        self._krylov = NativeKrylov(
            self.cells.mass if self.cells_match_operator else operator.times,
            self._native_method(method),
            selector,
            scales.reduced_fields,
            scales.reduced_diagonal,
            may_balance=not operator.matrix.getNullSpace(),
        )
        if method != "cg":
            self._find_bounds(method)
        reduction = condensation if self.cells_match_operator else Unreduced(operator)
        matrix = ReducedMatrix(
            add_product=self._krylov.add_product,
            product_cost=iteration_cost(self.cells) / 2,
            is_hermitian=True,
            fields=scales.reduced_fields,
            diagonal=scales.reduced_diagonal,
            on=operator.matrix,
            may_be_singular=is_stiff or not self.cells_match_operator,
        )
        self.guess = InitialGuess(matrix, history)
        self._pipeline = Pipeline(operator, reduction, self.guess, self._krylov)

    def _find_scales(self, fields: RowFields, *, is_stiff: bool) -> MassScales:
        fields = uncoupled(fields, self.operator.matrix, self.operator.rows)
        diagonal = self.cells.diagonal
        mismatch = self.mismatch or 0
        has_contrast = is_stiff and self._contrast(diagonal) > LARGE_CONTRAST
        if not self.cells_match_operator:
            error = EPSILON * (1 + mismatch)
            return MassScales(fields, diagonal, fields, diagonal, False, error, is_stiff, has_contrast)
        reduced_fields = fields.among(self.cells.layout.kept)
        reduced_diagonal = self._condensation.reduced_diagonal()
        error = EPSILON + mismatch
        return MassScales(fields, diagonal, reduced_fields, reduced_diagonal, True, error, is_stiff, has_contrast)

    def _contrast(self, diagonal: Array) -> float:
        """Return the ratio of the largest to the least entry of the diagonal, without the constrained rows."""
        comm = self.operator.comm
        largest = comm.allreduce(diagonal.max(initial=0), op=MPI.MAX)
        return largest / comm.allreduce(diagonal.min(initial=np.inf, where=diagonal > 0), op=MPI.MIN)

    def _native_method(self, method: str) -> loop.Method:
        """On several ranks, CG takes the form that needs one reduction for each iteration."""
        if method != "cg" or self.operator.comm.size == 1:
            return loop.Method[method.upper()]
        return loop.Method.CG_MERGED if self.cells_match_operator else loop.Method.CG_MERGED_GENERAL

    def _find_bounds(self, method: str) -> None:
        diagonal = self._scales.reduced_diagonal
        start = noise(len(diagonal), self.operator.comm.rank) * np.sqrt(diagonal)
        if not self.cells_match_operator:
            start[self.operator.rows] = np.sqrt(np.abs(self.operator.diagonal))
        # The least eigenvalue is 1 if X was made from the operator's own element matrices.
        self.selector.start_solve(may_switch=False)
        low_is_one = self.cells_match_operator and self.cells.bounded_below and self.selector.current.is_bounded_below
        self._krylov.find_bounds(method, start, self.operator.matrix, low_is_one=low_is_one)

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The interval that holds the spectrum of X M. CG needs none."""
        return self._krylov.bounds

    def _initial_residual(self, b: Array, x: Array, *, adjoint: bool) -> Array:
        if not self.cells_match_operator:
            return self.operator.residual(b, x, adjoint=adjoint)
        residual = b.copy()
        self._condensation.add_whole_product(-x, residual, self.operator.diagonal)
        return residual

    def solve(
        self,
        ksp: PETSc.KSP,
        b: Array,
        x: Array,
        *,
        adjoint: bool,
        tighten: bool,
        has_changed: Callable[[], bool] | None,
    ) -> Outcome:
        """Solve under the tolerances, monitors and test of a KSP. Call the selector's `start_solve` first.

        `has_changed` probes the operator. It is None if every change shows in the operator's state.
        """
        given_b = b
        if self._singular is not None:
            b = self._singular.in_range(b)
        residual = b
        if ksp.getInitialGuessNonzero():
            residual = self._initial_residual(b, x, adjoint=adjoint)
        is_trusted = has_changed is None

        def make_test() -> MassTest:
            return MassTest(
                self.operator, self._scales, ksp, b, adjoint=adjoint, tighten=tighten, is_trusted=is_trusted
            )

        outcome = self._pipeline.solve(b, x, residual, make_test, adjoint=adjoint, has_changed=has_changed)
        self.selector.finish_solve(self.guess.effect)
        if self._singular is not None:
            x[:] = self._singular.in_range(x)
            tolerance = max(ksp.rtol * loop.norm(ksp, given_b), ksp.atol)
            if outcome is Outcome.CONVERGED and not self._singular.has_solution(given_b, x, tolerance):
                outcome = Outcome.STALLED
        if outcome is Outcome.STALLED:
            true_residual = given_b - self.operator.times(x, adjoint=adjoint)
            ksp.setResidualNorm(loop.norm(ksp, true_residual))
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        return outcome

    def add_iterate(self, x: Array) -> None:
        """For a monitor: add to x what the pass that is under way has found so far."""
        self._pipeline.add_iterate(x, adjoint=self._krylov.adjoint)

    def destroy(self) -> None:
        destroy(self.selector, self._krylov, self.operator, self.altered)
