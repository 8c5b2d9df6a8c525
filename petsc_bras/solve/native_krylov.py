"""The Krylov methods of -ksp_type bras. They run in C, under the monitors and the test of the user's KSP."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core import spectrum
from ..core.fields import RowFields
from ..native import loop, plugin
from ..native.kernels import Array
from ..native.loop import FunctionOperator, Iteration, Operator
from ..precond.base import Preconditioner
from .krylov import Goal
from .refinement import Outcome
from .selector import Selector, remaining_iterations

#: The selector first reviews a solve after this many iterations, and then whenever those have doubled.
FIRST_REVIEW = 24
#: Fields whose loads differ by more than this factor are scaled to one size.
IMBALANCE = 4
_REASON = PETSc.KSP.ConvergedReason
#: The failures that a wrong preconditioner can cause.
_BREAKDOWNS = (_REASON.DIVERGED_NANORINF, _REASON.DIVERGED_INDEFINITE_MAT, _REASON.DIVERGED_DTOL)


class FieldTarget(NamedTuple):
    """What a pass must reach: the KSP's own test, and for each field a norm relative to its load."""

    ksp: PETSc.KSP
    #: Each field's load in the norm of the inverse diagonal, or None if the KSP uses no norm.
    loads: Array | None
    #: The same for the first residual of the solve, which is the load unless the user has given a guess.
    first_residuals: Array
    #: The fraction of its load that each field's residual must reach in that norm.
    fraction: float
    #: Whether to lower the tolerance as far as the preconditioner proves poor.
    tighten: bool


