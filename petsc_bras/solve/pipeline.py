"""The one way in which a system is solved: reduce it, guess, iterate, recover the solution, and check it."""

from collections.abc import Callable
from typing import Generic, TypeVar

from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..reduce.base import Reduction
from .guess import InitialGuess
from .krylov import KrylovMethod
from .refinement import ConvergenceTest, Outcome, Refinement

Target = TypeVar("Target")


class Pipeline(Generic[Target]):
    """The stages of a solve, for one operator. Collective throughout."""

    def __init__(
        self, operator: TrueOperator, reduction: Reduction, guess: InitialGuess, krylov: KrylovMethod[Target]
    ) -> None:
        self.operator = operator
        self.reduction = reduction
        self.guess = guess
        self.krylov = krylov
        #: While the Krylov method runs: the right-hand side of its pass.
        self._residual: Array | None = None

    def _solve(self, refinement: Refinement, test: ConvergenceTest[Target], x: Array, *, adjoint: bool) -> Outcome:
        """Make passes through the stages until the check of x ends the solve. One pass is usually enough."""
        krylov = self.krylov
        while refinement.task is not None:
            task = refinement.task
            self.reduction.reduce(task.residual, krylov.load, adjoint=adjoint)
            target = test.target(task, krylov.load)
            start = None
            if task.is_first:
                start = self.guess.subtract(krylov.load, krylov.goal(target), adjoint=adjoint)
            outcome = self._iterate(task.residual, target, start, adjoint=adjoint)
            y = self.guess.add(krylov, converged=outcome is Outcome.CONVERGED)
            self.recover(task.residual, y, x, adjoint=adjoint)
            refinement.check(x, outcome)
        return refinement.outcome

    def _iterate(self, residual: Array, target: Target, start: float | None, *, adjoint: bool) -> Outcome:
        """Run the Krylov method, and meanwhile let monitors build the solution."""
        self._residual = residual
        try:
            return self.krylov.solve(target, start, adjoint=adjoint)
        finally:
            self._residual = None

    def solve(
        self,
        b: Array,
        x: Array,
        residual: Array,
        make_test: Callable[[], ConvergenceTest[Target]],
        *,
        adjoint: bool,
        has_changed: Callable[[], bool] | None,
    ) -> Outcome:
        """Improve x, whose residual is given, until it passes a test. If that fails after a guess, try without one.

        `residual` is b itself if x is zero. For `has_changed`, see `Refinement`.
        """
        first_x = 0 if residual is b else x.copy()
        while True:
            test = make_test()
            refinement = Refinement(self.operator, test, b, residual, adjoint=adjoint, has_changed=has_changed)
            outcome = self._solve(refinement, test, x, adjoint=adjoint)
            if outcome not in (Outcome.FAILED, Outcome.STALLED) or not self.guess.is_used:
                return outcome
            self.guess.give_up(adjoint=adjoint)
            x[:] = first_x

    def recover(self, residual: Array, y: Array | None, x: Array, *, adjoint: bool) -> None:
        """Add to x the solution for a residual, given that of the reduced system, if there is one."""
        if y is not None:
            self.reduction.recover(residual, y, x, adjoint=adjoint)
            self.operator.solve_fixed(residual, x, adjoint=adjoint)

    def add_iterate(self, x: Array, *, adjoint: bool) -> None:
        """For a monitor: add to x what the pass that is under way has found so far."""
        y = None if self._residual is None else self.krylov.solution()
        if self._residual is not None and y is not None:
            self.recover(self._residual, self.guess.plus(y), x, adjoint=adjoint)
