"""Iterative refinement: the one rule by which a solve is accepted, repeated for its residual, or given up.

A pass solves for a residual through the reduced system. After the first, the convergence test can often tell without a
product that the solution is good. Otherwise the true residual is measured, and the next pass solves for that.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: A residual that has stopped falling at this fraction of the terms in its rows is as small as rounding allows.
ROUNDING_FLOOR = 4096 * EPSILON
#: Rounding never excuses a residual above this fraction of the load. The terms grow with a solution that has blown up.
LARGEST_ROUNDING = 1e-3
#: The loosest and the tightest relative tolerance of a pass after the first.
LOOSEST_PASS = 0.1
TIGHTEST_PASS = 1e-10
#: Such a pass aims at this fraction of the residual that it must reach.
MARGIN = 0.3
MOST_PASSES = 20

Target_co = TypeVar("Target_co", covariant=True)


class Outcome(enum.Enum):
    """How a pass, or a whole solve, has ended."""

    #: A tolerance has been met.
    CONVERGED = enum.auto()
    #: The user has chosen a solver that promises none, such as a fixed number of iterations.
    UNTESTED = enum.auto()
    #: The Krylov method has failed, and its KSP tells why.
    FAILED = enum.auto()
    #: The true residual has stopped falling, above both the tolerance and rounding.
    STALLED = enum.auto()
    #: The operator has changed, although its state has not.
    CHANGED = enum.auto()

    @classmethod
    def of(cls, ksp: PETSc.KSP) -> "Outcome":
        """Return the outcome that a KSP's converged reason stands for."""
        reason = ksp.getConvergedReason()
        if reason < 0:
            return cls.FAILED
        if reason in (PETSc.KSP.ConvergedReason.CONVERGED_ITS, PETSc.KSP.ConvergedReason.CONVERGED_NEG_CURVE):
            return cls.UNTESTED
        return cls.CONVERGED


class Errors(NamedTuple):
    """The error in each norm that matters, and its limit there. An error that is not yet known is infinite."""

    values: Array
    limits: Array

    @property
    def unmet(self) -> Array:
        """Flags for the errors that exceed their limits, or are not numbers."""
        return ~(self.values <= self.limits)

    def tolerance_to_meet(self) -> float:
        """Return the relative tolerance of a pass that should bring all known errors within their limits."""
        known = self.unmet & np.isfinite(self.values)
        needed = (self.limits[known] / self.values[known]).min(initial=math.inf)
        return float(np.clip(MARGIN * needed, TIGHTEST_PASS, LOOSEST_PASS))


class Pass(NamedTuple):
    """The task of one pass."""

    residual: Array
    #: Relative to that residual. The first pass has None, and aims at the user's tolerance.
    tolerance: float | None

    @property
    def is_first(self) -> bool:
        """Whether it is the first pass of its solve."""
        return self.tolerance is None


class ConvergenceTest(Protocol[Target_co]):
    """The meaning of the user's tolerance for one type of system. One object serves one solve. Collective."""

    def target(self, task: Pass, reduced_load: Array) -> Target_co:
        """Return what the Krylov method must reach in a pass."""

    def short_pass(self, x: Array) -> Pass | None:
        """After a first pass that has just missed, return one that needs no product with the operator, if any."""

    def is_sure(self, x: Array) -> bool:
        """Return whether the reduced residual shows that all limits are met, and rounding cannot have misled it."""

    def measure(self, r: Array, x: Array) -> Errors:
        """Return the errors of x, given its true residual."""

    def is_rounding(self, r: Array, x: Array) -> bool:
        """Return whether a direct solve, refined, would leave such a residual too."""


class Refinement:
    """The state of iterative refinement in one solve of A x = b. Collective.

    Parameters
    ----------
    residual
        That of the initial x.
    has_changed
        Tells whether the operator has changed since the set-up. It is asked only after a setback. It is None if every
        change shows in the operator's state.
    """

    def __init__(
        self,
        operator: TrueOperator,
        test: ConvergenceTest[object],
        b: Array,
        residual: Array,
        *,
        adjoint: bool,
        has_changed: Callable[[], bool] | None,
    ) -> None:
        self._operator = operator
        self._test = test
        self._b = b
        self._adjoint = adjoint
        self._has_changed = has_changed

        #: The next pass, or None once the solve has ended.
        self.task: Pass | None = Pass(residual, None)
        self.outcome = Outcome.FAILED
        self._measurements = 0
        self._errors: Errors | None = None
        self._is_strict = False

    def check(self, x: Array, outcome: Outcome) -> None:
        """Judge x after a pass whose Krylov method has had this outcome, and set the next `task` or the `outcome`."""
        assert self.task is not None
        was_first = self.task.is_first
        self.task = None
        self.outcome = outcome
        if outcome is Outcome.UNTESTED:
            return

        is_unmeasured = self._measurements == 0
        if outcome is Outcome.CONVERGED:
            if was_first:
                self.task = self._test.short_pass(x)
            if self.task is not None or (is_unmeasured and self._test.is_sure(x)):
                return

            residual = self._operator.residual(self._b, x, adjoint=self._adjoint)
            errors = self._test.measure(residual, x)
            self._measurements += 1
            if not errors.unmet.any():
                return

        if is_unmeasured and self._has_changed is not None and self._has_changed():
            self.outcome = Outcome.CHANGED
        elif outcome is Outcome.CONVERGED:
            self._go_on(residual, x, errors)

    def _go_on(self, residual: Array, x: Array, errors: Errors) -> None:
        """Set another pass, or end the solve if the errors have stopped falling."""
        before = self._errors
        self._errors = errors
        is_idle = before is not None and not (errors.values < before.values / 2)[errors.unmet].any()

        # A loose pass can miss the modes that matter, so only a strict one proves that the errors are stuck.
        if self._measurements == MOST_PASSES or (is_idle and self._is_strict):
            if not self._test.is_rounding(residual, x):
                self.outcome = Outcome.STALLED
            return
        self._is_strict |= is_idle
        self.task = Pass(residual, TIGHTEST_PASS if self._is_strict else errors.tolerance_to_meet())
