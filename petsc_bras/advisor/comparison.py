"""Predict what one of our methods would cost in place of a solver, from trials on as many solves as time allows.

Our solvers start from earlier solutions, so they get faster over consecutive solves, and slower again after a gap.
Under `run` there are no gaps. So the trials come in unbroken runs, and the solves that were not tried are predicted
from the trials that came late in a run.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..native.kernels import Array
from ..solve.statistics import LEARNING_SOLVES
from . import accuracy, memory
from .substitute import SubstituteError, System, release
from .trial import Result, Trials

#: So many trials give a figure.
ENOUGH_TRIALS = 32
#: More are made, for a factor may yet come, but no more than this.
MOST_TRIALS = 300
#: A method is given up if, after so many trials, it takes so many times as long as the program's solver.
HOPELESS = ((8, 16), (32, 3), (64, 1.5))
#: Solves are predicted from so many of the latest trials.
RECENT = 16
#: So many trials are needed to predict from a kind of trial alone, or to leave one of them out.
FEWEST_SAMPLES = 8
#: Trials that have run out of time start again once there is time for so many in a row.
RUN_LENGTH = LEARNING_SOLVES + FEWEST_SAMPLES
#: The errors of the program's solution are estimated in so many first trials.
ERROR_ESTIMATES = 3
#: The next method is tried too if a trial takes more iterations than this.
MANY_ITERATIONS = 50
#: A trial is never stopped before it has taken so many times as long as the program's own solve.
LEAST_TIME_LIMIT = 2


class Cost(NamedTuple):
    """The time of one of the program's own solves, in seconds."""

    #: Whether it was the first solve of its KSP, which includes most of the set-up.
    is_first: bool
    #: The solve, with the set-up that it has caused.
    solve: float
    #: The assembly of the operator, which a matrix-free substitute saves.
    assembly: float
    #: What no advice saves: allocation, the preconditioning matrix, and a set-up that the program asks for.
    fixed: float

    @property
    def total(self) -> float:
        """The sum of all three."""
        return self.solve + self.assembly + self.fixed


class _Sample(NamedTuple):
    """The time of one solve with the program's solver, and with ours under `mat_type matfree` and without."""

    own: float
    matrix_free: float
    assembled: float

    def ours(self, *, matrix_free: bool) -> float:
        return self.matrix_free if matrix_free else self.assembled


