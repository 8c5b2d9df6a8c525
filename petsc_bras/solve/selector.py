"""The selector: the one place that chooses a reduced system's preconditioner, and that falls back from one.

It follows a break-even rule. It switches when the predicted saving, over the solves that it expects, exceeds the cost
of the set-up. The analysis that predicts a factor's cost is itself done in stages, each by the same rule.

It reads no clock. Its inputs are counts and predicted costs, on which all ranks agree.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..core.errors import BrasError
from ..precond.base import Cost, Factor, Preconditioner
from .break_even import Outlook
from .statistics import NO_GUESS, GuessEffect, Measured, SolveStatistics

#: A factor must be predicted to solve this many times as fast as the iteration.
LEAST_FACTOR_GAIN = 1.3
#: A factor that has not converged in so many iterations is too inaccurate.
MOST_FACTOR_ITERATIONS = 22
#: An iterative preconditioner is given up if its first solve costs this many times what was predicted for the last one.
#: That prediction tends to be low, as convergence often slows down.
PATIENCE = 2
#: While the initial guess is improving, a switch must pay even if the guess comes to leave only so many iterations.
ITERATIONS_AFTER_GOOD_GUESS = 1.5
#: CG often speeds up after a slow stretch. So in choosing a factor, a solve is believed to need at most this many times
#: the iterations that it has made.
BELIEVED_REMAINING = 3
#: A factor is expected to precondition at most so many solves with later values of the matrix.
MOST_LATER_SOLVES = 20


class FactorPolicy(NamedTuple):
    """The user's settings for the complete factor."""

    #: "auto", "always" or "never".
    mode: str
    megabytes: float

    @property
    def memory_limit(self) -> float:
        """The limit in bytes."""
        return math.inf if self.mode == "always" else 1e6 * self.megabytes

    def excess(self, memory: float, others: float) -> str:
        """Return the view's words for a factor that does not fit beside the bytes that other solvers hold."""
        beside = f" beside the {others / 1e6:.3g} MB of other solvers" if others else ""
        return f"a factor would take about {memory / 1e6:.3g} MB{beside}, over the limit of {self.megabytes:g}"


class _NoIteration(Preconditioner):
    """Stands for the iterative preconditioner of a system that has none."""

    iteration_cost = math.inf
    usual_iterations = 1

    def __init__(self, statistics: SolveStatistics) -> None:
        self._statistics = statistics

    def predict(self, iterations: float) -> Cost:
        return Cost(0, math.inf)

    def set_up(self) -> None:
        why = self._statistics.failures[Factor.name]
        raise BrasError(
            f"This system can be solved only by a factor, and that has failed: {why}. If it is singular, set its null "
            "space. If memory is short, use more ranks. If it needs pivoting, use a PETSc that has MUMPS."
        )


