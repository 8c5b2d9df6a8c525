"""`petsc-bras advise`: time the program's own solvers, and try ours beside them."""

import sys
import time
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..bench import results
from ..core.errors import BrasError
from ..native import plugin
from ..native.kernels import Array
from ..native.watch import Event
from . import report
from .contests import Contest, Cost
from .listening import Listener, interruption
from .origins import Identity, collect_charges, origin_of
from .stopwatch import Stopwatch
from .trials import HYBRID, MASS, System

#: No trial starts once those so far have taken so many times the program's own time.
BUDGET = 1.3
#: A mass solve that takes more iterations is joined by hybridisation.
MANY_ITERATIONS = 50
#: Enough has been seen after so many solves at least. Solvers with a smaller share of the time are not waited for.
FEWEST_SOLVES, SMALL_SHARE = 32, 0.02
#: A run that was cut short is taken to repeat the last half of its solves so often.
REPEATS = 100
_LISTENING = __name__, Listener.__module__, Event.__module__


class Enough(SystemExit):
    """Ends the program as `sys.exit()` would."""


def _caller() -> FrameType:
    """The code that has called PETSc."""
    frame = sys._getframe()
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).startswith(_LISTENING):
        frame = frame.f_back
    return frame


def _call() -> tuple[int, int]:
    return id(frame := _caller()), frame.f_lasti


def _end_after_this_solve() -> None:
    """Raising inside PETSc would be an error. This raises in the code that has called it, once that goes on."""

    def stop(*unused: Any) -> None:
        raise Enough

    _caller().f_trace = stop
    sys.settrace(lambda *unused: None)


class Solver:
    """All KSPs of one identity. Pairs of seconds are for their later solves and for their first."""

    def __init__(self, identity: Identity) -> None:
        self.identity, self.size, self.solves, self.seconds = identity, 0, 0, np.zeros(2)
        self.contests = [Contest(MASS, self.seconds)]

    @property
    def is_wanted(self) -> bool:
        return not all(contest.is_over for contest in self.contests)

    def count(self, cost: Cost, system: System | None, x: Array, seconds: float) -> None:
        """With a system, ours may be tried on it for so many seconds. Collective."""
        for contest in self.contests:
            if system is None:
                contest.pass_over(cost)
                continue
            contest.enter(system, x, cost, seconds / len(self.contests))
            unsuited = (contest.is_over and contest.objection) or contest.iterations > MANY_ITERATIONS
            if unsuited and len(self.contests) == 1:
                self.contests.append(Contest(HYBRID, self.seconds))
        self.solves += 1
        self.seconds[int(cost.is_first)] += cost.seconds


