"""Solve with an operator: through its element matrices if they are that operator, and else through its own product."""

import functools
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...native import loop, plugin
from ...native.kernels import Array, kernels
from ...native.loop import Iteration, Method, Operator
from ...native.plugin import EPSILON
from ..fast.summed import SummedCells
from ..parallel.operators import Function, VecOperator, conjugated
from ..parallel.probe import MISMATCH_LIMIT, noise
from . import spectrum


class MassSolver:
    """Corrects a solution by iterating on its residual. It holds for the operator as it was when created. Collective.

    `inverse` is an assembled X, or None for that of the cells. `fixed` is the diagonal on constrained rows.
    """

    def __init__(
        self, operator: PETSc.Mat, cells: SummedCells, inverse: PETSc.Mat | None, fixed: Array, method: str
    ) -> None:
        self._operator, self.cells, self._assembled, self._fixed = operator, cells, inverse, fixed
        self._method, self._comm = method, operator.comm.tompi4py()
        #: Whether the system is the transposed one. Its conjugate is what is iterated on.
        self.transposed = False
        self._rhs = np.zeros(0)
        self.mismatch = self._mismatch() if cells.has_mass else 0.0
        self.by_cells = cells.has_mass and self.mismatch <= MISMATCH_LIMIT
        self._adapters: list[VecOperator] = []
        self._mass: Operator
        if self.by_cells:
            self._size, self._mass = cells.size, cells.mass
            self._inverse = cells.inverse if inverse is None else self._adapt(self._precondition)
        else:
            self._size, self._mass = len(cells.diagonal), self._adapt(self._iterated_product)
            self._inverse = self._adapt(self._precondition)
        merged = Method.CG_MERGED if self.by_cells else Method.CG_MERGED_GENERAL
        kind = merged if method == "cg" and self._comm.size > 1 else Method[method.upper()]
        self._work = Iteration(self._mass, self._inverse, self._size, kind)
        #: The interval that holds the spectrum of X M; CG needs none.
        self.bounds = None if method == "cg" else self._find_bounds()

    def _adapt(self, function: Function) -> Operator:
        self._adapters.append(VecOperator(function, self._operator))
        return self._adapters[-1]

    def product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x, or A^T x, by the operator itself."""
        if not self.transposed:
            self._operator.mult(x, y)
        elif self.by_cells and not plugin.has_transpose(self._operator):
            conjugated(self._operator.mult)(x, y)
        else:
            self._operator.multTranspose(x, y)

    def _iterated_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (conjugated(self.product) if self.transposed else self.product)(x, y)

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """X, made positive definite whatever the signs of the cells and of the constrained rows."""
        sign, rows = self.cells.sign, self.cells.layout.numbering.fixed
        if self._assembled is None:
            self.cells.precondition(x.array_r, y.array, self._fixed)
        else:
            self._assembled.mult(x, y)
        y.scale(sign)
        y.array[rows] = x.array_r[rows] / np.abs(self._fixed)
        if self.by_cells:
            return
        if null := self._operator.getTransposeNullSpace() if self.transposed else self._operator.getNullSpace():
            self._orient(y)
            null.remove(y)
            self._orient(y)

    def _orient(self, vector: PETSc.Vec) -> None:
        if self.transposed:
            vector.conjugate()

    def _mismatch(self) -> float:
        """The largest relative difference, row by row, between the cells and the operator on a random vector."""
        # This is the set-up's peak of memory, so it works in place.
        root = self.cells.diagonal.copy()
        root[self.cells.layout.numbering.fixed] = np.abs(self._fixed)
        np.sqrt(root, out=root)
        x, y = self._operator.createVecs()
        np.divide(noise(len(root), self._comm.rank), root, out=x.array)
        self._operator.mult(x, y)
        y.scale(-1)
        self.cells.add_product(x.array_r, error := y.array, self._fixed)
        error /= root
        worst = float(np.nan_to_num(np.abs(error, out=error).real.max(initial=0), nan=np.inf, posinf=np.inf))
        x.destroy()
        y.destroy()
        return self._comm.allreduce(worst, op=MPI.MAX)

    def _find_bounds(self) -> tuple[float, float]:
        """For "chebyshev" or "richardson". The lower end is 1 if X was made from the operator's own matrices."""
        start = np.zeros_like(self._work.r)
        scale = self.cells.diagonal[self.cells.layout.kept if self.by_cells else slice(None)]
        start[: self._size] = noise(self._size, self._comm.rank) * np.sqrt(scale)
        if not self.by_cells:
            start[self.cells.layout.numbering.fixed] = np.sqrt(np.abs(self._fixed))
        total = functools.partial(loop.total, self._operator)
        low_is_one = self.by_cells and self.cells.bounded_below
        return spectrum.bounds(self._mass, self._inverse, total, start, method=self._method, low_is_one=low_is_one)

    def residual(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec, *, own: bool) -> None:
        """r = b - A x: by the operator itself if `own`, and else in the fastest way."""
        if own or not self.by_cells:
            self.product(x, r)
        else:
            r.zeroEntries()
            self.cells.add_product(self._oriented(x.array_r), r.array, self._fixed)
            self._orient(r)
        r.aypx(-1, b)

    def drift(self, x: PETSc.Vec) -> float:
        """About how far the iteration's residual can be from the operator's own, through rounding and the mismatch."""
        error = self.mismatch + EPSILON if self.by_cells else EPSILON * (1 + self.mismatch)
        return error * math.sqrt(loop.total(x, kernels.weighted_square(self.cells.diagonal, x.array_r)))

    def _oriented(self, values: Array) -> Array:
        return values.conj() if self.transposed else values

    def iterate(self, ksp: PETSc.KSP, residual: PETSc.Vec, *, tighten: bool) -> None:
        """Iterate from zero until `ksp` has a reason. `residual` must stay as it is until `add_correction`."""
        self._rhs = self._oriented(residual.array_r)
        if self.by_cells:
            self._rhs = self._rhs if self.cells.sign > 0 else -self._rhs
            self.cells.condense(self._rhs, self._work.r)
        else:
            self._work.r[: self._size] = self._rhs
        self._work.run(ksp, self.bounds, tighten=tighten)

    def add_correction(self, x: PETSc.Vec) -> None:
        """x += the present iterate."""
        self._orient(x)
        if self.by_cells:
            self.cells.recover(self._rhs, self._work.solution(), x.array, self.cells.sign * self._fixed)
        else:
            x.array[:] += self._work.solution()[: self._size]
        self._orient(x)

    def destroy(self) -> None:
        while self._adapters:
            self._adapters.pop().destroy()
        del self._mass, self._inverse, self._work  # the adapters refer to us, and the cycle would hold our arrays
