"""The convergence test of -pc_type bras_hybridization and bras_condensation.

The residual of the reduced system is called the jumps, which is what it is under hybridisation.
"""

import math

import numpy as np

from ..core.fields import Norms
from ..core.probe import MISMATCH_LIMIT
from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..reduce.base import JumpNorms
from ..reduce.reductions import WholeReduction
from .refinement import LARGEST_ROUNDING, LOOSEST_PASS, ROUNDING_FLOOR, TIGHTEST_PASS, Errors, Pass

#: The whole residual and each field's error may be this many tolerances. The first pass aims at one.
SLACK = 2
#: Cells that are this close to the operator differ from it by the order of their sums alone.
SAME_CELLS = 100 * EPSILON
#: Jumps that must fall by more than this are corrected from the true residual, as the reduced one may have drifted.
TIGHTEST_SHORT_PASS = 1e-3
#: A field at rest has no size to be accurate beside. Its jumps need only fall by this factor.
AT_REST = 1e-3 * EPSILON
#: Rounding excuses a residual up to this fraction of the load without a proof that the solution has settled.
SMALL_ROUNDING = EPSILON**0.5
#: A solution has settled if a strict pass changes it by less than this fraction. Where there is no solution, each pass
#: adds about as much again to the null space, which even the last of the passes shows.
SETTLED = 0.01


def field_norms(system: WholeReduction, operator: TrueOperator, x: Array, *, adjoint: bool) -> Norms:
    """Return each field's norms over its unconstrained rows. `times_root` is the size of the terms of A x."""
    values = system.values
    return values.fields.norms(x, values.sizes[adjoint].columns, operator.matrix)


