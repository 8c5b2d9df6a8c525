"""All that `advise` finds out about one of the program's solvers: its settings, its accuracy, its cost, and ours."""

import math

import numpy as np

from . import accuracy
from .comparison import Comparison, Cost
from .identity import Identity
from .launcher.advice_file import METHODS, Assumptions
from .substitute import SubstituteError, System, contained, release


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
        self._untried_methods = list(METHODS)
        self.comparisons: list[Comparison] = []
        self._add_next_method()

    def _add_next_method(self) -> None:
        if self._untried_methods:
            self.comparisons.append(Comparison(self._untried_methods.pop(0), self.seconds))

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

        for comparison in self.comparisons:  # which takes in those that are added meanwhile
            comparison.compare(system, cost, residual, tolerance, share)
            if comparison.is_unsuited and comparison is self.comparisons[-1]:
                self._add_next_method()