def cost_of(preconditioner: Preconditioner, iterations: float = 0) -> Cost:
    """Return the cost of a preconditioner that needs no further analysis."""
    cost = preconditioner.predict(iterations)
    assert cost is not None
    return cost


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
    cost = cost_of(chosen, statistics.solve_cost / iteration_cost)
    if Outlook(statistics.solve_cost, statistics.expected_solves).saving(cost) >= 0:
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
        If there are none, the factor is always used.
    factor
        The complete factor, or None if the system can have none. It stays the caller's, and may be set up already,
        for these values or for earlier ones.
    first
        The one to start with, unless the statistics prefer another. By default it is `iterative[0]`.
    """

    def __init__(
        self,
        iterative: Sequence[Preconditioner],
        factor: Factor | None,
        policy: FactorPolicy,
        statistics: SolveStatistics,
        *,
        first: Preconditioner | None = None,
    ) -> None:
        self.factor = factor
        self._policy = policy
        self.statistics = statistics
        #: Whether a factor is made whatever it costs.
        self._needs_factor = policy.mode == "always" or not iterative

        self.candidates = list(iterative) or [_NoIteration(statistics)]
        self._by_name = {preconditioner.name: preconditioner for preconditioner in self.candidates}
        #: The iterative preconditioner that is in use, or that would be without the factor.
        self._iterative = first or self._by_name.get(statistics.preferred, self.candidates[0])
        self._may_switch = True
        #: The iterations of this solve with the present preconditioner.
        self._iterations = 0
        #: While a new iterative preconditioner is on trial: the last one, and its predicted cost.
        self._to_beat: Measured | None = None

    @property
    def current(self) -> Preconditioner:
        """The preconditioner to use now."""
        if self.factor is not None and self.factor.is_set_up:
            return self.factor
        return self._iterative

    @property
    def iteration_cost(self) -> float:
        """The predicted cost of an iteration with the present preconditioner."""
        current = self.current
        if current is self.factor:
            return cost_of(current).solve
        return current.iteration_cost

    def start_solve(self, *, may_switch: bool) -> None:
        """Choose and set up the preconditioner that suits the solves to come.

        Without `may_switch`, as for a fixed number of iterations, it keeps to the iterative one that it has.
        """
        self._may_switch = may_switch or isinstance(self._iterative, _NoIteration)
        self._iterations = 0
        factor = self.factor
        if factor is not None and factor.is_set_up and not (self._may_switch and self._keeps(factor)):
            factor.destroy()

        if self.current.is_direct:
            self._reorder_if_it_pays()
        elif self._may_switch and self.current is not factor:
            self._switch_before_solve()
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

        iteration_cost = self.iteration_cost
        rest = Outlook(remaining * iteration_cost, 1)
        believed = Outlook(min(remaining, BELIEVED_REMAINING * done) * iteration_cost, 1)
        why = "the iteration converged slowly"
        if self.current is self.factor:
            return believed.saving(cost_of(self.current)) > 0 and self.fall_back(why)

        whole_solve = (done + remaining) * iteration_cost
        if self._try_factor(self._cheapest_iteration(believed, rest.solve), why):
            self.statistics.restart(whole_solve)
            return True
        return self._try_stronger(rest, why, whole_solve, in_solve=True)

    @property
    def can_fall_back(self) -> bool:
        """Whether the present preconditioner could cause a breakdown, and a weaker one could then take its place."""
        return self.current.may_break_down and self.current is not self.candidates[0]

    def fall_back(self, why: str) -> bool:
        """Replace the present preconditioner, if it `can_fall_back`, and return whether it has been replaced.

        A factor is made again if it was of earlier values, or can be made in another way. Otherwise the iteration
        returns.
        """
        factor = self.factor
        if factor is None or not factor.is_set_up:
            return self._return_to_first(why)
        may_be_made_again = not factor.is_direct or factor.find_alternative()
        factor.destroy()
        self._iterations = 0

        if may_be_made_again:
            self._try_factor(self._outlook(), f"the last factor was given up, as {why}")
        else:
            self._note_failure(factor, why)
        self._set_up_iterative()
        return True

    def _return_to_first(self, why: str) -> bool:
        failed = self._iterative
        if not self.can_fall_back:
            return False
        failed.destroy()
        self._iterative = self.candidates[0]
        self._iterations = 0
        self._to_beat = None
        self.statistics.preferred = ""
        self._note_failure(failed, why)
        self._set_up_iterative()
        return True

    def finish_solve(self, guess: GuessEffect = NO_GUESS) -> None:
        """Add the solve to the statistics, and take back a switch that has not paid."""
        statistics = self.statistics
        statistics.guess = guess
        to_beat = self._to_beat
        self._to_beat = None
        current = self.current
        if current is self.factor:
            statistics.factor_use.count(self._iterations, is_direct=current.is_direct)
        if current is self.factor or not self._iterations:
            statistics.count(None)
            return

        found = Measured(current.name, self._iterations * current.iteration_cost)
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

    def _outlook(self) -> Outlook:
        """Return what the solves to come would cost with the iterative preconditioner."""
        statistics = self.statistics
        current = self._iterative
        solve = statistics.solve_cost or current.usual_iterations * current.iteration_cost
        if statistics.guess.is_improving:
            solve = min(solve, statistics.guess.cost + ITERATIONS_AFTER_GOOD_GUESS * current.iteration_cost)

        set_up = 0.0
        if not current.is_set_up:
            set_up = cost_of(current, current.usual_iterations).set_up
        later_solves = min(statistics.total - statistics.solves, MOST_LATER_SOLVES)
        return Outlook(solve, statistics.expected_solves, set_up, later_solves, statistics.factor_use.first_iterations)

    def _keeps(self, factor: Factor) -> bool:
        """Return whether a factor that is set up is to serve the next solve."""
        if factor.is_direct:
            return True
        if self._policy.mode == "always":
            return False
        return self.statistics.factor_use.is_worth_keeping(cost_of(factor), self._outlook())

    def _switch_before_solve(self) -> None:
        outlook = self._outlook()
        why = "its predicted saving exceeds its set-up cost"
        # Another iterative preconditioner would need the guess too.
        iterating = outlook.solve - self.statistics.guess.cost
        if not self._try_factor(self._cheapest_iteration(outlook, iterating), why):
            self._try_stronger(Outlook(iterating, outlook.solves, outlook.set_up), why, iterating, in_solve=False)

    def _stronger(self, solve_cost: float) -> Iterator[tuple[Preconditioner, Cost]]:
        """Yield the untried iterative preconditioners after the present one, with their costs for such a solve."""
        current = self._iterative
        for candidate in self.candidates[self.candidates.index(current) + 1 :]:
            if solve_cost > 0 and candidate.name not in self.statistics.tried:
                cost = candidate.predict(solve_cost / current.iteration_cost)
                if cost is not None:
                    yield candidate, cost

    def _cheapest_iteration(self, outlook: Outlook, solve_cost: float) -> Outlook:
        """Return what a factor has to beat: this outlook, or that of a stronger iterative preconditioner."""
        for candidate, cost in self._stronger(solve_cost):
            if not candidate.replaces_system and outlook._replace(later_solves=0).saving(cost) > 0:
                outlook = outlook._replace(solve=cost.solve, set_up=cost.set_up)
        return outlook

    def _obstacle(self, factor: Cost, outlook: Outlook) -> str:
        """Return why such a factor is no choice for any number of solves, or ""."""
        if self._needs_factor:
            return ""
        if factor.memory > self._policy.memory_limit:
            return self._policy.excess(factor.memory, 0)
        if LEAST_FACTOR_GAIN * factor.solve > outlook.solve:
            return "a factor would solve no faster"
        return ""

    def _fits(self, factor: Factor, memory: float) -> bool:
        """Return whether so many bytes fit beside the factors of the other solvers. If not, that is the obstacle."""
        if self._needs_factor:
            return True
        others = factor.memory_of_others()
        if memory + others <= self._policy.memory_limit:
            return True
        self.statistics.obstacle = self._policy.excess(memory, others)
        return False

    def _usable_factor(self) -> Factor | None:
        """Return the factor, unless there is none, or it is disabled, or it has failed for these values."""
        if self.factor is None or self.factor.name in self.statistics.failures:
            return None
        if self._policy.mode == "never" and not self._needs_factor:
            return None
        return self.factor

    def _analyse_while_it_pays(self, factor: Factor, outlook: Outlook) -> Cost | None:
        """Analyse the factor in stages, and return its cost. Return None if it is not worth finding that out."""
        statistics = self.statistics
        while True:
            known = factor.predict(0)
            analysis = factor.next_analysis()
            if analysis is None:
                return known
            is_usable_now = known is not None and not self._obstacle(known, outlook)
            if known is not None and is_usable_now and known.set_up - analysis.expected.set_up < analysis.cost:
                return known

            expected = analysis.expected._replace(memory=max(analysis.memory, analysis.expected.memory))
            statistics.obstacle = self._obstacle(expected, outlook)
            # An analysis serves all the values that the matrix will have.
            if statistics.obstacle or outlook.saving(expected) < analysis.cost / statistics.value_sets:
                return None
            if not self._fits(factor, expected.memory) or not self._analyse(factor):
                return None

    def _try_factor(self, outlook: Outlook, why: str) -> bool:
        """Switch to the factor if that pays, and return whether it has."""
        factor = self._usable_factor()
        if factor is None:
            return False
        if self._needs_factor:
            outlook = Outlook(math.inf, 1)
            why = "as asked" if self._policy.mode == "always" else "no iteration suits this system"

        cost = self._analyse_while_it_pays(factor, outlook)
        if cost is None:
            return False
        self.statistics.obstacle = self._obstacle(cost, outlook)
        if self.statistics.obstacle or outlook.saving(cost) < 0 or not self._fits(factor, cost.memory):
            return False
        if self._switch(factor, why):
            return True

        if not factor.find_alternative():
            return False
        del self.statistics.failures[factor.name]
        return self._try_factor(outlook, why)

    def _reorder_if_it_pays(self) -> None:
        """Factorise again in a better order, if the faster solves will pay for that."""
        factor = self._usable_factor()
        analysis = None if factor is None else factor.next_analysis()
        if factor is None or analysis is None:
            return
        before = cost_of(factor)
        if Outlook(before.solve, self.statistics.expected_solves).saving(analysis.expected) < analysis.cost:
            return
        if not self._fits(factor, before.memory + analysis.memory) or not self._analyse(factor):
            return

        after = cost_of(factor)
        if after.solve < before.solve and self._fits(factor, after.memory):
            self._switch(factor, "ordered again for the many solves so far")

    def _try_stronger(self, outlook: Outlook, why: str, solve_cost: float, *, in_solve: bool) -> bool:
        """Switch to a stronger iterative preconditioner if one pays, and return whether it has.

        `solve_cost` is that of a whole solve with the present one, which the new one must then beat.
        """
        current = self._iterative
        statistics = self.statistics
        is_factor_to_come = self._usable_factor() is not None and not statistics.obstacle
        for candidate, cost in self._stronger(outlook.solve):
            # A factor would have to be analysed again for a new reduced system.
            if candidate.replaces_system and (in_solve or is_factor_to_come):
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
        if preconditioner is self.factor:
            self.statistics.factor_use.restart()
        else:
            self._iterative = preconditioner
            self.statistics.preferred = preconditioner.name
        return True

    def _set_up_iterative(self) -> None:
        """Set up the iterative preconditioner if it is needed. The first is the last resort, so it may raise."""
        if self.current.is_set_up:
            return
        last_resort = self.candidates[0]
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
        if preconditioner is not self.factor:
            self.statistics.tried.add(preconditioner.name)
        if not self.current.is_direct:
            self.statistics.last_switch = ""

    def describe(self) -> str:
        """Return the view's line that says which preconditioner is in use, and why."""
        statistics = self.statistics
        current = self.current
        if current.is_direct:
            return f"step: {current.name}, {statistics.last_switch}; {current.describe()}"

        if current is self.factor:
            return f"step: iteration with the factor of an earlier matrix; {current.describe()}"

        notes = [f"the {name} has failed: {why}" for name, why in statistics.failures.items()]
        if self.factor is None:
            notes.append("only CG on stored cells that are the operator can switch to a factor")
        elif self._policy.mode == "never":
            notes.append("no factor is wanted")
        elif not self._may_switch:
            notes.append("its settings rule out a factor")
        elif self.factor.name not in statistics.failures:
            notes.append(statistics.obstacle or "a factor is not yet predicted to save its set-up cost")
        return "; ".join([f"step: {current.name}", *notes])

    def destroy(self) -> None:
        self._iterative.destroy()
