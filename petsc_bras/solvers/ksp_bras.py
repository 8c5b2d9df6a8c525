"""-ksp_type bras: solve M x = b with M and X both applied from the cells."""

import functools
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.operators import conjugated
from ..frontends.finding import ORIGINAL
from ..native import plugin
from ..native.kernels import kernels
from ..precond.coarse.bddc import Bddc
from ..solve.mass import MassSolver
from ..solve.refinement import Outcome
from .cells import describe_match
from .context import Context, reported
from .freshness import Check
from .mass_cells import Request
from .options import Option
from .pc_bras import STORAGE, BrasPC

METHOD = Option("ksp_bras_method", "cg", "The iteration", ("cg", "chebyshev", "richardson"))
CONDENSE = Option("ksp_bras_condense", True, "Eliminate the DOFs inside cells exactly, for cg and chebyshev")
PAIRS = Option(
    "ksp_bras_pairs", "auto", "Condense cells in pairs: a slower set-up, faster solves", ("auto", "always", "never")
)
TIGHTEN = Option("ksp_bras_tighten", False, "For cg as an inner solve: lower the tolerance as far as X proves poor")


class BrasKSP(Context):
    """Context of -ksp_type bras. It holds only settings, and its PC owns the solver."""

    OPTIONS = (METHOD, CONDENSE, PAIRS, TIGHTEN)

    def __init__(self) -> None:
        super().__init__()
        self._pc: BrasPC | None = None
        self._is_transposed = False

    def reset(self, owner: PETSc.Object) -> None:
        if self._pc is not None:
            self._pc.cache.clear()

    def destroy(self, owner: PETSc.Object) -> None:
        self.reset(owner)
        if self._pc is not None:
            self._pc.request = None
            self._pc = None

    @property
    def solver(self) -> MassSolver | None:
        """The solver, if it is set up."""
        if self._pc is None:
            return None
        return self._pc.solvers.solver.value

    def _current_solver(self, ksp: PETSc.KSP, check: Check) -> MassSolver:
        """Return the solver for the KSP's present matrices, as far as this check can tell."""
        pc = ksp.getPC()
        if pc.getType() != "bras":
            prefix = ksp.getOptionsPrefix() or ""
            raise BrasError(f"-{prefix}ksp_type bras needs -{prefix}pc_type bras, not {pc.getType() or 'the default'}.")
        context: BrasPC = pc.getPythonContext()
        self._pc = context
        return context.solver(pc, Request(self.settings[METHOD], self.settings[CONDENSE], self.settings[PAIRS]), check)

    def _solver_for_solve(self, ksp: PETSc.KSP) -> MassSolver:
        """Return the solver at the start of a KSPSolve. Usually the PC has only just validated it."""
        solver = self.solver
        if self._pc is None or solver is None or not self._pc.is_validated:
            return self._current_solver(ksp, Check.STATES)
        self._pc.is_validated = False
        return solver

    def _started_solver(self, ksp: PETSc.KSP, solver: MassSolver) -> MassSolver:
        """Let the selector choose for the next solve. Return the solver, which is new if it has chosen pairs."""
        has_norm = ksp.getNormType() != PETSc.KSP.NormType.NONE
        solver.selector.start_solve(may_switch=has_norm)
        if solver.selector.current.replaces_system:
            assert self._pc is not None
            self._pc.solvers.drop_skeleton()
            solver = self._current_solver(ksp, Check.STATES)
            solver.selector.start_solve(may_switch=has_norm)
        return solver

    @reported
    def setUp(self, ksp: PETSc.KSP) -> None:
        plugin.compose_original(ksp, ORIGINAL)
        self._current_solver(ksp, Check.STATES)

    @reported
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, adjoint=False)

    @reported
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._is_transposed = True
        try:
            conjugated(functools.partial(self._solve, ksp, adjoint=True))(b, x)
        finally:
            self._is_transposed = False

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> None:
        solver = self._solver_for_solve(ksp)
        assert self._pc is not None
        may_have_changed = self._pc.cache.is_unknown(solver.operator.matrix)

        # Without a norm no change would show afterwards, and with old bounds it would show as divergence.
        has_old_bounds = solver.bounds is not None and not solver.cells_match_operator
        if may_have_changed and (has_old_bounds or ksp.getNormType() == PETSc.KSP.NormType.NONE):
            solver = self._current_solver(ksp, Check.PROBE)
            may_have_changed = False

        solver = self._started_solver(ksp, solver)
        if may_have_changed:
            self._solve_and_probe(ksp, solver, b, x, adjoint=adjoint)
        else:
            solver.solve(ksp, b.array_r, x.array, adjoint=adjoint, tighten=self.settings[TIGHTEN], has_changed=None)

    def _solve_and_probe(
        self, ksp: PETSc.KSP, solver: MassSolver, b: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool
    ) -> None:
        """Solve with an operator that can change without a sign. If it has, set up for it and solve again."""
        assert self._pc is not None
        has_changed = functools.partial(self._pc.cache.has_changed, solver.operator.matrix)
        tighten = self.settings[TIGHTEN]
        first_x = x.array_r.copy() if ksp.getInitialGuessNonzero() else 0

        outcome = solver.solve(ksp, b.array_r, x.array, adjoint=adjoint, tighten=tighten, has_changed=has_changed)
        if outcome is Outcome.CHANGED:
            x.array[:] = first_x
            solver = self._started_solver(ksp, self._current_solver(ksp, Check.PROBE))
            solver.solve(ksp, b.array_r, x.array, adjoint=adjoint, tighten=tighten, has_changed=lambda: False)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Set x to the present iterate, for a monitor."""
        values = x.array
        values[:] = ksp.getSolution().array_r
        if self.solver is not None:
            self.solver.add_iterate(values)
        if self._is_transposed:  # The solve is that of the adjoint, for the conjugate vectors.
            np.conjugate(values, out=values)

    def describe(self) -> Iterator[str]:
        yield f"method: {self.settings[METHOD]}"
        solver = self.solver
        if self._pc is None or solver is None or self._pc.cells.source is None:
            yield "not set up yet"
            return

        source = self._pc.cells.source
        cells = solver.cells
        if solver.bounds is not None:
            yield "spectrum of X M: [{:.4g}, {:.4g}]".format(*solver.bounds)
        yield source.describe()
        if solver.mismatch is None:
            yield "M: the operator's own product"
        elif solver.cells_match_operator:
            yield describe_match(source, solver.mismatch)
            yield f"iterating on {cells.layout.skeleton.global_size} DOFs with {kernels.instruction_set} kernels"
            yield f"M: {cells.describe(cells.mass)}"
        else:
            yield describe_match(source, solver.mismatch) + ", so PETSc applies the operator by its own product"
        if solver.altered is not None:
            yield solver.altered.describe()

        storage = self._pc.settings[STORAGE]
        line = self._pc.cells.describe_storage(storage, cells)
        if cells.in_pairs:
            line += ", with cells in pairs"
        yield line
        current = solver.selector.current
        if storage != "aij" and current.name != Bddc.name:
            yield f"X: {cells.describe(cells.inverse)}"
        yield solver.guess.describe()
        yield solver.selector.describe()
        if current.name == Bddc.name and current.is_set_up:
            yield current.describe()

    def inner(self) -> PETSc.PC | None:
        if self.solver is None:
            return None
        return self.solver.selector.current.inner()
