"""The KSP of the trace system, with its operator and its default preconditioner. All of it is collective."""

import functools
import math
import sys
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.inner import create_inner, destroy, supplied
from ..core.operators import conjugated
from ..native import plugin
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..precond.two_level import coarse_defaults
from ..reduce.hybridization import HybridSystem
from ..reduce.null_traces import constant_trace
from .ladder import remaining_steps
from .refinement import Outcome, outcome_of
from .trace_steps import InnerPCs, TraceHistory, TraceSteps

PREFIX, TOLERANCE, RESTART = "trace_", 1e-8, 100
#: The iteration is first looked at after this many steps.
FIRST_LOOK = 8
_DIRECT = ("lu", "cholesky", "qr", "svd")


class _Product:
    """The context of H."""

    def __init__(self, system: HybridSystem) -> None:
        self._system = system

    def _times(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        y.zeroEntries()
        self._system.add_product(x.array_r, y.array, adjoint=adjoint)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._times(x, y, adjoint=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._times, adjoint=True))(x, y)


class _Default:
    """The context of the default PC. Being called in every step, it also lets the solver `watch` the iteration."""

    def __init__(self) -> None:
        self.steps: TraceSteps | None = None
        self.watch: Callable[[], None] = lambda: None

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        assert self.steps is not None
        self.watch()
        self.steps.apply(x, y, adjoint=adjoint)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, adjoint=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._apply, adjoint=True))(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII and self.steps is not None:
            self.steps.view(viewer)


class TraceKSP:
    """PETSc's solvers, with the user's settings. They last as long as their owner, whatever its operator does."""

    def __init__(self, owner: PETSc.PC) -> None:
        self.ksp = ksp = PETSc.KSP().create(owner.comm)
        ksp.incrementTabLevel(1, owner)
        ksp.setOptionsPrefix((owner.getOptionsPrefix() or "") + PREFIX)
        ksp.setTolerances(rtol=TOLERANCE)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(default := _Default())
        self.default, self.coarse = default, create_inner(ksp.pc, "coarse_", "gamg")
        #: The type that we have chosen, and the options under our prefix that have been read.
        self._type: str | None = None
        self._options: dict[str, str] | None = None

    @property
    def pcs(self) -> InnerPCs:
        options = functools.partial(supplied, self.ksp.getOptionsPrefix(), self._options or {})
        return InnerPCs(self.ksp.pc, self.coarse, options)

    @property
    def may_climb(self) -> bool:
        """Not if the user has tuned the iteration's levels, or wants a fixed number of its steps."""
        tuned = any(name.startswith(("coarse_", "smoother_")) for name in self._options or ())
        fixed = self.ksp.getType() in ("preonly", "richardson", "chebyshev")
        return not (tuned or fixed or self.ksp.getNormType() == PETSc.KSP.NormType.NONE)

    @property
    def is_default(self) -> bool:
        return self.ksp.pc.getType() == "python" and self.ksp.pc.getPythonContext() is self.default

    @property
    def is_direct(self) -> bool:
        kind, options = self.ksp.pc.getType(), PETSc.Options(self.ksp.getOptionsPrefix())
        return (options.getString("redundant_pc_type", "lu") if kind == "redundant" else kind) in _DIRECT

    def configure(self, options: dict[str, str], *, hermitian: bool) -> None:
        """Choose the method unless the user has, and read the database if its `options` are new."""
        ksp, kind, database = self.ksp, "cg" if hermitian else "gmres", PETSc.Options(self.ksp.getOptionsPrefix())
        if retyped := ksp.getType() == self._type != kind and (self._type is None or "ksp_type" not in database):
            ksp.setType(kind)
            ksp.setGMRESRestart(RESTART)
            self._type = kind
        if not retyped and options == self._options:
            return
        # A new type must read its own options, but that must not undo tolerances that were set in code.
        kept, self._options = ksp.getTolerances() if options == self._options else (), options
        ksp.setFromOptions()
        ksp.setTolerances(*kept)
        with coarse_defaults(self.coarse):
            self.coarse.setFromOptions()
        if not any(name in database for name in ("ksp_norm_type", "ksp_pc_side")):
            plain = ksp.getType() in ("cg", "gmres") and ksp.pc.getType() != "eisenstat"
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED if plain else PETSc.KSP.NormType.DEFAULT)

    def destroy(self) -> None:
        destroy(self.coarse, self.ksp)