class NativeKrylov:
    """CG, Chebyshev or Richardson on a reduced system. Collective throughout.

    Parameters
    ----------
    matrix
        The reduced matrix, or a function `(x, adjoint=...)` that returns the product with it.
    fields, diagonal
        The field and the scale of each row.
    may_balance
        Whether the fields may be scaled apart, which a null space forbids.
    """

    def __init__(
        self,
        matrix: Operator | Callable[..., Array],
        method: loop.Method,
        selector: Selector,
        fields: RowFields,
        diagonal: Array,
        *,
        may_balance: bool,
    ) -> None:
        self._selector = selector
        self._fields = fields
        self._diagonal = diagonal
        self._may_balance = may_balance
        self._size = len(diagonal)
        #: Whether the solve that is under way is with the adjoint.
        self.adjoint = False

        if not isinstance(matrix, Operator):
            matrix = FunctionOperator(functools.partial(self._add_product, matrix), self._size)
        self._matrix = matrix
        self._callbacks: dict[Preconditioner, Operator] = {}
        self._iteration = Iteration(matrix, self._size, method)
        self.load = self._iteration.r
        #: The interval that holds the spectrum of X M. CG needs none.
        self.bounds: tuple[float, float] | None = None
        self.last_cost = 0.0
        self._has_started = False
        #: What each row of the load has been divided by, if anything.
        self._units: Array | None = None

    def _add_product(self, times: Callable[..., Array], x: Array, y: Array) -> None:
        y += times(x, adjoint=self.adjoint)

    def _precondition(self, preconditioner: Preconditioner, r: Array, y: Array) -> None:
        preconditioner.apply(r, y, adjoint=self.adjoint)

    def _inverse(self) -> Operator:
        """Return the present preconditioner in the form that C can call."""
        current = self._selector.current
        if current.native is not None:
            return current.native
        if current not in self._callbacks:
            self._callbacks[current] = FunctionOperator(functools.partial(self._precondition, current), self._size)
        return self._callbacks[current]

    def find_bounds(self, method: str, start: Array, on: PETSc.Object, *, low_is_one: bool) -> None:
        """Estimate the `bounds` for "chebyshev" or "richardson", by Lanczos from a vector `start`."""
        padded = np.zeros_like(self.load)
        padded[: self._size] = start
        total = functools.partial(loop.total, on)
        self.bounds = spectrum.bounds(
            self._matrix, self._inverse(), total, padded, method=method, low_is_one=low_is_one
        )

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add the product of the reduced matrix with y to r, which is zero on entry."""
        self.adjoint = adjoint
        self._matrix.add(y, r)

    def goal(self, target: FieldTarget) -> Goal | None:
        ksp = target.ksp
        if target.loads is None or target.tighten or self._selector.current.is_direct or plugin.has_guess(ksp):
            return None
        if ksp.getConvergedReason():
            return Goal(0, [])
        tolerance = plugin.tolerance(ksp)
        if not tolerance:  # The user has a test of their own.
            return None
        return Goal(max(math.log10(ksp.getResidualNorm() / tolerance), 0), target.first_residuals.tolist())

    def solve(self, target: FieldTarget, start: float | None, *, adjoint: bool) -> Outcome:
        ksp = target.ksp
        self.adjoint = adjoint
        self._has_started = not ksp.getConvergedReason()
        if start is not None:
            ksp.setResidualNorm(start)
        if self._has_started:
            self._aim(target)
            self._iterate(ksp, tighten=target.tighten)
        if target.loads is None and ksp.getConvergedReason() > 0:
            return Outcome.UNTESTED
        return Outcome.of(ksp)

    def _aim(self, target: FieldTarget) -> None:
        """Scale the fields of the load to one size, so that CG heeds them all, and pass their goal to C."""
        self._units = None
        if target.loads is None:
            self._iteration.aim(None, 0, None)
            return

        loads = target.loads.tolist()
        least = min((load for load in loads if load), default=0.0)
        squares = None
        if max(loads) > IMBALANCE * least and self._may_balance:
            self._units = self._fields.spread(np.where(target.loads > 0, target.loads / least, 1))
            self.load[: self._size] /= self._units
            squares = self._units**2
        self._iteration.aim(self._diagonal, target.fraction * least, squares)

    def _iterate(self, ksp: PETSc.KSP, *, tighten: bool) -> None:
        """Iterate from zero until the KSP has a reason. After a breakdown, start again with a weaker preconditioner."""
        load = self.load.copy() if self._selector.can_fall_back else None
        self._iteration.start(self.bounds, tighten=tighten)
        self._run(ksp)

        if load is not None and ksp.getConvergedReason() in _BREAKDOWNS:
            self._selector.fall_back("the iteration has broken down with it")
            self.load[:] = load
            ksp.setConvergedReason(_REASON.ITERATING)
            self._iteration.start(self.bounds, tighten=tighten)
            self._run(ksp)

    def _run(self, ksp: PETSc.KSP) -> None:
        """Go on until the KSP has a reason. Whenever the iterations have doubled, the selector may switch."""
        selector = self._selector
        start = ksp.getIterationNumber()
        first_norm = ksp.getResidualNorm()
        review = FIRST_REVIEW
        while True:
            self._iteration.run(ksp, self._inverse(), until=start + review, exact=selector.current.is_direct)
            if ksp.getConvergedReason():
                break
            norm = ksp.getResidualNorm()
            if selector.review(review, remaining_iterations(review, first_norm, norm, plugin.tolerance(ksp))):
                start = ksp.getIterationNumber()
                first_norm = norm
                review = FIRST_REVIEW
            else:
                review *= 2
        iterations = ksp.getIterationNumber() - start
        selector.count(iterations)
        self.last_cost = iterations * selector.iteration_cost

    def solution(self) -> Array | None:
        if not self._has_started:
            return None
        return self._in_units(self._iteration.solution())

    def residual(self) -> Array:
        return self._in_units(self._iteration.r)

    def _in_units(self, values: Array) -> Array:
        """Undo the scaling of the fields."""
        if self._units is None:
            return values
        values = values.copy()
        values[: self._size] *= self._units
        return values

    def destroy(self) -> None:
        """Break the cycles that the callbacks make, so that the memory is freed at once."""
        del self._matrix, self._callbacks, self._iteration
