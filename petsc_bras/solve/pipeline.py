"""The one way in which a system is solved: reduce it, solve the reduced system, recover the solution, and check it."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..reduce.base import Reduction
from .refinement import ConvergenceTest, Outcome, Refinement

Target = TypeVar("Target")
Target_contra = TypeVar("Target_contra", contravariant=True)


class KrylovMethod(Protocol[Target_contra]):
    """An iteration on a reduced system. It takes its preconditioner from the selector. Collective."""

    #: The right-hand side, which the caller fills. It has at least one entry of padding, or no reduction needs any.
    load: Array

    def solve(self, target: Target_contra, *, adjoint: bool) -> Outcome:
        """Iterate from zero until the target is reached."""

    def solution(self) -> Array | None:
        """Return the present iterate, or None if the method has seen no need, or no way, to start."""


class Pipeline(Generic[Target]):
    """The stages of a solve, for one operator. Collective throughout."""

    def __init__(self, operator: TrueOperator, reduction: Reduction, krylov: KrylovMethod[Target]) -> None:
        self.operator = operator
        self.reduction = reduction
        self.krylov = krylov
        #: The right-hand side of the pass that is under way.
        self.residual: Array | None = None

    def solve(
        self,
        b: Array,
        x: Array,
        residual: Array,
        test: ConvergenceTest[Target],
        *,
        adjoint: bool,
        has_changed: Callable[[], bool] | None,
    ) -> Outcome:
        """Improve x, whose residual is given, until it passes the test. One pass is usually enough."""
        refinement = Refinement(self.operator, test, b, residual, adjoint=adjoint, has_changed=has_changed)
        while refinement.task is not None:
            residual = refinement.task.residual
            self.reduction.reduce(residual, self.krylov.load, adjoint=adjoint)
            target = test.target(refinement.task, self.krylov.load)
            outcome = self._iterate(residual, target, adjoint=adjoint)
            self.recover(residual, x, adjoint=adjoint)
            refinement.check(x, outcome)
        return refinement.outcome

    def _iterate(self, residual: Array, target: Target, *, adjoint: bool) -> Outcome:
        self.residual = residual
        try:
            return self.krylov.solve(target, adjoint=adjoint)
        finally:
            self.residual = None

    def recover(self, residual: Array, x: Array, *, adjoint: bool) -> None:
        """Add to x the solution for a residual, as far as the Krylov method has found it."""
        y = self.krylov.solution()
        if y is not None:
            self.reduction.recover(residual, y, x, adjoint=adjoint)
            self.operator.solve_fixed(residual, x, adjoint=adjoint)
