"""The selector: the one place that chooses a reduced system's preconditioner, and that falls back from one.

It follows a break-even rule. It switches when the predicted saving, over the solves that it expects, exceeds the cost
of the set-up. The analysis that predicts a factor's cost is itself done in stages, each by the same rule.

It reads no clock and does not communicate. Its inputs are counts and predicted costs, on which all ranks agree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..core.errors import BrasError
from ..precond.base import Cost, Preconditioner
from .statistics import NO_GUESS, GuessEffect, Measured, SolveStatistics

#: A factor must be predicted to solve this many times as fast as the iteration.
LEAST_FACTOR_GAIN = 1.15
#: A factor that has not converged in so many iterations is too inaccurate.
MOST_FACTOR_ITERATIONS = 22
#: An iterative preconditioner is given up if its first solve costs this many times what was predicted for the last one.
#: That prediction tends to be low, as convergence often slows down.
PATIENCE = 2
#: While the initial guess is improving, a switch must pay even if the guess comes to leave only so many iterations.
ITERATIONS_AFTER_GOOD_GUESS = 1.5


class FactorPolicy(NamedTuple):
    """The user's settings for the complete factor."""

    #: "auto", "always" or "never".
    mode: str
    megabytes: float

    @property
    def memory_limit(self) -> float:
        """The limit in bytes."""
        return math.inf if self.mode == "always" else 1e6 * self.megabytes


class _Outlook(NamedTuple):
    """What staying with the present preconditioner would cost."""

    #: The cost of each solve, and the number of solves.
    solve: float
    solves: float
    #: The cost of its set-up, if that is still to be done.
    set_up: float = 0.0

    def saving(self, other: Cost) -> float:
        """Return what a switch would save, less its set-up."""
        return self.set_up + self.solves * (self.solve - other.solve) - other.set_up


def remaining_iterations(done: int, first: float, now: float, goal: float) -> float:
    """Predict the further iterations to a goal, for a norm that has fallen from `first` to `now` in `done`."""
    if not now > goal > 0:
        return 0
    progress = math.log(first / now) if first > now else 0
    return done * math.log(now / goal) / max(progress, 0.5)


def reconsider(statistics: SolveStatistics, chosen: Preconditioner, iteration_cost: float) -> bool:
    """Return whether a preconditioner that replaces the reduced system pays for its set-up again, for new values.

    If not, it is no longer preferred. `iteration_cost` is that of an iteration without it.
    """
    cost = chosen.predict(statistics.solve_cost / iteration_cost)
    assert cost is not None
    if _Outlook(statistics.solve_cost, statistics.expected_solves).saving(cost) >= 0:
        return True
    statistics.preferred = ""
    statistics.tried.discard(chosen.name)
    return False


def give_up(statistics: SolveStatistics, name: str, why: str) -> None:
    """Go back to the first preconditioner, because the reduced system for the preferred one could not be built."""
    statistics.preferred = ""
    statistics.failures[name] = why
    statistics.last_switch = ""


