"""`petsc-bras advise`: time the program's own solvers, and try ours beside them."""

import os
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.watch import Event
from . import assumptions, report
from .comparison import Cost
from .deferred_assembly import DeferredAssembly
from .identity import Identity
from .launcher.advice_file import Assumptions
from .launcher.import_timer import ImportTime
from .listener import Listener, interruption, is_failure
from .records import SolverRecord, matrix_record, solver_record
from .stopwatch import Stopwatch
from .substitute import System
from .survey import Survey

#: No trial but a method's first starts once those so far have taken so many times the program's own time.
BUDGET = 1.3
#: With --enough, the program makes at least so many solves.
FEWEST_SOLVES = 32
#: It does not wait for the trials of a solver with a smaller share of the time.
SMALL_SHARE = 0.02
#: A run that was cut short is taken to repeat the last half of its solves so often.
REPEATS = 100


class Enough(SystemExit):
    """Ends the program as `sys.exit()` would."""


def _end_after_this_solve() -> None:
    """Raise Enough in the code that has called PETSc, once that goes on. Inside PETSc it would be an error."""

    def stop(*unused: Any) -> None:
        raise Enough

    callback = sys._getframe()
    while callback.f_back is not None and callback.f_globals.get("__name__") != Event.__module__:
        callback = callback.f_back
    assert callback.f_back is not None
    callback.f_back.f_trace = stop
    sys.settrace(lambda *unused: None)


class _StartedSolve(NamedTuple):
    """One of the program's solves, as it was before it began."""

    system: System
    settings: Assumptions
    obstacle: str | None


class _Checkpoint(NamedTuple):
    """The program's time, and that of each solver, at a moment when the number of solves had doubled."""

    seconds: float
    by_solver: dict[Survey, Array]


