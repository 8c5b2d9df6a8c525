"""The KSP of bras_hybridization's trace system, with its operator and its default preconditioner."""

import numpy as np
from petsc4py import PETSc

from ..algebra.parallel.operators import conjugated
from ..algebra.saddle import trace_levels
from ..algebra.saddle.hybrid import HybridSystem
from ..native.kernels import Array
from ..native.plugin import EPSILON
from .context import create_inner, destroy
from .options import supplied
from .presets import gamg

PREFIX, TOLERANCE, RESTART = "trace_", 1e-8, 100
#: The trace of the function 1 is H's null space if H takes it to less than this times what H's diagonal would.
NULL_TOLERANCE = EPSILON**0.5
#: Smoothing before and after the correction halves the iterations, for three products with H in place of one. That pays
#: up to this many traces on a cell.
MOST_TRACES_IN_TURN = 16
#: The most facets of a cell bound the spectrum of D^-1 H. Below 2 over that bound, the cycle is positive definite.
DAMPING = 1.98
#: Squaring a graph that already joins neighbours' neighbours would be most of the set-up at degree 1.
_GAMG = gamg(aggressive=True) | {"pc_gamg_aggressive_square_graph": False}


class _Product:
    """The context of H."""

    def __init__(self, system: HybridSystem) -> None:
        self._system = system

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._system.product(x.array_r, y.array, adjoint=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(lambda x, y: self._system.product(x.array_r, y.array, adjoint=True))(x, y)


class TwoLevels:
    """The context of the default PC: block Jacobi on the facets, and the correction Z (Z^H H Z)^-1 Z^H."""

    def __init__(self) -> None:
        self.coarse: PETSc.PC = None
        self._owned: list[PETSc.Object] = []

    def build(self, pc: PETSc.PC, system: HybridSystem, sums: Array, modes: Array) -> None:
        self._width, facets = system.traces.width, max(system.traces.neighbours, 1)
        self._in_turn = self._width * facets <= MOST_TRACES_IN_TURN
        self._smoother = trace_levels.facet_jacobi(system.traces, sums, -DAMPING / facets if self._in_turn else -1)
        self._hermitian, self._defect = system.operator, pc.getOperators()[0].createVecLeft()
        self._owned = [self._defect]
        if not pc.comm.tompi4py().allreduce(bool(modes.any())):  # there is no second field
            return
        self._restriction = trace_levels.restriction(system.traces, modes)
        matrix = trace_levels.coarse_matrix(system, modes)
        self._rhs, self._correction = matrix.createVecs()
        self.coarse = create_inner(pc, "coarse_", "gamg")
        self._owned += [self.coarse, self._restriction, matrix, self._rhs, self._correction]
        self.coarse.setOperators(matrix)
        chosen = PETSc.Options(self.coarse.getOptionsPrefix()).getString("pc_type", "gamg")
        with supplied(self.coarse.getOptionsPrefix(), _GAMG if chosen == "gamg" else {}):
            self.coarse.setFromOptions()
            self.coarse.setUp()
            self.coarse.setUpOnBlocks()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, defect, result = x.array_r, self._defect.array, y.array
        result.fill(0)
        self._smoother.add(np.negative(load, out=defect), result)
        if self.coarse is None:
            return
        if self._in_turn:
            self._hermitian.add(result, defect)
        self._restriction.mult(self._defect, self._rhs)
        self._rhs.scale(-1)
        self.coarse.apply(self._rhs, self._correction)
        self._restriction.multHermitianAdd(self._correction, y, y)
        if self._in_turn:
            self._hermitian.add(result, np.negative(load, out=defect))
            self._smoother.add(defect, result)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(lambda x, y: self.apply(pc, x, y))(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII and hasattr(self, "_smoother"):
            joint = "before and after" if self._in_turn else "added to"
            more = "" if self.coarse is None else f", {joint} this solver on one constant a cell:"
            viewer.printfASCII(f"  block Jacobi on facets of up to {self._width} traces{more}\n")
            if self.coarse is not None:
                self.coarse.view(viewer)

    def release(self) -> None:
        destroy(*self._owned)


class TraceSolver:
    """Owns `ksp`. `sums` is what `system.fill` returns; `singular` tells that the whole system has a null space."""

    def __init__(self, owner: PETSc.PC, system: HybridSystem, sums: Array, *, singular: bool) -> None:
        self.system, self._levels = system, TwoLevels()
        self.ksp = ksp = PETSc.KSP().create(owner.comm)
        sizes = [(system.traces.numbering.size, system.traces.numbering.global_size)] * 2
        self._matrix = PETSc.Mat().createPython(sizes, _Product(system), comm=owner.comm).setUp()
        self._y, self._r = self._matrix.createVecs()
        ksp.incrementTabLevel(1, owner)
        ksp.setOptionsPrefix((owner.getOptionsPrefix() or "") + PREFIX)
        try:
            self._set_up(sums, singular)
        except BaseException:
            self.destroy()
            raise

    def _set_up(self, sums: Array, singular: bool) -> None:
        ksp, system = self.ksp, self.system
        ksp.setType("cg" if system.is_hermitian else "gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=TOLERANCE)
        ksp.setOperators(self._matrix)
        chosen = PETSc.Options(ksp.getOptionsPrefix()).getString("pc_type", "")
        if chosen == "":
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(self._levels)
        elif chosen != "none":
            self._matrix.destroy()
            ksp.setOperators(matrix := system.assembled())
            self._matrix = matrix
        ksp.setFromOptions()
        unsaid = not any(name in PETSc.Options(ksp.getOptionsPrefix()) for name in ("ksp_norm_type", "ksp_pc_side"))
        if unsaid and ksp.getType() in ("cg", "gmres") and chosen != "eisenstat":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        modes = trace_levels.cell_modes(system.traces, sums)
        self._set_constant(modes, sums, singular)
        if chosen == "":
            self._levels.build(ksp.pc, system, sums, modes)
        if self._matrix.getSize()[0]:
            ksp.setUp()
            ksp.setUpOnBlocks()

    def _set_constant(self, modes: Array, sums: Array, singular: bool) -> None:
        """Give H the trace of the function 1, as its near-null space and perhaps as its null space."""
        size, constant = self._y.getLocalSize(), self._y.duplicate()
        constant.array[:], self._y.array[:] = modes[:size].sum(axis=1), np.abs(sums[:size, :2]).sum(axis=1)
        if length := constant.normalize():
            space = PETSc.NullSpace().create(vectors=[constant], comm=constant.comm)
            self._matrix.setNearNullSpace(space)
            self._matrix.mult(constant, self._r)
            if singular and length * self._r.norm() <= NULL_TOLERANCE * self._y.norm():
                self._matrix.setNullSpace(space)
            space.destroy()
        constant.destroy()

    def solve(self, f: PETSc.Vec, x: PETSc.Vec, *, adjoint: bool) -> bool:
        """x = A^-1 f, or A^-H f, with zeros on the constrained rows. Returns whether the trace solve converged."""
        values, converged = f.array_r, True
        if self._matrix.getSize()[0]:
            self.system.condense(values, self._r.array, adjoint=adjoint)
            transposed = adjoint and not self.system.is_hermitian
            (conjugated(self.ksp.solveTranspose) if transposed else self.ksp.solve)(self._r, self._y)
            converged = self.ksp.is_converged
        self.system.recover(values, self._y.array_r, x.array, adjoint=adjoint)
        return converged

    def destroy(self) -> None:
        self._levels.release()
        destroy(self.ksp, self._matrix, self._y, self._r)
