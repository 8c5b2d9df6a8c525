"""Mass solves: on the cells' skeleton if they are the operator, and else on the operator itself. All collective."""

import functools
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..cells.fast.summed import SummedCells
from ..core import costs, spectrum
from ..core.fields import RowFields
from ..core.inner import destroy
from ..core.probe import MISMATCH_LIMIT, noise, times, uncoupled
from ..core.true_operator import TrueOperator
from ..native import loop, plugin
from ..native.kernels import Array
from ..native.loop import FunctionOperator, Iteration, Operator
from ..precond.altered import AlteredRows
from .ladder import Ladder, Ledger, remaining_steps
from .mass_passes import MassPasses
from .refinement import Outcome, Passes, Unreduced

#: The iteration is first looked at after this many steps, and then whenever those have doubled.
FIRST_LOOK = 24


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
    that of the cells. The `ladder` is climbed only if the cells are the operator. It owns `altered`.
    """

    def __init__(
        self,
        operator: TrueOperator,
        cells: SummedCells,
        fields: RowFields,
        *,
        mismatch: float | None,
        inverse: PETSc.Mat | None,
        altered: AlteredRows | None,
        method: str,
        ladder: Ladder | None,
        ledger: Ledger,
    ) -> None:
        self.operator, self.cells, self.mismatch, self._assembled = operator, cells, mismatch, inverse
        self.altered = altered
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
        self.work = Iteration(self._mass, size, kind)
        #: The interval that holds the spectrum of X M; CG needs none.
        self.bounds = None if method == "cg" else self._find_bounds(method)
        self._running: MassPasses | None = None
        self.ladder, self._ledger = ladder if self.by_cells else None, ledger
        self._by_factor = FunctionOperator(self._add_substitution, size)
        #: The work of a step of the iteration, and the steps of the present solve that were without a factor.
        self.step_work = operator.comm.allreduce(2 * cells.product_work() + costs.vectors(size, 7), op=MPI.MAX)
        self._steps = 0

    def _add_substitution(self, x: Array, y: Array) -> None:
        assert self.ladder is not None and self.ladder.factor is not None
        self.ladder.factor.add(x, y)

    def climb(self) -> None:
        """Before a solve."""
        if self.ladder is not None:  # a solve by the factor still takes one step, less X
            rival = self._ledger.rival - self.step_work / 2
            self.ladder.offer(rival, self._ledger.expected, "the solves so far have earned it")

    def iterate(self, ksp: PETSc.KSP, *, tighten: bool) -> None:
        """From zero, for the right-hand side in `work.r`, until `ksp` has a reason. A crawl ends in a factor."""
        ladder = self.ladder if ksp.getNormType() != PETSc.KSP.NormType.NONE else None
        direct, start, first, steps = ladder is not None and ladder.factor is not None, ksp.its, ksp.norm, FIRST_LOOK
        left = 0.0
        self.work.start(self.bounds, tighten=tighten)
        while ladder is not None and not direct:
            self.work.run(ksp, self._inverse, until=start + steps)
            if ksp.reason:
                break
            left = remaining_steps(steps, first, ksp.norm, plugin.tolerance(ksp))
            direct, steps = ladder.offer(left * self.step_work, 1, "the iteration was seen to crawl"), 2 * steps
        if not ksp.reason:
            self.work.run(ksp, self._by_factor if direct else self._inverse, exact=direct)
        self._steps += round(steps / 2 + left) if direct and left else 0 if direct else ksp.its - start

    def _add_product(self, x: Array, y: Array) -> None:
        y += self.operator.times(x, adjoint=self._adjoint)

    def _precondition(self, x: Array, y: Array) -> None:
        if self._assembled is None:
            self.cells.precondition(x, y, self.operator.diagonal)
        else:
            y[:] = times(self._assembled, x)

    def _add_inverse(self, x: Array, y: Array) -> None:
        """X, made positive definite whatever the signs of the cells and of the constrained rows."""
        matrix, rows, fixed = self.operator.matrix, self.operator.rows, self.operator.diagonal
        if self.altered is None:
            self._precondition(x, y)
        else:
            self.altered.around(self._precondition, x, y)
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
        f, self._adjoint, self._steps = b, adjoint, 0
        if ksp.getNormType() != PETSc.KSP.NormType.NONE:
            self.climb()
        if ksp.getInitialGuessNonzero() and self.by_cells:
            self.cells.add_product(-x, f := b.copy(), self.operator.diagonal)
        elif ksp.getInitialGuessNonzero():
            f = self.operator.residual(b, x, adjoint=adjoint)
        self._running = run = MassPasses(self, ksp, b, adjoint=adjoint, tighten=tighten, trusted=has_changed is None)
        try:
            passes = Passes(self.operator, self.reduction, run)
            outcome = passes.solve(b, x, f, run, adjoint=adjoint, has_changed=has_changed or (lambda: False))
        finally:
            self._running = None
        self._ledger.count(self._steps * self.step_work if self._steps else None)
        if outcome == Outcome.STALLED:
            ksp.setResidualNorm(run.true_norm)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        return outcome

    def add_iterate(self, x: Array) -> None:
        """For a monitor: add what the pass that it interrupts has found so far. An adjoint's x is conjugated back."""
        if (run := self._running) is not None and run.f is not None:
            Passes(self.operator, self.reduction, run).add_iterate(run.f, x, adjoint=self._adjoint)
        if run is not None and self._adjoint:
            np.conjugate(x, out=x)

    def destroy(self) -> None:
        destroy(self.operator, self.altered)
        del self._mass, self._inverse, self._by_factor, self.work  # their callbacks refer to us, and make a cycle
