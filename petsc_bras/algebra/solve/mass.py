"""Mass solves: on the cells' skeleton if they are the operator, and else on the operator itself. All collective."""

import functools
import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...native import loop, plugin
from ...native.kernels import Array
from ...native.loop import FunctionOperator, Iteration, Operator
from ...native.plugin import EPSILON
from ..fast.summed import SummedCells
from ..krylov import spectrum
from ..parallel.fields import RowFields
from ..parallel.probe import MISMATCH_LIMIT, noise, times, uncoupled
from .operator import TrueOperator
from .refinement import ROUNDING_FLOOR, Measures, Outcome, Passes, Unreduced, outcome_of

_REASON = PETSc.KSP.ConvergedReason
#: The operator's own residual confirms the iteration's if it exceeds that, or the tolerance, by no more than this.
SLACK = 1.01
#: A field's scaled residual may be this many tolerances, so that the test costs no step where the units do no harm.
SCALED_SLACK = 2
#: Fields whose loads differ by more than this factor are brought to one size.
IMBALANCE = 4


def cell_mismatch(cells: SummedCells, operator: TrueOperator) -> float:
    """The largest relative difference, row by row, between the stored M and the operator on a random vector."""
    # This is the set-up's peak of memory, so it works in place.
    root = cells.diagonal.copy()
    root[operator.rows] = np.abs(operator.diagonal)
    np.sqrt(root, out=root)
    x = noise(len(root), operator.comm.rank)
    x /= root
    error = times(operator.matrix, x)
    cells.add_product(np.negative(x, out=x), error, operator.diagonal)
    error /= root
    worst = float(np.nan_to_num(np.abs(error, out=error).real.max(initial=0), nan=np.inf, posinf=np.inf))
    return operator.comm.allreduce(worst, op=MPI.MAX)


