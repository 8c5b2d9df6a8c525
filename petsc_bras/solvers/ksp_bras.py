"""-ksp_type bras: solve M x = b with M and X both applied from the cells."""

from collections.abc import Iterator

from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.inner import destroy
from ..core.operators import conjugated
from ..frontends.finding import ORIGINAL
from ..native import plugin
from ..native.kernels import kernels
from ..precond.factor.factor import Factor
from ..solve.mass import MassSolver
from ..solve.refinement import Outcome
from .cells import describe_match
from .context import Context, reported
from .freshness import Check
from .mass_data import Request
from .options import Option
from .pc_bras import STORAGE, BrasPC

METHOD = Option("ksp_bras_method", "cg", "The iteration", ("cg", "chebyshev", "richardson"))
CONDENSE = Option("ksp_bras_condense", True, "Eliminate the DOFs inside cells exactly, for cg and chebyshev")
PAIRS = Option(
    "ksp_bras_pairs", "auto", "Condense cells in pairs: a slower set-up, faster solves", ("auto", "always", "never")
)
TIGHTEN = Option("ksp_bras_tighten", False, "For cg as an inner solve: lower the tolerance as far as X proves poor")


class BrasKSP(Context):
    """It holds only settings. The solver is its PC's, which PETSc tells of more changes than it tells a KSP."""

    OPTIONS = (METHOD, CONDENSE, PAIRS, TIGHTEN)

    def __init__(self) -> None:
        super().__init__()
        self._pc: BrasPC | None = None

    def reset(self, owner: PETSc.Object) -> None:
        if self._pc is not None:
            self._pc.cache.clear()

    def destroy(self, owner: PETSc.Object) -> None:
        self.reset(owner)
        if self._pc is not None:
            self._pc.request, self._pc = None, None

    @property
    def solver(self) -> MassSolver | None:
        """The solver, if it is set up."""
        return None if self._pc is None else self._pc.data.solver.value

    def _current(self, ksp: PETSc.KSP, check: Check) -> MassSolver:
        pc = ksp.getPC()
        if pc.getType() != "bras":
            prefix = ksp.getOptionsPrefix() or ""
            raise BrasError(f"-{prefix}ksp_type bras needs -{prefix}pc_type bras, not {pc.getType() or 'the default'}.")
        self._pc = context = pc.getPythonContext()
        return context.solver(pc, Request(self.settings[METHOD], self.settings[CONDENSE], self.settings[PAIRS]), check)

    @reported
    def setUp(self, ksp: PETSc.KSP) -> None:
        plugin.compose_original(ksp, ORIGINAL)
        self._current(ksp, Check.STATES)

    @reported
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, adjoint=False)

    @reported
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        conjugated(lambda b, x: self._solve(ksp, b, x, adjoint=True))(b, x)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> None:
        solver, context = self._current(ksp, Check.STATES), ksp.getPC().getPythonContext()
        cache = context.cache
        if context.data.wants_pairs(solver, context.request):
            solver = self._current(ksp, Check.STATES)
        unknown = cache.is_unknown(operator := solver.operator.matrix)
        # Without a norm no change would show afterwards, and with old bounds it would show as divergence.
        if unknown and (ksp.getNormType() == PETSc.KSP.NormType.NONE or (solver.bounds and not solver.by_cells)):
            solver, unknown = self._current(ksp, Check.PROBE), False
        guess, tighten = x.copy() if unknown and ksp.getInitialGuessNonzero() else None, self.settings[TIGHTEN]
        probe = (lambda: cache.has_changed(operator)) if unknown else None
        if (
            solver.solve(ksp, b.array_r, x.array, adjoint=adjoint, tighten=tighten, has_changed=probe)
            == Outcome.CHANGED
        ):
            guess.copy(x) if guess else x.zeroEntries()
            solver = self._current(ksp, Check.PROBE)
            solver.solve(ksp, b.array_r, x.array, adjoint=adjoint, tighten=tighten, has_changed=lambda: False)
        destroy(guess)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        x.array[:] = ksp.getSolution().array_r
        if (solver := self.solver) is not None:
            solver.add_iterate(x.array)

    def describe(self) -> Iterator[str]:
        yield f"method: {self.settings[METHOD]}"
        if self._pc is None or (solver := self.solver) is None or (source := self._pc.data.source) is None:
            yield "not set up yet"
            return
        cells, storage = solver.cells, self._pc.settings[STORAGE]
        if solver.bounds is not None:
            yield "spectrum of X M: [{:.4g}, {:.4g}]".format(*solver.bounds)
        yield source.describe()
        if solver.by_cells:
            yield describe_match(source, solver.mismatch or 0)
            yield f"iterating on {cells.layout.skeleton.global_size} DOFs with {kernels.instruction_set} kernels"
            yield f"M: {cells.describe(cells.mass)}"
        elif solver.mismatch is None:
            yield "M: the operator's own product"
        else:
            yield describe_match(source, solver.mismatch) + ", so PETSc applies the operator by its own product"
        if solver.altered is not None:
            yield solver.altered.describe()
        yield self._pc.data.describe_storage(storage, cells) + ", with cells in pairs" * cells.in_pairs
        if storage != "aij":
            yield f"X: {cells.describe(cells.inverse)}"
        if solver.ladder is None:
            yield "step: iteration; only CG on stored cells that are the operator can go on to a factor"
        else:
            yield solver.ladder.describe("iteration on pairs" if cells.in_pairs else "iteration")

    def inner(self) -> PETSc.PC | None:
        factor = self.solver and self.solver.ladder and self.solver.ladder.factor
        return factor.remainder.pc if isinstance(factor, Factor) and factor.remainder else None
