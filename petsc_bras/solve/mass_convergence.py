"""The convergence test of -ksp_type bras."""

import functools
import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.fields import RowFields
from ..core.true_operator import TrueOperator
from ..native import loop, plugin
from ..native.kernels import Array
from ..native.plugin import EPSILON
from .native_krylov import FieldTarget
from .refinement import LARGEST_ROUNDING, ROUNDING_FLOOR, Errors, Pass

_REASON = PETSc.KSP.ConvergedReason
#: The true residual confirms the iteration's if it exceeds that, or the tolerance, by no more than this factor.
SLACK = 1.01
#: A field's scaled residual may be this many tolerances, so that the test costs no iteration where units do no harm.
SCALED_SLACK = 2
#: Iterative refinement leaves a residual of about this fraction of the diagonal times the solution.
REFINED_RESIDUAL = 4 * EPSILON
#: If the diagonal entries differ by more than this factor, as under a penalty, the largest rows can hide the others.
LARGE_CONTRAST = 1e4


class MassScales(NamedTuple):
    """What the test needs to know of an operator."""

    #: The fields that can be solved for, and so be judged, each on its own; and the diagonal of M.
    fields: RowFields
    diagonal: Array
    #: The same on the rows of the reduced system.
    reduced_fields: RowFields
    reduced_diagonal: Array
    #: Whether the iteration applies the cells in place of the operator.
    uses_cells: bool
    #: The relative error of the product that the iteration uses.
    product_error: float
    #: Whether the terms in a row cancel, as in a stiffness matrix, so that rounding leaves a larger residual.
    is_stiff: bool
    #: Whether it is stiff, and its diagonal has a large contrast.
    has_contrast: bool