class Adviser(Listener):
    """The listener of `petsc-bras advise`.

    Parameters
    ----------
    output
        The file for the advice, if any.
    enough
        Whether to stop the program once enough has been seen.
    start
        The time at which the program began.
    import_time
        That of our package's import.
    """

    def __init__(self, output: Path | None, *, enough: bool, start: float, import_time: ImportTime) -> None:
        super().__init__()
        Stopwatch.notice_compilers()
        self._output = output
        self._may_stop = enough
        self._has_stopped = False

        self._start = start
        self._lifetime = Stopwatch()
        #: `run` takes this time too.
        self._import_seconds = import_time.recurring
        #: All our time, and the part of it that counts against the budget.
        self._our_seconds = import_time.elapsed
        self._budget_spent = 0.0

        #: By identity and number of ranks.
        self._surveys: dict[tuple[Identity, int], Survey] = {}
        #: The solvers whose matrices the program may read.
        self._exposed: set[Identity] = set()
        self._started: _StartedSolve | None = None
        self._watch = Stopwatch()

        self._solves = 0
        self._older_checkpoint = _Checkpoint(0.0, {})
        self._checkpoint = _Checkpoint(0.0, {})
        self._since_checkpoint = Stopwatch()

    def _program_seconds(self) -> float:
        return time.perf_counter() - self._start - self._our_seconds

    def deferred_assembly(self, identity: Identity) -> DeferredAssembly | None:
        return DeferredAssembly(may_skip=False, on_exposure=lambda: self._exposed.add(identity))

    def notify(self, event: int, solver: Any) -> None:
        if event == Event.BEFORE_NONLINEAR_SOLVE:
            return
        seconds = self._watch.trusted_seconds
        ours = Stopwatch()
        try:
            record = solver_record(solver)
            if event == Event.AFTER_SET_UP:
                record.set_up_seconds += seconds
            elif event == Event.BEFORE_SOLVE:
                self._started = self._before_solve(solver, record)
            elif event == Event.AFTER_SOLVE:
                self._after_solve(solver, record, seconds)
        finally:
            self._our_seconds += ours.seconds
            if not ours.has_compiled:
                self._budget_spent += ours.seconds
            self._watch = Stopwatch()

    def _before_solve(self, ksp: PETSc.KSP, record: SolverRecord) -> _StartedSolve:
        """Note all that `run` would see at this point, with a copy of the initial guess."""
        assembly = None
        if record.assembly is not None:
            assembly = record.assembly.take(ksp)
        system = System.of(ksp, record, assembly)

        obstacle = assumptions.obstacle(ksp)
        if obstacle is None and system.guess is not None:
            system = system._replace(guess=system.guess.copy())
        else:
            system = system._replace(guess=None)
        return _StartedSolve(system, assumptions.settings_of(ksp, record), obstacle)

    def _after_solve(self, ksp: PETSc.KSP, record: SolverRecord, seconds: float) -> None:
        assert self._started is not None
        system, settings, obstacle = self._started
        self._started = None
        system = system._replace(b=ksp.getRhs())  # from which PETSc has removed what the operator cannot reach

        comm = ksp.comm.tompi4py()
        program_seconds = self._program_seconds()
        cost = _cost_of(ksp, record, seconds)
        budget = comm.allreduce(BUDGET * program_seconds - self._budget_spent, op=MPI.MIN)
        record.solves += 1

        key = (record.identity, comm.size)
        if key not in self._surveys:
            self._surveys[key] = Survey(record.identity, settings)
        self._surveys[key].add(system, settings, obstacle, cost, budget)
        if system.guess is not None:
            system.guess.destroy()

        if comm.size == self._size:
            self._count_solve(program_seconds, comm)

    def _seconds_since(self, checkpoint: _Checkpoint) -> dict[Survey, Array]:
        return {survey: survey.seconds - checkpoint.by_solver.get(survey, 0) for survey in self._surveys.values()}

    def _count_solve(self, program_seconds: float, comm: MPI.Intracomm) -> None:
        """Make a checkpoint whenever the number of solves has doubled, and stop there if enough has been seen."""
        self._solves += 1
        if self._solves.bit_count() == 1:
            if self._may_stop and comm.allreduce(self._has_seen_enough(program_seconds), op=MPI.LAND):
                self._has_stopped = True
            self._older_checkpoint = self._checkpoint
            by_solver = {survey: survey.seconds.copy() for survey in self._surveys.values()}
            self._checkpoint = _Checkpoint(program_seconds, by_solver)
            self._since_checkpoint = Stopwatch()
        if self._has_stopped:
            _end_after_this_solve()

    def _has_seen_enough(self, program_seconds: float) -> bool:
        """Return whether the last half of the solves has brought nothing new."""
        if self._solves < FEWEST_SOLVES or self._since_checkpoint.has_compiled:
            return False
        least_seconds = SMALL_SHARE * (program_seconds - self._checkpoint.seconds)
        recent = self._seconds_since(self._checkpoint)
        busy = [survey for survey, seconds in recent.items() if seconds.sum() > least_seconds]
        return all(survey in self._checkpoint.by_solver and survey.is_settled for survey in busy)

    def _summary(self, error: BaseException | None) -> report.Summary:
        is_cut_short = isinstance(error, Enough) or interruption(error) is not None
        repeats = REPEATS if is_cut_short and self._solves >= FEWEST_SOLVES else 0
        program_seconds = self._program_seconds()
        whole = program_seconds + repeats * (program_seconds - self._older_checkpoint.seconds)

        # The rest of the program may read a matrix, and only on one rank can a skipped assembly always be made up for.
        may_skip_assembly = self._size == 1 or not (is_cut_short or is_failure(error))
        rows = []
        for survey, recent in self._seconds_since(self._older_checkpoint).items():
            matrix_free = may_skip_assembly and survey.identity not in self._exposed
            rows.append(report.row_of(survey, repeats * recent, whole, matrix_free=matrix_free))
        return report.Summary(
            rows, whole, self._import_seconds, is_extrapolated=repeats > 0, has_compiled=self._lifetime.has_compiled
        )

    def report(self, error: BaseException | None) -> BaseException | None:
        """Print the table, and write the advice."""
        summary = self._summary(error)
        print(summary.text(), flush=True)
        if self._output is None or (is_failure(error) and not self._surveys):
            return error

        try:
            _replace_file(self._output, summary.options())
        except OSError as fault:
            message = f"Cannot write {self._output}: {fault.strerror}. The advice is:\n{summary.options()}"
            print(f"petsc-bras advise: error: {message}", file=sys.stderr, flush=True)
            if not is_failure(error):
                return SystemExit(1)
        return error


def _cost_of(ksp: PETSc.KSP, record: SolverRecord, solve_seconds: float) -> Cost:
    """Return the slowest rank's times since a KSP's last solve, and start counting again. Collective.

    A time in which a compiler has run counts as zero, so that it cannot make our solvers look good.
    """
    operator, pmat = map(matrix_record, ksp.getOperators())
    fixed = record.set_up_seconds + operator.allocation_seconds
    if pmat is not operator:
        fixed += pmat.allocation_seconds + pmat.assembly_seconds
    seconds = np.array([solve_seconds, operator.assembly_seconds, fixed])

    record.set_up_seconds = 0.0
    for matrix in (operator, pmat):
        matrix.allocation_seconds = 0.0
        matrix.assembly_seconds = 0.0

    ksp.comm.tompi4py().Allreduce(MPI.IN_PLACE, seconds, op=MPI.MAX)
    return Cost(record.solves == 0, *np.nan_to_num(seconds, posinf=0).tolist())


def _replace_file(path: Path, text: str) -> None:
    """Write a file in one step, so that a run that is killed never leaves half of it."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        temporary.write_text(text, encoding="utf-8")
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
