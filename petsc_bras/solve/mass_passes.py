"""One mass solve: its passes under a KSP's tolerances, monitors and test, and their judge. All collective."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ..native import loop, plugin
from ..native.kernels import Array
from ..native.plugin import EPSILON
from .refinement import ROUNDING_FLOOR, Measures, Outcome, outcome_of

if TYPE_CHECKING:
    from .mass import MassSolver

_REASON = PETSc.KSP.ConvergedReason
#: The operator's own residual confirms the iteration's if it exceeds that, or the tolerance, by no more than this.
SLACK = 1.01
#: A field's scaled residual may be this many tolerances, so that the test costs no step where the units do no harm.
SCALED_SLACK = 2
#: Fields whose loads differ by more than this factor are brought to one size.
IMBALANCE = 4


class MassPasses:
    """The reduced solver and the judge of one solve.

    Beside the KSP's own test, each field's residual must fall by the relative tolerance in the norm of the inverse
    diagonal, which is the same in any units.
    """

    def __init__(
        self, of: "MassSolver", ksp: PETSc.KSP, b: Array, *, adjoint: bool, tighten: bool, trusted: bool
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
            of.iterate(ksp, tighten=self._tighten and gain is None)
            self.f = None
        return outcome_of(ksp) if tested or ksp.reason < 0 else Outcome.UNTESTED

    def _balance(self, loads: Array) -> tuple[Array, float, Array | None]:
        """Bring the fields of r to one size, so that CG heeds them all. Returns what the iteration is to aim at."""
        of, sizes, self._units = self._of, loads.tolist(), None
        least = min(filter(None, sizes), default=0.0)
        if max(sizes) > IMBALANCE * least and not of.operator.matrix.getNullSpace():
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