class MassTest:
    """The test of one solve: the KSP's own, and one for each field. Collective throughout.

    Each field's residual must fall by the relative tolerance in the norm of the inverse diagonal. That scaled norm is
    the same in any units. Under a large contrast, the residual over the diagonal must also be small beside x.

    Parameters
    ----------
    is_trusted
        Whether every change of the operator shows in its state. If not, the true residual is always computed.
    """

    def __init__(
        self,
        operator: TrueOperator,
        scales: MassScales,
        ksp: PETSc.KSP,
        b: Array,
        *,
        adjoint: bool,
        tighten: bool,
        is_trusted: bool,
    ) -> None:
        self._operator = operator
        self._scales = scales
        self._ksp = ksp
        self._b = b
        self._adjoint = adjoint
        self._tighten = tighten
        self._is_trusted = is_trusted
        #: The norm at which the KSP's test stops, or 0 under a test of the user's.
        self._tolerance = 0.0
        #: The norm of the true residual, when it was last measured.
        self._true_norm = math.nan
        #: Whether that residual, over the diagonal, was too large beside the solution.
        self._has_hidden_error = False

    def _norm(self, r: Array) -> float:
        return loop.norm(self._ksp, r)

    def _scaled_norms(self, r: Array) -> Array:
        return self._scales.fields.norms(r, self._scales.diagonal, self._ksp).over_root

    @functools.cached_property
    def _loads(self) -> Array:
        """Each field's scaled load on its unconstrained rows. As in PETSc, the first residual stands in for a zero."""
        loads = self._scaled_norms(self._b)
        return np.where(loads > 0, loads, self._first_scaled)

    def _scaled_limits(self) -> Array:
        """Return the limits of the fields. There are none unless PETSc's relative test has ended the iteration."""
        if self._ksp.getConvergedReason() == _REASON.CONVERGED_RTOL and self._tolerance > 0:
            return SCALED_SLACK * self._ksp.rtol * self._loads
        return np.full(self._scales.fields.count, math.inf)

    def target(self, task: Pass, reduced_load: Array) -> FieldTarget:
        """Show the residual to the KSP's monitors and test, and return the goals of the fields."""
        ksp = self._ksp
        is_first = task.is_first
        has_norm = ksp.getNormType() != PETSc.KSP.NormType.NONE
        norm = self._norm(task.residual) if has_norm else 0.0
        if is_first:
            plugin.record(ksp, 0, norm)
            self._first_norm = norm
            self._tolerance = plugin.tolerance(ksp)
        else:
            plugin.set_tolerance(ksp, self._tolerance)
            plugin.record(ksp, ksp.its + 1, norm)

        tighten = self._tighten and is_first
        if not has_norm:
            return FieldTarget(ksp, None, np.zeros(0), 0, tighten)
        self._set_goals(task, reduced_load)
        if self._has_hidden_error and task.tolerance is not None:
            ksp.setConvergedReason(_REASON.DIVERGED_MAX_IT if ksp.its >= ksp.max_it else _REASON.ITERATING)
            return FieldTarget(ksp, self._scaled_norms(task.residual), self._first_scaled, task.tolerance, tighten)

        is_converged = ksp.getConvergedReason() == _REASON.CONVERGED_RTOL
        if is_converged and not (self._scaled_norms(task.residual) <= self._scaled_limits()).all():
            ksp.setConvergedReason(_REASON.DIVERGED_MAX_IT if ksp.its >= ksp.max_it else _REASON.ITERATING)
        return FieldTarget(ksp, self._goals, self._first_scaled, SCALED_SLACK * ksp.rtol, tighten)

    def _set_goals(self, task: Pass, reduced_load: Array) -> None:
        """Set the norms that the fields' residuals are compared with."""
        scales = self._scales
        if not task.is_first:
            self._goals = self._loads
        elif task.residual is self._b:
            # Only the rows that are iterated on count here, or else the others could make those look converged.
            self._goals = scales.reduced_fields.norms(reduced_load, scales.reduced_diagonal, self._ksp).over_root
            self._first_scaled = self._goals
        else:
            self._first_scaled = self._scaled_norms(task.residual)
            self._goals = self._loads

    def short_pass(self, x: Array) -> None:
        return None

    def is_sure(self, x: Array) -> bool:
        """The iteration's residual differs from the true one by the error of the product, times the terms of A x."""
        if not self._is_trusted or self._scales.has_contrast:
            return False
        ksp = self._ksp
        error = self._scales.product_error
        sizes = self._scales.fields.norms(x, self._scales.diagonal, ksp)

        norm = ksp.getResidualNorm()
        drift = error * math.hypot(*sizes.times) + EPSILON * self._first_norm
        if not norm + drift <= SLACK * max(norm, self._tolerance):
            return False
        drifts = error * sizes.times_root + EPSILON * self._first_scaled
        if (drifts <= ksp.rtol * self._goals).all():
            return True
        return bool((SCALED_SLACK * drifts <= self._scaled_limits()).all())

    def measure(self, r: Array, x: Array) -> Errors:
        is_refined = not math.isnan(self._true_norm)
        self._true_norm = self._norm(r)
        self._limit = SLACK * max(self._ksp.getResidualNorm(), self._tolerance)
        values = np.append(self._true_norm, self._scaled_norms(r))
        limits = np.append(self._limit, SLACK * self._scaled_limits())
        if is_refined and self._scales.is_stiff:
            limits = np.maximum(limits, self._rounding_of_terms(x, REFINED_RESIDUAL))
        if not self._scales.has_contrast:
            return Errors(values, limits)

        by_row = self._errors_over_diagonal(r, x)
        self._has_hidden_error = bool(by_row.unmet.any())
        return Errors(np.append(values, by_row.values), np.append(limits, by_row.limits))

    def _errors_over_diagonal(self, r: Array, x: Array) -> Errors:
        """Return each field's residual over the diagonal, in which all rows count alike, with its limit."""
        fields = self._scales.fields
        diagonal = self._scales.diagonal
        values = fields.norms(r, diagonal**2, self._ksp).over_root
        limits = max(SCALED_SLACK * self._ksp.rtol, 4 * REFINED_RESIDUAL) * fields.norms(x, diagonal, self._ksp).plain
        return Errors(values, np.where(np.isfinite(self._scaled_limits()), limits, math.inf))

    def _rounding_of_terms(self, x: Array, fraction: float) -> Array:
        """Return a fraction of the diagonal times x, in the norms of `measure`, but never much of the load."""
        sizes = self._scales.fields.norms(x, self._scales.diagonal, self._ksp)
        terms = np.append(math.hypot(*sizes.times), sizes.times_root)
        loads = np.append(self._norm(self._b), self._loads)
        return np.minimum(fraction * terms, LARGEST_ROUNDING * loads)

    def is_rounding(self, r: Array, x: Array) -> bool:
        """Unless the operator is known to be stiff, only the rounding of b excuses the KSP's own test."""
        scaled = self._scaled_norms(r)
        floors = ROUNDING_FLOOR * self._loads
        if self._scales.uses_cells and (scaled <= floors).all():
            return True

        terms = self._scaled_norms(self._operator.terms(x, adjoint=self._adjoint))
        floors += np.minimum(ROUNDING_FLOOR * terms, LARGEST_ROUNDING * self._loads)
        floor = ROUNDING_FLOOR * self._norm(self._b)
        if self._scales.is_stiff:
            floor += self._rounding_of_terms(x, ROUNDING_FLOOR)[0]
        if self._true_norm > max(self._limit, floor):
            return False
        return bool((scaled <= np.maximum(floors, SLACK * self._scaled_limits())).all())
