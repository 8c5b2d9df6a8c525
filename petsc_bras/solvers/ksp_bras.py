"""-ksp_type bras: solve M x = b with M and X both applied from the cells."""

import functools
import math
from collections.abc import Iterator

from petsc4py import PETSc

from ..algebra.cellwise import CellSystem, prefers_rows
from ..algebra.chunk import EPSILON
from ..algebra.iteration import BreakdownError
from ..algebra.mass_solver import MassSolver
from ..algebra.operators import Total, VecOperator
from ..algebra.probe import MISMATCH_LIMIT
from ..errors import BrasError
from ..native import plugin
from ..native.kernels import kernels
from .context import SETUP_EVENT, Context, apply_transpose, destroy, reported
from .options import Option
from .pc_bras import STORAGE, WEIGHTS, BrasPC, describe_storage
from .source import Source

METHOD = Option("ksp_bras_method", "cg", "The iteration", ("cg", "chebyshev", "richardson"))
CONDENSE = Option("ksp_bras_condense", True, "Eliminate the DOFs inside cells exactly, for cg and chebyshev")
#: A mismatch above this, and above 1% of the tolerance, is corrected against the operator itself.
MISMATCH_NOISE = 500 * EPSILON


class BrasKSP(Context):
    OPTIONS = (METHOD, CONDENSE)

    def __init__(self) -> None:
        super().__init__()
        self._source: Source | None = None
        self.cells: CellSystem | None = None
        self._solver: MassSolver | None = None
        self._pc_settings: dict[Option, str] = {}
        self._version, self._mismatch = 0, 0.0
        self._rows = self._iterating = False

    def reset(self, owner: PETSc.Object) -> None:
        destroy(self._solver, self.cells)
        self._source = self.cells = self._solver = None
        self._version, self._mismatch = 0, 0.0

    @staticmethod
    def _preconditioner(ksp: PETSc.KSP) -> BrasPC:
        pc, prefix = ksp.getPC(), ksp.getOptionsPrefix() or ""
        if pc.getType() != "bras":
            raise BrasError(f"-{prefix}ksp_type bras needs -{prefix}pc_type bras, not {pc.getType() or 'the default'}.")
        return pc.getPythonContext()

    @staticmethod
    def _total(ksp: PETSc.KSP) -> Total:
        return float if ksp.comm.size == 1 else functools.partial(plugin.logged_sum, ksp)

    @reported
    def setUp(self, ksp: PETSc.KSP) -> None:
        self._build(ksp)

    def _build(self, ksp: PETSc.KSP) -> None:
        context, pc = self._preconditioner(ksp), ksp.getPC()
        context.on_demand = True
        operator, matrix = ksp.getOperators()
        source = Source.find(matrix, pc.getDM(), self._source)
        if source is not self._source or context.settings != self._pc_settings:
            self.reset(ksp)
            self._source, self._pc_settings = source, dict(context.settings)
        old, self._solver = self._solver, None  # if we fail below, the next solve must not use it
        bounds = old.bounds if old is not None and self.cells is not None and self._version == source.version else None
        destroy(old)
        del old
        solver = self._from_cells(source, operator, pc)
        if self._mismatch > MISMATCH_LIMIT:
            destroy(solver, self.cells)
            self.cells, self._version, bounds = None, 0, None
            if operator == matrix:
                raise BrasError(
                    f"The element matrices ({source.elements.origin}) disagree with the operator, by a relative "
                    f"{self._mismatch:.1e}: was the matrix altered, or a coefficient changed, after assembly? "
                    "Assemble it again, or use -ksp_type cg, which applies the operator itself."
                )
            self._mismatch = 0.0
            solver = MassSolver(operator, None, VecOperator(operator.mult, operator), VecOperator(pc.apply, operator))
        solver.bounds = bounds
        if self.settings[METHOD] != "cg" and bounds is None:
            solver.find_bounds(self.settings[METHOD], self._total(ksp))
        self._solver = solver

    def _from_cells(self, source: Source, operator: PETSc.Mat, pc: PETSc.PC) -> MassSolver:
        assembled = self._pc_settings[STORAGE] == "aij"
        if self.cells is None or self._version != source.version:
            with SETUP_EVENT:
                if self.cells is None:
                    self._rows = self._pc_settings[STORAGE] != "element" and prefers_rows(source.elements)
                    condense = self.settings[CONDENSE] and self.settings[METHOD] != "richardson" and not assembled
                    self.cells = CellSystem(source.elements, source.numbering, condense=condense, rows=self._rows)
                self.cells.fill(None if assembled else self._pc_settings[WEIGHTS], mass=True)
            self._version = source.version
        inverse = VecOperator(pc.apply, operator) if assembled else self.cells.inverse
        solver = MassSolver(operator, self.cells, self.cells.mass, inverse)
        solver.fixed_diagonal = source.fixed_diagonal
        self._mismatch = solver.mismatch()
        return solver

    def _is_current(self, ksp: PETSc.KSP) -> bool:
        if self._solver is None or self._source is None or self._preconditioner(ksp).settings != self._pc_settings:
            return False
        # A matrix-free operator follows its coefficients without telling PETSc.
        if self.cells is not None and ksp.getOperators()[0].getType() == PETSc.Mat.Type.PYTHON:
            self._source.refresh()
            return self._version == self._source.version
        return True

    @reported
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not self._is_current(ksp):
            self._build(ksp)
        reason = self._correct(ksp, b, x, 0, from_zero=not ksp.getInitialGuessNonzero())
        by_tolerance = reason in (PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
        if by_tolerance and self._mismatch > max(MISMATCH_NOISE, 0.01 * ksp.rtol):
            self._correct(ksp, b, x, ksp.getIterationNumber() + 1, from_zero=False)

    def _correct(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, count: int, *, from_zero: bool) -> int:
        """Add to x the solution for its residual, counting iterations from `count`. Returns the reason to stop."""
        assert self._solver is not None
        residual = b
        if not from_zero:
            residual = b.duplicate()
            ksp.getOperators()[0].mult(x, residual)
            residual.aypx(-1, b)
        total, measured = self._total(ksp), ksp.getNormType() != PETSc.KSP.NormType.NONE
        reason = plugin.record_iteration(ksp, count, residual.norm() if measured else 0.0)
        if not reason:
            self._iterating = True
            try:
                for number, share in enumerate(
                    self._solver.steps(residual.array_r, self.settings[METHOD], total), count + 1
                ):
                    if reason := plugin.record_iteration(ksp, number, math.sqrt(total(share)) if measured else 0.0):
                        break
            except BreakdownError:
                ksp.setConvergedReason(reason := PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT)
            finally:
                self._iterating = False
            self._solver.add_solution(x.array)
        if residual is not b:
            residual.destroy()
        return reason

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        apply_transpose(self.solve, ksp, b, x)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        ksp.getSolution().copy(x)
        if self._iterating and self._solver is not None:
            self._solver.add_solution(x.array)

    def describe(self) -> Iterator[str]:
        yield f"method: {self.settings[METHOD]}"
        if self._solver is None or self._source is None:
            yield "not set up yet"
            return
        if self._solver.bounds is not None:
            yield "spectrum of X M: [{:.4g}, {:.4g}]".format(*self._solver.bounds)
        if self.cells is None:
            yield "the operator differs from the preconditioning matrix, so PETSc applies it"
            return
        yield self._source.describe()
        yield f"they match the operator to {self._mismatch:.1e}"
        yield f"iterating on {self.cells.layout.skeleton.global_size} DOFs with {kernels.instruction_set} kernels"
        yield describe_storage(self._pc_settings[STORAGE], self._rows)
        yield f"M: {self.cells.describe(self.cells.mass)}"
        if self._pc_settings[STORAGE] != "aij":
            yield f"X: {self.cells.describe(self.cells.inverse)}"