class MassSolver:
    """It holds for the operator as it was when created.

    `mismatch` is what `cell_mismatch` gives, or None if the cells have no M. `inverse` is an assembled X, or None for
    that of the cells.
    """

    def __init__(
        self,
        operator: TrueOperator,
        cells: SummedCells,
        fields: RowFields,
        *,
        mismatch: float | None,
        inverse: PETSc.Mat | None,
        method: str,
    ) -> None:
        self.operator, self.cells, self.mismatch, self._assembled = operator, cells, mismatch, inverse
        self.by_cells = operator.is_hermitian = mismatch is not None and mismatch <= MISMATCH_LIMIT
        #: Each can be solved for, and so judged, on its own.
        self.fields = uncoupled(fields, operator.matrix, operator.rows)
        iterated = cells.layout.kept if self.by_cells else slice(None)
        #: Of the rows that are iterated on.
        self.reduced_fields, self.reduced_diagonal = self.fields.among(iterated), cells.diagonal[iterated]
        self.reduction = cells if self.by_cells else Unreduced(operator)
        size, self._adjoint = len(self.reduced_diagonal), False
        self._mass: Operator = cells.mass if self.by_cells else FunctionOperator(self._add_product, size)
        stored = self.by_cells and inverse is None
        self._inverse: Operator = cells.inverse if stored else FunctionOperator(self._add_inverse, size)
        merged = loop.Method.CG_MERGED if self.by_cells else loop.Method.CG_MERGED_GENERAL
        kind = merged if method == "cg" and operator.comm.size > 1 else loop.Method[method.upper()]
        self.work = Iteration(self._mass, self._inverse, size, kind)
        #: The interval that holds the spectrum of X M; CG needs none.
        self.bounds = None if method == "cg" else self._find_bounds(method)
        self._running: _Solve | None = None

    def _add_product(self, x: Array, y: Array) -> None:
        y += self.operator.times(x, adjoint=self._adjoint)

    def _add_inverse(self, x: Array, y: Array) -> None:
        """X, made positive definite whatever the signs of the cells and of the constrained rows."""
        matrix, rows, fixed = self.operator.matrix, self.operator.rows, self.operator.diagonal
        if self._assembled is None:
            self.cells.precondition(x, y, fixed)
        else:
            y += times(self._assembled, x)
        y *= self.cells.sign
        y[rows] = x[rows] / np.abs(fixed)
        if not self.by_cells and (null := matrix.getTransposeNullSpace() if self._adjoint else matrix.getNullSpace()):
            (vector := matrix.createVecRight()).array[:] = y.conj() if self._adjoint else y
            null.remove(vector)
            y[:] = vector.array_r.conj() if self._adjoint else vector.array_r
            vector.destroy()

    def _find_bounds(self, method: str) -> tuple[float, float]:
        """For "chebyshev" or "richardson". The lower end is 1 if X was made from the operator's own matrices."""
        start, size = np.zeros_like(self.work.r), len(self.reduced_diagonal)
        start[:size] = noise(size, self.operator.comm.rank) * np.sqrt(self.reduced_diagonal)
        if not self.by_cells:
            start[self.operator.rows] = np.sqrt(np.abs(self.operator.diagonal))
        total = functools.partial(loop.total, self.operator.matrix)
        low_is_one = self.by_cells and self.cells.bounded_below
        return spectrum.bounds(self._mass, self._inverse, total, start, method=method, low_is_one=low_is_one)

    def solve(
        self,
        ksp: PETSc.KSP,
        b: Array,
        x: Array,
        *,
        adjoint: bool,
        tighten: bool,
        has_changed: Callable[[], bool] | None,
    ) -> Outcome:
        """Under the tolerances, monitors and test of `ksp`. `has_changed` is None if every change gives a sign."""
        f, self._adjoint = b, adjoint
        if ksp.getInitialGuessNonzero() and self.by_cells:
            self.cells.add_product(-x, f := b.copy(), self.operator.diagonal)
        elif ksp.getInitialGuessNonzero():
            f = self.operator.residual(b, x, adjoint=adjoint)
        self._running = run = _Solve(self, ksp, b, adjoint=adjoint, tighten=tighten, trusted=has_changed is None)
        try:
            passes = Passes(self.operator, self.reduction, run)
            outcome = passes.solve(b, x, f, run, adjoint=adjoint, has_changed=has_changed or (lambda: False))
        finally:
            self._running = None
        if outcome == Outcome.STALLED:
            ksp.setResidualNorm(run.true_norm)
            ksp.setConvergedReason(_REASON.DIVERGED_BREAKDOWN)
        return outcome

    def add_iterate(self, x: Array) -> None:
        """For a monitor: add what the pass that it interrupts has found so far. An adjoint's x is conjugated back."""
        if (run := self._running) is not None and run.f is not None:
            Passes(self.operator, self.reduction, run).add_iterate(run.f, x, adjoint=self._adjoint)
        if run is not None and self._adjoint:
            np.conjugate(x, out=x)

    def destroy(self) -> None:
        self.operator.destroy()
        del self._mass, self._inverse, self.work  # their callbacks refer to us, and the cycle would hold our arrays


