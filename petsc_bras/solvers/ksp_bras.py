"""-ksp_type bras: solve M x = b with M and X both applied from the cells."""

import math
import weakref
from collections.abc import Callable, Iterator

from petsc4py import PETSc

from ..algebra.krylov.mass_solver import MassSolver
from ..algebra.parallel.probe import fixed_diagonal
from ..errors import BrasError, warn
from ..frontends.finding import ORIGINAL
from ..frontends.firedrake.solvers import is_declared_constant
from ..native import plugin
from ..native.kernels import kernels
from ..native.plugin import EPSILON
from .context import Context, destroy, reported
from .freshness import Depends, Depth, Source
from .options import Option
from .pc_bras import STORAGE, BrasPC, constrained_diagonal, describe_storage

METHOD = Option("ksp_bras_method", "cg", "The iteration", ("cg", "chebyshev", "richardson"))
CONDENSE = Option("ksp_bras_condense", True, "Eliminate the DOFs inside cells exactly, for cg and chebyshev")
PAIRS = Option(
    "ksp_bras_pairs", "auto", "Condense cells in pairs: a slower set-up, faster solves", ("auto", "always", "never")
)
TIGHTEN = Option("ksp_bras_tighten", False, "For cg as an inner solve: lower the tolerance as far as X proves poor")
_REASON = PETSc.KSP.ConvergedReason
#: The operator's own residual confirms the iteration's if it exceeds that, or the tolerance, by no more than this.
SLACK = 1.01
#: A residual that has stopped falling at this fraction of b is as small as rounding allows, whatever was asked for.
ROUNDING_FLOOR = 4096 * EPSILON