class MixedTest:
    """The test of one solve of a mixed system. Collective throughout.

    The whole residual must fall by the tolerance, and each field's relative error must be below it. Where the cells'
    inverses are the operator's to well within the tolerance, the error shows in the residual of the reduced
    system. Otherwise it is taken to be the correction that the next pass makes.

    Parameters
    ----------
    mismatch
        The relative difference between the cells and the operator.
    """

    def __init__(
        self,
        operator: TrueOperator,
        system: WholeReduction,
        b: Array,
        tolerance: float,
        *,
        mismatch: float,
        adjoint: bool,
    ) -> None:
        self._operator = operator
        self._system = system
        self._b = b
        self._tolerance = tolerance
        self._adjoint = adjoint
        self._mismatch = mismatch if mismatch > SAME_CELLS else 0
        self._is_on_traces = mismatch <= MISMATCH_LIMIT
        self._jumps_show_error = self._is_on_traces and EPSILON * system.values.condition <= tolerance

        self._sizes = system.values.sizes[adjoint]
        names = [*system.values.fields.names]
        self._row_scales = self._sizes.rows[names]
        self._units = self._sizes.units[names]
        self._field_loads = self._norms(b).plain
        self._load = math.hypot(*self._field_loads)

        #: The norms of the jumps and of x after the first pass, while they are current.
        self._first_norms: tuple[JumpNorms, Norms] | None = None
        #: The last x that was measured, and how far each field had moved since the one before.
        self._last_x: Array | None = None
        self._change = np.full(len(names), math.inf)

    def _norms(self, x: Array) -> Norms:
        return field_norms(self._system, self._operator, x, adjoint=self._adjoint)

    def _jump_norms(self, jump: Array) -> JumpNorms:
        return self._system.jump_norms(jump, self._operator.matrix, adjoint=self._adjoint)

    def _balanced(self, field_norms: Array) -> float:
        """Return the norm of a right-hand side with its fields' rows scaled alike. It does not depend on units."""
        return math.hypot(*self._row_scales * field_norms)

    def target(self, task: Pass, reduced_load: Array) -> float:
        """Return the pass's relative tolerance. The first is lowered if the jumps stand for more than the load."""
        if task.tolerance is not None:
            return task.tolerance
        if not self._is_on_traces:
            return self._tolerance

        jumps = self._jump_norms(reduced_load)
        self._first_jump = math.hypot(*jumps.errors)
        residual = math.hypot(*jumps.residuals)
        wanted = self._tolerance * self._load / residual if residual > 0 else 1
        return min(self._tolerance, max(wanted, TIGHTEST_PASS))

    def _jump_errors(self, jumps: JumpNorms, sizes: Norms) -> Errors:
        """Return the jumps of each field that has traces, with limits from that field's size."""
        values = self._system.values
        size_of = dict(zip(values.fields.names, sizes.plain, strict=True))
        names = [*values.trace_fields.names]
        in_cell_units = np.array([size_of.get(name, 0) for name in names]) / self._sizes.units[names]
        return Errors(jumps.errors, np.maximum(SLACK * self._tolerance * in_cell_units, AT_REST * self._first_jump))

    def short_pass(self, x: Array) -> Pass | None:
        """The jumps are the residual of the trace system, so a pass on them needs no product."""
        if not self._jumps_show_error:
            return None
        self._first_norms = self._jump_norms(self._system.jump), self._norms(x)
        errors = self._jump_errors(*self._first_norms)
        if not errors.unmet.any() or not (TIGHTEST_SHORT_PASS * errors.values <= errors.limits).all():
            return None
        self._first_norms = None
        is_near = (LOOSEST_PASS * errors.values <= errors.limits).all()
        return Pass(self._system.only_jumps, LOOSEST_PASS if is_near else errors.tolerance_to_meet())

    def is_sure(self, x: Array) -> bool:
        if not self._jumps_show_error:
            return False
        jumps, sizes = self._first_norms or (self._jump_norms(self._system.jump), self._norms(x))
        errors = self._jump_errors(jumps, sizes)

        # What the cells miss of the largest field's terms must be small beside every field that has traces.
        missed = self._mismatch * math.hypot(*sizes.plain / self._units)
        self._jumps_show_error = bool((missed <= errors.limits).all())
        if not self._jumps_show_error or errors.unmet.any():
            return False

        product_error = self._mismatch + EPSILON * (4 + self._system.values.condition / 8)
        drift = product_error * math.hypot(*sizes.times_root)
        return math.hypot(*jumps.residuals, drift) <= SLACK * self._tolerance * self._load

    def measure(self, r: Array, x: Array) -> Errors:
        sizes = self._norms(x)
        if self._last_x is not None:
            self._change = self._norms(x - self._last_x).plain
        self._last_x = x.copy()

        if self._jumps_show_error:
            of_fields = self._jump_errors(self._jump_norms(self._system.jump), sizes)
        else:
            of_fields = Errors(self._change, SLACK * self._tolerance * sizes.plain)
        of_residual = self._residual_errors(r, sizes)
        return Errors(np.append(of_residual.values, of_fields.values), np.append(of_residual.limits, of_fields.limits))

    def _residual_errors(self, r: Array, sizes: Norms) -> Errors:
        """Return the residual on the unconstrained rows, on the constrained ones, and in the balanced norm."""
        field_residuals = self._norms(r).plain
        free = math.hypot(*field_residuals)
        rows = self._operator.rows
        squares = (np.abs([r[rows], self._b[rows]]) ** 2).sum(axis=1)
        fixed, boundary_values = np.sqrt(self._operator.comm.allreduce(squares))

        # In poor units, the rounding of one field's terms can exceed the whole load.
        allowed = SLACK * self._tolerance
        free_limit = max(allowed * self._load, 2 * EPSILON * math.hypot(*sizes.times_root))
        fixed_limit = max(free_limit, (allowed + 4 * EPSILON) * boundary_values)

        # That excuse grows with x. So it holds only while the residual is far below the load in balanced units.
        balanced_limit = math.inf
        if free > allowed * self._load:
            balanced_limit = max(allowed, SMALL_ROUNDING) * self._balanced(self._field_loads)
        values = np.array([free, fixed, self._balanced(field_residuals)])
        return Errors(values, np.array([free_limit, fixed_limit, balanced_limit]))

    def is_rounding(self, r: Array, x: Array) -> bool:
        residual = self._balanced(self._norms(r).plain)
        load = self._balanced(self._field_loads)
        terms = self._balanced(self._norms(self._operator.terms(x, adjoint=self._adjoint)).plain)

        size = math.hypot(*self._norms(x).plain / self._units)
        has_settled = math.hypot(*self._change / self._units) <= SETTLED * size
        largest = LARGEST_ROUNDING if has_settled else SMALL_ROUNDING
        return residual <= min(ROUNDING_FLOOR * (load + terms), largest * load)
