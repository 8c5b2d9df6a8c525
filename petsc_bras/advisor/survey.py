"""All that `advise` finds out about one of the program's solvers: its settings, its accuracy, its cost, and ours."""

import math

import numpy as np

from . import accuracy
from .comparison import Comparison, Cost
from .identity import Identity
from .launcher.advice_file import HYBRID, MASS, Assumptions
from .substitute import SubstituteError, System, contained, release

#: Hybridisation is tried too if the mass solve takes more iterations than this.
MANY_ITERATIONS = 50


class Survey:
    """The survey of all KSPs with one identity. `settings` are those of the first solve."""

    def __init__(self, identity: Identity, settings: Assumptions) -> None:
        self.identity = identity
        self.assumptions = settings
        self.solves = 0
        #: The program's time in the later solves of its KSPs, and in their first.
        self.seconds = np.zeros(2)
        #: Why no method may replace the solver, if so.
        self.obstacle: str | None = None
        self.required = accuracy.RequiredAccuracy()
        self.comparisons = [Comparison(MASS, self.seconds)]

    @property
    def is_settled(self) -> bool:
        """Whether further solves of the same sort would change little."""
        return self.obstacle is not None or all(comparison.is_settled for comparison in self.comparisons)

    def _is_refused(self) -> bool:
        return all(comparison.is_over and comparison.objection is not None for comparison in self.comparisons)

    def add(self, system: System, settings: Assumptions, obstacle: str | None, cost: Cost, budget: float) -> None:
        """Take in a solve that the program has just made, and try ours on it within `budget` seconds. Collective."""
        self.assumptions = self.assumptions.joined(settings)
        if self.obstacle is None:
            self.obstacle = obstacle

        # Every solve counts for the tolerance, whether or not it is tried.
        residual = math.nan
        if self.obstacle is None and not self._is_refused():
            residual = self._check_own_solve(system)
            self.required.add(settings.solvers, settings.rtol, residual)

        if self.obstacle is not None:
            for comparison in self.comparisons:
                release(system.ksp, system.record, comparison.method)
        elif math.isfinite(residual):
            self._compare(system, cost, residual, budget)
        else:
            for comparison in self.comparisons:
                comparison.skip(cost)

        self.solves += 1
        self.seconds[int(cost.is_first)] += cost.total

    def _check_own_solve(self, system: System) -> float:
        """Return the relative residual of the program's solution, and note it if that is not meant to be small."""
        try:
            with contained():
                residual = accuracy.relative_residual(system, system.ksp.getSolution())
        except SubstituteError:
            self.obstacle = "its operator has no product"
            return math.nan
        self.obstacle = accuracy.shortfall(system.ksp, residual)
        return residual

    def _compare(self, system: System, cost: Cost, residual: float, budget: float) -> None:
        share = budget / max(1, sum(not comparison.is_over for comparison in self.comparisons))
        tolerance = self.required.tolerance

        mass = self.comparisons[0]
        mass.compare(system, cost, residual, tolerance, share)
        is_unsuited = (mass.is_over and mass.objection is not None) or mass.most_iterations > MANY_ITERATIONS
        if is_unsuited and len(self.comparisons) == 1:
            self.comparisons.append(Comparison(HYBRID, self.seconds))
        for comparison in self.comparisons[1:]:
            comparison.compare(system, cost, residual, tolerance, share)