class TraceSolver:
    """The solver of H for the present values. `null` is what `null_traces` gives."""

    def __init__(self, petsc: TraceKSP, system: HybridSystem, history: TraceHistory, null: dict[bool, Array]) -> None:
        self.petsc, self._system, self._history, self._null = petsc, system, history, null
        numbering, comm = system.traces.numbering, petsc.ksp.comm
        self.r, self._y = np.zeros((2, numbering.size + 1), SCALAR)
        sizes = numbering.size, numbering.global_size
        self._vectors = [PETSc.Vec().createWithArray(a[:-1], sizes, comm=comm) for a in (self.r, self._y)]
        self._shell = PETSc.Mat().createPython([sizes] * 2, _Product(system), comm=comm).setUp()
        self._assembled: PETSc.Mat | None = None
        self._served: str | None = None
        #: The steps of all passes since `begin`, and of those the ones on the present step of the ladder.
        self.iterations = self._on_step = 0
        #: Whether it may climb, whether it has just left a step, and the count at which it is next looked at.
        self._climbs, self._left, self._look = False, False, FIRST_LOOK

    def _null_space(self, rows: Array) -> PETSc.NullSpace:
        vectors = [self._shell.createVecLeft() for _ in rows]
        for vector, values in zip(vectors, rows, strict=True):
            vector.array[:] = values
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._shell.comm)
        destroy(*vectors)
        return space

    def set_up(self) -> None:
        """For the KSP's present PC, which the user may change at any time."""
        petsc, ksp, matrix = self.petsc, self.petsc.ksp, self._shell
        if (kind := "default" if petsc.is_default else ksp.pc.getType()) == self._served:
            return
        if kind not in ("default", "none"):
            matrix = self._assembled = self._assembled or self._system.assembled()
            if self._system.numbering.comm.allreduce(bool((constant := constant_trace(self._system)).any())):
                matrix.setNearNullSpace(space := self._null_space(constant[None]))
                space.destroy()
        if False in self._null:
            matrix.setNullSpace(space := self._null_space(self._null[False]))
            space.destroy()
        ksp.setOperators(matrix, matrix)
        if kind == "default" and petsc.default.steps is None and matrix.getSize()[0]:
            petsc.default.steps = TraceSteps(self._system, self._history, petsc.pcs, self._null.get(False))
            petsc.default.steps.prepare(climb=petsc.may_climb)
        if matrix.getSize()[0]:
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._served = kind

    @property
    def _steps(self) -> TraceSteps | None:
        return self.petsc.default.steps if self._served == "default" else None

    def begin(self) -> None:
        """A solve of the whole system."""
        self.set_up()
        self.iterations, self._on_step, self._climbs = 0, 0, self._steps is not None and self.petsc.may_climb
        if self._steps is not None:
            self._steps.prepare(climb=self._climbs)

    def end(self) -> None:
        self.petsc.ksp.setIterationNumber(self.iterations)
        if self._steps is not None:
            self._steps.count(self._on_step)

    def _watch(self) -> None:
        """Look at the pace whenever the steps have doubled. After a change of preconditioner, end the KSP's solve."""
        ksp, steps = self.petsc.ksp, self._steps
        if steps is None or self._left or ksp.its < self._look or not 0 < (goal := plugin.tolerance(ksp)) < ksp.norm:
            return
        self._look *= 2
        if steps.leaves(ksp.its, remaining_steps(ksp.its, goal / ksp.rtol, ksp.norm, goal)):
            self._left = True
            plugin.set_tolerance(ksp, sys.float_info.max)

    def _run(self, *, transposed: bool) -> None:
        """The KSP's solve, which goes on from where it is on each new step of the ladder."""
        ksp, (r, y), default = self.petsc.ksp, self._vectors, self.petsc.default
        guess, self._left = ksp.getInitialGuessNonzero(), True
        default.watch = self._watch if self._climbs else default.watch
        try:
            while self._left:
                self._left, self._look = False, FIRST_LOOK
                (conjugated(ksp.solveTranspose) if transposed else ksp.solve)(r, y)
                self.iterations, self._on_step = self.iterations + ksp.its, 0 if self._left else self._on_step + ksp.its
                self._left = self._left or (ksp.reason < 0 and self._drops_factor())
                if self._left and (ksp.reason < 0 or ksp.getType() not in ("cg", "fgmres")):
                    y.zeroEntries()  # it has been built with the wrong preconditioner
                ksp.setInitialGuessNonzero(self._left)
        finally:
            default.watch = lambda: None
            ksp.setInitialGuessNonzero(guess)

    def _drops_factor(self) -> bool:
        """After a failure that the factor may have caused."""
        steps, reason = self._steps, self.petsc.ksp.reason
        if steps is None or steps.ladder.factor is None or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return False
        if not math.isfinite(self._vectors[0].norm()):
            return False
        steps.ladder.abandon("the iteration has broken down with it")
        steps.prepare(climb=True)
        return True

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        ksp, (r, y) = self.petsc.ksp, self._vectors
        if not r.getSize():
            return Outcome.CONVERGED
        if (basis := self._null.get(not adjoint)) is not None:
            self.r[:-1] -= self._system.numbering.comm.allreduce(basis.conj() @ self.r[:-1]) @ basis
        r.stateIncrease()
        y.zeroEntries()
        tolerance = ksp.rtol
        ksp.rtol = tolerance if gain is None else gain
        try:
            self._run(transposed=adjoint and not self._system.is_hermitian)
        finally:
            ksp.rtol = tolerance
        if ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL and ksp.norm > 0:
            return Outcome.UNTESTED
        outcome = outcome_of(ksp)
        return Outcome.CONVERGED if outcome == Outcome.UNTESTED and self.petsc.is_direct else outcome

    def solution(self) -> Array:
        return self._y

    def destroy(self) -> None:
        self.petsc.ksp.reset()
        destroy(self.petsc.default.steps, self._shell, self._assembled, *self._vectors)
        self.petsc.default.steps = None
