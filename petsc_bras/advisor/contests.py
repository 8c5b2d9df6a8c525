"""What one of our methods would cost in place of a solver, from trials on as many of its solves as time allows."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from ..bench import memory
from ..core.errors import underlying
from ..core.inner import Options, destroy
from ..native.kernels import Array
from .listening import interruption
from .trials import Attempt, System, Trial, options_for, silence, tolerance_option

#: So many trials give a figure. More are made, for a factor may yet come, but no more than the second number.
ENOUGH_TRIALS, MOST_TRIALS = 32, 300
#: A method is given up if, after so many trials, it takes so many times as long as the program's own.
HOPELESS = ((8, 4), (64, 1.5))
#: Later solves are predicted from so many of the last trials.
RECENT = 16
#: The true residuals are compared in so many first trials, and then whenever their number has doubled.
CHECKED = 6
TIGHTEST, LOOSEST = 1e-14, 1e-5
#: A residual this far below the solver's usual one is luck.
LUCK = 1e-3
#: Words of our refusals, and what they mean for a solver.
_REASONS = {
    "found no element matrices": "its form is not known",
    "Real block": "a Real block",
    "several meshes": "fields on several meshes",
    "Slate expression": "a Slate expression",
    "DirichletBC conditions only": "an EquationBC",
    "is not symmetric": "not symmetric",
    "DOFs of one cell or two": "a continuous field",
    "cannot invert it": "singular on a cell",
    "definite": "not definite on a cell",
}


class Cost(NamedTuple):
    """Of one of the program's own solves."""

    #: The KSP's id, and whether this was its first solve.
    solver: int
    is_first: bool
    #: All its seconds, and those of them that went into assembling its matrices.
    seconds: float
    assembly: float


def _reason(error: Exception) -> str:
    message = str(underlying(error) or f"the trial failed with {error!r}"[:80])
    return next((short for words, short in _REASONS.items() if words in message), message.split(". ")[0].rstrip("."))


