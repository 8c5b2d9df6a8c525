"""The solve statistics: what the selector remembers of a sparsity pattern, through all its values."""

from typing import NamedTuple

from .break_even import FactorUse

#: A declared constant Jacobian is expected to serve this many times the solves that it has served so far.
CONSTANT_JACOBIAN_FACTOR = 6
#: A stiff system is solved either once or in a long loop. So after two solves, the same holds with this factor.
STIFF_FACTOR = 4
#: A recent mean is that of about so many solves.
RECENT_SOLVES = 4
#: The initial guess is first tried for so many solves. Later trials are longer, for programs that solve in turn for
#: several unrelated quantities.
FIRST_TRIAL = 3
LONGEST_TRIAL = 12
#: The solves without a guess after the first trial that has failed, and after any.
FIRST_PAUSE = 24
LONGEST_PAUSE = 384
#: A first guess that changes the residual by more than this, for better or worse, shows that the loads are related.
RELATED_DIGITS = 0.02
#: After that, and after each gain that beats the best by so many digits, the guess counts as improving: for so many
#: more solves, and until its number has grown by this factor.
IMPROVEMENT_DIGITS = 0.2
IMPROVEMENT_SOLVES = 2
IMPROVEMENT_FACTOR = 1.4
#: A guess has learnt most of what it can from so many solves.
LEARNING_SOLVES = 12


class Measured(NamedTuple):
    """A preconditioner's name, and the cost of a solve with it."""

    name: str
    cost: float


class GuessEffect(NamedTuple):
    """What the selector needs to know of the initial guess."""

    #: Its own cost in a solve, or 0 if none is formed.
    cost: float
    #: Whether it is expected to gain more soon, so that the present iteration counts say little of those to come.
    is_improving: bool
    #: The cost of the solves that it took to gain what it does, which a new history would take again.
    learning_cost: float


NO_GUESS = GuessEffect(0.0, False, 0.0)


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
        #: Whether the matrix is a stiffness matrix, or that of a stiff step.
        self.is_stiff = False
        #: The mean cost of a solve with the present iterative preconditioner, or 0 before the first.
        self.solve_cost = 0.0
        #: The initial guess of the last solve. Its cost is part of `solve_cost`.
        self.guess = NO_GUESS
        self.factor_use = FactorUse()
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
            if self.guess.cost:  # The counts fall as the guess improves, so only the recent ones matter.
                self._samples = min(self._samples, RECENT_SOLVES)
            self.solve_cost += (cost + self.guess.cost - self.solve_cost) / self._samples

    def restart(self, solve_cost: float) -> None:
        """Forget the costs so far, and expect this one until the next solve has been counted."""
        self.solve_cost = solve_cost
        self._samples = 0

    @property
    def expected_solves(self) -> int:
        """The solves to expect with the present values: as many more as so far, or as the last values served."""
        factor = 1
        if self.is_stiff and self.value_sets == 1 and self.solves > 1:
            factor = STIFF_FACTOR
        if self.is_declared_constant and self.value_sets == 1:
            factor = CONSTANT_JACOBIAN_FACTOR
        return max(factor * self.solves, self._solves_before - self.solves, 1)


class GuessStatistics:
    """What the initial guess has gained in a sequence of solves, and the rule for whether it is worth forming.

    It is tried for a few solves. If it does not save its own cost it is paused, and tried again later for longer.
    """

    def __init__(self) -> None:
        #: The guesses since it was last started.
        self.guesses = 0
        #: The recent mean of the digits that it gains.
        self.digits = 0.0
        #: The cost of the iterations in the first solves that had a guess.
        self.learning_cost = 0.0
        #: Why no guess is formed at present, or "".
        self.why_paused = ""
        self._digit_cost = 0.0
        self._saving = 0.0
        #: The most digits that it has gained, and the number of guesses up to which it still counts as improving.
        self._best = 0.0
        self._improving_until = 0.0
        self._trial = FIRST_TRIAL
        self._pause = FIRST_PAUSE
        self._solves_to_wait = 0
        self._has_been_paused = False

    @property
    def is_improving(self) -> bool:
        """Whether the guess has lately gained more than ever before, or has yet to be seen at all."""
        return self.guesses <= self._improving_until and not self._has_been_paused

    def start_solve(self) -> bool:
        """Return whether the next solve is to be recorded, and given a guess."""
        if self._solves_to_wait:
            self._solves_to_wait -= 1
            return False
        self.why_paused = ""
        return True

    def count_first(self, wanted: float, iterations_cost: float) -> None:
        """Count a solve that has had no earlier ones to start from. It shows what a digit is worth."""
        self._digit_cost = iterations_cost / max(wanted, 1)

    def count(self, gained: float, wanted: float, iterations_cost: float, cost: float) -> bool:
        """Count a guess, and return whether to go on.

        It has `gained` some of the `wanted` digits at its own `cost`, and the rest have taken `iterations_cost`.
        """
        self.guesses += 1
        is_related = self.guesses == 1 and abs(gained) > RELATED_DIGITS
        gained = min(max(gained, 0), wanted)
        if is_related or gained > self._best + IMPROVEMENT_DIGITS:
            self._best = gained
            self._improving_until = IMPROVEMENT_SOLVES + IMPROVEMENT_FACTOR * self.guesses

        saving = gained * self._digit_cost - cost
        weight = 1 / min(self.guesses, RECENT_SOLVES)
        self.digits += weight * (gained - self.digits)
        if self.guesses <= LEARNING_SOLVES:
            self.learning_cost += iterations_cost
        self._saving += weight * (saving - self._saving)

        if self._saving >= 0 or self.guesses < self._trial or self.is_improving:
            return True
        self.pause(f"it gained only {self.digits:.1f} digits")
        return False

    def pause(self, why: str) -> None:
        """Form no guess for a while. Each pause is longer than the last."""
        self.why_paused = why
        self.guesses = 0
        self.learning_cost = 0.0
        self._has_been_paused = True
        self._solves_to_wait = self._pause
        self._pause = min(4 * self._pause, LONGEST_PAUSE)
        self._trial = min(2 * self._trial, LONGEST_TRIAL)
