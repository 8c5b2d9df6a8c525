"""PETSc's Krylov methods on the reduced system of hybridisation or of static condensation."""

import functools
import math
import sys
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.fields import RowFields
from ..core.inner import destroy
from ..core.operators import conjugated
from ..native import plugin
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..precond import costs
from ..precond.smoothers import product_cost
from ..reduce.assembly import assembled
from ..reduce.reductions import WholeReduction
from .krylov import Goal
from .refinement import Outcome
from .selector import Selector, remaining_iterations
from .statistics import GuessEffect
from .trace_ksp import TraceKSP

#: The selector first reviews a solve after this many iterations, and then whenever those have doubled.
FIRST_REVIEW = 8
#: The relative tolerance after an initial guess is at most this, so that at least one iteration follows.
LOOSEST_AFTER_GUESS = 0.9


class _TraceMatrix:
    """Python context of the trace matrix H."""

    def __init__(self, system: WholeReduction) -> None:
        self._system = system

    def _times(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        y.zeroEntries()
        self._system.add_product(x.array_r, y.array, adjoint=adjoint)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._times(x, y, adjoint=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._times, adjoint=True))(x, y)


class PetscKrylov:
    """The trace KSP at work on one set of values. Its target is a relative tolerance. Collective throughout.

    Parameters
    ----------
    null
        What `null_traces` returns.
    make_selector
        Makes the selector, which is needed only while the KSP has its default PC.
    """

    def __init__(
        self, traces: TraceKSP, system: WholeReduction, null: dict[bool, Array], make_selector: Callable[[], Selector]
    ) -> None:
        self.traces = traces
        self._ksp = traces.ksp
        self._system = system
        self._null = null
        self._make_selector = make_selector

        (self.product_cost,) = costs.on_worst_rank(system.reduced.comm, product_cost(system))
        self.diagonal = system.reduced_diagonal()

        comm = self._ksp.comm
        sizes = system.reduced.size, system.reduced.global_size
        self.load = np.zeros(system.reduced.size + 1, SCALAR)
        self._solution = np.zeros_like(self.load)
        self._load_vector = PETSc.Vec().createWithArray(self.load[:-1], sizes, comm=comm)
        self._solution_vector = PETSc.Vec().createWithArray(self._solution[:-1], sizes, comm=comm)
        self._shell = PETSc.Mat().createPython([sizes, sizes], _TraceMatrix(system), comm=comm).setUp()
        self._assembled: PETSc.Mat | None = None

        #: The type of PC that the KSP was last set up with, or "default".
        self._pc_type: str | None = None
        self._selector: Selector | None = None
        #: The iterations of all passes of this solve.
        self._iterations = 0
        self.last_cost = 0.0
        self._load_norm = 0.0
        self._next_review = FIRST_REVIEW
        self._has_switched = False

    def _null_space(self, rows: Array) -> PETSc.NullSpace:
        vectors = [self._shell.createVecLeft() for _ in rows]
        for vector, values in zip(vectors, rows, strict=True):
            vector.array[:] = values
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._shell.comm)
        destroy(*vectors)
        return space

    def _matrix_for(self, pc_type: str) -> PETSc.Mat:
        """Return H, assembled if the PC needs its entries, and with its null spaces set."""
        matrix = self._shell
        if pc_type not in ("default", "none"):
            if self._assembled is None:
                self._assembled = assembled(self._system)
            matrix = self._assembled
            constant = self._system.constant_trace()
            if self._system.reduced.comm.allreduce(bool(constant.any())):
                space = self._null_space(constant[None])
                matrix.setNearNullSpace(space)
                space.destroy()

        if False in self._null:
            space = self._null_space(self._null[False])
            matrix.setNullSpace(space)
            space.destroy()
        return matrix

    def set_up(self) -> None:
        """Set up the KSP for its present PC, which the user may change at any time."""
        pc_type = "default" if self.traces.has_default_pc else self._ksp.pc.getType()
        if pc_type == self._pc_type:
            return
        matrix = self._matrix_for(pc_type)
        self._ksp.setOperators(matrix, matrix)
        self._ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)  # That of an earlier solver would stay.

        self._selector = None
        if self._system.reduced.global_size:
            if pc_type == "default":
                selected = self.traces.selected
                selected.selector = selected.selector or self._make_selector()
                self._selector = selected.selector
                self._start_selector(self._selector)
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
        self._pc_type = pc_type

    def _start_selector(self, selector: Selector) -> None:
        """Let the selector choose. A fixed number of iterations would not make up for a factor of earlier values."""
        factor = selector.factor
        if factor is not None and not factor.is_direct and self.traces.is_fixed:
            factor.destroy()
        selector.start_solve(may_switch=self.traces.may_switch)

    def start_solve(self) -> None:
        """Begin a solve of the whole system, which may take several passes."""
        self.set_up()
        self._iterations = 0
        if self._selector is not None:
            self._start_selector(self._selector)

    def finish_solve(self, guess: GuessEffect) -> None:
        """End a solve of the whole system. The KSP then reports the iterations of all its passes."""
        self._ksp.setIterationNumber(self._iterations)
        if self._selector is not None:
            self._selector.finish_solve(guess)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add the product of H with y to r."""
        self._system.add_product(y, r, adjoint=adjoint)

    def goal(self, target: float) -> Goal | None:
        is_direct = self.traces.has_direct_pc if self._selector is None else self._selector.current.is_direct
        if is_direct or not 0 < target < 1 or self.traces.is_fixed or plugin.has_guess(self._ksp):
            return None
        norms = RowFields().norms(self.load, self.diagonal, self._ksp)
        self._load_norm = float(norms.plain[0])
        return Goal(-math.log10(target), norms.over_root.tolist())

    def solve(self, target: float, start: float | None, *, adjoint: bool) -> Outcome:
        ksp = self._ksp
        if not self._system.reduced.global_size:
            return Outcome.CONVERGED
        if start:
            target = min(target * self._load_norm / start, LOOSEST_AFTER_GUESS)
        unreachable = self._null.get(not adjoint)
        if unreachable is not None:
            self.load[:-1] -= self._system.reduced.comm.allreduce(unreachable.conj() @ self.load[:-1]) @ unreachable
        self._load_vector.stateIncrease()
        self._solution_vector.zeroEntries()

        tolerance = ksp.rtol
        has_guess = ksp.getInitialGuessNonzero()
        ksp.rtol = target
        self.traces.selected.before_apply = self._review
        try:
            self._run(transposed=adjoint and not self._system.is_hermitian)
        finally:
            ksp.rtol = tolerance
            ksp.setInitialGuessNonzero(has_guess)
            self.traces.selected.before_apply = None
        # Of a PC that the user has chosen, we know only that an iteration takes at least a product and an application.
        iteration_cost = 2 * self.product_cost if self._selector is None else self._selector.iteration_cost
        self.last_cost = ksp.getIterationNumber() * iteration_cost
        return self._outcome()

    def _outcome(self) -> Outcome:
        ksp = self._ksp
        if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL and ksp.getResidualNorm() > 0:
            return Outcome.UNTESTED
        outcome = Outcome.of(ksp)
        if outcome is Outcome.UNTESTED and self.traces.has_direct_pc:
            return Outcome.CONVERGED
        return outcome

    def _run(self, *, transposed: bool) -> None:
        """Call the KSP, and again from its last iterate after each switch of the preconditioner."""
        ksp = self._ksp
        solve = conjugated(ksp.solveTranspose) if transposed else ksp.solve
        while True:
            self._has_switched = False
            self._next_review = FIRST_REVIEW
            solve(self._load_vector, self._solution_vector)
            self._iterations += ksp.getIterationNumber()
            if self._selector is None:
                return

            has_failed = ksp.getConvergedReason() < 0
            if not self._has_switched:
                self._selector.count(ksp.getIterationNumber())
                if not (self.has_broken_down() and self._selector.fall_back("the iteration has broken down with it")):
                    return
            if has_failed or ksp.getType() not in ("cg", "fgmres"):
                self._solution_vector.zeroEntries()  # It has been built with the wrong preconditioner.
            ksp.setInitialGuessNonzero(True)

    def _review(self) -> None:
        """Let the selector review the iteration. After a switch, make the KSP stop at its next test."""
        ksp = self._ksp
        done = ksp.getIterationNumber()
        if self._selector is None or self._has_switched or done < self._next_review:
            return
        goal = plugin.tolerance(ksp)
        norm = ksp.getResidualNorm()
        if not 0 < goal < norm:
            return

        self._next_review *= 2
        if self._selector.review(done, remaining_iterations(done, goal / ksp.rtol, norm, goal)):
            self._has_switched = True
            plugin.set_tolerance(ksp, sys.float_info.max)

    def has_broken_down(self) -> bool:
        """Return whether the last iteration has failed in a way that its preconditioner may have caused."""
        reason = self._ksp.getConvergedReason()
        if reason >= 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return False
        return math.isfinite(self._load_vector.norm())

    def solution(self) -> Array:
        return self._solution

    def residual(self) -> None:
        return None

    def destroy(self) -> None:
        self._ksp.reset()
        selected = self.traces.selected
        destroy(selected.selector, self._shell, self._assembled, self._load_vector, self._solution_vector)
        selected.selector = None