class Contest:
    """All figures are agreed between the ranks, and all that takes a System is collective.

    Pairs of numbers are for the later solves of a KSP and for its first.
    """

    def __init__(self, method: str, untried: Array) -> None:
        self.method, self.tried, self.iterations, self.is_over = method, 0, 0, False
        #: Why it cannot be advised, if so.
        self.objection = "its own solves were transposed, or failed"
        self._options: Options = {}
        #: By KSP; None for one whose trial has been dropped.
        self._trials: dict[int, Trial | None] = {}
        self._once: set[int] = set()
        self._residuals: list[float] = []
        self._seconds, self._untried, self._needed = 0.0, untried.copy(), 0.0
        self._recent: list[deque[tuple[float, float]]] = [deque(maxlen=RECENT), deque(maxlen=RECENT)]

    @property
    def is_settled(self) -> bool:
        return self.is_over or self.tried >= ENOUGH_TRIALS

    @property
    def tolerance(self) -> float:
        """Below all true residuals and errors of the program's own solver, rounded down to one digit."""
        usual = statistics.median(self._residuals or [LOOSEST])
        least = min((value for value in self._residuals if value >= LUCK * usual), default=LOOSEST)
        unit = 10 ** math.floor(math.log10(least := min(max(least, TIGHTEST), LOOSEST)) + 1e-9)
        return float(f"{math.floor(least / unit + 1e-9) * unit:.0e}")

    @property
    def options(self) -> Options:
        return self._options | {tolerance_option(self.method): self.tolerance}

    def _ratio(self, is_first: bool) -> float:
        """Ours over the program's. Of many trials the dearest is left out, as it may have made a factor."""
        pairs = sorted(self._recent[is_first], key=lambda pair: pair[0] - pair[1])
        ours, own = np.sum(pairs[:-1] if len(pairs) > RECENT // 2 else pairs or [(1, 1)], axis=0)
        return float(ours / own)

    def seconds(self, more: Array) -> float:
        """For all solves so far, and for further ones on which the program would spend `more`."""
        return self._seconds + float((self._untried + more) @ [self._ratio(False), self._ratio(True)])

    def _drop(self, solvers: list[int]) -> None:
        for solver in solvers:
            destroy(self._trials.get(solver))
            self._trials[solver] = None

    def _end(self, objection: str = "") -> None:
        self.is_over, self.objection = True, objection or self.objection
        self._drop([*self._trials])

    def pass_over(self, cost: Cost) -> None:
        self._untried[int(cost.is_first)] += cost.seconds

    def _attempt(self, system: System, solver: int, seconds: float) -> Attempt:
        """A KSP that has solved once is taken to be gone when the next is made, until it is seen again."""
        if solver not in self._trials:
            self._drop(sorted(self._once))
            self._once = {solver}
        else:
            self._once.discard(solver)
        trial = self._trials[solver] = self._trials.get(solver) or Trial(self.method)
        return trial.solve(system, self.tolerance, seconds)

    def _judged(self, system: System, x: Array, cost: Cost, seconds: float) -> tuple[Attempt, bool]:
        """The attempt, and whether it is as accurate as the program's own x."""
        own = math.nan
        if self.tried < CHECKED or self.tried.bit_count() == 1 or not self._residuals:
            own = system.residual(x)
            self._residuals += [min(own, system.ksp.rtol)] * math.isfinite(own)
        if (attempt := self._attempt(system, cost.solver, seconds)).has_compiled:
            self._drop([cost.solver])
            attempt = self._attempt(system, cost.solver, seconds)
        if not (attempt.is_converged and math.isfinite(own)):
            return attempt, True
        ours, trial = system.residual(attempt.x), self._trials[cost.solver]
        is_accurate = ours <= max(own, 2 * self.tolerance) or ours <= system.rounding(attempt.x)
        if trial is not None and self.tried < CHECKED:  # our errors may be twice the tolerance
            self._residuals[-1] = min(self._residuals[-1], trial.least_error(system, x, seconds) / 2)
        return attempt, is_accurate

    def enter(self, system: System, x: Array, cost: Cost, seconds: float) -> None:
        """Try the solve whose answer was x, if that may be done in so many seconds."""
        is_new = self._trials.get(cost.solver) is None
        if self.is_over:
            return self.pass_over(cost)
        if seconds < max(cost.seconds, self._needed):
            self.objection = self.objection if self.tried or self._needed else "there was no time to try it"
            return self.pass_over(cost)
        if is_new and not memory.can_double(system.ksp.comm.tompi4py()):
            self.objection = self.objection and "there was no memory to try it"
            return self.pass_over(cost)
        try:
            with silence():
                attempt, is_accurate = self._judged(system, x, cost, seconds)
        except Exception as error:
            if (interrupt := interruption(error)) is not None:
                raise interrupt from None
            return self._end(_reason(error))
        self.iterations = max(self.iterations, attempt.iterations)
        if attempt.is_late:
            self._drop([cost.solver])
            self._needed, self.objection = 4 * seconds, "slower: the trial was stopped"
            return self.pass_over(cost)
        if not (attempt.is_converged and is_accurate):
            return self._end("less accurate" if attempt.is_converged else "it did not converge")
        self._count(system, cost, attempt.seconds + (0 if system.unassembled else cost.assembly), is_new=is_new)

    def _count(self, system: System, cost: Cost, ours: float, *, is_new: bool) -> None:
        if is_new == cost.is_first and cost.seconds > 0:
            self._recent[cost.is_first].append((ours, cost.seconds))
        if is_new and not cost.is_first and self._recent[True]:  # this set-up has been counted before
            self.pass_over(cost)
        else:
            self._seconds += ours
        self.tried, self.objection = self.tried + 1, "" if self._residuals else "its right-hand sides were zero"
        self._options |= options_for(self.method, system.ksp) | ({"mat_type": "matfree"} if system.unassembled else {})
        ratio = self._ratio(cost.is_first)
        if self.tried >= MOST_TRIALS or any(self.tried >= count and ratio > limit for count, limit in HOPELESS):
            self._end()
