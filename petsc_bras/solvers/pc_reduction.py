"""What the PC types that solve a whole system through a reduction have in common."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, Generic, TypeVar

from petsc4py import PETSc

from ..core.cell_matrix import cells_of
from ..core.errors import BrasError, warn
from ..core.inner import destroy
from ..core.operators import conjugated
from ..core.probe import MISMATCH_LIMIT, mismatch, noise, times
from ..core.true_operator import TrueOperator
from ..frontends import attached
from ..frontends.firedrake.solvers import is_declared_constant, present_state
from ..native import plugin
from ..native.kernels import Array, kernels
from ..precond.base import Preconditioner
from ..precond.direct import DirectFactor
from ..reduce.base import Values
from ..reduce.null_spaces import null_traces
from ..reduce.reductions import WholeReduction
from ..solve.guess import HistorySettings, Sequence
from ..solve.mixed import MixedSolver
from ..solve.mixed_convergence import SAME_CELLS
from ..solve.refinement import ROUNDING_FLOOR, Outcome
from ..solve.statistics import SolveStatistics
from ..solve.trace_ksp import TraceKSP
from . import selection
from .cells import Disagreement, constrained_diagonal, describe_match
from .context import PCContext, reported
from .freshness import CacheEntry, Check, Depends, Source
from .selection import SelectionSettings, ValuesInUse

System = TypeVar("System", bound=WholeReduction)
_FAILED = PETSc.PC.FailedReason


class ReductionPC(PCContext, Generic[System]):
    """Base class of the context of a PC of which one application is a whole solve."""

    OPTIONS = selection.OPTIONS
    #: The PETSc type.
    NAME: ClassVar[str]
    SET_UP_EVENT: ClassVar[PETSc.LogEvent]
    #: The Krylov method of a reduced system that does not suit CG.
    GENERAL_KSP: ClassVar[str] = "gmres"

    def __init__(self) -> None:
        super().__init__()
        self._factor: CacheEntry[DirectFactor] = self.cache.entry(Depends.PATTERN)
        self._system: CacheEntry[System] = self.cache.entry(Depends.PATTERN)
        self._statistics: CacheEntry[SolveStatistics] = self.cache.entry(Depends.PATTERN)
        self._sequences: CacheEntry[dict[bool, Sequence]] = self.cache.entry(Depends.PATTERN)
        self._values: CacheEntry[Values] = self.cache.entry(Depends.VALUES)
        self._in_use: CacheEntry[ValuesInUse] = self.cache.entry(Depends.VALUES)
        self._solver: CacheEntry[MixedSolver] = self.cache.entry(Depends.MATRICES)
        self._traces: TraceKSP | None = None
        self._source: Source | None = None
        self._disagreement = Disagreement(self.NAME)

        #: Whether an application has failed in the present KSPSolve, and whether one has had an inconsistent load.
        self._has_failed = False
        self._has_inconsistent_load = False
        #: The largest terms that a solution has had in the rows of a singular operator.
        self._largest_terms = 0.0
        #: The states of the KSP's two matrices when they were last compared, and whether they have ever differed.
        self._compared_states: object = None
        self._has_warned_of_pmat = False

    def without_elements(self, error: BrasError) -> BrasError:
        """Return the error to raise when the front ends have raised this one."""
        raise NotImplementedError

    def make_system(self, source: Source) -> System:
        """Return the reduction, without its values."""
        raise NotImplementedError

    def fill(self, system: System, *, is_operator: bool) -> Values:
        """Compute the reduction's values. Unless `is_operator`, its cells will be compared with the matrix."""
        raise NotImplementedError

    def iterative_methods(self, system: System, traces: TraceKSP) -> tuple[list[Preconditioner], Preconditioner | None]:
        """Return the iterative preconditioners of the reduced system, and the one to start with if not the first."""
        raise NotImplementedError

    def describe_system(self, solver: MixedSolver) -> str:
        """Return the view's words for the reduced system."""
        raise NotImplementedError

    def suits_cg(self, values: Values) -> bool:
        """Return whether the reduced system is to be solved by CG."""
        return values.is_definite

    def take_another_way(self) -> bool:
        """After the inner solver has broken down, return whether a new one would take another way."""
        return False

    @property
    def reduced_ksp(self) -> PETSc.KSP | None:
        """The KSP of the reduced system, once the PC has been set up."""
        if self._traces is None:
            return None
        return self._traces.ksp

    def field_norms(self, pc: PETSc.PC, x: Array) -> Array:
        """Return the 2-norm of each field of x, over its unconstrained rows. Collective."""
        return self.refresh(pc, Check.STATES).norms(x, adjoint=False).plain

    def destroy(self, owner: PETSc.Object) -> None:
        super().destroy(owner)
        destroy(self._traces)
        self._traces = None

    @reported
    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """Probe the matrix. Under preonly nothing else would notice a change in a shell matrix."""
        self._has_failed = False
        self._has_inconsistent_load = False
        pc.setFailedReason(_FAILED.NOERROR)
        self.refresh(pc, Check.PROBE)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, *unused: object) -> None:
        """Clear the PC's failed reason, which PETSc would take for that of the next set-up, and check preonly."""
        self._has_failed = False
        pc.setFailedReason(_FAILED.NOERROR)
        if ksp.getType() != PETSc.KSP.Type.PREONLY:  # Any other type tests the result itself.
            return
        if self._has_inconsistent_load:
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
        self._warn_if_pmat_differs(pc)

    def _warn_if_pmat_differs(self, pc: PETSc.PC) -> None:
        """Warn once if preonly has solved with a preconditioning matrix that is not the operator."""
        operator, matrix = pc.getOperators()
        solver = self._solver.value
        if operator == matrix or solver is None or self._has_warned_of_pmat:
            return
        states = (operator.id, operator.stateGet(), matrix.id, matrix.stateGet())
        if not plugin.any_bits(pc, states != self._compared_states):
            return
        self._compared_states = states

        x = noise(matrix.getLocalSize()[1], pc.comm.rank)
        product = times(matrix, x)
        sizes = solver.norms(product, adjoint=False).plain
        differences = solver.norms(times(operator, x) - product, adjoint=False).plain
        if (differences <= MISMATCH_LIMIT * sizes).all():
            return
        self._has_warned_of_pmat = True
        prefix = pc.getOptionsPrefix() or ""
        warn(
            pc.comm.tompi4py(),
            f"-{prefix}ksp_type preonly solves with the preconditioning matrix, which differs from the operator here. "
            f"To solve the operator's system, use -{prefix}ksp_type fgmres, or give no preconditioning form.",
        )

    def refresh(self, pc: PETSc.PC, check: Check) -> MixedSolver:
        if not self.is_reused(pc, self._solver):
            matrix = pc.getOperators()[1]
            self.cache.validate(self.inner_options, matrix, operator=matrix, check=check)
        return self._solver.get(lambda: self.cache.on_support(pc.getOperators()[1], lambda: self._build(pc)))

    def _read(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Source:
        try:
            return self.cache.source(matrix, pc)
        except BrasError as error:
            raise self.without_elements(error) from None

    def _is_own_form(self, matrix: PETSc.Mat) -> bool:
        """Return whether the matrix is a matrix-free form, from which the cells have been read."""
        return self.cache.is_form(matrix) and matrix.query(attached.KEY) is None

    def _is_sum_of_cells(self, source: Source, matrix: PETSc.Mat) -> bool:
        """Return whether the matrix is known to be the sum of the cells, because it is made from them."""
        is_whole_form = not source.elements.facet_terms and source.whole is None
        return (self._is_own_form(matrix) and is_whole_form) or cells_of(matrix) is source.elements

    def _mismatch(self, source: Source, values: Values, matrix: PETSc.Mat) -> float:
        """Return the relative distance between the cells and the matrix."""
        if self._is_sum_of_cells(source, matrix):
            return 0.0
        if values.probe is None:
            return mismatch(source.elements, source.numbering, values.fields, matrix)

        # A product with a form is costly, so one serves all fields unless it shows more than rounding.
        if self._is_own_form(matrix) and source.whole is None:
            distance = values.probe.balanced_mismatch(matrix, values.sizes[False].units[[*values.fields.names]])
            if distance <= SAME_CELLS:
                return distance
        return values.probe.mismatch(matrix)

    def _factor_of(self, system: System, settings: SelectionSettings) -> DirectFactor:
        """Return the factor. It lasts through all values, as does the history, unless the reduced DOFs change."""
        if self._factor.value is not None and self._factor.value.numbering is not system.reduced:
            self._factor.drop()
            self._sequences.drop()
        return self._factor.get(lambda: settings.make_factor(system))

    def _build(self, pc: PETSc.PC) -> MixedSolver:
        with self.SET_UP_EVENT, self.inner_options_set(pc):
            matrix = pc.getOperators()[1]
            source = self._read(pc, matrix)
            self._source = source
            system = self._system.get(lambda: self.make_system(source))
            values = self._values.get(lambda: self.fill(system, is_operator=self._is_sum_of_cells(source, matrix)))
            self.cache.probe_by(values.fields, matrix)

            distance = self._mismatch(source, values, matrix)
            solver = self._new_solver(pc, source, system, distance)
            try:
                return self._started(solver, source, pc)
            except BrasError:
                if not self.take_another_way():
                    raise
            return self._started(self._new_solver(pc, source, system, distance), source, pc)

    def _started(self, solver: MixedSolver, source: Source, pc: PETSc.PC) -> MixedSolver:
        """Set up a solver's inner KSP, and return the solver. If that fails, destroy it."""
        try:
            solver.krylov.set_up()
            if solver.flexible is not None:
                self._disagreement.note(self.cache, source, pc, solver.mismatch)
        except BaseException:
            solver.destroy()
            raise
        return solver

    def _new_solver(self, pc: PETSc.PC, source: Source, system: System, distance: float) -> MixedSolver:
        matrix = pc.getOperators()[1]
        settings = SelectionSettings.of(self, pc)
        factor = self._factor_of(system, settings)
        statistics = self._statistics.get(SolveStatistics)
        statistics.failures.clear()  # A null space may have been set since.
        statistics.is_declared_constant = is_declared_constant(pc)
        self._in_use.value = ValuesInUse(statistics, factor)

        operator = TrueOperator(matrix, source.numbering.fixed, constrained_diagonal(self.cache, source, matrix))
        null = null_traces(system, pc.getOperators())
        if self._traces is None:
            self._traces = TraceKSP(pc, self.INNER_PREFIX)
        self._traces.configure(self.inner_options, "cg" if self.suits_cg(system.values) else self.GENERAL_KSP)

        return MixedSolver(
            operator,
            system,
            self._traces,
            functools.partial(self.iterative_methods, system, self._traces),
            factor,
            settings.policy,
            statistics,
            HistorySettings(settings.history, self._sequences.get(dict)),
            null=null,
            mismatch=distance,
        )

    def _solve(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> None:
        solver = self.refresh(pc, Check.STATES)
        # Data that the user has asked to keep are only a preconditioner for an operator that has changed.
        has_changed = None
        if plugin.reuses(pc):
            has_changed = functools.partial(self.cache.has_changed, pc.getOperators()[1])
        outcome = solver.solve(b.array_r, x.array, adjoint=adjoint, has_changed=has_changed)
        if outcome is Outcome.FAILED and solver.krylov.has_broken_down() and self.take_another_way():
            self._solver.drop()
            self._solve(pc, b, x, adjoint=adjoint)
            return

        if adjoint in solver.operator.unreachable:
            self._has_inconsistent_load |= self._is_inconsistent(pc, solver, b.array_r, x.array_r, adjoint=adjoint)
        if outcome in (Outcome.FAILED, Outcome.STALLED):
            self._has_failed = True
            self._warn_of_remainder(pc, solver)
            x.set(math.inf)  # A Krylov method asks for the PC's reason only once it meets a number that is not finite.
        pc.setFailedReason(_FAILED.SUBPC_ERROR if self._has_failed else _FAILED.NOERROR)

    def _warn_of_remainder(self, pc: PETSc.PC, solver: MixedSolver) -> None:
        """After a failure, say so if the cause is that the cells are too far from a form with interior-facet terms."""
        terms = "" if self._source is None else self._source.elements.facet_terms
        if terms and solver.flexible is not None and solver.flexible.has_run_out:
            prefix = pc.getOptionsPrefix() or ""
            warn(
                pc.comm.tompi4py(),
                f"The form's {terms} terms couple neighbouring cells, so {self.NAME} can only precondition it by its "
                f"cells, and that has not converged. Assemble the matrix, and use -{prefix}pc_type lu.",
            )

    def _is_inconsistent(self, pc: PETSc.PC, solver: MixedSolver, b: Array, x: Array, *, adjoint: bool) -> bool:
        """Return whether the part of b outside the range is more than rounding.

        If b is the residual of an earlier solution, that is the rounding of the solution's terms.
        """
        norms = functools.partial(solver.norms, adjoint=adjoint)
        excess = math.hypot(*norms(b - solver.operator.consistent(b, adjoint=adjoint)).plain)
        if excess <= solver.tolerance * math.hypot(*norms(b).plain):
            self._largest_terms = max(self._largest_terms, math.hypot(*norms(x).times_root))
            return False

        state = present_state(pc)
        terms = self._largest_terms
        if state is not None:
            terms = math.hypot(*norms(state).times_root)
        return excess > ROUNDING_FLOOR * terms

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(pc, x, y, adjoint=False)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._solve, pc, adjoint=True))(x, y)

    def describe(self) -> Iterator[str]:
        solver = self._solver.value
        if solver is None or self._source is None:
            yield "not set up yet"
            return

        yield self._source.describe()
        line = describe_match(self._source, solver.mismatch)
        if solver.flexible is not None:
            line += ", so the cells precondition FGMRES on the operator"
        yield line
        yield solver.guess.describe()
        yield f"{self.describe_system(solver)}; {kernels.instruction_set} kernels:"

    def inner(self) -> PETSc.KSP | None:
        if self._solver.value is None:
            return None
        return self.reduced_ksp