class Comparison:
    """The comparison of one method with one of the program's solvers. All its figures are the same on all ranks.

    Arrays and lists of two are for the later solves of a KSP and for its first. `untried` is such an array, of the
    program's seconds before the comparison began.
    """

    def __init__(self, method: str, untried: Array) -> None:
        self.method = method
        self.trials = 0
        #: Whether a trial has been refused, has failed or has needed many iterations.
        self.is_unsuited = False
        self.is_over = False
        #: Why the method cannot be advised, if so.
        self.objection: str | None = "its right-hand sides were zero"
        #: Whether a trial has been matrix-free.
        self.is_matrix_free = False
        #: The tolerance that the errors of the program's solutions call for.
        self.tolerance = accuracy.LOOSEST

        self._runner = Trials(method)
        self._untried = untried.copy()
        #: The sum over all trials.
        self._tried = _Sample(0, 0, 0)
        self._recent: list[deque[_Sample]] = [deque(maxlen=RECENT), deque(maxlen=RECENT)]
        #: The latest trials of later solves for which the initial guess has had enough consecutive solutions.
        self._steady: deque[_Sample] = deque(maxlen=RECENT)
        #: The latest trials of first solves whose substitute came from an earlier KSP.
        self._taken_over: deque[_Sample] = deque(maxlen=RECENT)
        self._trials_in_a_row = 0
        #: The time that must be left for another trial to start.
        self._needed_seconds = -math.inf
        #: The time that each trial of a restarted run may take, whatever is left of the budget.
        self._granted_seconds = -math.inf

    @property
    def is_settled(self) -> bool:
        """Whether further trials would change little."""
        if self.is_over:
            return True
        if self._recent[False] and len(self._steady) < FEWEST_SAMPLES:
            return False
        return self.trials >= ENOUGH_TRIALS

    def _typical_samples(self, is_first: bool) -> deque[_Sample]:
        """Return the trials from which the first solves of a KSP are predicted, or its later ones."""
        if is_first and self._taken_over:
            return self._taken_over
        if not is_first and len(self._steady) >= FEWEST_SAMPLES:
            return self._steady
        return self._recent[is_first]

    def _ratio(self, is_first: bool, *, matrix_free: bool) -> float:
        """Return our time over the program's. Of many trials the dearest is left out, as it may have made a factor."""
        samples = sorted(self._typical_samples(is_first), key=lambda sample: sample.assembled - sample.own)
        if not samples:
            return 1.0
        if len(samples) >= FEWEST_SAMPLES:
            samples.pop()
        return sum(sample.ours(matrix_free=matrix_free) for sample in samples) / sum(sample.own for sample in samples)

    def predicted_seconds(self, further: Array, *, matrix_free: bool) -> float:
        """Return our time for all solves so far, and for others on which the program would spend `further`."""
        ratios = [self._ratio(is_first, matrix_free=matrix_free) for is_first in (False, True)]
        return self._tried.ours(matrix_free=matrix_free) + float((self._untried + further) @ ratios)

    def skip(self, cost: Cost) -> None:
        """Count a solve that is not tried."""
        self._untried[int(cost.is_first)] += cost.total

    def compare(self, system: System, cost: Cost, own_residual: float, tolerance: float, budget: float) -> None:
        """Try the solve that the program has just made, unless `budget` seconds are too few. Collective."""
        budget = self._granted(budget)
        if self.is_over or not self._may_start(system, budget):
            self._trials_in_a_row = 0
            self.skip(cost)
        else:
            self._try(system, cost, own_residual, tolerance, max(budget, LEAST_TIME_LIMIT * cost.total))
        if self.is_over:
            release(system.ksp, system.record, self.method)

    def _granted(self, budget: float) -> float:
        """Return the time for the next trial. A run that has restarted is not broken before it has its full length."""
        is_restart = budget >= self._needed_seconds > 0 and self.objection is None
        if is_restart:
            self._granted_seconds = self._needed_seconds
        elif not 0 < self._trials_in_a_row < RUN_LENGTH:
            self._granted_seconds = -math.inf
        return max(budget, self._granted_seconds)

    def _may_start(self, system: System, budget: float) -> bool:
        """Return whether there is time and memory for a trial. There is always time for the first."""
        if budget < self._needed_seconds:
            later_trials = self._recent[False]
            if len(later_trials) > 1:
                self._needed_seconds = max(self._needed_seconds, RUN_LENGTH * later_trials[-1].matrix_free)
            return False

        if self.method in system.record.substitutes or memory.can_double(system.ksp.comm.tompi4py()):
            return True
        if self.trials == 0:
            self.objection = "there was no memory to try it"
        return False

    def _try(self, system: System, cost: Cost, own_residual: float, tolerance: float, seconds: float) -> None:
        try:
            result = self._runner.run(system, own_residual, min(tolerance, self.tolerance), seconds)
            if self.trials < ERROR_ESTIMATES and not result.is_late:
                least_error = self._runner.least_field_error(system, seconds)
                self.tolerance = min(self.tolerance, accuracy.rounded_down(least_error / accuracy.SLACK))
        except SubstituteError as error:
            self.is_over = True
            self.is_unsuited = True
            self.objection = str(error)
            return

        if result.is_late or result.iterations > MANY_ITERATIONS:
            self.is_unsuited = True
        if result.is_late:
            release(system.ksp, system.record, self.method)
            self.objection = "slower, so the trial was stopped"
            self._needed_seconds = 4 * seconds
            self._trials_in_a_row = 0
            self.skip(cost)
            return
        self._needed_seconds = 0
        self._count(system, cost, result)

    def _count(self, system: System, cost: Cost, result: Result) -> None:
        """Count a trial that has succeeded."""
        self.trials += 1
        self._trials_in_a_row += 1
        self.objection = None
        assembled = result.seconds + cost.fixed + cost.assembly
        sample = _Sample(cost.total, assembled, assembled)
        if system.assembly is not None:
            self.is_matrix_free = True
            sample = sample._replace(matrix_free=assembled - cost.assembly)

        if result.is_taken_over and cost.is_first and cost.total > 0:
            self._taken_over.append(sample)
        elif result.is_new == cost.is_first and cost.total > 0:
            self._recent[cost.is_first].append(sample)
            if not cost.is_first and self._trials_in_a_row > LEARNING_SOLVES:
                self._steady.append(sample)

        is_repeated_set_up = result.is_new and not cost.is_first and bool(self._recent[True])
        if is_repeated_set_up:  # under `run` it is made once, and it has been counted
            self.skip(cost)
        else:
            self._tried = _Sample(*np.add(self._tried, sample))

        ratio = self._ratio(cost.is_first, matrix_free=True)
        is_hopeless = any(self.trials >= trials and ratio > limit for trials, limit in HOPELESS)
        self.is_over = is_hopeless or self.trials >= MOST_TRIALS
