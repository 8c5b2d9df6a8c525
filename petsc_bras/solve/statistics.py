"""The solve statistics: what the selector remembers of a sparsity pattern, through all its values."""

from typing import NamedTuple

#: A declared constant Jacobian is expected to serve this many times the solves that it has served so far.
CONSTANT_JACOBIAN_FACTOR = 6


class Measured(NamedTuple):
    """A preconditioner's name, and the cost of a solve with it."""

    name: str
    cost: float


class SolveStatistics:
    """Counts of the solves so far, from which those to come are predicted. All ranks hold the same."""

    def __init__(self) -> None:
        #: The solves in all.
        self.total = 0
        #: The solves since the matrix's values last changed.
        self.solves = 0
        #: The sets of values that the matrix has had.
        self.value_sets = 1
        #: Whether the program has declared the values constant.
        self.is_declared_constant = False
        #: The mean cost of a solve with the present iterative preconditioner, or 0 before the first.
        self.solve_cost = 0.0
        self._solves_before = 0
        self._samples = 0

        #: The iterative preconditioner to use, or "" for the first.
        self.preferred = ""
        #: The iterative preconditioners that have been switched to, or have failed. None is tried twice.
        self.tried: set[str] = set()
        #: One that has just been given up as too slow, although the other has yet to prove faster.
        self.given_up: Measured | None = None
        #: For the present values: why preconditioners have failed, by name.
        self.failures: dict[str, str] = {}
        #: Why the factor was last passed over whatever the number of solves, or "".
        self.obstacle = ""
        #: When and why the last switch was made.
        self.last_switch = ""

    def renew(self) -> None:
        """Start counting for new values of the matrix."""
        self.failures.clear()
        self.last_switch = ""
        if self.solves:
            self._solves_before = self.solves
            self.solves = 0
            self._samples = 0
            self.value_sets += 1

    def count(self, cost: float | None) -> None:
        """Count a solve, and its cost if it was iterative."""
        self.solves += 1
        self.total += 1
        if cost is not None:
            self._samples += 1
            self.solve_cost += (cost - self.solve_cost) / self._samples

    def restart(self, solve_cost: float) -> None:
        """Forget the costs so far, and expect this one until the next solve has been counted."""
        self.solve_cost = solve_cost
        self._samples = 0

    @property
    def expected_solves(self) -> int:
        """The solves to expect with the present values: as many more as so far, or as the last values served."""
        factor = 1
        if self.is_declared_constant and self.value_sets == 1:
            factor = CONSTANT_JACOBIAN_FACTOR
        return max(factor * self.solves, self._solves_before - self.solves, 1)
