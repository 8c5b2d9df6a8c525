"""-pc_type bras_hybridization: solve a whole mixed system through its element inverses."""

import math
from collections.abc import Iterator

from petsc4py import PETSc

from ..algebra.parallel.operators import conjugated
from ..algebra.parallel.probe import is_operator
from ..algebra.saddle.hybrid import HybridSystem
from ..errors import BrasError, warn
from ..frontends import attached
from ..native import plugin
from ..native.kernels import Array, kernels
from . import trace_solver
from .context import PCContext, destroy, reported
from .freshness import Depends, Depth, Source
from .pc_bras import constrained_diagonal
from .trace_solver import TraceSolver

_SETUP_EVENT = PETSc.Log.Event("BRASHybridSetUp")
_FAILED = PETSc.PC.FailedReason
#: The most iterations that are spent on an operator which is not its cells.
MOST_CORRECTIONS = 200


class _Inverse:
    """The inverse of the cells' sum, as the context of a PC. `fixed` is the diagonal on constrained rows."""

    def __init__(self, traces: TraceSolver, fixed: Array) -> None:
        self.traces, self._fixed = traces, fixed

    def _solve(self, pc: PETSc.PC, f: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> None:
        converged, rows = self.traces.solve(f, x, adjoint=adjoint), self.traces.system.numbering.fixed
        if len(rows):
            x.array[rows] = f.array_r[rows] / (self._fixed.conj() if adjoint else self._fixed)
        _conclude(pc, x, converged)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(pc, x, y, adjoint=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(lambda x, y: self._solve(pc, x, y, adjoint=True))(x, y)


def _conclude(pc: PETSc.PC, result: PETSc.Vec, converged: bool) -> None:
    """A Krylov method asks for the PC's reason only once it meets a number that is not finite."""
    pc.setFailedReason(_FAILED.NOERROR if converged else _FAILED.SUBPC_ERROR)
    if not converged:
        result.set(math.inf)


class _Solver:
    """The inverse of Pmat: that of the cells, or if Pmat is not their sum, an iteration preconditioned by that."""

    def __init__(self, owner: PETSc.PC, source: Source, inverse: _Inverse, *, exact: bool) -> None:
        self.source, self.inverse = source, inverse
        self.correction: PETSc.KSP | None = None
        if not exact:
            self.correction = ksp = PETSc.KSP().create(owner.comm)
            ksp.setOperators(owner.getOperators()[1])
            ksp.setType("fgmres")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(inverse)

    def solve(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, *, transposed: bool) -> None:
        if (ksp := self.correction) is None:
            (self.inverse.applyTranspose if transposed else self.inverse.apply)(pc, x, y)
            return
        ksp.setTolerances(rtol=self.inverse.traces.ksp.rtol, max_it=MOST_CORRECTIONS)
        ksp.pc.setFailedReason(_FAILED.NOERROR)
        (ksp.solveTranspose if transposed else ksp.solve)(x, y)
        _conclude(pc, y, ksp.is_converged)

    def destroy(self) -> None:
        destroy(self.correction)


class HybridizationPC(PCContext):
    INNER_PREFIX = trace_solver.PREFIX

    def __init__(self) -> None:
        super().__init__()
        self._warned = False

    @property
    def trace_ksp(self) -> PETSc.KSP | None:
        return None if (solver := self.cache.peek("solver")) is None else solver.inverse.traces.ksp

    @reported
    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """Under preonly nothing else would notice a change in a shell matrix, so each solve probes it."""
        self.refresh(pc, Depth.PROBE)

    def postSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """The KSP has its reason by now. PETSc would take ours for a failure of the next set-up."""
        pc.setFailedReason(_FAILED.NOERROR)

    def refresh(self, pc: PETSc.PC, depth: Depth) -> _Solver:
        if not self.is_reused(pc, "solver"):
            matrix = pc.getOperators()[1]
            self.cache.look(self.inner_options, matrix, operator=matrix, depth=depth)
        return self.cache.get("solver", Depends.MATRICES, lambda: self._build(pc))

    def _source(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Source:
        try:
            return self.cache.source(matrix, pc)
        except BrasError as error:
            raise BrasError(
                f"bras_hybridization has no usable element matrices for the system. {error} Where only the first "
                "block has them, use fieldsplit with bras_schur."
            ) from None

    def _traces(self, pc: PETSc.PC, source: Source, singular: bool) -> TraceSolver:
        system = self.cache.keep("system", lambda: HybridSystem(source.elements, source.numbering))
        with self.inner_options_set(pc):
            return TraceSolver(pc, system, system.fill(), singular=singular)

    def _build(self, pc: PETSc.PC) -> _Solver:
        with _SETUP_EVENT:
            cache, matrix = self.cache, pc.getOperators()[1]
            source, singular = self._source(pc, matrix), any(item.getNullSpace() for item in pc.getOperators())
            traces = cache.get("traces", Depends.MATRICES, lambda: self._traces(pc, source, singular))
            own_form = cache.is_form(matrix) and matrix.query(attached.KEY) is None
            exact = own_form or is_operator(source.elements, matrix)
            solver = _Solver(pc, source, _Inverse(traces, constrained_diagonal(cache, source, matrix)), exact=exact)
        if not exact and not plugin.reuses(pc):
            cache.disagree()
            if not self._warned:
                self._warned = True
                warn(
                    source.elements.comm,
                    f"The element matrices ({source.elements.origin}) disagree with the operator, so "
                    "bras_hybridization iterates with the operator's own product, which is slower. To regain the "
                    "speed, assemble the matrix again or attach its present elements.",
                )
        return solver

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.refresh(pc, Depth.STATES).solve(pc, x, y, transposed=False)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.refresh(pc, Depth.STATES).solve(pc, x, y, transposed=True)

    def describe(self) -> Iterator[str]:
        if (solver := self.cache.peek("solver")) is None:
            yield "not set up yet"
            return
        system = solver.inverse.traces.system
        yield solver.source.describe()
        if solver.correction is not None:
            yield "they disagree with the operator, so they precondition FGMRES on it"
        kind = "symmetric" if system.is_hermitian else "nonsymmetric"
        yield f"{kind} system of {system.traces.numbering.global_size} traces; {kernels.instruction_set} kernels:"

    def inner(self) -> PETSc.KSP | None:
        return self.trace_ksp