class Adviser(Listener):
    """`start` and `importing` are the moments when the program began, and when it began to import us."""

    def __init__(self, output: Path | None, *, enough: bool, start: float, importing: float) -> None:
        super().__init__()
        Stopwatch.notice_compilers()
        self._output, self._may_stop, self._start, self._has_stopped = output, enough, start, False
        #: Our seconds: those of the import, which `run` takes too; and all of them, with those of compilers or without.
        self._import = self._ours = self._spent = time.perf_counter() - importing
        self._solvers: dict[tuple[Identity, int], Solver] = {}
        self._solves, self._compiled = 0, Stopwatch()
        #: The program's seconds and its solvers' at the last two moments when the number of solves had doubled.
        self._marks: list[tuple[float, dict[Solver, Array]]] = [(0.0, {})] * 2
        self._set_up: dict[int, float] = {}
        self._watch, self._guess = Stopwatch(), None
        self._lifetime = Stopwatch()
        self._last: tuple[int, ...] | None = None

    def _own_seconds(self) -> float:
        return time.perf_counter() - self._start - self._ours

    def hear(self, event: int, ksp: PETSc.KSP) -> None:
        if event == Event.BEFORE_SOLVE:
            self._guess = ksp.getSolution().array_r.copy() if ksp.getInitialGuessNonzero() else None
        if event in (Event.BEFORE_SET_UP, Event.BEFORE_SOLVE):
            origin_of(ksp)
            # PETSc sets up the blocks of a PC, such as its incomplete factors, between the two events of one call.
            self._watch = (
                self._watch if self._last == (ksp.id, *_call()) and event == Event.BEFORE_SOLVE else Stopwatch()
            )
            return
        self._set_up[ksp.id] = self._set_up.get(ksp.id, 0.0) + self._watch.usual_seconds
        self._watch, self._last = Stopwatch(), (ksp.id, *_call()) if event == Event.AFTER_SET_UP else None
        if event == Event.AFTER_SOLVE:
            watch = Stopwatch()
            try:
                self._solved(ksp, self._set_up.pop(ksp.id))
            finally:
                self._ours += watch.seconds
                self._spent += 0 if watch.has_compiled else watch.seconds

    def _solved(self, ksp: PETSc.KSP, seconds: float) -> None:
        """A solve in which a compiler has run counts as free, so that it cannot make ours look good."""
        origin, comm, own = origin_of(ksp), ksp.comm.tompi4py(), self._own_seconds()
        figures = np.array([seconds, collect_charges(*ksp.getOperators()), self._spent - BUDGET * own])
        comm.Allreduce(MPI.IN_PLACE, figures, op=MPI.MAX)
        seconds, assembly, allowed = np.nan_to_num(figures * [1, 1, -1], posinf=0).tolist()
        cost = Cost(ksp.id, not origin.solves, seconds + assembly, assembly)
        origin.solves, key = origin.solves + 1, (origin.identity, comm.size)
        solver = self._solvers[key] = self._solvers.get(key) or Solver(origin.identity)
        solver.size, system = max(solver.size, ksp.getRhs().getSize()), None
        if solver.is_wanted and ksp.is_converged and not plugin.is_transposed(ksp):
            system = System(ksp, ksp.getRhs().array_r.copy(), self._guess, origin.unassembled)
        solver.count(cost, system, ksp.getSolution().array_r.copy() if system else np.zeros(0), allowed)
        if comm.size == self._size:
            self._mark(own, comm)

    def _window(self, mark: int) -> dict[Solver, Array]:
        before = self._marks[mark][1]
        return {solver: solver.seconds - before.get(solver, 0) for solver in self._solvers.values()}

    def _mark(self, own: float, comm: MPI.Intracomm) -> None:
        """Enough has been seen once the last half of the solves has brought nothing new."""
        self._solves += 1
        if self._solves.bit_count() == 1:
            (then, known), window = self._marks[1], self._window(1)
            busy = [solver for solver, seconds in window.items() if seconds.sum() > SMALL_SHARE * (own - then)]
            settled = all(solver in known and all(c.is_settled for c in solver.contests) for solver in busy)
            settled &= self._solves >= FEWEST_SOLVES and not self._compiled.has_compiled
            self._marks = [self._marks[1], (own, {solver: solver.seconds.copy() for solver in window})]
            self._has_stopped |= self._may_stop and comm.allreduce(settled, op=MPI.LAND)
            self._compiled = Stopwatch()
        if self._has_stopped:
            _end_after_this_solve()

    def report(self, error: BaseException | None) -> BaseException | None:
        own, is_cut = self._own_seconds(), isinstance(error, Enough) or interruption(error) is not None
        repeats = REPEATS * (is_cut and self._solves >= FEWEST_SOLVES)
        whole = own + repeats * (own - self._marks[0][0])
        rows = [
            report.row_of(s.identity, s.size, s.solves, s.seconds, repeats * more, s.contests, whole)
            for s, more in self._window(0).items()
        ]
        summary = report.Summary(
            rows, whole, self._import, is_long=bool(repeats), has_compiled=self._lifetime.has_compiled
        )
        print(summary.text(), flush=True)
        has_failed = error is not None and not (isinstance(error, SystemExit) and not error.code)
        if self._output is None or (has_failed and not rows):
            return error
        try:
            results.write_text(self._output, summary.options())
        except BrasError as fault:
            print(f"petsc-bras advise: error: {fault} The advice is:\n{summary.options()}", file=sys.stderr, flush=True)
            return error if has_failed else SystemExit(1)
        return error
