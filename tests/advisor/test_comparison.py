"""The prediction from trials on some of a program's solves, with made-up times."""

from types import SimpleNamespace

import numpy as np
import pytest

from petsc_bras.advisor import comparison as comparing
from petsc_bras.advisor.advising import BUDGET
from petsc_bras.advisor.comparison import Comparison, Cost
from petsc_bras.advisor.trial import Result

pytestmark = pytest.mark.arrays
SYSTEM = SimpleNamespace(ksp=None, record=SimpleNamespace(substitutes={"bras": None}), assembly=None)
#: The seconds of a solve once the initial guess has enough earlier solutions. The program's own takes 1.
STEADY = 0.5


def our_seconds(solves_in_a_row):
    """The time of our solve after so many consecutive ones."""
    return max(6 * 0.8**solves_in_a_row, STEADY)


class LearningTrials:
    """Trials of a solver whose earlier solutions are of no use after a gap."""

    def __init__(self):
        self.step = 0
        self.seconds = 0
        self._last_step = None
        self._in_a_row = 0

    def run(self, *unused):
        is_new = self._last_step is None
        self._in_a_row += 1
        if self._last_step != self.step - 1:
            self._in_a_row = 0
        self._last_step = self.step

        seconds = our_seconds(self._in_a_row)
        self.seconds += seconds
        return Result(seconds, 1, is_new, is_late=False, has_compiled=False)

    def least_field_error(self, *unused):
        return np.inf


@pytest.fixture
def loop(monkeypatch):
    """A function that advises a time loop until the comparison is settled, and returns that and the number of steps.

    The program takes `start_up` seconds first. The trials of other solvers take `others` times as long as these.
    """
    trials = LearningTrials()
    monkeypatch.setattr(comparing, "Trials", lambda method: trials)
    monkeypatch.setattr(comparing, "release", lambda *unused: None)

    def advise(start_up, others):
        comparison = Comparison("bras", np.zeros(2))
        while not comparison.is_settled and trials.step < 1000:
            trials.step += 1
            budget = BUDGET * (start_up + trials.step) - (1 + others) * trials.seconds
            comparison.compare(SYSTEM, Cost(trials.step == 1, 1, 0, 0), 1e-8, 1e-8, budget)
        return comparison, trials.step

    return advise


@pytest.mark.parametrize(("start_up", "others"), [(0, 0), (0, 4), (100, 4), (110, 4)])
def test_a_long_run_is_predicted_from_trials_that_have_had_consecutive_solutions(loop, start_up, others):
    comparison, steps = loop(start_up, others)
    assert comparison.is_settled
    assert comparison.trials < steps

    further = 100 * steps
    unbroken = sum(map(our_seconds, range(steps + further)))
    assert comparison.predicted_seconds(np.array([further, 0]), matrix_free=False) == pytest.approx(unbroken, rel=0.02)