class BrasKSP(Context):
    """Its data are in the cache of its PC, which PETSc tells of more changes than it tells a KSP."""

    OPTIONS = (METHOD, CONDENSE, PAIRS, TIGHTEN)

    def __init__(self) -> None:
        super().__init__()
        self._context: Callable[[], BrasPC | None] = lambda: None
        self._iterating: MassSolver | None = None
        self._first_norm, self._warned = 0.0, False

    def reset(self, owner: PETSc.Object) -> None:
        if (context := self._context()) is not None:
            context.cache.clear()

    def destroy(self, owner: PETSc.Object) -> None:
        self.reset(owner)
        if (context := self._context()) is not None:
            context.serve(None)

    @property
    def solver(self) -> MassSolver | None:
        """The solver, if it is set up."""
        context = self._context()
        return None if context is None else context.cache.peek("solver")

    def _current(self, ksp: PETSc.KSP, depth: Depth) -> tuple[MassSolver, BrasPC]:
        pc = ksp.getPC()
        if pc.getType() != "bras":
            prefix = ksp.getOptionsPrefix() or ""
            raise BrasError(f"-{prefix}ksp_type bras needs -{prefix}pc_type bras, not {pc.getType() or 'the default'}.")
        context = pc.getPythonContext()
        self._context = weakref.ref(context)
        context.serve(self)
        context.look(pc, depth)
        return self.prepare(context, pc), context

    def prepare(self, context: BrasPC, pc: PETSc.PC) -> MassSolver:
        """The solver for the matrices of the cache's last look."""
        return context.cache.get("solver", Depends.MATRICES, lambda: self._build(context, pc))

    def _build(self, context: BrasPC, pc: PETSc.PC) -> MassSolver:
        (operator, matrix), cache, method = pc.getOperators(), context.cache, self.settings[METHOD]
        source: Source = cache.get("source", Depends.MATRICES, lambda: context.source(pc))
        inverse = context.inverse(pc).storage if context.settings[STORAGE] == "aij" else None
        condense = self.settings[CONDENSE] and method != "richardson" and inverse is None
        pairs = self.settings[PAIRS] == "always" or (self.settings[PAIRS] == "auto" and is_declared_constant(pc))
        cells = context.cells(source, "cells of M and X", condense=condense, mass=True, pairs=pairs)
        fixed = constrained_diagonal(cache, source, matrix)
        if operator != matrix and not (cache.is_form(operator) and cache.is_form(matrix)):
            fixed = fixed_diagonal(operator, source.numbering, otherwise=fixed)
        solver = MassSolver(operator, cells, inverse, fixed, method)
        if cells.has_mass and not solver.by_cells and operator == matrix and not plugin.reuses(pc):
            cache.disagree()
            if not self._warned:
                self._warned = True
                warn(
                    pc.comm.tompi4py(),
                    f"The element matrices ({source.elements.origin}) disagree with the operator, by a relative "
                    f"{solver.mismatch:.1e}, so -ksp_type bras iterates with the operator's own product, which is "
                    "slower. To regain the speed, assemble the matrix again or attach its present elements.",
                )
        return solver

    @reported
    def setUp(self, ksp: PETSc.KSP) -> None:
        plugin.compose_original(ksp, ORIGINAL)
        self._current(ksp, Depth.STATES)

    @reported
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    @reported
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        solver, context = self._current(ksp, Depth.STATES)
        unknown = context.cache.is_unknown(ksp.getOperators()[0])
        # Without a norm no change would show afterwards, and with old bounds it would show as divergence.
        if unknown and (ksp.getNormType() == PETSc.KSP.NormType.NONE or (solver.bounds and not solver.by_cells)):
            solver, unknown = self._current(ksp, Depth.PROBE)[0], False
        guess = x.copy() if unknown and ksp.getInitialGuessNonzero() else None
        solver.transposed = transposed
        self._start(ksp, solver, b, x)
        if (residual := self._unconfirmed(ksp, solver, b, x, always=unknown)) is not None:
            if unknown and (changed := self._current(ksp, Depth.PROBE)[0]) is not solver:
                solver, changed.transposed = changed, transposed
                guess.copy(x) if guess else x.zeroEntries()
                self._start(ksp, solver, b, x)
                residual.destroy()
                residual = self._unconfirmed(ksp, solver, b, x, always=True)
            self._refine(ksp, solver, b, x, residual)
        destroy(guess)

    def _start(self, ksp: PETSc.KSP, solver: MassSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not ksp.getInitialGuessNonzero():
            return self._correct(ksp, solver, b, x, 0)
        solver.residual(b, x, residual := b.duplicate(), own=False)
        self._correct(ksp, solver, residual, x, 0)
        residual.destroy()

    def _correct(self, ksp: PETSc.KSP, solver: MassSolver, residual: PETSc.Vec, x: PETSc.Vec, count: int) -> None:
        """Add to x the solution for its residual, counting iterations from `count`."""
        plugin.record(ksp, count, 0.0 if ksp.getNormType() == PETSc.KSP.NormType.NONE else residual.norm())
        if not count:
            self._first_norm = ksp.getResidualNorm()
        if ksp.getConvergedReason():
            return
        self._iterating = solver
        try:
            solver.iterate(ksp, residual, tighten=self.settings[TIGHTEN] and not count)
        finally:
            self._iterating = None
        solver.add_correction(x)

    def _unconfirmed(
        self, ksp: PETSc.KSP, solver: MassSolver, b: PETSc.Vec, x: PETSc.Vec, *, always: bool
    ) -> PETSc.Vec | None:
        """The operator's own residual, if it is larger than the iteration has claimed.

        Unless `always`, it is computed only after a success, and only if rounding could make the difference.
        """
        if ksp.getNormType() == PETSc.KSP.NormType.NONE or not math.isfinite(claimed := ksp.getResidualNorm()):
            return None
        limit = SLACK * max(claimed, plugin.tolerance(ksp))
        if not always and (
            ksp.getConvergedReason() < 0 or claimed + solver.drift(x) + EPSILON * self._first_norm <= limit
        ):
            return None
        solver.residual(b, x, residual := b.duplicate(), own=True)
        if not residual.norm() <= limit:
            return residual
        residual.destroy()
        return None

    def _refine(
        self, ksp: PETSc.KSP, solver: MassSolver, b: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec | None
    ) -> None:
        """Go on from the operator's own residual, which is used up, for as long as that falls."""
        last = math.inf
        while (
            residual is not None and ksp.getConvergedReason() > 0 and ksp.getConvergedReason() != _REASON.CONVERGED_ITS
        ):
            if not (norm := residual.norm()) < last / 2:
                if not norm <= ROUNDING_FLOOR * b.norm():
                    ksp.setResidualNorm(norm)
                    ksp.setConvergedReason(_REASON.DIVERGED_BREAKDOWN)
                break
            self._correct(ksp, solver, residual, x, ksp.getIterationNumber() + 1)
            residual.destroy()
            last, residual = norm, self._unconfirmed(ksp, solver, b, x, always=True)
        destroy(residual)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        ksp.getSolution().copy(x)
        if self._iterating is not None:
            self._iterating.add_correction(x)

    def describe(self) -> Iterator[str]:
        yield f"method: {self.settings[METHOD]}"
        if (context := self._context()) is None or (solver := self.solver) is None:
            yield "not set up yet"
            return
        cells, storage = solver.cells, context.settings[STORAGE]
        if solver.bounds is not None:
            yield "spectrum of X M: [{:.4g}, {:.4g}]".format(*solver.bounds)
        yield context.cache.peek("source").describe()
        if solver.by_cells:
            yield f"they match the operator to {solver.mismatch:.1e}"
            yield f"iterating on {cells.layout.skeleton.global_size} DOFs with {kernels.instruction_set} kernels"
            yield f"M: {cells.describe(cells.mass)}"
        elif not cells.has_mass:
            yield "M: the operator's own product"
        else:
            yield f"they disagree with the operator by {solver.mismatch:.1e}, so PETSc applies it by its own product"
        yield describe_storage(storage, cells) + ", with cells in pairs" * cells.in_pairs
        if storage != "aij":
            yield f"X: {cells.describe(cells.inverse)}"