class Selector:
    """Chooses among the preconditioners of one reduced system, for one set of its values.

    Parameters
    ----------
    iterative
        The preconditioners that are not direct, from the cheapest to set up to the strongest. The selector owns them.
    factor
        The complete factor, or None if the system can have none. It stays the caller's, and may be set up already.
    first
        The one to start with, unless the statistics prefer another. By default it is `iterative[0]`.
    """

    def __init__(
        self,
        iterative: Sequence[Preconditioner],
        factor: Preconditioner | None,
        policy: FactorPolicy,
        statistics: SolveStatistics,
        *,
        first: Preconditioner | None = None,
    ) -> None:
        self._by_name = {preconditioner.name: preconditioner for preconditioner in iterative}
        self._candidates = list(iterative)
        self._factor = factor
        self._policy = policy
        self.statistics = statistics

        #: The iterative preconditioner that is in use, or that would be without the factor.
        self._iterative = first or self._by_name.get(statistics.preferred, iterative[0])
        self._may_switch = True
        #: The iterations of this solve with the present preconditioner.
        self._iterations = 0
        #: While a new iterative preconditioner is on trial: the last one, and its predicted cost.
        self._to_beat: Measured | None = None

    @property
    def current(self) -> Preconditioner:
        """The preconditioner to use now."""
        if self._factor is not None and self._factor.is_set_up:
            return self._factor
        return self._iterative

    def start_solve(self, *, may_switch: bool) -> None:
        """Choose and set up the preconditioner that suits the solves to come.

        Without `may_switch`, as for a fixed number of iterations, it keeps to the iterative one that it has.
        """
        self._may_switch = may_switch
        self._iterations = 0
        solves = self.statistics.expected_solves
        if not may_switch:
            if self._factor is not None:
                self._factor.destroy()
        elif self.current.is_direct:
            self._reorder_if_it_pays(solves)
        else:
            self._switch_before_solve(solves)
        self._set_up_iterative()

    def count(self, iterations: int) -> None:
        """Count iterations that have been made with the present preconditioner."""
        self._iterations += iterations

    def review(self, done: int, remaining: float) -> bool:
        """Consider a switch in the middle of a Krylov solve, and return whether there has been one.

        The solve has made `done` iterations that are not yet counted, and is predicted to need `remaining` more.
        """
        if not self._may_switch or not remaining:
            return False
        if self.current.is_direct:
            return done >= MOST_FACTOR_ITERATIONS and self.fall_back("it is too inaccurate")

        iteration_cost = self.current.iteration_cost
        whole_solve = (done + remaining) * iteration_cost
        outlook = _Outlook(remaining * iteration_cost, 1)
        why = "the iteration converged slowly"
        if self._try_factor(outlook, why):
            self.statistics.restart(whole_solve)
            return True
        return self._try_stronger(outlook, why, whole_solve, in_solve=True)

    def fall_back(self, why: str) -> bool:
        """Give up the factor for these values, if it is in use, and return whether it was."""
        factor = self.current
        if not factor.is_direct:
            return False
        factor.destroy()
        self._note_failure(factor, why)
        self._iterations = 0
        self._set_up_iterative()
        return True

    def finish_solve(self, guess: GuessEffect = NO_GUESS) -> None:
        """Add the solve to the statistics, and take back a switch that has not paid."""
        to_beat = self._to_beat
        self._to_beat = None
        self.statistics.guess = guess
        if self.current.is_direct or not self._iterations:
            self.statistics.count(None)
            return

        statistics = self.statistics
        found = Measured(self.current.name, self._iterations * self.current.iteration_cost)
        given_up = statistics.given_up
        statistics.given_up = None
        cost = found.cost
        if to_beat is not None:
            statistics.restart(0)
            if found.cost > PATIENCE * to_beat.cost and self._switch(self._by_name[to_beat.name], "it seemed faster"):
                statistics.given_up = found
                cost = to_beat.cost
        elif given_up is not None and found.cost > given_up.cost:
            statistics.restart(0)
            if self._switch(self._by_name[given_up.name], "it has proved faster"):
                cost = given_up.cost
        statistics.count(cost)

    def _switch_before_solve(self, solves: int) -> None:
        current = self._iterative
        solve = self.statistics.solve_cost or current.usual_iterations * current.iteration_cost
        guess = self.statistics.guess
        if guess.is_improving:
            solve = min(solve, guess.cost + ITERATIONS_AFTER_GOOD_GUESS * current.iteration_cost)
        outlook = _Outlook(solve, solves)
        if not current.is_set_up:
            own = current.predict(current.usual_iterations)
            assert own is not None
            outlook = outlook._replace(set_up=own.set_up)

        why = "its predicted saving exceeds its set-up cost"
        if self._try_factor(outlook, why):
            return
        # Another iterative preconditioner would need the guess too.
        iterating = solve - guess.cost
        self._try_stronger(outlook._replace(solve=iterating), why, iterating, in_solve=False)

    def _obstacle(self, factor: Cost, outlook: _Outlook) -> str:
        """Return why such a factor is no choice for any number of solves, or ""."""
        if factor.memory > self._policy.memory_limit:
            megabytes = factor.memory / 1e6
            return f"a factor would take about {megabytes:.3g} MB, over the limit of {self._policy.megabytes:g}"
        if LEAST_FACTOR_GAIN * factor.solve > outlook.solve:
            return "a factor would solve no faster"
        return ""

    def _usable_factor(self) -> Preconditioner | None:
        """Return the factor, unless there is none, or it is disabled, or it has failed for these values."""
        if self._factor is None or self._policy.mode == "never" or self._factor.name in self.statistics.failures:
            return None
        return self._factor

    def _try_factor(self, outlook: _Outlook, why: str) -> bool:
        """Analyse the factor as far as that pays, switch to it if it pays, and return whether it has."""
        factor = self._usable_factor()
        if factor is None:
            return False
        if self._policy.mode == "always":
            outlook = _Outlook(math.inf, 1)
            why = "as asked"

        statistics = self.statistics
        while True:
            known = factor.predict(0)
            analysis = factor.next_analysis()
            if analysis is None:
                break
            is_usable_now = known is not None and not self._obstacle(known, outlook)
            if known is not None and is_usable_now and known.set_up - analysis.expected.set_up < analysis.cost:
                break

            statistics.obstacle = self._obstacle(analysis.expected, outlook)
            # An analysis serves all the values that the matrix will have.
            if statistics.obstacle or outlook.saving(analysis.expected) < analysis.cost / statistics.value_sets:
                return False
            if not self._analyse(factor):
                return False

        assert known is not None
        statistics.obstacle = self._obstacle(known, outlook)
        if statistics.obstacle or outlook.saving(known) < 0:
            return False
        return self._switch(factor, why)

    def _reorder_if_it_pays(self, solves: int) -> None:
        """Factorise again in a better order, if the faster solves will pay for that."""
        factor = self._usable_factor()
        analysis = None if factor is None else factor.next_analysis()
        if factor is None or analysis is None:
            return
        before = factor.predict(0)
        assert before is not None
        if _Outlook(before.solve, solves).saving(analysis.expected) < analysis.cost or not self._analyse(factor):
            return

        after = factor.predict(0)
        if after is not None and after.solve < before.solve and after.memory <= self._policy.memory_limit:
            self._switch(factor, "ordered again for the many solves so far")

    def _try_stronger(self, outlook: _Outlook, why: str, solve_cost: float, *, in_solve: bool) -> bool:
        """Switch to a stronger iterative preconditioner if one pays, and return whether it has.

        `solve_cost` is that of a whole solve with the present one, which the new one must then beat.
        """
        current = self._iterative
        statistics = self.statistics
        is_factor_to_come = self._usable_factor() is not None and not statistics.obstacle
        for candidate in self._candidates[self._candidates.index(current) + 1 :]:
            # A factor would have to be analysed again for a new reduced system.
            if candidate.name in statistics.tried or (candidate.replaces_system and (in_solve or is_factor_to_come)):
                continue
            cost = candidate.predict(outlook.solve / current.iteration_cost) if outlook.solve > 0 else None
            if cost is None:
                continue
            lost_history = statistics.guess.learning_cost if candidate.replaces_system else 0
            if outlook.saving(cost) < lost_history:
                continue

            statistics.tried.add(candidate.name)
            if candidate.applies() and self._switch(candidate, why):
                self._to_beat = Measured(current.name, solve_cost)
                statistics.restart(solve_cost * cost.solve / outlook.solve)
                return True
        return False

    def _analyse(self, preconditioner: Preconditioner) -> bool:
        try:
            preconditioner.analyse()
        except BrasError as error:
            self._note_failure(preconditioner, str(error))
            return False
        return True

    def _switch(self, preconditioner: Preconditioner, why: str) -> bool:
        """Set up a preconditioner and use it from now on. Return False if the set-up has failed."""
        try:
            preconditioner.set_up()
        except BrasError as error:
            self._note_failure(preconditioner, str(error))
            return False

        self._iterative.destroy()
        self._iterations = 0
        self.statistics.last_switch = f"since solve {self.statistics.total + 1}: {why}"
        if not preconditioner.is_direct:
            self._iterative = preconditioner
            self.statistics.preferred = preconditioner.name
        return True

    def _set_up_iterative(self) -> None:
        """Set up the iterative preconditioner if it is needed. The first is the last resort, so it may raise."""
        if self.current.is_set_up:
            return
        last_resort = self._candidates[0]
        if self._iterative is not last_resort:
            try:
                self._iterative.set_up()
                return
            except BrasError as error:
                self._note_failure(self._iterative, str(error))
                self._iterative = last_resort
        last_resort.set_up()

    def _note_failure(self, preconditioner: Preconditioner, why: str) -> None:
        self.statistics.failures[preconditioner.name] = why
        if not preconditioner.is_direct:
            self.statistics.tried.add(preconditioner.name)
        if not self.current.is_direct:
            self.statistics.last_switch = ""

    def describe(self) -> str:
        """Return the view's line that says which preconditioner is in use, and why."""
        statistics = self.statistics
        current = self.current
        if current.is_direct:
            return f"step: {current.name}, {statistics.last_switch}; {current.describe()}"

        notes = [f"the {name} has failed: {why}" for name, why in statistics.failures.items()]
        if self._factor is None:
            notes.append("only CG on stored cells that are the operator can switch to a factor")
        elif self._policy.mode == "never":
            notes.append("no factor is wanted")
        elif not self._may_switch:
            notes.append("its settings rule out a factor")
        elif self._factor.name not in statistics.failures:
            notes.append(statistics.obstacle or "a factor is not yet predicted to save its set-up cost")
        return "; ".join([f"step: {current.name}", *notes])

    def destroy(self) -> None:
        self._iterative.destroy()
