"""-pc_type bras_hybridization: solve a whole mixed system through its element inverses."""

import functools
import math
from collections.abc import Iterator

from petsc4py import PETSc

from ..core.cell_matrix import cells_of
from ..core.errors import BrasError
from ..core.inner import destroy
from ..core.operators import conjugated
from ..core.probe import mismatch
from ..core.true_operator import TrueOperator
from ..frontends import attached
from ..frontends.firedrake.solvers import is_declared_constant, present_state
from ..native import plugin
from ..native.kernels import Array, kernels
from ..reduce.hybridization import HybridSystem, Values
from ..reduce.null_traces import null_traces
from ..solve import traces
from ..solve.hybrid import HybridSolver
from ..solve.refinement import ROUNDING_FLOOR, Outcome
from ..solve.trace_steps import TraceHistory
from ..solve.traces import TraceKSP, TraceSolver
from . import factoring
from .cells import Disagreement, constrained_diagonal, describe_match
from .context import PCContext, reported
from .freshness import CacheEntry, Check, Depends, Source

_SETUP_EVENT = PETSc.Log.Event("BRASHybridSetUp")
_FAILED = PETSc.PC.FailedReason


class HybridizationPC(PCContext):
    OPTIONS = (factoring.FACTOR, factoring.MEMORY)
    INNER_PREFIX = traces.PREFIX

    def __init__(self) -> None:
        super().__init__()
        self._system: CacheEntry[HybridSystem] = self.cache.entry(Depends.PATTERN)
        self._history: CacheEntry[TraceHistory] = self.cache.entry(Depends.PATTERN)
        self._values: CacheEntry[Values] = self.cache.entry(Depends.VALUES)
        self._solver: CacheEntry[HybridSolver] = self.cache.entry(Depends.MATRICES)
        self._traces: TraceKSP | None = None
        self._source: Source | None = None
        self._disagreement = Disagreement("bras_hybridization")
        #: Of the present KSPSolve: whether an application has failed, and whether a load was inconsistent.
        self._failed = self._inconsistent = False
        #: The largest terms that a solution has had in the rows of a singular operator.
        self._terms = 0.0

    @property
    def trace_ksp(self) -> PETSc.KSP | None:
        return None if self._traces is None else self._traces.ksp

    def field_norms(self, pc: PETSc.PC, x: Array) -> Array:
        """Return the 2-norm of each field of x, over its unconstrained rows. Collective."""
        return self.refresh(pc, Check.STATES).norms(x, adjoint=False).plain

    def destroy(self, owner: PETSc.Object) -> None:
        super().destroy(owner)
        destroy(self._traces)
        self._traces = None

    @reported
    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """Under preonly nothing else would notice a change in a shell matrix, so each solve probes it."""
        self._failed = self._inconsistent = False
        pc.setFailedReason(_FAILED.NOERROR)
        self.refresh(pc, Check.PROBE)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, *unused: object) -> None:
        """The KSP has its reason by now. PETSc would take ours for a failure of the next set-up."""
        self._failed = False
        pc.setFailedReason(_FAILED.NOERROR)
        if self._inconsistent and ksp.getType() == PETSc.KSP.Type.PREONLY:  # any other judges for itself
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)

    def refresh(self, pc: PETSc.PC, check: Check) -> HybridSolver:
        if not self.is_reused(pc, self._solver):
            matrix = pc.getOperators()[1]
            self.cache.validate(self.inner_options, matrix, operator=matrix, check=check)
        return self._solver.get(lambda: self.cache.on_support(pc.getOperators()[1], lambda: self._build(pc)))

    def _read(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Source:
        try:
            return self.cache.source(matrix, pc)
        except BrasError as error:
            raise BrasError(
                f"bras_hybridization has no usable element matrices for the system. {error} Where only the first "
                "block has them, use fieldsplit with bras_schur.",
                refusal=error.refusal,
            ) from None

    def _build(self, pc: PETSc.PC) -> HybridSolver:
        with _SETUP_EVENT, self.inner_options_set(pc):
            cache, matrix = self.cache, pc.getOperators()[1]
            self._source = source = self._read(pc, matrix)
            system = self._system.get(lambda: HybridSystem(source.elements, source.numbering))
            values = self._values.get(system.fill)
            policy = factoring.policy(pc, self.settings, self.INNER_PREFIX, self.inner_options)
            history = self._history.get(lambda: TraceHistory.of(system, policy))
            history.ledger.renew()
            history.ledger.constant = is_declared_constant(pc)
            cache.probe_by(values.fields, matrix)
            own_form = cache.is_form(matrix) and matrix.query(attached.KEY) is None and not source.elements.facet_terms
            exact = (own_form and not source.whole) or cells_of(matrix) is source.elements
            distance = 0.0 if exact else mismatch(source.elements, source.numbering, values.fields, matrix)
            operator = TrueOperator(matrix, source.numbering.fixed, constrained_diagonal(cache, source, matrix))
            null, self._traces = null_traces(system, pc.getOperators()), self._traces or TraceKSP(pc)
            self._traces.configure(self.inner_options, hermitian=values.is_hermitian)
            solver = HybridSolver(operator, system, TraceSolver(self._traces, system, history, null), null, distance)
            try:
                solver.traces.set_up()
                if solver.flexible is not None:
                    self._disagreement.note(cache, source, pc, distance)
            except BaseException:
                solver.destroy()
                raise
        return solver

    def _solve(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> None:
        solver = self.refresh(pc, Check.STATES)
        # Data that the user has asked to keep are only a preconditioner for an operator that has moved on.
        has_changed = (
            functools.partial(self.cache.has_changed, pc.getOperators()[1]) if plugin.reuses(pc) else lambda: False
        )
        outcome = solver.solve(b.array_r, x.array, adjoint=adjoint, has_changed=has_changed)
        if adjoint in solver.operator.unreachable:
            self._inconsistent |= self._is_inconsistent(pc, solver, b.array_r, x.array_r, adjoint=adjoint)
        if outcome in (Outcome.FAILED, Outcome.STALLED):
            self._failed = True
            x.set(math.inf)  # a Krylov method asks for the PC's reason only once it meets a number that is not finite
        pc.setFailedReason(_FAILED.SUBPC_ERROR if self._failed else _FAILED.NOERROR)

    def _is_inconsistent(self, pc: PETSc.PC, solver: HybridSolver, b: Array, x: Array, *, adjoint: bool) -> bool:
        """Whether b's unreachable part is more than rounding. If b is a residual, that is the rounding of its terms."""
        norms = functools.partial(solver.norms, adjoint=adjoint)
        excess = math.hypot(*norms(b - solver.operator.consistent(b, adjoint=adjoint)).plain)
        if excess <= solver.traces.petsc.ksp.rtol * math.hypot(*norms(b).plain):
            self._terms = max(self._terms, math.hypot(*norms(x).times_root))
            return False
        state = present_state(pc)
        return excess > ROUNDING_FLOOR * (self._terms if state is None else math.hypot(*norms(state).times_root))

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(pc, x, y, adjoint=False)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._solve, pc, adjoint=True))(x, y)

    def describe(self) -> Iterator[str]:
        if (solver := self._solver.value) is None or self._source is None:
            yield "not set up yet"
            return
        yield self._source.describe()
        more = ", so the cells precondition FGMRES on the operator" * (solver.flexible is not None)
        yield describe_match(self._source, solver.mismatch) + more
        kind, size = (
            "symmetric" if solver.system.values.is_hermitian else "nonsymmetric",
            solver.system.traces.numbering.global_size,
        )
        yield f"{kind} system of {size} traces; {kernels.instruction_set} kernels:"

    def inner(self) -> PETSc.KSP | None:
        return self.trace_ksp if self._solver.value else None