class _Solve:
    """The reduced solver and the judge of one solve.

    Beside the KSP's own test, each field's residual must fall by the relative tolerance in the norm of the inverse
    diagonal, which is the same in any units.
    """

    def __init__(
        self, of: MassSolver, ksp: PETSc.KSP, b: Array, *, adjoint: bool, tighten: bool, trusted: bool
    ) -> None:
        self._of, self._ksp, self._b, self.r = of, ksp, b, of.work.r
        self._adjoint, self._tighten, self._trusted = adjoint, tighten, trusted
        #: The right-hand side of the pass that is under way.
        self.f: Array | None = None
        self._units: Array | None = None
        self._started, self.true_norm, self._tolerance = False, math.nan, 0.0

    def _norm(self, f: Array) -> float:
        return math.sqrt(loop.total(self._ksp, float(np.real(np.vdot(f, f)))))

    def _scaled(self, f: Array) -> Array:
        return self._of.fields.norms(f, self._of.cells.diagonal, self._ksp).over_root

    @functools.cached_property
    def _loads(self) -> Array:
        """Each field's scaled load on all its free rows. As in PETSc, the first residual stands in for a zero."""
        loads = self._scaled(self._b)
        return np.where(loads > 0, loads, self._first)

    def _limits(self) -> Array:
        relative = self._ksp.reason == _REASON.CONVERGED_RTOL and self._tolerance > 0
        return SCALED_SLACK * self._ksp.rtol * self._loads if relative else np.full(self._of.fields.count, math.inf)

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        of, ksp, self._started, self.f = self._of, self._ksp, False, None
        norm = 0.0
        if tested := ksp.getNormType() != PETSc.KSP.NormType.NONE:
            norm = self._norm(f)
        if gain is not None:
            plugin.set_tolerance(ksp, self._tolerance)
        plugin.record(ksp, 0 if gain is None else ksp.its + 1, norm)
        if gain is None:
            self._first_norm, self._tolerance = norm, plugin.tolerance(ksp)
            if tested and f is self._b:  # of the rows that are iterated on, lest the others make those look converged
                self._first = self._goals = of.reduced_fields.norms(self.r, of.reduced_diagonal, ksp).over_root
            elif tested:
                self._first = self._scaled(f)
                self._goals = self._loads
        elif tested:
            self._goals = self._loads
        if ksp.reason == _REASON.CONVERGED_RTOL and not (self._scaled(f) <= self._limits()).all():
            ksp.setConvergedReason(_REASON.DIVERGED_MAX_IT if ksp.its >= ksp.max_it else _REASON.ITERATING)
        if not ksp.reason:
            of.work.aim(*self._balance(self._goals) if tested else (None, 0, None))
            self._started, self.f = True, f
            of.work.run(ksp, of.bounds, tighten=self._tighten and gain is None)
            self.f = None
        return outcome_of(ksp) if tested or ksp.reason < 0 else Outcome.UNTESTED

    def _balance(self, loads: Array) -> tuple[Array, float, Array | None]:
        """Bring the fields of r to one size, so that CG heeds them all. Returns what the iteration is to aim at."""
        of, present, self._units = self._of, loads[loads > 0], None
        least = present.min() if len(present) else 0.0
        if loads.max() > IMBALANCE * least > 0 and not of.operator.matrix.getNullSpace():
            self._units = of.reduced_fields.spread(np.where(loads > 0, loads / least, 1))
            self.r[: len(self._units)] /= self._units
        squares = None if self._units is None else self._units**2
        return of.reduced_diagonal, SCALED_SLACK * self._ksp.rtol * least, squares

    def solution(self) -> Array | None:
        if not self._started:
            return None
        y = self._of.work.solution()
        return y if self._units is None else np.append(y[: len(self._units)] * self._units, 0)

    def is_sure(self, x: Array) -> bool:
        of, ksp = self._of, self._ksp
        error = EPSILON + (of.mismatch or 0) * (1 if of.by_cells else EPSILON)
        sizes = of.fields.norms(x, of.cells.diagonal, ksp)
        drift = error * math.hypot(*sizes.times) + EPSILON * self._first_norm
        if not (self._trusted and ksp.norm + drift <= SLACK * max(ksp.norm, self._tolerance)):
            return False
        drifts = error * sizes.times_root + EPSILON * self._first
        return bool((drifts <= ksp.rtol * self._goals).all() or (SCALED_SLACK * drifts <= self._limits()).all())

    def measure(self, r: Array, x: Array) -> Measures:
        self.true_norm = self._norm(r)
        self._limit = SLACK * max(self._ksp.norm, self._tolerance)
        return Measures(np.append(self.true_norm, self._scaled(r)), np.append(self._limit, SLACK * self._limits()))

    def is_rounding(self, r: Array, x: Array) -> bool:
        """The KSP's own test is excused only by the rounding of b, and not by that of a nearly singular operator."""
        scaled, floors = self._scaled(r), ROUNDING_FLOOR * self._loads
        if (scaled <= floors).all() and self._of.by_cells:
            return True
        floors += ROUNDING_FLOOR * self._scaled(self._of.operator.terms(x, adjoint=self._adjoint))
        within = self.true_norm <= max(self._limit, ROUNDING_FLOOR * self._norm(self._b))
        return within and bool((scaled <= np.maximum(floors, SLACK * self._limits())).all())
