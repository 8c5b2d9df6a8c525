"""The KSP of the trace system, with its operator and its default preconditioner. All of it is collective."""

import numpy as np
from petsc4py import PETSc

from ...native.kernels import Array
from ...native.plugin import SCALAR
from ..parallel.inner import create_inner, destroy
from ..parallel.operators import conjugated
from ..saddle.hybrid import HybridSystem
from ..saddle.null_traces import constant_trace
from ..saddle.trace_levels import TwoLevels, coarse_defaults
from .refinement import Outcome, outcome_of

PREFIX, TOLERANCE, RESTART = "trace_", 1e-8, 100
_DIRECT = ("lu", "cholesky", "qr", "svd")


class _Product:
    """The context of H."""

    def __init__(self, system: HybridSystem) -> None:
        self._system = system

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._system.product(x.array_r, y.array, adjoint=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(lambda x, y: self._system.product(x.array_r, y.array, adjoint=True))(x, y)


class _Default:
    """The context of the default PC."""

    def __init__(self) -> None:
        self.levels: TwoLevels | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.levels is not None
        self.levels.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(lambda x, y: self.apply(pc, x, y))(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII and self.levels is not None:
            viewer.printfASCII(f"  {self.levels.describe()}\n")
            if self.levels.coarse is not None:
                self.levels.coarse.view(viewer)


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
        #: The type that we have chosen, and the options that have been read.
        self._type: str | None = None
        self._options: object = None

    @property
    def is_default(self) -> bool:
        return self.ksp.pc.getType() == "python" and self.ksp.pc.getPythonContext() is self.default

    @property
    def is_direct(self) -> bool:
        kind, options = self.ksp.pc.getType(), PETSc.Options(self.ksp.getOptionsPrefix())
        return (options.getString("redundant_pc_type", "lu") if kind == "redundant" else kind) in _DIRECT

    def configure(self, options: object, *, hermitian: bool) -> None:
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

    def __init__(self, petsc: TraceKSP, system: HybridSystem, null: dict[bool, Array]) -> None:
        self.petsc, self._system, self._null = petsc, system, null
        numbering, comm = system.traces.numbering, petsc.ksp.comm
        self.r, self._y = np.zeros((2, numbering.size + 1), SCALAR)
        sizes = numbering.size, numbering.global_size
        self._vectors = [PETSc.Vec().createWithArray(a[:-1], sizes, comm=comm) for a in (self.r, self._y)]
        self._shell = PETSc.Mat().createPython([sizes] * 2, _Product(system), comm=comm).setUp()
        self._assembled: PETSc.Mat | None = None
        self._served: str | None = None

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
        if kind == "default" and petsc.default.levels is None:
            petsc.default.levels = TwoLevels(self._system, ksp.pc, petsc.coarse)
        if matrix.getSize()[0]:
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._served = kind

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        ksp, (r, y) = self.petsc.ksp, self._vectors
        if not r.getSize():
            return Outcome.CONVERGED
        if (basis := self._null.get(not adjoint)) is not None:
            self.r[:-1] -= self._system.numbering.comm.allreduce(basis.conj() @ self.r[:-1]) @ basis
        r.stateIncrease()
        y.zeroEntries()
        tolerance, transposed = ksp.rtol, adjoint and not self._system.values.is_hermitian
        ksp.rtol = tolerance if gain is None else gain
        try:
            (conjugated(ksp.solveTranspose) if transposed else ksp.solve)(r, y)
        finally:
            ksp.rtol = tolerance
        if ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL and ksp.norm > 0:
            return Outcome.UNTESTED
        return Outcome.CONVERGED if ksp.reason > 0 and self.petsc.is_direct else outcome_of(ksp)

    def solution(self) -> Array:
        return self._y

    def destroy(self) -> None:
        self.petsc.ksp.reset()
        destroy(self.petsc.default.levels, self._shell, self._assembled, *self._vectors)
        self.petsc.default.levels = None
