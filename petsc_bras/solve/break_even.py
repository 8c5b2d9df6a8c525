"""The arithmetic of the selector's break-even rule. All costs are predicted nanoseconds."""

from typing import NamedTuple

from ..precond.base import Cost


class Outlook(NamedTuple):
    """What staying with a preconditioner would cost."""

    #: The cost of each solve, and the number of solves with the present values of the matrix.
    solve: float
    solves: float
    #: The cost of its set-up, if that is still to be done.
    set_up: float = 0.0
    #: The solves with later values that a factor could precondition, and the iterations that each would take.
    later_solves: float = 0.0
    later_iterations: float = 1.0

    def saving(self, other: Cost) -> float:
        """Return what a switch would save, less its set-up."""
        saving = self.set_up + self.solves * (self.solve - other.solve) - other.set_up
        if self.later_solves:
            saving += self.later_solves * max(self.solve - self.later_iterations * other.solve, 0)
        return saving


class FactorUse:
    """What the latest factor has cost so far, and how well it preconditions later values of the matrix."""

    #: The iterations to expect with the factor of earlier values, until some have been counted.
    USUAL_ITERATIONS = 6.0

    def __init__(self) -> None:
        #: The solves since it was made, and their iterations.
        self._solves = 0
        self._iterations = 0
        #: The iterations of its latest solve with later values, or 0.
        self._latest = 0
        #: The iterations of the first such solve, of the last factor that has had one.
        self.first_iterations = self.USUAL_ITERATIONS

    def restart(self) -> None:
        """Start counting for a new factor."""
        self._solves = 0
        self._iterations = 0
        self._latest = 0

    def count(self, iterations: int, *, is_direct: bool) -> None:
        """Count a solve with the factor."""
        self._solves += 1
        self._iterations += iterations
        if not is_direct and iterations:
            if not self._latest:
                self.first_iterations = iterations
            self._latest = iterations

    def is_worth_keeping(self, factor: Cost, iterating: Outlook) -> bool:
        """Return whether a factor of earlier values should serve the next solve, rather than a new one or none.

        The mean cost of a solve, with the factorisation shared out, is least if a factor is renewed once a solve with
        it costs more than that mean.
        """
        solve = (self._latest or self.first_iterations) * factor.solve
        if iterating.solves * solve > iterating.set_up + iterating.solves * iterating.solve:
            return False
        if Outlook(solve, iterating.solves).saving(factor) > 0:
            return False
        return self._solves * solve <= factor.set_up + self._iterations * factor.solve
